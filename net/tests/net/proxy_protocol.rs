use std::net::SocketAddr;

use ringroad_net::proxy_protocol::{Error, Header, Version, parse, write};

const V1: &[u8] = b"PROXY TCP4 192.0.2.1 192.0.2.2 1000 80\r\n";
const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x01\xc0\0\x02\x02\x03\xe8\0\x50";

fn pair(source: &str, destination: &str) -> (SocketAddr, SocketAddr) {
    (source.parse().unwrap(), destination.parse().unwrap())
}

fn written(version: Version, (source, destination): (SocketAddr, SocketAddr)) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(version, source, destination, &mut bytes);
    bytes
}

#[test]
fn headers_are_written_as_the_specification_spells_them() {
    let addresses = pair("192.0.2.1:1000", "[::ffff:192.0.2.2]:80");

    assert_eq!([written(Version::V1, addresses), written(Version::V2, addresses)], [V1, V2]);
}

#[test]
fn a_header_is_read_back_once_its_last_byte_has_come() {
    let pairs =
        [pair("192.0.2.1:1", "192.0.2.2:2"), pair("[2001:db8::1]:0", "[::1]:65535"), pair("192.0.2.1:1", "[::1]:2")];
    for (version, addresses) in
        [Version::V1, Version::V2].into_iter().flat_map(|version| pairs.map(|pair| (version, pair)))
    {
        let header = written(version, addresses);

        assert!((0..header.len()).all(|length| parse(&header[..length]) == Ok(None)), "{header:?}");
        let expected = (header.len(), Header { version, addresses: Some(addresses) });
        assert_eq!(parse(&[&header[..], b"GET /\xff"].concat()), Ok(Some(expected)));
    }
}

#[test]
fn health_checks_name_nobody_and_extensions_are_skipped() {
    let (mut local, mut extended) = (V2.to_vec(), [V2, b"\x04\0\x01x"].concat());
    local[12] = 0x20;
    extended[15] += 4;

    assert_eq!(parse(b"PROXY UNKNOWN\r\n"), Ok(Some((15, Header { version: Version::V1, addresses: None }))));
    assert_eq!(parse(&local), Ok(Some((28, Header { version: Version::V2, addresses: None }))));
    assert_eq!(parse(&extended), Ok(Some((32, parse(V2).unwrap().unwrap().1))));
}

#[test]
fn a_request_is_told_from_a_bad_header() {
    for request in ["GET / HTTP/1.1\r\n", "PROPFIND", "\r\nGET"] {
        assert_eq!(parse(request.as_bytes()), Err(Error::Absent));
    }
    let endless = format!("PROXY {}", "x".repeat(101));
    for bad in ["PROXY TCP4 ::1 ::1 1 2\r\n", "PROXY TCP4 192.0.2.1 192.0.2.2 1 65536\r\n", "PROXY UNKNOWN\n", &endless]
    {
        assert_eq!(parse(bad.as_bytes()), Err(Error::Malformed), "{bad}");
    }
    assert_eq!(parse(&[&V2[..15], b"\x02ab"].concat()), Err(Error::Malformed));
}

#[test]
fn a_damaged_header_never_claims_bytes_that_are_not_there() {
    for seed in 0..20_000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bytes = [V1, V2][random.usize(..2)].to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            bytes[at] = [random.u8(..), b' ', b'\r', b'\n', 0][random.usize(..5)];
        }

        if let Ok(Some((length, header))) = parse(&bytes) {
            assert_eq!(parse(&bytes[..length]), Ok(Some((length, header))), "seed {seed}");
        }
    }
}
