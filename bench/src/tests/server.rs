//! A server whose replies a test writes.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use super::ANY_PORT;
use crate::object::Object;

pub enum Then {
    KeepOpen,
    Close,
}

/// Calls `answer` with each request's head. Returns the server's URL.
pub fn serve(answer: impl Fn(&str) -> (Vec<u8>, Then) + Send + Sync + 'static) -> String {
    let (listener, answer) = (TcpListener::bind(ANY_PORT).unwrap(), Arc::new(answer));
    let url = format!("http://{}/", listener.local_addr().unwrap());
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let answer = answer.clone();
            thread::spawn(move || exchange(&stream, &*answer));
        }
    });
    url
}

fn exchange(mut stream: &TcpStream, answer: &dyn Fn(&str) -> (Vec<u8>, Then)) {
    let mut head = String::new();
    for line in BufReader::new(stream).lines().map_while(Result::ok) {
        if !line.is_empty() {
            head += &(line + "\n");
            continue;
        }
        let (reply, then) = answer(&std::mem::take(&mut head));
        if stream.write_all(&reply).is_err() || matches!(then, Then::Close) {
            return;
        }
    }
}

pub fn ok(fields: &str, body: &[u8]) -> (Vec<u8>, Then) {
    let head = format!("HTTP/1.1 200 OK\r\n{fields}Content-Length: {}\r\n\r\n", body.len());
    ([head.as_bytes(), body].concat(), Then::KeepOpen)
}

pub fn target(head: &str) -> &str {
    head.split(' ').nth(1).unwrap()
}

pub fn true_body(path: &str) -> Vec<u8> {
    let object = Object::at(path.as_bytes()).unwrap();
    object.pieces(0..object.len).collect::<Vec<_>>().concat()
}
