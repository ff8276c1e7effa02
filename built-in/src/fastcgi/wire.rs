//! The records of FastCGI 1.0, for a responder that has one request at a time.

use bytes::{Buf, BytesMut};

use ringroad_plugins::{Bytes, Result};

const PARAMS: u8 = 4;
pub const STDIN: u8 = 5;
const BEGIN_REQUEST: u8 = 1;
const END_REQUEST: u8 = 3;
const STDOUT: u8 = 6;
const STDERR: u8 = 7;

const VERSION: u8 = 1;
const REQUEST_ID: u8 = 1;
const HEAD_BYTES: usize = 8;
const LARGEST_CONTENT_BYTES: usize = 65_535;

#[derive(Debug, PartialEq)]
pub enum Record {
    Output(Bytes),
    Errors(Bytes),
    /// With the protocol's status, which is 0 if the request was carried out.
    End(u8),
}

/// All that comes before the body. Nothing if one variable is too long for a record: php-fpm cannot join them.
pub fn opening(variables: &[(Vec<u8>, Vec<u8>)]) -> Option<Vec<u8>> {
    const RESPONDER: u8 = 1;
    const KEEP_CONNECTION: u8 = 1;
    let (mut out, mut content) = (Vec::new(), Vec::new());
    push(&mut out, BEGIN_REQUEST, &[0, RESPONDER, KEEP_CONNECTION, 0, 0, 0, 0, 0]);
    for (name, value) in variables {
        let len_of = |text: &[u8]| match u8::try_from(text.len()) {
            Ok(short @ ..128) => vec![short],
            _ => (text.len() as u32 | 1 << 31).to_be_bytes().into(),
        };
        let pair = [&len_of(name)[..], &len_of(value), name, value].concat();
        if pair.len() > LARGEST_CONTENT_BYTES {
            return None;
        } else if content.len() + pair.len() > LARGEST_CONTENT_BYTES {
            push(&mut out, PARAMS, &std::mem::take(&mut content));
        }
        content.extend(pair);
    }
    push(&mut out, PARAMS, &content);
    end(&mut out, PARAMS);
    Some(out)
}

pub fn push(out: &mut Vec<u8>, kind: u8, content: &[u8]) {
    for part in content.chunks(LARGEST_CONTENT_BYTES) {
        let [high, low] = (part.len() as u16).to_be_bytes();
        out.extend_from_slice(&[VERSION, kind, 0, REQUEST_ID, high, low, 0, 0]);
        out.extend_from_slice(part);
    }
}

/// Ends a stream.
pub fn end(out: &mut Vec<u8>, kind: u8) {
    out.extend_from_slice(&[VERSION, kind, 0, REQUEST_ID, 0, 0, 0, 0]);
}

/// The next record, if all of it has come.
pub fn take(input: &mut BytesMut) -> Result<Option<Record>> {
    let Some(&[version, kind, id_high, id_low, high, low, padding, _]) = input.first_chunk() else { return Ok(None) };
    let len = usize::from(u16::from_be_bytes([high, low]));
    if (version, id_high, id_low) != (VERSION, 0, REQUEST_ID) {
        return Err("it does not speak FastCGI".into());
    } else if input.len() < HEAD_BYTES + len + usize::from(padding) {
        return Ok(None);
    }
    input.advance(HEAD_BYTES);
    let content = input.split_to(len).freeze();
    input.advance(padding.into());
    match (kind, content.get(4)) {
        (STDOUT, _) => Ok(Some(Record::Output(content))),
        (STDERR, _) => Ok(Some(Record::Errors(content))),
        (END_REQUEST, Some(&status)) => Ok(Some(Record::End(status))),
        _ => Err(format!("it sent a record of type {kind} with {len} bytes").into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_the_same_however_they_are_divided_and_noise_does_no_harm() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut body = vec![0; random.usize(..200_000)];
            random.fill(&mut body);
            let (mut sent, mut input, mut output) = (Vec::new(), BytesMut::new(), Vec::new());
            push(&mut sent, STDOUT, &body);
            sent.extend([1, STDOUT, 0, 1, 0, 1, 3, 0, b'!', 9, 9, 9]);
            for part in sent.chunks(random.usize(1..3000) + body.len() / 50) {
                input.extend_from_slice(part);
                while let Some(Record::Output(bytes)) = take(&mut input).unwrap() {
                    output.extend_from_slice(&bytes);
                }
            }
            assert!(output.pop() == Some(b'!') && output == body && input.is_empty(), "seed {seed}");

            let mut noise = BytesMut::from(&[&[1, random.u8(..9), 0, 1, 0][..], &body].concat()[..]);
            while let Ok(Some(_)) = take(&mut noise) {}
        }
    }
}
