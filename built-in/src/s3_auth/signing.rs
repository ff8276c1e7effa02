//! Amazon's signatures, versions 2 and 4, in the `Authorization` header.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    self, PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode,
};
use aws_sigv4::sign::v4;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, Mac};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};
use ringroad_plugins::{Request, Result};
use sha1::Sha1;

use super::settings::{Settings, Version};

const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');
/// Proxies on the way change or remove these.
const NEVER_SIGNED: [&str; 6] = ["via", "x-forwarded-for", "forwarded", "expect", "connection", "proxy-authorization"];

pub fn sign(settings: &Settings, request: &mut Request, now: SystemTime) -> Result<()> {
    ["Authorization", "X-Amz-Date", "X-Amz-Content-Sha256", "X-Amz-Security-Token"]
        .into_iter()
        .for_each(|name| request.fields.remove(name));
    match settings.version {
        Version::Aws2 => sign_v2(settings, request, now),
        Version::Aws4 => sign_v4(settings, request, now, SignableBody::UnsignedPayload),
        Version::Gcp1 => request
            .fields
            .set("Authorization", format!("Bearer {}", settings.session_token.as_deref().unwrap_or_default())),
    }
}

fn sign_v4(settings: &Settings, request: &mut Request, now: SystemTime, body: SignableBody<'_>) -> Result<()> {
    // The server signs the path in this spelling, whichever it gets. It reads a plus as a space.
    let spaced: Vec<u8> = request.url.path().iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    request.url.set_path(percent_encode(&percent_decode(&spaced).collect::<Vec<_>>(), ESCAPED_IN_PATH).to_string());
    let is_signed = |name: &String| {
        let is_chosen = settings.included.is_empty() || settings.included.contains(name);
        let is_optional = is_chosen && !settings.excluded.contains(name) && !NEVER_SIGNED.contains(&&**name);
        name == "host" || name == "content-type" || name.starts_with("x-amz-") || is_optional && !name.starts_with('@')
    };
    let headers =
        request.fields.iter().map(|(name, value)| (String::from_utf8_lossy(name).to_ascii_lowercase(), value));
    let headers: Vec<_> = headers.filter(|(name, value)| is_signed(name) && value.is_ascii()).collect();
    let mut how = SigningSettings::default();
    how.percent_encoding_mode = PercentEncodingMode::Single;
    how.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
    how.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    how.excluded_headers = None;
    let token = settings.session_token.clone();
    let identity = Credentials::new(&settings.access_key, &settings.secret_key, token, None, "s3_auth").into();
    let parameters = v4::SigningParams::builder().identity(&identity).region(settings.region_of(request.url.host()));
    let parameters = parameters.name("s3").time(now).settings(how).build()?;
    let pairs = headers.iter().map(|(name, value)| (&**name, str::from_utf8(value).unwrap_or_default()));
    let signable = SignableRequest::new(request.method(), request.url.to_string(), pairs, body)?;
    let (added, _) = http_request::sign(signable, &parameters.into())?.into_parts();
    added.headers().try_for_each(|(name, value)| request.fields.set(name, value))
}

fn sign_v2(settings: &Settings, request: &mut Request, now: SystemTime) -> Result<()> {
    request.fields.set("Date", jiff::Timestamp::try_from(now)?.strftime("%a, %d %b %Y %H:%M:%S %z").to_string())?;
    settings.session_token.iter().try_for_each(|token| request.fields.set("X-Amz-Security-Token", token))?;
    let mut mac = Hmac::<Sha1>::new_from_slice(settings.secret_key.as_bytes())?;
    mac.update(request.method().as_bytes());
    for name in ["Content-MD5", "Content-Type", "Date"] {
        mac.update(&[b"\n", &*request.fields.get(name).unwrap_or_default()].concat());
    }
    let names = request.fields.iter().map(|(name, _)| name.to_ascii_lowercase());
    for name in names.filter(|name| name.starts_with(b"x-amz-")).collect::<std::collections::BTreeSet<_>>() {
        mac.update(&[b"\n", &name[..], b":", &request.fields.get(&name).unwrap_or_default()].concat());
    }
    mac.update(b"\n");
    if let Some((bucket, _)) = request.url.host().split_once('.').filter(|_| settings.is_virtual_host) {
        mac.update(format!("/{bucket}").as_bytes());
    }
    mac.update(request.url.path());
    request
        .fields
        .set("Authorization", format!("AWS {}:{}", settings.access_key, STANDARD.encode(mac.finalize().into_bytes())))
}

/// The requests, the keys and the signatures are the examples of Amazon's manual for S3.
#[cfg(test)]
mod tests {
    use ringroad_plugins::Url;

    use super::*;

    fn example(url: &str, headers: &[(&str, &str)]) -> (Settings, Request) {
        let mut request = Request::new("GET", Url::parse(url).unwrap()).unwrap();
        headers.iter().for_each(|(name, value)| request.fields.set(name, value).unwrap());
        let (access_key, secret_key) =
            ("AKIAIOSFODNN7EXAMPLE".into(), "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY".into());
        (Settings { access_key, secret_key, is_virtual_host: true, ..Settings::default() }, request)
    }

    fn at(time: &str) -> SystemTime {
        time.parse::<jiff::Timestamp>().unwrap().into()
    }

    fn authorization(request: &Request) -> String {
        String::from_utf8(request.fields.get("Authorization").unwrap().into()).unwrap()
    }

    #[test]
    fn version_4_gives_the_published_signatures() {
        for (path, headers, signature) in [
            (
                "/test.txt",
                &[("Range", "bytes=0-9")][..],
                "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41",
            ),
            ("/?lifecycle", &[], "fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543"),
            (
                "/?max-keys=2&prefix=J",
                &[("Via", "proxy")],
                "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7",
            ),
        ] {
            let (settings, mut request) = example(&format!("http://examplebucket.s3.amazonaws.com{path}"), headers);

            sign_v4(&settings, &mut request, at("2013-05-24T00:00:00Z"), SignableBody::Bytes(b"")).unwrap();

            assert!(authorization(&request).ends_with(signature), "{path}: {}", authorization(&request));
        }
    }

    #[test]
    fn version_2_gives_the_published_signature() {
        let (settings, mut request) = example("http://johnsmith.s3.amazonaws.com/photos/puppy.jpg", &[]);

        sign(&settings, &mut request, at("2007-03-27T19:36:42Z")).unwrap();

        assert_eq!(authorization(&request), "AWS AKIAIOSFODNN7EXAMPLE:bWq2s1WEIj+Ydj0vQ697zp+IXMU=");
    }
}
