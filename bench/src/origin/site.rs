//! What the built-in origin answers.

use std::io::{self, Write};
use std::ops::Range;

use bytes::{Buf, BytesMut};
use ringroad_http::{
    ContentRange, HeadScanner, Limits, Method, Name, Ranges, Request, Response, Timestamp, Version, conditional,
};
use ringroad_ring::{self as ring, Socket};

use super::{QUEUE_LIMIT_BYTES, Requests, TIMEOUT};
use crate::object::Object;

const PAGE: &str = r#"<!doctype html>
<title>ringroad's built-in origin</title>
<h1>ringroad's built-in origin</h1>
<p>This page may be cached for a minute. Objects have the size that their path names:
<ul>
<li><a href="objects/32K/example">objects/32K/example</a> may be cached for a day.
<li><a href="uncacheable/1K/example">uncacheable/1K/example</a> must not be stored.
</ul>
"#;
const PAGE_TAG: &str = "\"page-1\"";
const NOT_FOUND: &str = "Not found. Try /, /objects/SIZE/NAME or /uncacheable/SIZE/NAME, with a size such as 32K.\n";

#[derive(Clone, Copy)]
enum Content {
    Text(&'static str),
    Object(Object),
}

struct Reply {
    head: Response,
    content: Content,
    /// The bytes of `content` that make the body.
    part: Range<u64>,
}

pub(super) async fn serve(socket: &Socket, requests: &Requests) -> io::Result<()> {
    let (mut input, mut request, limits) = (BytesMut::new(), Request::default(), Limits::default());
    let mut scanner = HeadScanner::default();
    loop {
        let parsed = if scanner.worth_parsing(&input, &limits) { request.parse(&input, &limits) } else { Ok(None) };
        match parsed {
            Ok(None) if socket.receive(&mut input, TIMEOUT).await? == 0 => return Ok(()),
            Ok(None) => continue,
            Ok(Some(len)) => input.advance(len),
            Err(fault) => {
                let mut reply = Reply::refusal(fault.status(), "The request is not valid HTTP/1.1.\n");
                reply.head.fields.set(Name::Connection, "close");
                return reply.send(socket, Method::Get).await;
            }
        }
        scanner = HeadScanner::default();
        requests.count_one();
        let mut reply = Reply::to(&request);
        // No request here needs a body, so one is never read.
        let persists = request.keeps_alive() && request.framing.is_empty();
        if !persists || request.version == Version::Http10 {
            reply.head.fields.set(Name::Connection, if persists { "keep-alive" } else { "close" });
        }
        reply.send(socket, request.method).await?;
        if !persists {
            return Ok(());
        }
    }
}

impl Reply {
    fn to(request: &Request) -> Self {
        if !matches!(request.method, Method::Get | Method::Head) {
            let mut reply = Self::refusal(405, "Only GET and HEAD are served.\n");
            reply.head.fields.append("Allow", "GET, HEAD");
            return reply;
        }
        let mut reply = if let Some(object) = Object::at(request.path()) {
            let caching = if object.cacheable { "public, max-age=86400" } else { "no-store" };
            let mut reply = Self::whole(200, Content::Object(object), "application/octet-stream", caching);
            reply.head.fields.set(Name::ETag, object.tag());
            reply
        } else if request.path() == b"/" {
            let mut reply = Self::whole(200, Content::Text(PAGE), "text/html; charset=utf-8", "public, max-age=60");
            reply.head.fields.set(Name::ETag, PAGE_TAG);
            reply
        } else {
            return Self::refusal(404, NOT_FOUND);
        };
        reply.head.fields.append("Accept-Ranges", "bytes");
        if conditional::is_not_modified(&request.fields, reply.head.status, &reply.head.fields) {
            let mut fields = std::mem::take(&mut reply.head.fields);
            conditional::keep_for_not_modified(&mut fields);
            (reply.head, reply.part) = (Response::new(304), 0..0);
            reply.head.fields = fields;
        } else if let Some(ranges) = Ranges::of(&request.fields).filter(|ranges| !ranges.is_multiple())
            && request.method == Method::Get
            && conditional::range_applies(&request.fields, &reply.head.fields)
        {
            let total = reply.part.end;
            return reply.narrowed(ranges.first().resolve(total), total);
        }
        reply
    }

    fn narrowed(mut self, part: Option<Range<u64>>, total: u64) -> Self {
        let Some(part) = part else {
            let mut reply = Self::refusal(416, "The range lies outside the body.\n");
            reply.head.fields.set(Name::ContentRange, format!("bytes */{total}"));
            return reply;
        };
        self.head.set_status(206);
        self.head.fields.set(Name::ContentRange, ContentRange { part: part.clone(), total }.to_string());
        Self { part, ..self }
    }

    fn refusal(status: u16, text: &'static str) -> Self {
        Self::whole(status, Content::Text(text), "text/plain", "no-store")
    }

    fn whole(status: u16, content: Content, media_type: &str, caching: &str) -> Self {
        let mut head = Response::new(status);
        head.fields.set(Name::Date, Timestamp::from_unix_millis(ring::unix_millis()).to_http_date());
        head.fields.set(Name::ContentType, media_type);
        head.fields.set(Name::CacheControl, caching);
        let len = match content {
            Content::Text(text) => text.len() as u64,
            Content::Object(object) => object.len,
        };
        Self { head, content, part: 0..len }
    }

    async fn send(self, socket: &Socket, method: Method) -> io::Result<()> {
        let Self { head, content, part } = self;
        socket.write_with(|out| {
            head.render(out);
            if head.allows_body() {
                // Writing to a vector cannot fail.
                let _ = write!(out, "Content-Length: {}\r\n", part.end - part.start);
            }
            out.extend_from_slice(b"\r\n");
        });
        match content {
            _ if method == Method::Head => {}
            Content::Text(text) => socket.write(&text.as_bytes()[part.start as usize..part.end as usize]),
            Content::Object(object) => {
                for piece in object.pieces(part) {
                    socket.drain(QUEUE_LIMIT_BYTES, TIMEOUT).await?;
                    socket.write_shared(&piece);
                }
            }
        }
        socket.drain(QUEUE_LIMIT_BYTES, TIMEOUT).await
    }
}
