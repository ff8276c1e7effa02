//! A proxy in this process, before an origin that has one cacheable answer.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread;

use ringroad_config::{Config, Environment};
use ringroad_server::Server;
use tempfile::TempDir;

pub const BODY_END: &[u8] = b"the end";

pub struct Stage {
    pub server: Server,
    _folder: TempDir,
}

impl Stage {
    pub fn new(body_bytes: usize) -> Self {
        let (origin, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), tempfile::tempdir().unwrap());
        let (url, storage) =
            (format!("http://{}", origin.local_addr().unwrap()), format!("{}:128M", folder.path().display()));
        thread::spawn(move || {
            for mut stream in origin.incoming().flatten() {
                let head = BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
                head.for_each(drop);
                let fields = format!("Cache-Control: max-age=600\r\nContent-Length: {}", body_bytes + BODY_END.len());
                let head = format!("HTTP/1.1 200 OK\r\n{fields}\r\nConnection: close\r\n\r\n");
                let _ = stream.write_all(&[head.as_bytes(), &vec![b'.'; body_bytes], BODY_END].concat());
            }
        });
        let (config, _) =
            Config::for_origin(&url, &["127.0.0.1:0".parse().unwrap()], &[storage], &Environment::default());
        Self { server: Server::start(config.unwrap(), Default::default()).unwrap(), _folder: folder }
    }
}
