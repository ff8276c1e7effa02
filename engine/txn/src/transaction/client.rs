//! The one interface by which the steps reach a client, whatever its protocol.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use ringroad_http::Trailers;
use ringroad_ring::{self as ring, Question, Socket};

use super::Txn;
use crate::LocalFuture;
use crate::body::{Reader, Writer};
use crate::error::ClientError;
use crate::facts::StreamError;
use crate::log::Traffic;
use crate::message::Response;

/// A front end's side of one transaction. Sending only queues.
pub trait Client {
    /// Sends a 1xx response.
    fn send_interim(&self, txn: &Txn, response: &Response);

    /// Sends a head whose body is to follow. `len` is the body's, if it is known; for HEAD, that which it would have.
    /// The head states that length already. After a head that opens a tunnel, the bodies are all that either side sends.
    fn send_head(&self, txn: &Txn, response: &Response, len: Option<u64>);

    /// Sends a block of the body.
    fn send_body(&self, bytes: &Bytes);

    /// The connection's socket, if the bytes of this body go to it just as they are. Whoever puts some there tells
    /// [`count_body`](Self::count_body).
    fn body_socket(&self) -> Option<&Socket> {
        None
    }

    /// Counts bytes of the body that have been sent by way of [`body_socket`](Self::body_socket).
    fn count_body(&self, _len: usize) {}

    /// Ends the reply. One that is never ended must look cut short to the client.
    fn end(&self);

    /// Sends a head and all of its body, and ends the reply.
    fn send_whole(&self, txn: &Txn, response: &Response, len: Option<u64>, body: &[Bytes]) {
        self.send_head(txn, response, len);
        body.iter().for_each(|block| self.send_body(block));
        self.end();
    }

    /// Sends trailers after the whole body. A protocol need not pass trailers on, in either direction.
    fn send_trailers(&self, _: &Trailers) {}

    /// Waits until the client can take more. Fails if it has left.
    fn room(&self) -> LocalFuture<'_, io::Result<()>>;

    /// Waits until little or nothing is queued for the client. Fails if it has left.
    fn flushed(&self) -> LocalFuture<'_, io::Result<()>> {
        self.room()
    }

    /// Ends this direction of a tunnel, and leaves the other open.
    fn stop_sending(&self) -> LocalFuture<'_, io::Result<()>> {
        self.end();
        Box::pin(async { Ok(()) })
    }

    /// The next block of the request's body, or `None` at its end.
    fn receive_body(&self, idle_timeout: Duration) -> LocalFuture<'_, Result<Option<Bytes>, ClientError>>;

    /// The request's trailers, once its body has been received.
    fn take_trailers(&self) -> Option<Trailers> {
        None
    }

    /// Tells the client that its request has not been processed and may be sent again, if the protocol can.
    fn turn_away(&self) -> bool {
        false
    }

    /// Lends the connection's socket, if there is one.
    fn with_socket(&self, _: &mut dyn FnMut(&Socket)) {}

    /// What has passed so far.
    fn traffic(&self) -> Traffic;

    /// The HTTP/2 error that the client has sent, and the one that it has been sent.
    fn errors(&self) -> [Option<StreamError>; 2] {
        [None; 2]
    }
}

/// A client that is made of body buffers, by which the steps read from plugins and write to them.
#[derive(Default)]
pub struct PipeClient {
    /// The request's body.
    pub input: Cell<Option<Reader>>,
    /// Who gets interim responses.
    pub interim: Option<Rc<dyn Client>>,
    /// Who gets the reply's head.
    pub head: Cell<Option<Question<Response>>>,
    /// The reply's body.
    pub output: Option<Writer>,
    /// What has passed so far.
    pub traffic: Cell<Traffic>,
}

impl Client for PipeClient {
    fn send_interim(&self, txn: &Txn, response: &Response) {
        self.interim.iter().for_each(|client| client.send_interim(txn, response));
    }

    fn send_head(&self, txn: &Txn, response: &Response, len: Option<u64>) {
        if let Some((output, len)) = self.output.as_ref().zip(len).filter(|_| txn.expects_body(response)) {
            output.declare_len(len);
        }
        self.head.take().into_iter().for_each(|head| head.answer(response.clone()));
    }

    fn send_body(&self, bytes: &Bytes) {
        Traffic::count(&self.traffic, |traffic| traffic.response.body_bytes += bytes.len() as u64);
        self.output.iter().for_each(|output| _ = output.write(bytes.clone()));
    }

    fn end(&self) {
        self.output.iter().for_each(|output| _ = output.finish());
        Traffic::count(&self.traffic, |traffic| traffic.is_ended = true);
    }

    fn room(&self) -> LocalFuture<'_, io::Result<()>> {
        Box::pin(async {
            let output = self.output.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
            output.room().await.map_err(|_| io::ErrorKind::BrokenPipe.into())
        })
    }

    fn receive_body(&self, idle_timeout: Duration) -> LocalFuture<'_, Result<Option<Bytes>, ClientError>> {
        Box::pin(async move {
            let mut input = self.input.take().ok_or(ClientError::Gone)?;
            let block = ring::timeout(idle_timeout, input.next()).await.ok_or(ClientError::Timeout)?;
            self.input.set(Some(input));
            block.map_err(|_| ClientError::Gone)
        })
    }

    fn traffic(&self) -> Traffic {
        self.traffic.get()
    }
}
