//! Mistakes on the command line, and what the user is told.

use std::net::{TcpListener, TcpStream};
use std::process::ExitCode;

use super::{ANY_PORT, parse};

#[track_caller]
fn assert_refused(line: &str, words: &str) {
    let message =
        parse(line).map_or_else(|error| error.to_string(), |options| crate::run(options).unwrap_err().to_string());
    assert!(message.contains(words), "{line}: {message}");
}

#[test]
fn bad_values_are_named() {
    for (options, words) in [
        ("-c 0", "--connections"),
        ("-c 1 -t 2", "each thread needs a connection"),
        ("-d soon", "expected a time"),
        ("-d 0s", "more than zero"),
        ("--warm-up 9years", "7 days"),
        ("--rate 0", "--rate"),
        ("--keys 0", "--keys"),
        ("--zipf NaN", "above 0"),
        ("--sizes 1K,,2K", "\"\" is not a size"),
        ("--sizes 1K:0", "the weight \"0\""),
        ("--uncacheable 101", "--uncacheable"),
        ("-H Accept", "a colon"),
        ("-H Content-Length:5", "no body"),
        ("-H Range:bytes=0-1", "use --ranges"),
        ("--streams 2", "--http2"),
        ("--http2 -m 0", "--streams"),
        ("--http2 -m 10000 -c 101", "a million"),
        ("--http2", "speaks only HTTP/1.1"),
        ("--canned 1K", "--canned"),
        ("--serve 127.0.0.1:0", "cannot be used with"),
    ] {
        assert_refused(&format!("--origin 127.0.0.1:0 {options}"), words);
    }
    assert_refused("", "<URL>");
}

#[test]
fn bad_urls_are_explained() {
    let listener = TcpListener::bind(ANY_PORT).unwrap();
    let address = listener.local_addr().unwrap();
    for (line, words) in [
        (format!("{address}"), "must start with http://"),
        (format!("ftp://{address}/"), "or https://"),
        (format!("http://{address}/ --insecure"), "for an https URL"),
        (format!("https://{address}/ --cacert /no/such.pem"), "cannot read /no/such.pem"),
        (format!("https://{address}/ --cacert Cargo.toml"), "holds no PEM certificate"),
        (format!("http://{address}/ --http2 -H Connection:close"), "have no Connection"),
        (format!("http://user@{address}/"), "--header"),
        (format!("http://{address}00000/"), "port"),
        (format!("http://:{}/", address.port()), "no host"),
        (format!("http://{address}/{{key}} --sizes 1K"), "remove {key}"),
        (format!("http://{address}/?page --keys 5"), "cannot have a query"),
    ] {
        assert_refused(&line, words);
    }
}

#[test]
fn an_unreachable_target_and_a_taken_port_are_named() {
    let listener = TcpListener::bind(ANY_PORT).unwrap();
    let taken = listener.local_addr().unwrap();
    // Nothing can listen on the port of a client's socket.
    let client = TcpStream::connect(taken).unwrap();
    let deaf = client.local_addr().unwrap();

    assert_refused(&format!("http://{deaf}/"), &format!("cannot connect to {deaf}"));
    assert_refused(&format!("--origin {taken}"), &format!("cannot serve on {taken}"));
    assert_refused(&format!("--serve {taken}"), &format!("cannot serve on {taken}"));
}

#[test]
fn serving_ends_after_the_duration() {
    assert_eq!(crate::run(parse("--serve 127.0.0.1:0 --canned 1K -d 1ms").unwrap()).unwrap(), ExitCode::SUCCESS);
}
