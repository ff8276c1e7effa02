//! What a connection may start with. The parsers are compiled from their files, which spares building a TLS library.

#[expect(dead_code)]
#[path = "../../net/src/tls/hello.rs"]
mod hello;
#[path = "../../net/src/proxy_protocol.rs"]
mod proxy_protocol;

pub fn proxy_protocol(input: &[u8]) {
    let Ok(Some((len, header))) = proxy_protocol::parse(input) else { return };
    assert_eq!(proxy_protocol::parse(&input[..len]), Ok(Some((len, header))));
    assert!((1..len).all(|end| proxy_protocol::parse(&input[..end]) == Ok(None)), "a part of a header was judged");
    if let Some((source, destination)) = header.addresses {
        let mut written = Vec::new();
        proxy_protocol::write(header.version, source, destination, &mut written);
        let (again, _) = proxy_protocol::parse(&written).unwrap().unwrap().1.addresses.unwrap();
        assert_eq!((again.ip().to_canonical(), again.port()), (source.ip().to_canonical(), source.port()));
    }
}

pub fn client_hello(input: &[u8]) {
    let Some(Some(whole)) = hello::Pieces::default().gather(input) else { return };
    assert!(whole.server_name.bytes().all(|byte| byte.is_ascii_graphic() && !byte.is_ascii_uppercase()));
    let mut pieces = hello::Pieces::default();
    assert_eq!((1..=input.len()).find_map(|end| pieces.gather(&input[..end]).unwrap()), Some(whole));
}
