//! `url_sig.so`: lets a request through only if its URL has a valid HMAC, in its query or in its path.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT;
use hmac::{Hmac, Mac};
use md5::Md5;
use ringroad_plugins::{Flow, Hook, Hooks, Pattern, Plugin, Result, Scope, Setup, Transaction, Url};
use sha1::Sha1;
use smallvec::SmallVec;

use crate::spelling::{other_spellings, start_of_path};
use crate::syntax::{expect_scope, lines, name_in, number, pattern, read_settings, unix_seconds};

const KEY_COUNT: usize = 16;

#[derive(Default)]
pub struct UrlSig {
    keys: [Option<Key>; KEY_COUNT],
    /// Where a refused client is sent. Without it, it gets a 403.
    error_url: Option<String>,
    /// Marks the segment of the path that holds the signature.
    anchor: Option<String>,
    /// The URLs that need no signature.
    exempt: Option<Pattern>,
    ignores_expiry: bool,
    /// Whether the client's URL was signed, and not the remap rule's result.
    is_pristine: bool,
}

struct Key(Hmac<Sha1>, Hmac<Md5>);

/// The parameters of a signature.
#[derive(Default)]
struct Signature<'a> {
    client: Option<&'a [u8]>,
    expiry: &'a [u8],
    algorithm: &'a [u8],
    key: &'a [u8],
    /// A digit for each segment, the host first: whether it is signed. The last digit stands for all that follow.
    parts: &'a [u8],
    digest: &'a [u8],
    /// All that comes before the digest, which is what it covers.
    signed: &'a [u8],
}

/// Why a request is refused.
type Refusal = &'static str;

