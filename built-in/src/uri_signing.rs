//! `uri_signing.so`: lets a request through only if its URL or a cookie has a valid token (RFC 9246).

mod keys;

use std::cell::RefCell;
use std::rc::Rc;

use hashlink::LruCache;
use jsonwebtoken::{Header, Validation};
use ringroad_config::path;
use ringroad_plugins::{Flow, Hook, Hooks, Pattern, PerCore, Plugin, Result, Scope, Setup, Transaction, Url};
use serde_json::{Map, Value};

use self::keys::Keys;
use crate::spelling::{other_spellings, start_of_path};
use crate::syntax::{cookies, expect_scope, unix_seconds};

const PACKAGE: &str = "URISigningPackage";
/// Claims that limit a token in ways that are not checked here. A token that has one is refused.
const UNSUPPORTED_CLAIMS: [&str; 3] = ["cdniip", "jti", "cdnicrit"];
const MOST_TOKENS: usize = 4;
const KEPT_PATTERNS: usize = 256;

type Claims = Map<String, Value>;

pub struct UriSigning {
    keys: Keys,
    /// Those that tokens have named lately.
    patterns: PerCore<RefCell<LruCache<String, Rc<Pattern>>>>,
}

impl UriSigning {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Rule)?;
        let [file] = setup.arguments() else { return Err("expected the name of one file".into()) };
        let text = setup.read_text(file)?;
        let keys = Keys::parse(&text, &mut |why| setup.warn_at(file, 0, why)).map_err(|error| error.at(file, 0))?;
        Ok(Self { keys, patterns: PerCore::new() })
    }

    /// The first directive that matches decides. An origin may read a path in several ways, and each must be allowed.
    fn needs_no_token(&self, url: &[u8]) -> bool {
        let allows = |url: &[u8]| {
            let first = self.keys.directives.iter().find(|(pattern, allows)| pattern.matches(url).unwrap_or(!allows));
            first.is_some_and(|(_, allows)| *allows)
        };
        allows(url) && other_spellings(url, start_of_path(url)).iter().all(|url| allows(url))
    }

    /// The claims of `token`, if it is valid now for `url`.
    fn verify(&self, token: &[u8], url: &[u8]) -> Option<Claims> {
        let header = jsonwebtoken::decode_header(token).ok()?;
        let unverified: Claims = jsonwebtoken::dangerous::insecure_decode_claims(token).ok()?;
        let mut validation = Validation::new(header.alg);
        validation.required_spec_claims.clear();
        (validation.validate_exp, validation.validate_aud) = (false, false);
        let mut keys = self.keys.for_token(unverified.get("iss")?.as_str()?, &header);
        let claims: Claims = keys.find_map(|key| jsonwebtoken::decode(token, key, &validation).ok())?.claims;
        let holds = |name: &str, test: &dyn Fn(&Value) -> bool| claims.get(name).is_none_or(test);
        let (now, is_us) =
            (unix_seconds() as f64, |name: &Value| name.as_str() == self.keys.id.as_deref() && name.is_string());
        let is_valid = UNSUPPORTED_CLAIMS.iter().all(|name| !claims.contains_key(*name))
            && holds("cdniv", &|version| version == 1)
            && holds("exp", &|time| time.as_f64().is_some_and(|time| now <= time))
            && holds("nbf", &|time| time.as_f64().is_some_and(|time| now >= time.floor()))
            && holds("cdnistt", &|transport| transport.as_u64().is_some_and(|it| it <= 1))
            && holds("cdnistd", &Value::is_u64)
            && holds("aud", &|names| is_us(names) || names.as_array().is_some_and(|names| names.iter().any(is_us)))
            && holds("cdniuc", &|container| container.as_str().is_some_and(|it| it.is_empty() || self.covers(it, url)));
        is_valid.then_some(claims)
    }

    fn covers(&self, container: &str, url: &[u8]) -> bool {
        let patterns = self.patterns.get_or(|| RefCell::new(LruCache::new(KEPT_PATTERNS)));
        let known = patterns.borrow_mut().get(container).cloned();
        let Some(pattern) = known.or_else(|| keys::container(container).ok().map(Rc::new)) else { return false };
        patterns.borrow_mut().insert(container.into(), pattern.clone());
        pattern.is_match(url)
    }

    /// The `Set-Cookie` with a new token, if the claims ask for one.
    fn renew(&self, mut claims: Claims, url: &[u8]) -> Option<String> {
        let signer = self.keys.signer.as_ref().filter(|_| claims.get("cdnistt").is_some_and(|it| it == 1))?;
        let (now, lifetime) = (unix_seconds(), claims.get("cdniets")?.as_u64().filter(|&seconds| seconds > 0)?);
        let path = &url[start_of_path(url)..memchr::memchr(b'?', url).unwrap_or(url.len())];
        let cookie_path = match claims.get("cdnistd").and_then(Value::as_u64).unwrap_or(0) {
            0 => "/",
            depth => str::from_utf8(&path[..memchr::memchr_iter(b'/', path).nth(depth as usize)?]).ok()?,
        };
        claims.insert("iss".into(), signer.issuer.clone().into());
        claims.extend([("iat".into(), now.into()), ("exp".into(), now.saturating_add(lifetime).into())]);
        let mut header = Header::new(signer.algorithm);
        header.kid = Some(signer.id.clone());
        let token = jsonwebtoken::encode(&header, &claims, &signer.key).ok()?;
        // A semicolon would begin an attribute of the client's choice.
        (!cookie_path.contains(';')).then(|| format!("{PACKAGE}={token}; Path={cookie_path}"))
    }
}

