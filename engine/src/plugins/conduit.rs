//! A client that is made of buffers, by which the machines read from plugins and write to them.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use ringroad_http::Response;
use ringroad_plugins::{self as plugins, Reader, Writer};
use ringroad_ring::{self as ring, Question};

use crate::account::Traffic;
use crate::client::Client;
use crate::client::LocalFuture;
use crate::fetch::ClientFault;
use crate::shard::Shard;
use crate::transaction::Transaction;

#[derive(Default)]
pub struct Conduit {
    /// The request's body.
    pub input: Cell<Option<Reader>>,
    /// Who gets interim responses.
    pub client: Option<Rc<dyn Client>>,
    pub head: Cell<Option<Question<plugins::Response>>>,
    /// The reply's body.
    pub output: Option<Writer>,
    pub traffic: Cell<Traffic>,
}

impl Client for Conduit {
    fn send_interim(&self, transaction: &Transaction, response: &Response) {
        self.client.iter().for_each(|client| client.send_interim(transaction, response));
    }

    fn send_head(&self, _: &Shard, transaction: &Transaction, response: &Response, len: Option<u64>) {
        if let Some((output, len)) = self.output.as_ref().zip(len).filter(|_| super::has_body(transaction, response)) {
            output.declare_len(len);
        }
        self.head.take().into_iter().for_each(|head| head.answer(plugins::Response::from_engine(response, len)));
    }

    fn send_body(&self, bytes: &Bytes) {
        Traffic::count(&self.traffic, |traffic| traffic.response.body_bytes += bytes.len() as u64);
        self.output.iter().for_each(|output| _ = output.write(bytes.clone()));
    }

    fn room(&self) -> LocalFuture<'_, io::Result<()>> {
        Box::pin(async {
            let output = self.output.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
            output.room().await.map_err(|_| io::ErrorKind::BrokenPipe.into())
        })
    }

    fn stop_sending(&self) -> LocalFuture<'_, io::Result<()>> {
        self.end();
        Box::pin(async { Ok(()) })
    }

    fn end(&self) {
        self.output.iter().for_each(|output| _ = output.finish());
        Traffic::count(&self.traffic, |traffic| traffic.is_ended = true);
    }

    fn traffic(&self) -> Traffic {
        self.traffic.get()
    }

    fn receive_body(&self, patience: Duration) -> LocalFuture<'_, Result<Option<Bytes>, ClientFault>> {
        Box::pin(async move {
            let mut input = self.input.take().ok_or(ClientFault::Gone)?;
            let block = ring::timeout(patience, input.next()).await.ok_or(ClientFault::Silent)?;
            self.input.set(Some(input));
            block.map_err(|_| ClientFault::Gone)
        })
    }
}
