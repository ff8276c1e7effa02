//! One HTTP/3 connection, which carries the requests of several tasks and is opened again when it has ended.

use std::fmt::Display;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::rc::Rc;

use async_lock::Mutex;
use bytes::{Buf, Bytes};
use futures_lite::FutureExt;
use h3::error::{Code, StreamError};
use ringroad_http::Fields;
use ringroad_http3::{Endpoint, Link, Transport};
use ringroad_ring as ring;

use super::outcome::{Check, Failed, Outcome};
use crate::plan::Plan;
use crate::tally::Failure;
use crate::workload::Ask;

type Sender = h3::client::SendRequest<Transport, Bytes>;
/// A connection, and the means to begin requests on it.
type Connection = (Rc<Link>, Sender);

/// Each clone has one request in flight.
#[derive(Clone, Default)]
pub(super) struct Quic(Rc<Mutex<Option<Connection>>>);

impl Quic {
    pub async fn request(&self, plan: &Plan, ask: Ask) -> Outcome {
        let mut deadline = ring::now() + plan.timeout;
        let mut is_retry = false;
        let (mut stream, response) = loop {
            let (link, mut sender) = self.open(plan).await?;
            let head = plan.workload.h3_request(ask).map_err(|error| Failed::new(Failure::Malformed, error))?;
            let exchange = async {
                let mut stream = sender.send_request(head).await?;
                stream.finish().await?;
                loop {
                    let response = stream.recv_response().await?;
                    if !response.status().is_informational() {
                        break Ok((stream, response));
                    }
                }
            };
            let outcome = ring::timeout(deadline.saturating_duration_since(ring::now()), exchange).await;
            let is_unread = match &outcome {
                Some(Ok(_)) => false,
                Some(Err(StreamError::RemoteTerminate { code, .. })) => *code == Code::H3_REQUEST_REJECTED,
                Some(Err(error)) => matches!(error, StreamError::RemoteClosing { .. }),
                None => false,
            };
            // After a timeout the connection may be dead, so it gets no more requests.
            if is_unread || outcome.is_none() {
                self.0.lock().await.take_if(|(open, _)| Rc::ptr_eq(open, &link));
            }
            // A request that has crossed a GOAWAY is sent again.
            if !is_unread || std::mem::replace(&mut is_retry, true) {
                break outcome
                    .ok_or_else(Failed::timed_out)?
                    .map(|(stream, head)| ((stream, sender), head))
                    .map_err(closed)?;
            }
        };
        let mut fields = Fields::default();
        response.headers().iter().for_each(|(name, value)| fields.append(name, value));
        let mut check = Check::new(plan.workload.expected(ask), response.status().as_u16(), &fields);
        loop {
            let next = ring::timeout(deadline.saturating_duration_since(ring::now()), stream.0.recv_data()).await;
            let Some(mut data) = next.ok_or_else(Failed::timed_out)?.map_err(closed)? else { return check.finish() };
            check.take(&data.copy_to_bytes(data.remaining()))?;
            deadline += check.keep_pace(plan).await;
        }
    }

    async fn open(&self, plan: &Plan) -> Result<(Rc<Link>, Sender), Failed> {
        let mut open = self.0.lock().await;
        if let Some(open) = open.as_ref().filter(|(link, _)| link.ending().is_none()) {
            return Ok(open.clone());
        }
        let connected = ring::timeout(plan.timeout, Box::pin(connect(plan))).await;
        let connected = connected.unwrap_or_else(|| Err("timeout in the QUIC handshake".into()));
        Ok(open.insert(connected.map_err(|cause| Failed::new(Failure::Connect, cause))?).clone())
    }
}

fn closed(cause: impl Display) -> Failed {
    Failed::new(Failure::Closed, cause)
}

async fn connect(plan: &Plan) -> Result<(Rc<Link>, Sender), Box<dyn std::error::Error>> {
    let any = if plan.address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let endpoint = Endpoint::new(UdpSocket::bind(SocketAddr::new(any, 0))?, 0, 1, 0)?;
    let (config, name) = plan.tls.as_ref().ok_or("HTTP/3 needs TLS")?.for_quic();
    let link = endpoint.connect(config, plan.address, &name, plan.window_bytes())?;
    let (ready, sender) = ring::oneshot();
    let own = link.clone();
    ring::spawn(async move {
        let control = async {
            own.connected().await.ok()?;
            let (mut connection, sender) = h3::client::new(Transport(own.clone())).await.ok()?;
            ready.answer(sender);
            Some(connection.wait_idle().await)
        };
        let until_drained = async {
            control.await;
            own.close(Code::H3_NO_ERROR, "");
            std::future::pending().await
        };
        let receive = endpoint.receive(|datagram| endpoint.take(datagram).into_iter().for_each(|it| it.ignore()));
        until_drained.or(own.drive()).or(receive).await;
    });
    let sender =
        sender.await.ok_or_else(|| link.ending().map_or("the handshake failed".into(), |it| it.to_string()))?;
    Ok((link, sender))
}
