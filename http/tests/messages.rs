//! Heads and bodies: what is read, and what is refused.

use bytes::BytesMut;
use ringroad_http::*;

fn request(text: &str) -> Result<Request, Malformed> {
    let mut request = Request::default();
    assert_eq!(request.parse(text.as_bytes(), &Limits::default())?, Some(text.len()));
    Ok(request)
}

/// Feeds `wire` in pieces of the given sizes. Returns the body and what follows it.
fn dechunk(wire: &[u8], mut piece: impl FnMut() -> usize) -> Result<(Vec<u8>, Vec<u8>), Malformed> {
    let (mut decoder, mut input, mut body, mut rest) =
        (BodyDecoder::new(Framing::Chunked), BytesMut::new(), vec![], wire);
    loop {
        match decoder.decode(&mut input)? {
            Decoded::Data(data) => body.extend_from_slice(&data),
            Decoded::End => return Ok((body, [&input, rest].concat())),
            Decoded::NeedMore if rest.is_empty() => decoder.close()?,
            Decoded::NeedMore => input.extend_from_slice(rest.split_off(..piece().min(rest.len())).unwrap()),
        }
    }
}

#[test]
fn a_url_in_the_target_wins_over_host() {
    let parsed = request("GET http://Example.COM:81?q HTTP/1.1\r\nHost: other\r\n\r\n").unwrap();
    assert_eq!((parsed.host(), parsed.port), (b"example.com".as_slice(), Some(81)));
    assert_eq!(parsed.split_query(), (b"/".as_slice(), b"?q".as_slice()));
}

#[test]
fn ambiguous_requests_are_refused() {
    for (fields, fault) in [
        ("", Malformed::Host),
        ("Host: a\r\nHost: a\r\n", Malformed::Host),
        ("Host: a/b\r\n", Malformed::Host),
        ("Host: user@a\r\n", Malformed::Host),
        ("Host: a:99999\r\n", Malformed::Host),
        ("Host: [nonsense]\r\n", Malformed::Host),
        ("Host : a\r\n", Malformed::Field),
        ("Host: a\r\nX: a\rb\r\n", Malformed::Field),
        ("Host: a\r\nX: a\0b\r\n", Malformed::Field),
        ("Host: a\r\nX: a\r\n folded\r\n", Malformed::Field),
        ("Host: a\r\nContent-Length: +1\r\n", Malformed::Length),
        ("Host: a\r\nContent-Length:\r\n", Malformed::Length),
        ("Host: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n", Malformed::Length),
        ("Host: a\r\nContent-Length: 9223372036854775808\r\n", Malformed::Length),
        ("Host: a\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n", Malformed::LengthWithChunking),
        ("Host: a\r\nTransfer-Encoding: chunked, gzip\r\n", Malformed::Coding),
        ("Host: a\r\nTransfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n", Malformed::Coding),
    ] {
        assert_eq!(request(&format!("POST / HTTP/1.1\r\n{fields}\r\n")).unwrap_err(), fault, "{fields}");
    }
    for line in ["GET /a#b", "GET *", "GET ftp://a/", "GET http:///a", "GET a:80", "CONNECT /", "GET http://u@a/"] {
        assert_eq!(request(&format!("{line} HTTP/1.1\r\nHost: a\r\n\r\n")).unwrap_err(), Malformed::Target, "{line}");
    }
}

#[test]
fn fields_named_in_connection_are_hop_by_hop() {
    let mut parsed =
        request("GET / HTTP/1.1\r\nHost: a\r\nConnection: x-ONE\r\nX-One: 1\r\nTE: a\r\nX-Two: 2\r\n\r\n").unwrap();
    parsed.fields.remove_hop_by_hop();
    parsed.fields.append("X-Three", "a\r\nInjected: b");
    let mut rendered = Vec::new();
    parsed.fields.render(&mut rendered);
    assert_eq!(rendered, b"Host: a\r\nX-Two: 2\r\nX-Three: a  Injected: b\r\n");
}

#[test]
fn bad_chunks_are_refused() {
    for wire in [
        "g\r\n",
        "\r\n",
        "-1\r\n",
        "0x1\r\na\r\n0\r\n\r\n",
        "1\na\r\n0\r\n\r\n",
        "1\r\nab\r\n0\r\n\r\n",
        "1\r\na\n0\r\n\r\n",
        "1 1\r\na\r\n0\r\n\r\n",
        "1;\r\na\r\n0\r\n\r\n",
        "1;a=\"b\r\na\r\n0\r\n\r\n",
        "1;a\rb\r\na\r\n0\r\n\r\n",
        "10000000000000000\r\n",
        "0\r\nGET / HTTP/1.1\r\n\r\n",
        &format!("1;a={}\r\n", "b".repeat(5000)),
        &format!("0\r\n{}\r\n", "a: b\r\n".repeat(5000)),
    ] {
        assert_eq!(dechunk(wire.as_bytes(), || 7), Err(Malformed::Chunk), "{wire:.40}");
    }
}

