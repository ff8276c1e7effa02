//! HTTP messages. What is accepted must mean the same however it is divided, and once it is written again.

use bytes::BytesMut;
use ringroad_config::{CacheControl, NormalizeAe, Records};
use ringroad_http::*;
use ringroad_plugins::Url;

const LIMITS: Limits = Limits { line_bytes: 1000, field_bytes: 1500, head_bytes: 3000 };

/// A request or a response, with its body.
pub fn framing(input: &[u8]) {
    let (mut request, mut response) = (Request::default(), Response::default());
    let (len, framing) = if let Ok(Some(len)) = request.parse(input, &LIMITS) {
        check_request(&request);
        (len, request.framing)
    } else if let Ok(Some(len)) = response.parse(input, &LIMITS) {
        check_response(&response);
        (len, Framing::of_response(&response, Method::Get).unwrap_or_default())
    } else {
        return;
    };
    let mut scanner = HeadScanner::default();
    let noticed = (1..=len).filter(|&end| scanner.worth_parsing(&input[..end], &LIMITS)).last();
    assert_eq!(noticed, Some(len), "the end of the head was missed");
    assert_eq!(body(framing, &input[len..], usize::MAX), body(framing, &input[len..], 1));
}

/// The body, and how many bytes follow it if it has ended.
fn body(framing: Framing, input: &[u8], piece_bytes: usize) -> Result<(Vec<u8>, Option<usize>), Malformed> {
    let (mut decoder, mut waiting, mut body) = (BodyDecoder::new(framing), BytesMut::new(), Vec::new());
    for piece in input.chunks(piece_bytes) {
        waiting.extend_from_slice(piece);
        while let Decoded::Data(bytes) = decoder.decode(&mut waiting)? {
            body.extend_from_slice(&bytes);
        }
    }
    Ok((body, decoder.is_done().then_some(waiting.len())))
}

fn check_request(request: &Request) {
    assert!(request.url().iter().all(|&byte| byte > b' '), "a space separates the parts of a key");
    assert!(!request.host().iter().any(|byte| b"/?#@\\".contains(byte) || byte.is_ascii_uppercase()));
    assert!(request.form == Form::Asterisk || request.path().starts_with(b"/"));
    check_response(&Response::from_parts(200, b"", Version::Http11, request.fields.clone()));
}

fn check_response(response: &Response) {
    let (mut text, mut again) = (Vec::new(), Response::default());
    response.render(&mut text);
    text.extend_from_slice(b"\r\n");
    assert_eq!(again.parse(&text, &Limits::default()), Ok(Some(response.rendered_len())));
    let lines = |fields: &Fields| fields.iter().map(|it| [it.name, it.value].map(Vec::from)).collect::<Vec<_>>();
    assert_eq!(lines(&again.fields), lines(&response.fields));
}

/// Lines of `name: value`, as the fields of an HTTP/2 request and of its response, through every caching decision.
pub fn fields(input: &[u8]) {
    thread_local!(static RECORDS: Records = Records::default());
    let list = input.split(|&byte| byte == b'\n').filter_map(|line| {
        let colon = line.iter().skip(1).position(|&byte| byte == b':')? + 1;
        Some((&line[..colon], line[colon + 1..].trim_ascii_start()))
    });
    let _ = Trailers::read_list(list.clone());
    let mut request = Request::default();
    if request.read_list(list, true, &LIMITS).is_err() {
        return;
    }
    check_request(&request);
    let response = Response::from_parts(200, b"", Version::Http11, request.fields.clone());
    let now = Timestamp::from_unix_millis(1_800_000_000_000);
    RECORDS.with(|records| {
        let rules = CacheControl::default();
        let policy = Policy::new(records, &rules, &request);
        if let Ok(stored) =
            policy.store(&response, Exchanged { requested: now, received: now, clock_setback: Default::default() })
        {
            let _ = (policy.usability(&stored, now), policy.serves_on_error(&stored, now), policy.suits(&stored));
            let _ = (policy.seconds_to_live(&stored, now), stored.tags().count());
            check_response(&stored.updated_by(&response));
        }
    });
    let fields = &request.fields;
    let _ = (
        conditional::is_not_modified(fields, response.status, &response.fields),
        conditional::range_applies(fields, fields),
    );
    let _ =
        (ContentRange::of(fields).map(|range| range.to_string()), fields.date(Name::Date).map(Timestamp::to_http_date));
    if let Some(ranges) = Ranges::of(fields) {
        let _ = ranges.first().widened(4096).resolve(1 << 62);
        assert!(ranges.resolve(1000).into_iter().flatten().count() <= 1000, "a byte is sent twice");
    }
    if let Some(Ok(url)) = fields.get(Name::Location).map(|location| Url::parse("http://site/a/b")?.join(location)) {
        assert!(url.path().starts_with(b"/"));
    }
    request.fields.remove_hop_by_hop();
    normalise_accept_encoding(&mut request.fields, NormalizeAe::Gzip);
}