impl Plugin for UriSigning {
    fn hooks(&self) -> Hooks {
        Hook::Remap.into()
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let mut url = transaction.pristine_url();
        let in_url = take_token(&mut url);
        if self.keys.strips_token && in_url.is_some() {
            take_token(&mut transaction.request_mut().url);
        }
        url.set_path_and_query(path::normal_form(url.path_and_query()));
        let url = url.to_bytes();
        if self.needs_no_token(&url) {
            return Ok(Flow::Continue);
        }
        let request = transaction.request();
        let in_cookies = cookies(&request.fields).filter(|(name, _)| *name == PACKAGE.as_bytes());
        let tokens =
            in_url.as_deref().into_iter().chain(in_cookies.filter_map(|(name, pair)| pair.get(name.len() + 1..)));
        let Some(claims) = tokens.take(MOST_TOKENS).find_map(|token| self.verify(token, &url)) else {
            transaction.set_status(403);
            return Ok(Flow::Refuse);
        };
        if let Some(cookie) = self.renew(claims, &url) {
            transaction.on(Hook::SendResponse, async move |transaction| {
                transaction.response_mut().ok_or("there is no response")?.fields.append("Set-Cookie", &cookie)?;
                Ok(Flow::Continue)
            })?;
        }
        Ok(Flow::Continue)
    }
}

/// Cuts the token out of the path or the query, with one of the delimiters around it (RFC 9246 section 2.1.15).
fn take_token(url: &mut Url) -> Option<Vec<u8>> {
    let (text, is_reserved) = (url.path_and_query(), |byte: &u8| b":/?#[]@!$&'()*+,;=".contains(byte));
    let is_parameter =
        |at: &usize| text[..*at].last().is_some_and(is_reserved) && text[at + PACKAGE.len()..].starts_with(b"=");
    let start = memchr::memmem::find_iter(text, PACKAGE).find(is_parameter)?;
    let value = start + PACKAGE.len() + 1;
    let end = text[value..].iter().position(is_reserved).map_or(text.len(), |len| value + len);
    let rest = match text.get(end) {
        Some(byte) if b"!$&'()*+,;=".contains(byte) => [&text[..start], &text[end + 1..]].concat(),
        _ => [&text[..start - 1], &text[end..]].concat(),
    };
    let token = text[value..end].to_vec();
    url.set_path_and_query(rest);
    Some(token)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_leaves_with_one_delimiter() {
        for (signed, rest) in [
            ("/a?URISigningPackage=t.t", "/a"),
            ("/a?URISigningPackage=t.t&b=1", "/a?b=1"),
            ("/a?b=1&URISigningPackage=t.t", "/a?b=1"),
            ("/a;URISigningPackage=t.t/b", "/a/b"),
            ("/URISigningPackage=t.t/b?xURISigningPackage=u", "/b?xURISigningPackage=u"),
        ] {
            let mut url = Url::parse(format!("http://site{signed}")).unwrap();

            assert_eq!((take_token(&mut url).unwrap(), url.path_and_query()), (b"t.t".to_vec(), rest.as_bytes()));
        }
    }
}
