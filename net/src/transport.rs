//! A connection that is plain or has TLS. Its methods mean what those of [`Socket`] do.

use std::cell::RefCell;
use std::future::{pending, poll_fn};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_lite::FutureExt;
use futures_lite::future::poll_once;
use ringroad_ring::{self as ring, Socket};

use crate::tls::{Negotiated, RecordSize, Session};

/// How long the alert that ends a failed handshake may take to be sent.
const ALERT_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Transport {
    socket: Socket,
    tls: Option<Box<RefCell<Session>>>,
}

impl From<Socket> for Transport {
    fn from(socket: Socket) -> Self {
        Self { socket, tls: None }
    }
}

impl Transport {
    /// Shakes hands, as a client or a server. `input` is what has been read from the socket already. Bound it with
    /// [`timeout`](ring::timeout). A server that has accepted early data returns before the handshake has ended.
    pub async fn secure(
        socket: Socket,
        connection: impl Into<rustls::Connection>,
        input: BytesMut,
    ) -> io::Result<Self> {
        let mut session = Session::new(connection.into());
        if let Err(error) = session.shake_hands(&socket, input).await {
            let _ = socket.drain(0, ALERT_TIMEOUT).await;
            return Err(error);
        }
        Ok(Self { socket, tls: Some(Box::new(RefCell::new(session))) })
    }

    /// For its addresses and options.
    #[inline]
    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    #[inline]
    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub fn negotiated(&self) -> Option<Rc<Negotiated>> {
        self.tls.as_ref()?.borrow().negotiated.clone()
    }

    pub(crate) fn with_tls<T>(&self, look: impl FnOnce(&rustls::Connection) -> T) -> Option<T> {
        self.tls.as_ref()?.borrow().connection().map(look)
    }

    pub(crate) fn set_record_size(&self, size: RecordSize) {
        self.tls.iter().for_each(|tls| tls.borrow_mut().record_size = size);
    }

    /// A server that closes without saying so in TLS causes `UnexpectedEof`, since anyone on the path could have.
    #[inline]
    pub fn receive(&self, buffer: &mut BytesMut, timeout: Duration) -> impl Future<Output = io::Result<usize>> {
        let deadline = ring::after(timeout);
        poll_fn(move |context| match &self.tls {
            None => self.socket.poll_receive(context, buffer, deadline),
            Some(tls) => tls.borrow_mut().poll_receive(context, &self.socket, buffer, deadline),
        })
    }

    pub fn is_quiet(&self) -> bool {
        self.tls.as_ref().map_or_else(|| self.socket.is_quiet(), |tls| tls.borrow_mut().is_quiet(&self.socket))
    }

    /// Like [`is_quiet`](Self::is_quiet), except that something may have arrived.
    pub fn is_open(&self) -> bool {
        self.is_quiet() || !self.socket.has_ended() && self.tls.as_ref().is_none_or(|tls| !tls.borrow().has_ended())
    }

    pub async fn ended_by_peer(&self) {
        self.socket.ended_by_peer().await
    }

    pub fn write(&self, bytes: &[u8]) {
        match &self.tls {
            None => self.socket.write(bytes),
            Some(tls) => tls.borrow_mut().encrypt(&self.socket, &[bytes]),
        }
    }

    #[inline]
    pub fn write_with(&self, append: impl FnOnce(&mut Vec<u8>)) {
        self.write_parts(append, &[] as &[Bytes]);
    }

    /// With TLS they are encrypted at once, so give a slow peer's in blocks of a modest size.
    #[inline]
    pub fn write_shared(&self, bytes: &Bytes) {
        match &self.tls {
            None => self.socket.write_shared(bytes),
            Some(tls) => tls.borrow_mut().encrypt(&self.socket, &[bytes]),
        }
    }

    /// Queues what `head` appends and then `rest`. With TLS they share records.
    #[inline]
    pub fn write_parts(&self, head: impl FnOnce(&mut Vec<u8>), rest: &[impl std::borrow::Borrow<Bytes>]) {
        match &self.tls {
            None => {
                self.socket.write_with(head);
                rest.iter().for_each(|bytes| self.socket.write_shared(bytes.borrow()));
            }
            Some(tls) => tls.borrow_mut().encrypt_with(&self.socket, head, rest),
        }
    }

    /// Queues what `gather` appends, with each of the blocks that it lists put in at its offset.
    #[inline]
    pub fn write_gathered(&self, gather: impl FnOnce(&mut Vec<u8>, &mut Vec<(usize, Bytes)>)) {
        if let Some(tls) = &self.tls {
            return tls.borrow_mut().encrypt_gathered(&self.socket, gather);
        }
        self.socket.write_with(|out| {
            let mut blocks = Vec::new();
            gather(out, &mut blocks);
            blocks.into_iter().rev().for_each(|(offset, block)| drop(out.splice(offset..offset, block)));
        });
    }

    #[inline]
    pub fn queued(&self) -> usize {
        self.socket.queued()
    }

    pub fn drain(&self, level: usize, timeout: Duration) -> impl Future<Output = io::Result<()>> {
        self.socket.drain(level, timeout)
    }

    /// For a connection that sends and receives at once. Waits until more has come into `input`, no more than `level` is
    /// queued, `work` is done, or the time is up. Gives false if the peer has closed.
    #[inline]
    pub async fn await_event(
        &self,
        input: Option<&mut BytesMut>,
        level: Option<usize>,
        timeout: Duration,
        work: impl Future<Output = ()>,
    ) -> io::Result<bool> {
        let arrives = async {
            let Some(input) = input else { return pending().await };
            Ok(self.receive(input, timeout).await? > 0)
        };
        let drains = async {
            let Some(level) = level else { return pending().await };
            self.drain(level, timeout).await.map(|()| true)
        };
        let has_work = async {
            work.await;
            Ok(true)
        };
        match arrives.or(drains).or(has_work).await {
            // Either this timeout has passed, or a send's.
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                poll_once(self.drain(usize::MAX, Duration::MAX)).await.transpose().map(|_| true)
            }
            outcome => outcome,
        }
    }

    #[inline]
    pub fn set_send_timeout(&self, timeout: Duration) {
        self.socket.set_send_timeout(timeout);
    }

    /// With TLS, queues the word that what was sent is whole. Nothing may be written after it.
    pub fn announce_end(&self) {
        self.tls.iter().for_each(|tls| tls.borrow_mut().announce_end(&self.socket));
    }

    /// Sends what is queued, and tells the peer that nothing will follow.
    pub async fn finish_output(&self) -> io::Result<()> {
        self.announce_end();
        self.socket.drain(0, Duration::MAX).await?;
        // A peer that has closed already has no need to be told.
        self.socket.shut_down_output().or(Ok(()))
    }

    pub fn reset_on_close(&self) -> io::Result<()> {
        self.socket.reset_on_close()
    }
}
