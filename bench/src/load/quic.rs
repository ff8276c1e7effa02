//! One HTTP/3 connection, which carries the requests of several tasks and is opened again when it has ended.

use std::fmt::Display;
use std::future::poll_fn;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::rc::Rc;

use async_lock::Mutex;
use futures_lite::FutureExt;
use ringroad_http::{Fields, decimal};
use ringroad_http3::{Code, Endpoint, Link, Part, ReceiveSide, Session, StreamError, open_request};
use ringroad_ring as ring;

use super::outcome::{Check, Failed, Outcome};
use crate::plan::Plan;
use crate::tally::Failure;
use crate::workload::Ask;

const REJECTED: StreamError = StreamError::Reset(Code::RequestRejected as u64);

/// Each clone has one request in flight.
#[derive(Clone, Default)]
pub(super) struct Quic(Rc<Mutex<Option<Rc<Link>>>>);

impl Quic {
    pub async fn request(&self, plan: &Plan, ask: Ask) -> Outcome {
        let mut deadline = ring::now() + plan.timeout;
        let mut is_retry = false;
        let (mut stream, status, fields) = loop {
            let link = self.open(plan).await?;
            let left = deadline.saturating_duration_since(ring::now());
            let outcome = ring::timeout(left, exchange_heads(&link, plan, ask)).await;
            let is_unread = matches!(outcome, Some(Err(REJECTED)));
            // After a timeout the connection may be dead, so it gets no more requests.
            if is_unread || outcome.is_none() {
                self.0.lock().await.take_if(|open| Rc::ptr_eq(open, &link));
            }
            // A request that has crossed a GOAWAY is sent again.
            if !is_unread || std::mem::replace(&mut is_retry, true) {
                break outcome.ok_or_else(Failed::timed_out)?.map_err(closed)?;
            }
        };
        let status = status.ok_or_else(|| Failed::new(Failure::Malformed, "the response has no status"))?;
        let mut check = Check::new(plan.workload.expected(ask), status, &fields);
        loop {
            let next = poll_fn(|context| stream.poll_part(context));
            let next = ring::timeout(deadline.saturating_duration_since(ring::now()), next).await;
            let Part::Data(data) = next.ok_or_else(Failed::timed_out)?.map_err(closed)? else { return check.finish() };
            check.take(&data)?;
            deadline += check.keep_pace(plan).await;
        }
    }

    async fn open(&self, plan: &Plan) -> Result<Rc<Link>, Failed> {
        let mut open = self.0.lock().await;
        if let Some(open) = open.as_ref().filter(|link| link.ending().is_none()) {
            return Ok(open.clone());
        }
        let connected = ring::timeout(plan.timeout, Box::pin(connect(plan))).await;
        let connected = connected.unwrap_or_else(|| Err("timeout in the QUIC handshake".into()));
        Ok(open.insert(connected.map_err(|cause| Failed::new(Failure::Connect, cause))?).clone())
    }
}

/// Gives the stream, and the final response's status and headers.
async fn exchange_heads(
    link: &Rc<Link>,
    plan: &Plan,
    ask: Ask,
) -> Result<(ReceiveSide, Option<u16>, Fields), StreamError> {
    let mut stream = open_request(link).await.ok_or(REJECTED)?;
    plan.workload.send_h3_request(ask, &stream.send_side);
    loop {
        let (head, mut status, mut fields) = (stream.head().await?, None, Fields::default());
        for (name, value) in head.iter() {
            match name {
                b":status" => status = decimal(value).and_then(|number| number.try_into().ok()),
                _ => fields.append(name, value),
            }
        }
        if status.is_none_or(|status| status >= 200) {
            return Ok((stream, status, fields));
        }
    }
}

fn closed(cause: impl Display) -> Failed {
    Failed::new(Failure::Closed, cause)
}

async fn connect(plan: &Plan) -> Result<Rc<Link>, Box<dyn std::error::Error>> {
    let any = if plan.address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let endpoint = Endpoint::new(UdpSocket::bind(SocketAddr::new(any, 0))?, 0, 1, 0)?;
    let (config, name) = plan.tls.as_ref().ok_or("HTTP/3 needs TLS")?.for_quic();
    let link = endpoint.connect(config, plan.address, &name, plan.window_bytes())?;
    let (ready, is_ready) = ring::oneshot();
    let own = link.clone();
    ring::spawn(async move {
        let control = async {
            own.connected().await.ok()?;
            let mut session = Session::begin(&own).await?;
            ready.answer(());
            session.accept().await
        };
        let until_drained = async {
            control.await;
            own.close(Code::NoError, "");
            std::future::pending().await
        };
        let receive = endpoint.receive(|datagram| endpoint.take(datagram).into_iter().for_each(|it| it.ignore()));
        until_drained.or(own.drive()).or(receive).await;
    });
    is_ready.await.ok_or_else(|| link.ending().map_or("the handshake failed".into(), |it| it.to_string()))?;
    Ok(link)
}
