//! `header`, `header_table` and `get_headers`, for each of the five messages.

use std::cell::RefMut;
use std::sync::LazyLock;

use mlua::{Lua, Table, Value};
use ringroad_plugins::{Fields, Result, Transaction};

use super::{Api, Call};

/// Traffic Server lists these names in its own spelling, so scripts look for that, over HTTP/2 too.
const WELL_KNOWN: &str = "Accept Accept-Charset Accept-Encoding Accept-Language Accept-Ranges Age Allow Authorization \
    Cache-Control Client-ip Connection Content-Encoding Content-Language Content-Length Content-Location Content-MD5 \
    Content-Range Content-Type Cookie Date Etag Expect Expires Forwarded From Host If-Match If-Modified-Since \
    If-None-Match If-Range If-Unmodified-Since Keep-Alive Last-Modified Location Max-Forwards Pragma \
    Proxy-Authenticate Proxy-Authorization Proxy-Connection Range Referer Retry-After Server Set-Cookie \
    Strict-Transport-Security TE Transfer-Encoding Upgrade User-Agent Vary Via Warning Www-Authenticate X-Forwarded-For";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Message {
    ClientRequest,
    ServerRequest,
    ServerResponse,
    CachedResponse,
    ClientResponse,
}

impl Message {
    pub const ALL: [Self; 5] =
        [Self::ClientRequest, Self::ServerRequest, Self::ServerResponse, Self::CachedResponse, Self::ClientResponse];

    pub fn name(self) -> &'static str {
        ["client_request", "server_request", "server_response", "cached_response", "client_response"][self as usize]
    }

    /// Nothing if the transaction does not have the message.
    pub fn read<T>(self, transaction: &Transaction, read: impl FnOnce(&Fields) -> T) -> Option<T> {
        match self {
            Self::ClientRequest | Self::ServerRequest => self.request(transaction).map(|it| read(&it.fields)),
            _ => self.response(transaction).map(|it| read(&it.fields)),
        }
    }

    /// Nothing if it cannot be changed, either.
    pub fn fields_mut(self, transaction: &Transaction) -> Option<RefMut<'_, Fields>> {
        Some(match self {
            Self::ClientRequest | Self::ServerRequest => {
                RefMut::map(self.request_mut(transaction)?, |it| &mut it.fields)
            }
            _ => RefMut::map(self.response_mut(transaction)?, |it| &mut it.fields),
        })
    }

    pub fn ignore_change(self, call: &Call<'_>) -> Result<()> {
        call.ignore(match self {
            Self::CachedResponse => "a stored response cannot be changed",
            _ => "the transaction has no such message at this point",
        });
        Ok(())
    }
}

pub(super) fn define(api: &mut Api) {
    for message in Message::ALL {
        let owner = message.name();
        api.define(format!("{owner}.header.__index"), move |call| {
            let name = call.bytes(1)?;
            message.read(call.transaction()?, |fields| call.string_or_nil(fields.get(&name))).transpose()
        });
        api.define(format!("{owner}.header.__newindex"), move |call| {
            let (name, value) = (call.bytes(1)?, call.optional_bytes(2)?);
            let Some(mut fields) = message.fields_mut(call.transaction()?) else { return message.ignore_change(call) };
            match value {
                Some(value) => fields.set(&name, value)?,
                None => fields.remove(&name),
            }
            Ok(())
        });
        api.define(format!("{owner}.header_table.__index"), move |call| {
            let name = call.bytes(1)?;
            message
                .read(call.transaction()?, |fields| {
                    let lines = fields.lines(&name).map(|line| call.string(line)).collect::<Result<Vec<_>>>()?;
                    Ok(Some(lines).filter(|lines| !lines.is_empty()))
                })
                .transpose()
        });
        api.define(format!("{owner}.header_table.__newindex"), |call| call.tolerate(Err("it is for reading".into())));
        api.define(format!("{owner}.get_headers"), move |call| {
            message.read(call.transaction()?, |fields| table_of(call.lua, fields)).transpose()
        });
    }
    api.define("client_request.get_header_block", |call| {
        let request = call.transaction()?.request();
        let lines = request.fields.iter().flat_map(|(name, value)| [name, b": ", value, b"\r\n"]);
        call.string(lines.chain([&b"\r\n"[..]]).collect::<Vec<_>>().concat())
    });
}

/// By name, with the values of its lines joined by commas.
pub fn table_of(lua: &Lua, fields: &Fields) -> Result<Table> {
    static SPELLINGS: LazyLock<Vec<&[u8]>> = LazyLock::new(|| WELL_KNOWN.split(' ').map(str::as_bytes).collect());
    let spelled = |name| SPELLINGS.iter().copied().find(|known| known.eq_ignore_ascii_case(name)).unwrap_or(name);
    let (mut lines, table) =
        (fields.iter().map(|(name, value)| (spelled(name), value)).collect::<Vec<_>>(), lua.create_table()?);
    lines.sort_by_key(|(name, _)| *name);
    for same in lines.chunk_by(|one, other| one.0 == other.0) {
        let values = same.iter().map(|(_, value)| *value).collect::<Vec<_>>().join(&b',');
        table.raw_set(lua.create_string(same[0].0)?, Value::String(lua.create_string(values)?))?;
    }
    Ok(table)
}
