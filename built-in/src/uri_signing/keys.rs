//! The file of `uri_signing.so`: each issuer's JSON Web Keys, and the URLs that need no token.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, NO_PAD_INDIFFERENT};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use ringroad_plugins::{Pattern, Result};
use serde::Deserialize;

use crate::syntax::pattern;

/// A key that was typed, and not encoded, may end in bits that belong to no byte.
const BASE64: GeneralPurpose =
    GeneralPurpose::new(&base64::alphabet::URL_SAFE, NO_PAD_INDIFFERENT.with_decode_allow_trailing_bits(true));

#[derive(Default)]
pub struct Keys {
    by_issuer: BTreeMap<String, Vec<Key>>,
    /// Each with whether it allows the URLs that it matches.
    pub directives: Vec<(Pattern, bool)>,
    /// The name by which a token's audience knows this proxy.
    pub id: Option<String>,
    pub strips_token: bool,
    pub signer: Option<Signer>,
}

struct Key {
    id: Option<String>,
    algorithm: Option<Algorithm>,
    key: DecodingKey,
}

/// The key that renewed tokens are signed with.
pub struct Signer {
    pub issuer: String,
    pub id: String,
    pub algorithm: Algorithm,
    pub key: EncodingKey,
}

#[derive(Deserialize)]
struct Issuer {
    keys: Vec<Jwk>,
    renewal_kid: Option<String>,
    id: Option<String>,
    strip_token: Option<bool>,
    #[serde(default)]
    auth_directives: Vec<Directive>,
}

#[derive(Deserialize)]
struct Directive {
    uri: String,
    auth: Option<String>,
}

#[derive(Deserialize)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(flatten)]
    members: BTreeMap<String, serde_json::Value>,
}

impl Keys {
    /// What can only let requests in is left out if it is not usable, with a warning.
    pub fn parse(text: &str, warn: &mut dyn FnMut(String)) -> Result<Self> {
        // The parser's own message could quote a key.
        let issuers: BTreeMap<String, Issuer> = serde_json::from_str(text).map_err(|error| {
            format!("line {} is not as expected: JSON with issuers, each with its `keys`", error.line())
        })?;
        let mut keys = Self::default();
        for (name, mut issuer) in issuers {
            for Directive { uri, auth } in &issuer.auth_directives {
                match (container(uri), auth.as_deref() == Some("allow")) {
                    (Err(error), true) => warn(format!("a directive of {name:?} is ignored: {error}")),
                    (pattern, allows) => keys.directives.push((pattern?, allows)),
                }
            }
            for jwk in issuer.keys.extract_if(.., |jwk| jwk.alg.is_some() && jwk.algorithm().is_none()) {
                let algorithm = jwk.alg.unwrap_or_default();
                warn(format!("a key of {name:?} is ignored: its alg {algorithm:?} is not supported"));
            }
            keys.id = issuer.id.or(keys.id);
            keys.strips_token = issuer.strip_token.unwrap_or(keys.strips_token);
            let renewal_key = issuer.keys.iter().find(|jwk| jwk.kid.is_some() && jwk.kid == issuer.renewal_kid);
            if let Some(id) = issuer.renewal_kid.as_ref().filter(|_| renewal_key.is_none()) {
                warn(format!("{name:?} has no key {id:?}, which is its renewal_kid"));
            } else if let Some((id, jwk)) = issuer.renewal_kid.zip(renewal_key) {
                let algorithm = jwk.algorithm().ok_or_else(|| format!("the renewal key {id:?} names no alg"))?;
                let key = jwk.private().map_err(|why| format!("the renewal key {id:?} cannot sign: {why}"))?;
                keys.signer = Some(Signer { issuer: name.clone(), id, algorithm, key });
            }
            let read = |jwk: &Jwk| Ok(Key { id: jwk.kid.clone(), algorithm: jwk.algorithm(), key: jwk.public()? });
            let own: Result<_> = issuer.keys.iter().map(read).collect();
            keys.by_issuer.insert(name.clone(), own.map_err(|why| format!("a key of {name:?} is not usable: {why}"))?);
        }
        Ok(keys)
    }

