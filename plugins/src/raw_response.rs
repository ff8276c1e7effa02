//! Responses that an intercept writes as HTTP/1 text.

use bytes::BytesMut;
use ringroad_http::{self as http, BodyDecoder, Decoded, Framing, Limits, Method};
use ringroad_txn::{Reader, Response, Result};

const INTERIM_LIMIT: usize = 16;

/// Reads a response that is written as HTTP/1 would send it, for an intercept that produces such text. `method` is the
/// request's.
pub async fn read_response(mut raw: Reader, method: &str) -> Result<(Response, Reader)> {
    let (mut head, mut input, mut interim) = (http::Response::default(), BytesMut::new(), 0);
    loop {
        match head.parse(&input, &Limits::default())? {
            None => input.extend_from_slice(&raw.next().await?.ok_or("the response ended within its head")?),
            Some(len) => {
                drop(input.split_to(len));
                interim += 1;
                if !head.is_interim() {
                    break;
                } else if interim > INTERIM_LIMIT {
                    return Err("there are too many interim responses".into());
                }
            }
        }
    }
    let framing = Framing::of_response(&head, if method == "HEAD" { Method::Head } else { Method::Get })?;
    let body = Reader::produced_by(async move |output| {
        let mut decoder = BodyDecoder::new(framing);
        framing.length().inspect(|&len| output.declare_len(len));
        loop {
            match decoder.decode(&mut input)? {
                Decoded::Data(bytes) => output.send(bytes).await?,
                Decoded::End => break,
                Decoded::NeedMore => match raw.next().await? {
                    Some(bytes) => input.extend_from_slice(&bytes),
                    None => decoder.close()?,
                },
            }
        }
        output.finish()
    });
    Ok((Response::from_parsed(head), body))
}
