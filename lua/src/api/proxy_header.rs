//! What the client's PROXY header said. What it did not say reads as nil.

use super::Api;
use super::addresses::family;

/// The names of the keys. Those below the first are the types of extensions.
pub const KEYS: &str = "VERSION SRC_ADDR SRC_PORT DST_ADDR DST_PORT PROTOCOL SOCK_TYPE";
pub const FIRST_KEY: i64 = 0x100;
const STREAM_SOCKET: i64 = 1;

pub(super) fn define(api: &mut Api) {
    api.define("client_request.get_pp_info", |call| {
        let (transaction, key) = (call.transaction()?, call.integer(1)?);
        let address = match (name_of(key), transaction.connection().proxied) {
            (Some("SRC_ADDR"), Some((address, _))) | (Some("DST_ADDR"), Some((_, address))) => address,
            _ => return call.string_or_nil(u8::try_from(key).ok().and_then(|kind| transaction.proxy_extension(kind))),
        };
        call.string(address.ip().to_string())
    });
    api.define("client_request.get_pp_info_int", |call| {
        let connection = call.transaction()?.connection();
        let Some((source, destination)) = connection.proxied else { return Ok(None) };
        Ok(match name_of(call.integer(1)?) {
            Some("VERSION") => connection.proxy_protocol_version.map(i64::from),
            Some("SRC_PORT") => Some(source.port().into()),
            Some("DST_PORT") => Some(destination.port().into()),
            Some("PROTOCOL") => Some(family(source.ip())),
            Some("SOCK_TYPE") => Some(STREAM_SOCKET),
            _ => None,
        })
    });
}

fn name_of(key: i64) -> Option<&'static str> {
    KEYS.split(' ').zip(FIRST_KEY..).find(|(_, own)| *own == key).map(|(name, _)| name)
}
