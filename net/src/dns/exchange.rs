//! One question to one name server. Each has a socket of its own, so a forger must guess its port as well as its id.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use hickory_proto::op::{Message, MessageType, Query};
use ringroad_config::{DnsTransport, Records};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, UdpSocket};

const LARGEST_DATAGRAM_BYTES: usize = 4096;
/// Datagrams that are not the answer, before the server is given up on.
const MOST_STRAYS: usize = 64;

pub(super) async fn ask(server: SocketAddr, query: Query, records: &Records) -> io::Result<Message> {
    let mut question = Message::query();
    question.metadata.recursion_desired = true;
    question.add_query(query);
    let local: IpAddr = match server {
        SocketAddr::V4(_) => records.dns_local_ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED).into(),
        SocketAddr::V6(_) => records.dns_local_ipv6.unwrap_or(Ipv6Addr::UNSPECIFIED).into(),
    };
    let local = SocketAddr::new(local, 0);
    if records.dns_connection_mode != DnsTransport::Tcp {
        let answer = over_udp(local, server, &question).await?;
        if !answer.metadata.truncation || records.dns_connection_mode == DnsTransport::Udp {
            return Ok(answer);
        }
    }
    over_tcp(local, server, &question).await
}

async fn over_udp(local: SocketAddr, server: SocketAddr, question: &Message) -> io::Result<Message> {
    let socket = UdpSocket::bind(local).await?;
    socket.connect(server).await?;
    socket.send(&question.to_vec().map_err(io::Error::other)?).await?;
    let mut buffer = vec![0; LARGEST_DATAGRAM_BYTES];
    for _ in 0..MOST_STRAYS {
        let length = socket.recv(&mut buffer).await?;
        if let Some(answer) = answer_to(question, &buffer[..length]) {
            return Ok(answer);
        }
    }
    Err(ErrorKind::InvalidData.into())
}

async fn over_tcp(local: SocketAddr, server: SocketAddr, question: &Message) -> io::Result<Message> {
    let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(local)?;
    let mut stream = socket.connect(server).await?;
    let bytes = question.to_vec().map_err(io::Error::other)?;
    let length = u16::try_from(bytes.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes()[..], &bytes].concat()).await?;
    let mut buffer = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut buffer).await?;
    answer_to(question, &buffer).ok_or(ErrorKind::InvalidData.into())
}

fn answer_to(question: &Message, bytes: &[u8]) -> Option<Message> {
    Message::from_vec(bytes).ok().filter(|answer| {
        (answer.metadata.id, answer.metadata.message_type) == (question.metadata.id, MessageType::Response)
            && answer.queries == question.queries
    })
}
