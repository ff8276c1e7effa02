//! Hooks see each point of a transaction, may wait, and may override records for it alone.

use std::io::{Read, Write};
use std::net::TcpStream;

use ringroad_engine::hooks::{Hook, Hooks, LocalFuture, Point};

mod stage;

struct Meddler;

impl Hook for Meddler {
    fn call<'a>(&'a self, point: &'a mut Point<'_>) -> LocalFuture<'a, ()> {
        Box::pin(async move {
            ringroad_ring::yield_now().await;
            match point {
                Point::ReadRequest(transaction) => transaction.request.fields.append("X-Read", "1"),
                Point::PostRemap(transaction) if transaction.request.fields.named("Bypass").next().is_some() => {
                    transaction.override_record("proxy.config.http.cache.http", "0").unwrap();
                }
                Point::SendRequest(_, fields) => fields.append("X-Sent", "2"),
                Point::ReadResponse(_, response) => response.fields.append("X-Stored", "3"),
                Point::SendResponse(_, response) => response.fields.append("X-Delivered", "4"),
                _ => {}
            }
        })
    }
}

#[test]
fn hooks_change_each_message_and_an_override_lasts_for_one_transaction() {
    let stage = stage::Stage::new(0, Hooks(vec![Box::new(Meddler)]));
    let get = |fields: &str| {
        let (mut stream, mut reply) = (TcpStream::connect(stage.server.addresses()[0]).unwrap(), String::new());
        stream.write_all(format!("GET / HTTP/1.0\r\n{fields}\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        reply
    };
    get("");

    for _ in 0..5 {
        assert!(get("Bypass: 1\r\n").contains("detail=cache-off"));
        let hit = get("");
        assert!(
            ["; hit", "X-Read: 1", "X-Sent: 2", "X-Stored: 3", "X-Delivered: 4"]
                .iter()
                .all(|text| hit.matches(text).count() == 1),
            "{hit}"
        );
    }
}
