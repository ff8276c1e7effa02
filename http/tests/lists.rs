//! Requests and trailers as lists of fields: what is read, and what is refused.

use bytes::BytesMut;
use ringroad_http::*;

const GET: &str = ":method=GET|:scheme=https|:authority=A.test|:path=/p?q";

fn list(text: &str) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
    text.split('|').filter_map(|field| field.split_once('=')).map(|(name, value)| (name.as_bytes(), value.as_bytes()))
}

fn read(text: &str, is_whole: bool, limits: &Limits) -> Result<Request, Malformed> {
    let mut request = Request::default();
    request
        .parse(b"PUT /old HTTP/1.1\r\nHost: old:1\r\nRange: old\r\nContent-Length: 9\r\n\r\n", &Limits::default())?;
    request.read_list(list(text), is_whole, limits).map(|_| request)
}

fn whole(text: &str) -> Result<Request, Malformed> {
    read(text, true, &Limits::default())
}

fn lines(fields: &Fields) -> String {
    let mut out = Vec::new();
    fields.render(&mut out);
    String::from_utf8(out).unwrap()
}

#[test]
fn a_list_becomes_a_request_with_one_cookie_and_a_host() {
    let request = whole(&format!("{GET}|cookie=a=1|x=y\tz|cookie=|te=Trailers|cookie=b=2|empty=")).unwrap();
    assert_eq!((request.method, request.version, request.framing), (Method::Get, Version::Http2, Framing::None));
    assert_eq!(request.url(), b"https://a.test/p?q");
    assert_eq!(lines(&request.fields), "x: y\tz\r\nempty: \r\ncookie: a=1; b=2\r\nhost: A.test\r\n");
    assert!(request.fields.has(Name::Cookie) && !request.fields.has(Name::Range));
}

#[test]
fn every_form_of_target_is_read() {
    for (text, form, port) in [
        (":method=GET|:scheme=HTTP|:path=/é|host=a.test:81", Form::HttpUrl, Some(81)),
        (":method=GET|:scheme=https|:path=/|:authority=a.test|host=A.TEST:443", Form::HttpsUrl, None),
        (":method=OPTIONS|:scheme=https|:path=*|:authority=a.test", Form::Asterisk, None),
        (":method=CONNECT|:authority=a.test:22", Form::Authority, Some(22)),
    ] {
        let request = whole(text).unwrap();
        assert_eq!((request.form, request.host(), request.port), (form, &b"a.test"[..], port), "{text}");
    }
}

#[test]
fn the_stream_and_content_length_decide_the_framing() {
    let post = GET.replace("GET", "POST");
    for (text, is_whole, framing) in [
        (post.clone(), true, Ok(Framing::Length(0))),
        (post.clone(), false, Ok(Framing::Chunked)),
        (GET.into(), false, Ok(Framing::Chunked)),
        (format!("{post}|content-length=5"), false, Ok(Framing::Length(5))),
        (format!("{post}|content-length=5"), true, Err(Malformed::Length)),
        (format!("{post}|content-length=5|content-length=6"), false, Err(Malformed::Length)),
        (format!("{post}|content-length=+5"), false, Err(Malformed::Length)),
        (":method=CONNECT|:authority=a:1".into(), false, Ok(Framing::None)),
    ] {
        assert_eq!(read(&text, is_whole, &Limits::default()).map(|request| request.framing), framing, "{text}");
    }
}

#[test]
fn fields_that_would_read_differently_as_lines_are_refused() {
    let names = ["=1", "Upper=1", "a b=1", "a:b=1", "a\r\nb=1", "é=1", ":path=/again", "x=1|:late=1", ":protocol=x"];
    let values = ["x=a\r\nb: c", "x=a\nb", "x=a\rb", "x=a\0", "x= a", "x=a\t", "x=\x7f", "cookie=a\n"];
    let hop =
        ["connection=x", "keep-alive=5", "proxy-connection=x", "transfer-encoding=chunked", "upgrade=x", "te=gzip"];
    for bad in names.iter().chain(&values).chain(&hop) {
        assert_eq!(whole(&format!("{GET}|{bad}")).err(), Some(Malformed::Field), "{bad:?}");
    }
}

#[test]
fn doubtful_methods_targets_and_hosts_are_refused() {
    use Malformed::{FirstLine, Host, Target};
    for (good, bad, fault) in [
        ("=GET", "=GET /x", FirstLine),
        ("=GET", "=", FirstLine),
        (":method=GET", "", FirstLine),
        ("=GET", "=CONNECT", Target),
        ("/p?q", "/ HTTP/1.1", Target),
        ("/p?q", "/\r\n", Target),
        ("/p?q", "/#f", Target),
        ("/p?q", "http://b.test/", Target),
        ("/p?q", "*", Target),
        ("/p?q", "", Target),
        ("=https", "=ftp", Target),
        (":scheme=https", "", Target),
        ("A.test", "user@a.test", Host),
        ("A.test", "a.test/x", Host),
        ("A.test", "", Host),
        (":authority=A.test", "", Host),
        ("?q", "|host=b.test", Host),
        ("?q", "|host=a.test:80", Host),
        ("?q", "|host=a.test|host=a.test", Host),
        (GET, ":method=CONNECT|:authority=a.test", Target),
        (GET, ":method=CONNECT|host=a.test:1", Target),
    ] {
        assert_eq!(whole(&GET.replace(good, bad)).err(), Some(fault), "{good} as {bad:?}");
    }
}

#[test]
fn the_limits_of_http_1_apply() {
    let limits = Limits { line_bytes: 10, field_bytes: 20, head_bytes: 4000 };
    for (more, fault) in [
        ("long".to_owned(), Malformed::LineTooLong),
        (format!("|x={}", "v".repeat(20)), Malformed::FieldTooLarge),
        ("|cookie=1234567".repeat(3), Malformed::FieldTooLarge),
        ("|x=123456789".repeat(300), Malformed::HeadTooLarge),
        ("|x=".repeat(513), Malformed::TooManyFields),
    ] {
        assert_eq!(read(&format!("{GET}{more}"), true, &limits).err(), Some(fault));
    }
}

#[test]
fn trailers_lose_the_fields_that_belong_in_a_head() {
    let trailers = Trailers::read_list(list("sum=1|content-length=2|host=b|x-forwarded-for=c|etag=\"d\"")).unwrap();
    assert_eq!(lines(trailers.fields()), "sum: 1\r\netag: \"d\"\r\n");
    for bad in [":path=/", "sum=1\r\n\r\nGET /", "Sum=1"] {
        assert_eq!(Trailers::read_list(list(bad)).err(), Some(Malformed::Field));
    }

    let mut decoder = BodyDecoder::new(Framing::Chunked);
    let mut input = BytesMut::from("0\r\nSum:  3 \r\nSet-Cookie: a\r\n\r\n");
    assert_eq!(decoder.decode(&mut input), Ok(Decoded::End));
    assert_eq!(lines(decoder.trailers().unwrap().fields()), "Sum: 3\r\n");
}

#[test]
fn known_names_have_a_lower_case() {
    assert_eq!([Name::WwwAuthenticate, Name::Te].map(Name::lower_case), ["www-authenticate", "te"]);
}