impl UrlSig {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Rule)?;
        let (file, is_pristine) = match setup.arguments() {
            [file] => (file, false),
            [file, word] if word.eq_ignore_ascii_case("pristineurl") => (file, true),
            _ => return Err("expected the name of a file, and then pristineurl or nothing".into()),
        };
        let mut plugin = Self { is_pristine, ..Self::default() };
        for (number, line) in lines(&read_settings(setup, file)?) {
            let (name, value) = line.split_once('=').unwrap_or_default();
            if !plugin.set(name.trim(), value.trim()).map_err(|error| error.at(file, number))? {
                // The line is not quoted, since it may hold a key.
                setup.warn_at(file, number, "this line is no known setting, and is ignored");
            }
        }
        if plugin.ignores_expiry {
            setup.warn("ignore_expiry is set, so a signed URL is valid for ever");
        }
        if plugin.keys.iter().all(Option::is_none) {
            setup.warn(format_args!("{file} has no key, so every request that needs a signature is refused"));
        }
        Ok(plugin)
    }

    /// False if there is no such setting.
    fn set(&mut self, name: &str, value: &str) -> Result<bool> {
        match (name, name.strip_prefix("key")) {
            (_, Some(index)) => {
                let key = Key(Hmac::new_from_slice(value.as_bytes())?, Hmac::new_from_slice(value.as_bytes())?);
                self.keys[number(index, 0..=KEY_COUNT - 1)?] = Some(key).filter(|_| !value.is_empty());
            }
            ("error_url", _) => match value.split_once(char::is_whitespace).unwrap_or((value, "")) {
                ("403", _) => self.error_url = None,
                ("302", url) if !url.is_empty() => self.error_url = Some(url.trim().into()),
                _ => return Err("expected error_url = 403, or error_url = 302 and a URL".into()),
            },
            ("sig_anchor", _) => self.anchor = Some(value.into()),
            ("excl_regex", _) if self.exempt.is_none() => self.exempt = Some(pattern(value)?),
            ("ignore_expiry", _) => self.ignores_expiry = value == "true",
            ("url_type", _) => self.is_pristine |= value == "pristine",
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// An origin may read a path in several ways, and each of them must be exempt.
    fn is_exempt(&self, url: &Url) -> bool {
        self.exempt.as_ref().is_some_and(|exempt| {
            let text = url.to_bytes();
            let text = &text[..memchr::memchr(b'?', &text).unwrap_or(text.len())];
            exempt.is_match(text) && other_spellings(text, start_of_path(text)).iter().all(|it| exempt.is_match(it))
        })
    }

    /// Checks `url`. Gives what must be cut from the path, if the signature is there.
    fn check(&self, url: &Url, client: IpAddr) -> Result<Option<Vec<u8>>, Refusal> {
        let query = url.query().unwrap_or_default();
        if query.split(|&byte| byte == b'&').any(|pair| name_in(pair) == b"E") {
            return self.verify(url, url.path(), (b"?", query, b'&'), client).map(|()| None);
        }
        let (path, absent) = (url.path(), "it has no signature");
        let anchored = self.anchor.as_ref().and_then(|anchor| {
            let mark = format!(";{anchor}=").into_bytes();
            path.windows(mark.len()).position(|text| text.eq_ignore_ascii_case(&mark)).map(|at| (at, at + mark.len()))
        });
        // Without an anchor, it is the last segment but one.
        let unanchored = || memchr::memrchr_iter(b'/', path).nth(1).map(|slash| (slash, slash + 1));
        let (start, text_start) = anchored.or_else(unanchored).ok_or(absent)?;
        let end = memchr::memchr(b'/', &path[text_start..]).map_or(path.len(), |len| text_start + len);
        let text: Vec<u8> = path[text_start..end].iter().map(|&byte| url_safe(byte)).collect();
        let parameters = URL_SAFE_NO_PAD_INDIFFERENT.decode(text).map_err(|_| absent)?;
        let parameters = parameters.strip_prefix(b";").ok_or(absent)?;
        self.verify(url, &path[..start], (b";", parameters, b';'), client).map(|()| Some(path[start..end].into()))
    }

    fn verify(
        &self,
        url: &Url,
        path: &[u8],
        (mark, parameters, separator): (&[u8], &[u8], u8),
        client: IpAddr,
    ) -> Result<(), Refusal> {
        let signature = Signature::parse(parameters, separator).ok_or("its signature lacks a parameter")?;
        if signature.client.is_some_and(|named| parse::<IpAddr>(named).map(|it| it.to_canonical()) != Some(client)) {
            return Err("it was signed for another client");
        }
        if !self.ignores_expiry && parse::<u64>(signature.expiry).is_none_or(|expiry| expiry < unix_seconds()) {
            return Err("its signature has expired");
        }
        let key = parse::<usize>(signature.key).and_then(|index| self.keys.get(index)?.as_ref());
        let (Key(sha1, md5), site) = (key.ok_or("its signature names an unknown key")?, url.authority());
        let segments =
            [site.as_bytes()].into_iter().chain(path.split(|&byte| byte == b'/').filter(|it| !it.is_empty()));
        let is_signed = |position: usize| signature.parts.get(position).or(signature.parts.last()) == Some(&b'1');
        let mut text = SmallVec::<[u8; 256]>::new();
        for (_, segment) in segments.enumerate().filter(|(position, _)| is_signed(*position)) {
            text.extend_from_slice(if text.is_empty() { b"" } else { b"/" });
            text.extend_from_slice(segment);
        }
        let (parts, digest) = ([&text, mark, signature.signed], from_hex(signature.digest).unwrap_or_default());
        let is_valid = match signature.algorithm {
            b"1" => is_digest_of(sha1.clone(), parts, &digest),
            b"2" => is_digest_of(md5.clone(), parts, &digest),
            _ => return Err("its signature names an unknown algorithm"),
        };
        if is_valid { Ok(()) } else { Err("its signature is wrong") }
    }
}

impl<'a> Signature<'a> {
    /// Nothing after the digest counts, since it is not signed.
    fn parse(text: &'a [u8], separator: u8) -> Option<Self> {
        let (mut signature, mut start) = (Self::default(), 0);
        for pair in text.split(|&byte| byte == separator) {
            match pair {
                [b'C', b'=', value @ ..] => signature.client = Some(value),
                [b'E', b'=', value @ ..] => signature.expiry = value,
                [b'A', b'=', value @ ..] => signature.algorithm = value,
                [b'K', b'=', value @ ..] => signature.key = value,
                [b'P', b'=', value @ ..] => signature.parts = value,
                [b'S', b'=', digest @ ..] => {
                    return Some(Self { digest, signed: &text[..start + 2], ..signature })
                        .filter(|it| !it.parts.is_empty());
                }
                _ => {}
            }
            start += pair.len() + 1;
        }
        None
    }
}

impl Plugin for UrlSig {
    fn hooks(&self) -> Hooks {
        Hook::Remap.into()
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let (pristine, request) = (self.is_pristine.then(|| transaction.pristine_url()), transaction.request());
        let url = pristine.as_ref().unwrap_or(&request.url);
        let verdict = if self.is_exempt(url) { Ok(None) } else { self.check(url, transaction.client().ip()) };
        drop(request);
        match (verdict, &self.error_url) {
            (Ok(in_path), _) => {
                remove_signature(&mut transaction.request_mut().url, in_path.as_deref());
                return Ok(Flow::Continue);
            }
            (Err(_), Some(url)) => transaction.redirect(302, url.as_bytes()),
            (Err(why), None) => {
                tracing::debug!(target: "url_sig", client = %transaction.client().ip(), "a request is refused: {why}");
                transaction.set_error_body("text/plain", "Authorization Denied");
                transaction.set_status(403);
            }
        }
        Ok(Flow::Refuse)
    }
}

/// Leaves of the query only what comes before the signature, so that all clients share one object.
fn remove_signature(url: &mut Url, in_path: Option<&[u8]>) {
    let mut own = SmallVec::<[u8; 256]>::from_slice(url.path());
    if let Some((cut, at)) = in_path.and_then(|cut| Some((cut, memchr::memmem::rfind(&own, cut)?))) {
        own.drain(at..at + cut.len());
    }
    let is_signing = |pair: &[u8]| matches!(pair, [b'C' | b'E' | b'A' | b'K' | b'P' | b'S', b'=', ..]);
    let pairs = url.query().into_iter().flat_map(|query| query.split(|&byte| byte == b'&'));
    for (position, pair) in pairs.take_while(|pair| !is_signing(pair)).enumerate() {
        own.push(if position == 0 { b'?' } else { b'&' });
        own.extend_from_slice(pair);
    }
    url.set_path_and_query(own);
}

/// The comparison takes the same time wherever the digests differ.
fn is_digest_of(mut mac: impl Mac, parts: [&[u8]; 3], digest: &[u8]) -> bool {
    parts.into_iter().for_each(|part| mac.update(part));
    mac.verify_slice(digest).is_ok()
}

fn from_hex(text: &[u8]) -> Option<SmallVec<[u8; 20]>> {
    let (pairs, []) = text.as_chunks() else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect()
}

fn url_safe(byte: u8) -> u8 {
    if byte == b'+' { b'-' } else { byte }
}

fn parse<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}
