//! The messages of SOCKS.

#[expect(dead_code)]
#[path = "../../net/src/socks/wire.rs"]
mod wire;

use wire::{Host, Reader, Stop, Version};

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Connected,
    Refused(u8),
}

pub fn message(input: &[u8]) {
    let _ = Reader::new(input).greeting();
    for version in [Version::V4, Version::V5] {
        assert!(Reader::new(input).reply(version) != Err(Stop::Short) || input.len() < 262);
    }
    let mut reader = Reader::new(input);
    match reader.request() {
        Ok((_, request)) => {
            assert!((0..reader.position()).all(|end| Reader::new(&input[..end]).request() == Err(Stop::Short)));
            assert!(request.host.to_string().bytes().all(|byte| byte.is_ascii_graphic() && !b"/?#@".contains(&byte)));
            if let Host::Address(address @ std::net::IpAddr::V6(_)) = request.host {
                let mut written = Vec::new();
                wire::write_request(request.version, (address, request.port).into(), &mut written);
                assert_eq!(Reader::new(&written).request().unwrap().1.host, request.host);
            }
        }
        Err(stop) => assert!(stop != Stop::Short || input.len() < 520, "it would be waited on for ever"),
    }
}