    /// Those that may have signed a token. A key that names its algorithm is used with no other.
    pub fn for_token<'a>(
        &'a self,
        issuer: &str,
        header: &'a Header,
    ) -> impl Iterator<Item = &'a DecodingKey> + use<'a> {
        let fits = |key: &&Key| {
            (header.kid.is_none() || key.id == header.kid) && key.algorithm.is_none_or(|own| own == header.alg)
        };
        self.by_issuer.get(issuer).into_iter().flatten().filter(fits).map(|key| &key.key)
    }
}

/// The pattern of a URI container. It must match from the URL's beginning.
pub fn container(text: &str) -> Result<Pattern> {
    let inner = text.strip_prefix("regex:").ok_or_else(|| format!("expected regex: and a pattern, not {text:?}"))?;
    pattern(inner).and_then(|_| pattern(&format!("^(?:{inner})")))
}

impl Jwk {
    fn algorithm(&self) -> Option<Algorithm> {
        self.alg.as_ref()?.parse().ok()
    }

    fn text(&self, name: &str) -> Result<&str> {
        Ok(self.members.get(name).and_then(|it| it.as_str()).ok_or_else(|| format!("it has no {name:?}"))?)
    }

    fn bytes(&self, name: &str) -> Result<Vec<u8>> {
        Ok(BASE64
            .decode(self.text(name)?.replace('+', "-").replace('/', "_"))
            .map_err(|_| format!("its {name:?} is not base64url"))?)
    }

    fn public(&self) -> Result<DecodingKey> {
        Ok(match &*self.kty {
            "oct" => DecodingKey::from_secret(&self.bytes("k")?)?,
            "RSA" => DecodingKey::from_rsa_raw_components(&self.bytes("n")?, &self.bytes("e")?),
            "EC" => DecodingKey::from_ec_components(self.text("x")?, self.text("y")?)?,
            "OKP" => DecodingKey::from_ed_components(self.text("x")?)?,
            other => return Err(format!("the kty {other:?} is unknown").into()),
        })
    }

    /// The library takes RSA keys in the form of RFC 8017, and elliptic ones in that of RFC 5208 and RFC 5915.
    fn private(&self) -> Result<EncodingKey> {
        const EC_PUBLIC_KEY: &[u8] = &[6, 7, 0x2a, 0x86, 0x48, 0xce, 0x3d, 2, 1];
        Ok(match &*self.kty {
            "oct" => EncodingKey::from_secret(&self.bytes("k")?)?,
            "RSA" => {
                let numbers = ["n", "e", "d", "p", "q", "dp", "dq", "qi"].map(|name| Ok(integer(&self.bytes(name)?)));
                let numbers = numbers.into_iter().collect::<Result<Vec<_>>>()?;
                EncodingKey::from_rsa_der(&der(0x30, &[&integer(&[0]), &numbers.concat()]))
            }
            "EC" => {
                let curve: &[u8] = match self.text("crv")? {
                    "P-256" => &[6, 8, 0x2a, 0x86, 0x48, 0xce, 0x3d, 3, 1, 7],
                    "P-384" => &[6, 5, 0x2b, 0x81, 4, 0, 0x22],
                    other => return Err(format!("the curve {other:?} is not supported").into()),
                };
                let point = der(0xa1, &[&der(3, &[&[0, 4], &self.bytes("x")?, &self.bytes("y")?])]);
                let key = der(0x30, &[&integer(&[1]), &der(4, &[&self.bytes("d")?]), &point]);
                let algorithm = der(0x30, &[EC_PUBLIC_KEY, curve]);
                EncodingKey::from_ec_der(&der(0x30, &[&integer(&[0]), &algorithm, &der(4, &[&key])]))
            }
            other => return Err(format!("the kty {other:?} is not supported").into()),
        })
    }
}

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let len = match content.len() {
        len @ ..0x80 => vec![len as u8],
        len @ ..0x100 => vec![0x81, len as u8],
        len => vec![0x82, (len >> 8) as u8, len as u8],
    };
    [vec![tag], len, content].concat()
}

fn integer(unsigned: &[u8]) -> Vec<u8> {
    der(2, &[if unsigned.first() >= Some(&0x80) { &[0] } else { &[] }, unsigned])
}
