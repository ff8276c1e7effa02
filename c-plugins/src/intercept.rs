//! Intercepts. The plugin gets a stream on which it reads a request and writes a response, as a server would.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use ringroad_http::{LAST_CHUNK, write_chunk_size};
use ringroad_plugins::{Reader, Request, Response, Result, Transaction, Writer, read_response};

use crate::boundary::Handle;
use crate::continuation::Cont;
use crate::heap::Heap;
use crate::txn::Txn;
use crate::worker::HOST_NAME;
use crate::{event, vconn};

/// If it is dropped before the plugin has had a stream, the plugin is told that none will come.
struct Listener {
    cont: Arc<Cont>,
    txn: Arc<Txn>,
    has_accepted: Cell<bool>,
}

impl Drop for Listener {
    fn drop(&mut self) {
        if !self.has_accepted.get() {
            self.cont.clone().post(event::NET_ACCEPT_FAILED, self.txn.clone());
        }
    }
}

impl Listener {
    async fn answer(&self, transaction: Transaction, request: Request, body: Reader) -> Result<(Response, Reader)> {
        if self.has_accepted.replace(true) {
            return Err("a C plugin's intercept cannot answer again".into());
        }
        let (core, stream, (output, response)) = (transaction.core(), Cont::stream(), Writer::new());
        let connection = transaction.connection();
        let _ = stream.vconn().addresses.set((connection.local.into(), connection.client.into()));
        let (cont, txn, watched, method) =
            (self.cont.clone(), self.txn.clone(), output.clone(), request.method().to_owned());
        let input = Reader::produced_by(async move |input| {
            let is_chunked = request.fields.has("Transfer-Encoding");
            send_message(&input, Heap::new().head_of_request(&request).print(), body, is_chunked).await?;
            watched.abandoned().await;
            Ok(())
        });
        transaction.core().spawn(HOST_NAME, async move {
            cont.deliver(&core, event::NET_ACCEPT, stream.lend().opaque()).await;
            vconn::serve(&stream, &core, input, output).await;
            drop(txn);
            Ok(())
        });
        read_response(response, &method).await
    }
}

/// Writes a message as HTTP/1 has it.
pub async fn send_message(output: &Writer, head: Vec<u8>, mut body: Reader, is_chunked: bool) -> Result<()> {
    output.send(head).await?;
    while let Some(block) = body.next().await? {
        if is_chunked && !block.is_empty() {
            let mut size = Vec::new();
            write_chunk_size(&mut size, block.len());
            output.write(size)?;
            output.write(block)?;
            output.send(&b"\r\n"[..]).await?;
        } else {
            output.send(block).await?;
        }
    }
    if is_chunked { output.send(LAST_CHUNK).await } else { Ok(()) }
}

fn intercept(cont: Handle<Cont>, txn: Handle<Txn>, is_whole: bool) {
    txn.act(|transaction| {
        let listener = Rc::new(Listener { cont: cont.shared(), txn: txn.shared(), has_accepted: false.into() });
        let answer = async move |transaction, request, body| listener.answer(transaction, request, body).await;
        if is_whole { transaction.intercept(answer) } else { transaction.intercept_server(answer) }
    });
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnIntercept(cont: Handle<Cont>, txn: Handle<Txn>) {
    intercept(cont, txn, true);
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnServerIntercept(cont: Handle<Cont>, txn: Handle<Txn>) {
    intercept(cont, txn, false);
}
