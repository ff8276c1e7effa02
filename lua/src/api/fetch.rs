//! `ts.fetch` and `ts.fetch_multi`.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};

use futures_util::future::join_all;
use mlua::{Lua, Table, Value};
use ringroad_plugins::{Bytes, Core, Request, Response, Result, Url};

use super::fields::table_of;
use super::{Api, Call};

const MOST_AT_ONCE: usize = 1024;
const USER_AGENT: &str = "TS Fetcher/1.0";

struct Question {
    request: Request,
    body: Bytes,
    client: Option<SocketAddr>,
}

struct Answer {
    response: Response,
    body: Vec<u8>,
    is_whole: bool,
}

pub(super) fn define(api: &mut Api) {
    api.define("fetch", |call| {
        let (question, lua, room) = (Question::read(call, call.value(1), call.value(2))?, call.lua.clone(), room(call));
        call.wait(async move |core| Ok(Value::Table(question.ask(&core, &room).await.to_table(&lua)?)))
    });
    api.define("fetch_multi", |call| {
        let list = call.value(1).as_table().filter(|list| list.raw_len() <= MOST_AT_ONCE);
        let list = list.ok_or_else(|| format!("it takes a list of up to {MOST_AT_ONCE} requests"))?;
        let read = |item: mlua::Result<Table>| {
            let item = item.map_err(|_| "each request must be a table")?;
            Question::read(call, &item.raw_get(1)?, &item.raw_get(2)?)
        };
        let (questions, lua, room) =
            (list.sequence_values().map(read).collect::<Result<Vec<_>>>()?, call.lua.clone(), room(call));
        call.wait(async move |core| {
            let (answers, tables) =
                (join_all(questions.into_iter().map(|it| it.ask(&core, &room))).await, lua.create_table()?);
            answers
                .into_iter()
                .try_for_each(|answer| -> Result<()> { Ok(tables.raw_push(answer.to_table(&lua)?)?) })?;
            Ok(Value::Table(tables))
        })
    });
}

/// How many bytes the bodies of one call may have together.
fn room(call: &Call<'_>) -> Cell<usize> {
    Cell::new(call.shared.source.limits.memory_bytes / 4)
}

impl Question {
    fn read(call: &Call<'_>, url: &Value, options: &Value) -> Result<Self> {
        let option = |name: &str| options.as_table().map_or(Ok(Value::Nil), |options| options.raw_get::<Value>(name));
        let (mut fields, text) =
            (Vec::new(), |name| Ok::<_, mlua::Error>(call.bytes_of(&option(name)?).map(|it| it.to_vec())));
        if let Value::Table(header) = option("header")? {
            for pair in header.pairs::<Value, Value>() {
                let (name, value) = pair?;
                let pair = call.bytes_of(&name).zip(call.bytes_of(&value)).ok_or("header must have only strings")?;
                fields.push((pair.0.to_vec(), pair.1.to_vec()));
            }
        }
        let url = call.bytes_of(url).ok_or("the URL must be a string")?;
        let url = match fields.iter().find(|(name, _)| name.eq_ignore_ascii_case(b"host")) {
            Some((_, host)) if url.starts_with(b"/") => Url::parse([b"http://", &host[..], &url].concat())?,
            _ => Url::parse(url)?,
        };
        let mut request = Request::new("GET", url)?;
        text("method")?.map_or(Ok(()), |method| request.set_method(method))?;
        request.fields.set("User-Agent", USER_AGENT)?;
        fields.into_iter().try_for_each(|(name, value)| request.fields.set(name, value))?;
        let client = text("cliaddr")?.map(|text| client_of(&String::from_utf8_lossy(&text))).transpose()?;
        Ok(Self { request, body: text("body")?.unwrap_or_default().into(), client })
    }

    async fn ask(self, core: &Core, room: &Cell<usize>) -> Answer {
        let (response, mut reader) = match core.fetch(self.request, self.body, self.client).await {
            Ok(answer) => answer,
            Err(error) => {
                tracing::warn!(throttled = true, "{}: ts.fetch got no response: {error}", crate::NAME);
                return Answer { response: Response::new(error.status()), body: Vec::new(), is_whole: false };
            }
        };
        let mut body = Vec::new();
        let is_whole = loop {
            let block = match reader.next().await {
                Ok(Some(block)) => block,
                end => break end.is_ok(),
            };
            let len = block.len().min(room.get());
            room.set(room.get() - len);
            body.extend_from_slice(&block[..len]);
            if len < block.len() {
                break false;
            }
        };
        Answer { response, body, is_whole }
    }
}

impl Answer {
    fn to_table(&self, lua: &Lua) -> Result<Table> {
        let table = lua.create_table()?;
        table.raw_set("status", self.response.status())?;
        table.raw_set("header", table_of(lua, &self.response.fields)?)?;
        table.raw_set("body", (!self.body.is_empty()).then(|| lua.create_string(&self.body)).transpose()?)?;
        table.raw_set("truncated", !self.is_whole)?;
        Ok(table)
    }
}

fn client_of(text: &str) -> Result<SocketAddr> {
    let address = text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, 0)));
    Ok(address.map_err(|_| format!("cliaddr must be an address and a port, not {text:?}"))?)
}
