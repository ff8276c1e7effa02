//! Digests, Base64 and percent-encoding.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};
use hmac::digest::Digest;
use hmac::digest::core_api::BlockSizeUser;
use hmac::{Mac, SimpleHmac};
use percent_encoding::{percent_decode, percent_encode_byte};
use ringroad_plugins::Result;

use super::Api;

/// What Traffic Server escapes, besides controls. Bytes beyond ASCII are not among them.
const ESCAPED: &[u8] = b" \"#%<>[\\]^`{|}~";

pub(super) fn define(api: &mut Api) {
    define_digest::<md5::Md5>(api, "md5");
    define_digest::<sha1::Sha1>(api, "sha1");
    define_digest::<sha2::Sha256>(api, "sha256");
    define_coding(api, "base64_encode", |text| STANDARD.encode(text).into());
    define_coding(api, "base64_decode", decode_base64);
    define_coding(api, "escape_uri", escape);
    define_coding(api, "unescape_uri", |text| percent_decode(text).collect());
}

/// Nil counts as the empty string.
fn define_coding(api: &mut Api, name: &str, code: fn(&[u8]) -> Vec<u8>) {
    api.define(name, move |call| call.string(code(call.optional_bytes(1)?.as_deref().unwrap_or_default())));
}

fn define_digest<D: Digest + BlockSizeUser>(api: &mut Api, name: &str) {
    define_coding(api, name, |text| to_hex(&D::digest(text)));
    define_coding(api, &format!("{name}_bin"), |text| D::digest(text).to_vec());
    api.define(format!("hmac_{name}"), |call| {
        let mac = <SimpleHmac<D> as Mac>::new_from_slice(&from_hex(&call.bytes(1)?)?).map_err(|it| it.to_string())?;
        call.string(to_hex(&mac.chain_update(call.bytes(2)?).finalize().into_bytes()))
    });
}

fn to_hex(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(|digit| b"0123456789abcdef"[usize::from(digit)]).collect()
}

fn from_hex(text: &[u8]) -> Result<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let bytes = text.chunks(2).map(|pair| Some((digit(&pair[0])? << 4 | digit(pair.get(1)?)?) as u8));
    Ok(bytes.collect::<Option<_>>().ok_or("the key must be written in pairs of hexadecimal digits")?)
}

/// Takes both alphabets, and stops at the first byte that is in neither.
fn decode_base64(text: &[u8]) -> Vec<u8> {
    const LENIENT: GeneralPurposeConfig = GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(base64::engine::DecodePaddingMode::Indifferent);
    let standard = |&byte: &u8| match byte {
        b'-' | b'+' => Some(b'+'),
        b'_' | b'/' => Some(b'/'),
        _ => byte.is_ascii_alphanumeric().then_some(byte),
    };
    let digits: Vec<u8> = text.iter().map_while(standard).collect();
    let whole = &digits[..digits.len() - usize::from(digits.len() % 4 == 1)];
    GeneralPurpose::new(&base64::alphabet::STANDARD, LENIENT).decode(whole).unwrap_or_default()
}

fn escape(text: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(text.len());
    for byte in text {
        match byte.is_ascii_control() || ESCAPED.contains(byte) {
            true => escaped.extend(percent_encode_byte(*byte).bytes()),
            false => escaped.push(*byte),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::URL_SAFE_NO_PAD;

    use super::*;

    #[test]
    fn what_is_encoded_decodes_to_itself() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in (0..40).cycle().take(2000) {
            let bytes: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
            assert_eq!(decode_base64(STANDARD.encode(&bytes).as_bytes()), bytes);
            assert_eq!(decode_base64(format!("{}.rest", URL_SAFE_NO_PAD.encode(&bytes)).as_bytes()), bytes);
            assert_eq!(percent_decode(&escape(&bytes)).collect::<Vec<_>>(), bytes);
            assert_eq!(from_hex(&to_hex(&bytes)).unwrap(), bytes);
        }
    }
}
