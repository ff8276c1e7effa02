//! The first lines of the client's and the server's request, and the URLs of the remap rule.

use std::cell::{Ref, RefMut};

use mlua::{IntoLua, Value};
use ringroad_plugins::{RemapRule, Request, Result, Scheme, Transaction, Url, Version};

use super::fields::Message;
use super::{Api, Call};

impl Message {
    pub fn request(self, transaction: &Transaction) -> Option<Ref<'_, Request>> {
        if self == Self::ClientRequest { Some(transaction.request()) } else { transaction.server_request() }
    }

    pub fn request_mut(self, transaction: &Transaction) -> Option<RefMut<'_, Request>> {
        if self == Self::ClientRequest { Some(transaction.request_mut()) } else { transaction.server_request_mut() }
    }

    pub fn change_request(self, call: &Call<'_>, change: impl FnOnce(&mut Request) -> Result<()>) -> Result<()> {
        self.request_mut(call.transaction()?).map_or_else(|| self.ignore_change(call), |mut it| change(&mut it))
    }
}

fn getter(api: &mut Api, message: Message, name: &str, get: fn(&Call<'_>, &Request) -> Result<Value>) {
    api.define(format!("{}.{name}", message.name()), move |call| {
        message.request(call.transaction()?).map(|request| get(call, &request)).transpose()
    });
}

fn setter(api: &mut Api, message: Message, name: &str, set: fn(&mut Request, &[u8]) -> Result<()>) {
    api.define(format!("{}.{name}", message.name()), move |call| {
        let text = call.bytes(1)?;
        message.change_request(call, |request| set(request, &text))
    });
}

pub(super) fn define(api: &mut Api) {
    for message in [Message::ClientRequest, Message::ServerRequest] {
        define_common(api, message);
    }
    define_client(api, Message::ClientRequest);
    define_server(api, Message::ServerRequest);
    define_rule(api, "from", |rule| rule.from);
    define_rule(api, "to", |rule| rule.to);
}

fn define_common(api: &mut Api, message: Message) {
    getter(api, message, "get_method", |call, request| call.string(request.method()));
    getter(api, message, "get_version", |call, request| call.string(version_text(request.version)));
    setter(api, message, "set_version", |request, text| version_of(text).map(|version| request.version = version));
    getter(api, message, "get_url_scheme", |call, request| call.string(request.url.scheme().as_str()));
    getter(api, message, "get_uri", |call, request| call.string(parts(&request.url)[PATH]));
    getter(api, message, "get_uri_params", |call, request| part_or_nil(call, &request.url, PARAMETERS));
    getter(api, message, "get_uri_args", |call, request| part_or_nil(call, &request.url, QUERY));
    setter(api, message, "set_uri", |request, text| set_part(&mut request.url, PATH, text));
    setter(api, message, "set_uri_params", |request, text| set_part(&mut request.url, PARAMETERS, text));
    setter(api, message, "set_uri_args", |request, text| set_part(&mut request.url, QUERY, text));
}

fn define_client(api: &mut Api, message: Message) {
    setter(api, message, "set_method", |request, method| request.set_method(method));
    getter(api, message, "get_url", |call, request| call.string(request.url.to_bytes()));
    getter(api, message, "get_url_host", |call, request| call.string(bare_host(&request.url)));
    getter(api, message, "get_url_port", |call, request| Ok(request.url.port().into_lua(call.lua)?));
    setter(api, message, "set_url_host", |request, host| set_host(&mut request.url, host));
    setter(api, message, "set_url_scheme", |request, text| scheme_of(text).map(|it| request.url.set_scheme(it)));
    api.define("client_request.set_url_port", |call| {
        let (port, transaction) = (call.integer(1)?, call.transaction()?);
        transaction.request_mut().url.set_port(port);
        Ok(())
    });
    api.define("client_request.get_pristine_url", |call| call.string(call.transaction()?.pristine_url().to_bytes()));
}

/// The request line has a host only for a parent, or once a script has given it one.
fn define_server(api: &mut Api, message: Message) {
    getter(api, message, "get_url_host", |call, request| match request.names_whole_url {
        true => call.string(bare_host(&request.url)),
        false => call.string_or_nil(request.fields.lines("Host").next()),
    });
    setter(api, message, "set_url_host", |request, host| {
        if !std::mem::replace(&mut request.names_whole_url, !host.is_empty()) {
            request.url.set_port(0);
        }
        if host.is_empty() { Ok(()) } else { set_host(&mut request.url, host) }
    });
    setter(api, message, "set_url_scheme", |request, text| {
        request.names_whole_url &= !text.is_empty();
        if text.is_empty() { Ok(()) } else { scheme_of(text).map(|scheme| request.url.set_scheme(scheme)) }
    });
}

fn define_rule(api: &mut Api, side: &str, choose: fn(RemapRule) -> Url) {
    let mut getter = |name: String, get: fn(&Call<'_>, Url) -> Result<Value>| {
        api.define(name, move |call| call.transaction()?.rule().map(|rule| get(call, choose(rule))).transpose());
    };
    getter(format!("http.get_remap_{side}_url"), |call, url| call.string(url.to_bytes()));
    getter(format!("remap.get_{side}_url"), |call, url| call.string(url.to_bytes()));
    getter(format!("remap.get_{side}_url_host"), |call, url| call.string(bare_host(&url)));
    getter(format!("remap.get_{side}_url_port"), |call, url| Ok(url.port().into_lua(call.lua)?));
    getter(format!("remap.get_{side}_url_scheme"), |call, url| call.string(url.scheme().as_str()));
    getter(format!("remap.get_{side}_uri"), |call, url| call.string(parts(&url)[PATH]));
}

const PATH: usize = 0;
const PARAMETERS: usize = 1;
const QUERY: usize = 2;

/// Of `/path;parameters?query`.
fn parts(url: &Url) -> [&[u8]; 3] {
    let mut halves = url.path().splitn(2, |&byte| byte == b';');
    [halves.next(), halves.next(), url.query()].map(Option::unwrap_or_default)
}

fn part_or_nil(call: &Call<'_>, url: &Url, part: usize) -> Result<Value> {
    call.string_or_nil(Some(parts(url)[part]).filter(|text| !text.is_empty()))
}

fn set_part(url: &mut Url, part: usize, text: &[u8]) -> Result<()> {
    let mut parts = parts(url);
    parts[part] = text;
    let marked = parts.into_iter().zip(["", ";", "?"]).filter(|(text, _)| !text.is_empty());
    let whole = marked.flat_map(|(text, mark)| [mark.as_bytes(), text]).collect::<Vec<_>>().concat();
    url.set_path_and_query(whole);
    Ok(())
}

fn bare_host(url: &Url) -> &str {
    url.host().trim_matches(['[', ']'])
}

/// Scripts pass on a `Host` field as it is, with any port.
fn set_host(url: &mut Url, host: &[u8]) -> Result<()> {
    url.set_host(host).or_else(|error| url.set_authority(host).map_err(|_| error))
}

fn scheme_of(text: &[u8]) -> Result<Scheme> {
    match &*text.to_ascii_lowercase() {
        b"http" | b"ws" => Ok(Scheme::Http),
        b"https" | b"wss" => Ok(Scheme::Https),
        _ => Err("the scheme must be http or https".into()),
    }
}

/// Traffic Server shows a request over HTTP/2 as one in HTTP/1.1.
pub fn version_text(version: Version) -> &'static str {
    if version == Version::Http10 { "1.0" } else { "1.1" }
}

pub fn version_of(text: &[u8]) -> Result<Version> {
    match text {
        b"1.0" | b"1" => Ok(Version::Http10),
        b"1.1" => Ok(Version::Http11),
        _ => Err("the version must be 1.0 or 1.1".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn setting_one_part_leaves_the_others() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut word = || (0..random.usize(..3)).map(|_| random.alphanumeric()).collect::<String>();
        let (mut url, mut expected) = (Url::parse("http://a.test/").unwrap(), ["/", "", ""].map(String::from));
        for part in [QUERY, PATH, PARAMETERS, PATH, QUERY].repeat(200) {
            expected[part] = if part == PATH { format!("/{}", word()) } else { word() };
            set_part(&mut url, part, expected[part].as_bytes()).unwrap();
            assert_eq!(parts(&url), expected.each_ref().map(String::as_bytes));
        }
    }
}
