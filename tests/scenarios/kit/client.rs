//! A client that sends exactly what it is told, and tells a whole reply from a cut one.

use std::collections::VecDeque;
use std::fmt::{self, Display};
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::ops::Deref;

use socket2::{Domain, Socket, Type};

use super::wire::{Body, Head};
use super::{Handshake, TIMEOUT, Wire};

#[derive(Clone)]
pub struct Request {
    method: String,
    target: String,
    version: &'static str,
    host: String,
    fields: String,
    body: Vec<u8>,
}

pub fn get(target: &str) -> Request {
    request("GET", target)
}

pub fn request(method: &str, target: &str) -> Request {
    let (method, target, host) = (method.into(), target.into(), "site.test".into());
    Request { method, target, version: "HTTP/1.1", host, fields: String::new(), body: Vec::new() }
}

impl Request {
    pub fn field(mut self, name: &str, value: impl Display) -> Self {
        self.fields += &format!("{name}: {value}\r\n");
        self
    }

    pub fn host(self, host: &str) -> Self {
        Self { host: host.into(), ..self }
    }

    pub fn without_host(self) -> Self {
        self.host("")
    }

    pub fn range(self, ranges: impl Display) -> Self {
        self.field("Range", format!("bytes={ranges}"))
    }

    pub fn bytes_at(self, first: usize, last: usize) -> Self {
        self.range(format!("{first}-{last}"))
    }

    pub fn http_1_0(self) -> Self {
        Self { version: "HTTP/1.0", ..self }
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        let len = body.len();
        Self { body, ..self }.field("Content-Length", len)
    }

    pub fn bytes(&self) -> Vec<u8> {
        let Self { method, target, version, host, fields, body } = self;
        let host = if host.is_empty() { String::new() } else { format!("Host: {host}\r\n") };
        [format!("{method} {target} {version}\r\n{host}{fields}\r\n").as_bytes(), body].concat()
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    head: Head,
    pub body: Content,
    /// False if the body was visibly cut short.
    pub whole: bool,
    pub interim: Vec<Head>,
}

impl Reply {
    /// ringroad's entry in `Cache-Status`, without its name.
    #[track_caller]
    pub fn cache_status(&self) -> String {
        let field = self.field("Cache-Status").expect("the reply has Cache-Status");
        field.rsplit(", ").next().unwrap().split_once("; ").unwrap_or_default().1.into()
    }

    #[track_caller]
    pub fn is_hit(&self) -> bool {
        self.cache_status().starts_with("hit")
    }
}

impl Deref for Reply {
    type Target = Head;

    fn deref(&self) -> &Head {
        &self.head
    }
}

/// A body that compares with text or bytes, and prints briefly.
#[derive(Clone, Default)]
pub struct Content(pub Vec<u8>);

impl Content {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0).into()
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Content {
    fn eq(&self, other: &T) -> bool {
        self.0 == other.as_ref()
    }
}

impl Deref for Content {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes: {:?}", self.len(), String::from_utf8_lossy(&self[..self.len().min(300)]))
    }
}

pub struct Connection {
    input: BufReader<Wire>,
    /// For each request sent and not yet answered, whether it is a HEAD.
    heads: VecDeque<bool>,
    body: Body,
}

impl Connection {
    pub fn to(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    /// Connects from another loopback address.
    pub fn from(source: &str, address: SocketAddr) -> Self {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(source.parse::<IpAddr>().unwrap(), 0).into()).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::over(socket.into())
    }

    pub fn over(stream: TcpStream) -> Self {
        Self::on(Wire::Plain(stream))
    }

    pub fn on(wire: Wire) -> Self {
        let stream = wire.socket();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.set_write_timeout(Some(TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { input: BufReader::new(wire), heads: VecDeque::new(), body: Body::Counted(0) }
    }

    pub fn stream(&self) -> &TcpStream {
        self.input.get_ref().socket()
    }

    pub fn handshake(&self) -> Handshake {
        self.input.get_ref().handshake()
    }

    pub fn wire(&mut self) -> &mut Wire {
        self.input.get_mut()
    }

    /// For what is not HTTP.
    pub fn input(&mut self) -> &mut impl BufRead {
        &mut self.input
    }

    /// A failure is left for the next read to show: the proxy may rightly have closed.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let _ = self.input.get_mut().write_all(bytes.as_ref());
        self
    }

    pub fn start(&mut self, request: &Request) -> &mut Self {
        self.heads.push_back(request.method == "HEAD");
        self.write(request.bytes())
    }

    /// A large request is written while the reply is read, or an echo would stall once the sockets' buffers are full.
    #[track_caller]
    pub fn send(&mut self, request: Request) -> Reply {
        let bytes = request.bytes();
        self.heads.push_back(request.method == "HEAD");
        let mut output = match self.input.get_ref() {
            Wire::Plain(stream) if bytes.len() > 16 << 10 => stream.try_clone().unwrap(),
            _ => return self.write(bytes).reply(),
        };
        let writer = std::thread::spawn(move || output.write_all(&bytes));
        let reply = self.reply();
        drop(writer.join());
        reply
    }

    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        let reply = self.head();
        self.finish(reply)
    }

    /// The next head of any kind, interim or final.
    #[track_caller]
    pub fn any_head(&mut self) -> Head {
        Head::read(&mut self.input).expect("a reply arrives")
    }

    /// The next reply, with its body still to be read.
    #[track_caller]
    pub fn head(&mut self) -> Reply {
        let mut interim = Vec::new();
        loop {
            let head = self.any_head();
            let status = head.first_line.split(' ').nth(1).and_then(|status| status.parse().ok());
            let status = status.unwrap_or_else(|| panic!("not a status line: {head:?}"));
            if status < 200 && status != 101 {
                interim.push(head);
                continue;
            }
            let bodiless = self.heads.pop_front() == Some(true) || matches!(status, 204 | 304);
            self.body = if bodiless { Body::Counted(0) } else { Body::of(&head).unwrap_or(Body::UntilClose) };
            return Reply { status, head, body: Content::default(), whole: false, interim };
        }
    }

    /// Exactly the next `len` bytes of the body.
    #[track_caller]
    pub fn read(&mut self, len: usize) -> Content {
        let (mut bytes, mut done) = (vec![0; len], 0);
        while done < len {
            let read = self.body.read(&mut self.input, &mut bytes[done..]).unwrap();
            assert_ne!(read, 0, "the body ended after {done} of {len} bytes");
            done += read;
        }
        Content(bytes)
    }

    /// Reads the rest of the body into `reply`.
    #[track_caller]
    pub fn finish(&mut self, mut reply: Reply) -> Reply {
        let outcome = self.body.read_to_end(&mut self.input, &mut reply.body.0);
        assert_ne!(outcome.as_ref().err().map(std::io::Error::kind), Some(ErrorKind::WouldBlock), "the body stalled");
        Reply { whole: outcome.is_ok(), ..reply }
    }

    /// Waits for the proxy to close. False if it sends something instead.
    pub fn closes(&mut self) -> bool {
        self.input.fill_buf().map_or_else(|error| error.kind() != ErrorKind::WouldBlock, <[u8]>::is_empty)
    }
}
