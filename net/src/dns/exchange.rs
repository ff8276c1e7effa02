//! One question to one name server. Each has a socket of its own, so a forger must guess its port as well as its id.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use hickory_proto::op::{Edns, Header, Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::Record;
use hickory_proto::serialize::binary::BinDecodable;
use ringroad_config::{DnsTransport, Records};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, UdpSocket};

const LARGEST_DATAGRAM_BYTES: usize = 4096;
/// What servers are told that they may send. It fits one packet on any IPv6 path.
const EDNS_PAYLOAD_BYTES: u16 = 1232;
/// Datagrams that are not the answer, before the server is given up on.
const MOST_STRAYS: usize = 64;

pub(super) async fn ask(server: SocketAddr, query: Query, records: &Records) -> io::Result<Message> {
    let mut question = Message::query();
    question.metadata.recursion_desired = true;
    question.add_query(query);
    question.edns.insert(Edns::new()).set_max_payload(EDNS_PAYLOAD_BYTES);
    let answer = send(server, &question, records).await?;
    // A server that does not know EDNS is asked again without it (RFC 6891 section 7).
    if matches!(answer.metadata.response_code, ResponseCode::FormErr | ResponseCode::NotImp) {
        question.edns = None;
        return send(server, &question, records).await;
    }
    Ok(answer)
}

async fn send(server: SocketAddr, question: &Message, records: &Records) -> io::Result<Message> {
    let local: IpAddr = match server {
        SocketAddr::V4(_) => records.dns_local_ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED).into(),
        SocketAddr::V6(_) => records.dns_local_ipv6.unwrap_or(Ipv6Addr::UNSPECIFIED).into(),
    };
    let local = SocketAddr::new(local, 0);
    if records.dns_connection_mode != DnsTransport::Tcp {
        let answer = over_udp(local, server, question).await?;
        // Where UDP is chosen, a part of the records will do. None at all would read as "there are none".
        let is_wanted = |record: &Record| question.queries.iter().any(|it| it.query_type == record.record_type());
        let part_will_do = records.dns_connection_mode == DnsTransport::Udp && answer.answers.iter().any(is_wanted);
        if !answer.metadata.truncation || part_will_do {
            return Ok(answer);
        }
    }
    over_tcp(local, server, question).await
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
    let metadata = Header::from_bytes(bytes).ok()?.metadata;
    if (metadata.id, metadata.message_type) != (question.metadata.id, MessageType::Response) {
        return None;
    }
    // These may end in mid-record, or lack the question. All that they bring about is that it is asked again.
    let is_request_to_repeat =
        metadata.truncation || matches!(metadata.response_code, ResponseCode::FormErr | ResponseCode::NotImp);
    match Message::from_vec(bytes) {
        Ok(answer) if answer.queries == question.queries => Some(answer),
        _ if is_request_to_repeat => {
            let mut header_alone = Message::query();
            header_alone.metadata = metadata;
            Some(header_alone)
        }
        _ => None,
    }
}