#[test]
fn a_chunked_body_reads_the_same_however_it_arrives_and_a_prefix_never_looks_whole() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut wire, mut body) = (Vec::new(), Vec::new());
        for _ in 0..random.usize(..6) {
            let chunk: Vec<u8> = (0..random.usize(1..300)).map(|_| *random.choice(b"0\r\n;a").unwrap()).collect();
            let extension = random.choice(["", ";a", " ; a = b", ";a=\"b;\\\"\";c"]).unwrap();
            wire.extend([format!("{:X}{extension}\r\n", chunk.len()).as_bytes(), &chunk, b"\r\n"].concat());
            body.extend(chunk);
        }
        wire.extend(random.choice([LAST_CHUNK, b"000\r\nSum: 1\r\n\r\n"]).unwrap());
        let cut = random.usize(..wire.len());
        assert_eq!(dechunk(&wire[..cut], || random.usize(1..50)), Err(Malformed::Truncated), "seed {seed}");
        wire.extend(b"next");
        assert_eq!(dechunk(&wire, || random.usize(1..50)), Ok((body, b"next".to_vec())), "seed {seed}");
    }
}

#[test]
fn a_damaged_head_is_refused_or_renders_to_the_same_fields() {
    let good = b"POST http://a:1/b?c HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\nConnection: x\r\nX: \"y,z\"\r\n\r\n";
    let mut accepted = 0;
    for seed in 0..20_000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut wire = good.to_vec();
        for _ in 0..random.usize(1..4) {
            wire[random.usize(..good.len())] = *random.choice(b"\0\r\n :/?#[]@,\"0aZ\x80\t").unwrap();
        }
        let (mut first, mut second) = (Request::default(), Response::default());
        if let Ok(Some(_)) = first.parse(&wire, &Limits::default()) {
            let mut rendered = b"HTTP/1.1 200 OK\r\n".to_vec();
            first.fields.render(&mut rendered);
            rendered.extend(b"\r\n");
            assert_eq!(second.parse(&rendered, &Limits::default()), Ok(Some(rendered.len())), "seed {seed}");
            assert_eq!(format!("{:?}", first.fields), format!("{:?}", second.fields), "seed {seed}");
            accepted += 1;
        }
    }
    assert!(accepted > 1000);
}

#[test]
fn a_dripped_head_is_parsed_twice() {
    let wire = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n";
    let mut scanner = HeadScanner::default();
    let worth: Vec<_> =
        (0..=wire.len()).filter(|&len| scanner.worth_parsing(&wire[..len], &Limits::default())).collect();
    assert_eq!(worth, [1, wire.len()]);
}

#[test]
fn fields_are_rendered_alike_however_they_were_spelt_or_edited() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..2000 {
        let mut pick = |choices: &[&'static str]| *random.choice(choices).unwrap();
        let mut line = || {
            let name = pick(&["Via", "X-a", "connection", "AGE", "Content-Languagf"]);
            [name, pick(&[": ", ":", ":  ", ":\t"]), pick(&["", "a", "b: c"]), pick(&["\r\n", "\r\n", " \r\n", "\n"])]
                .concat()
        };
        let (head, mut response) =
            (format!("HTTP/1.1 200 OK\r\n{}{}{}{}\r\n", line(), line(), line(), line()), Response::default());
        response.parse(head.as_bytes(), &Limits::default()).unwrap();
        let fields = &mut response.fields;
        for _ in 0..random.usize(..4) {
            match random.u8(..4) {
                0 => fields.remove_hop_by_hop(),
                1 => fields.set(Name::Age, "1\r\nForged: 2"),
                2 => fields.append("X-b\n", ""),
                _ => fields.remove(Name::Via),
            }
        }

        let mut rendered = Vec::new();
        fields.render(&mut rendered);

        assert_eq!(
            rendered,
            fields.iter().flat_map(|it| [it.name, b": ", it.value, b"\r\n"].concat()).collect::<Vec<_>>()
        );
        assert_eq!(rendered.iter().filter(|&&byte| byte == b'\n').count(), fields.iter().count());
        assert!(
            fields.iter().all(|it| it.known.is_none_or(|name| it.name.eq_ignore_ascii_case(name.text().as_bytes())))
        );
    }
}
