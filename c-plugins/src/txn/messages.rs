//! A transaction's messages. Each gets a head in a heap of its own when a plugin first asks for it.

use std::cell::{Cell, OnceCell};
use std::ffi::c_int;
use std::sync::Arc;

use ringroad_plugins::{Result, Transaction};

use super::{OnCore, Txn};
use crate::boundary::{Chars, Code, Handle, Out};
use crate::heap::{Head, Heap, Url};

#[derive(Clone, Copy)]
pub enum Message {
    ClientRequest,
    ServerRequest,
    ServerResponse,
    /// The cache keeps of a request only what selects the variant, so this is the client's.
    CachedRequest,
    CachedResponse,
    TransformedResponse,
    ClientResponse,
}

const ALL: [Message; 7] = {
    use Message::*;
    [ClientRequest, ServerRequest, ServerResponse, CachedRequest, CachedResponse, TransformedResponse, ClientResponse]
};

#[derive(Default)]
pub struct Messages {
    heads: [OnceCell<(Arc<Heap>, &'static Head)>; ALL.len()],
    pristine_url: Cell<Option<&'static Url>>,
}

impl Message {
    /// Nothing if the transaction has no such message.
    fn load(self, transaction: &Transaction, head: impl FnOnce() -> &'static Head) -> Option<()> {
        match self {
            Self::ClientRequest => head().load_request(&transaction.request()),
            Self::ServerRequest => transaction.server_request().map(|it| head().load_request(&it))?,
            Self::CachedRequest => {
                transaction.cached_response().map(|_| head().load_request(&transaction.request()))?
            }
            Self::ServerResponse => transaction.server_response().map(|it| head().load_response(&it))?,
            Self::CachedResponse => transaction.cached_response().map(|it| head().load_response(&it))?,
            Self::TransformedResponse => transaction.transformed_response_mut().map(|it| head().load_response(&it))?,
            Self::ClientResponse => transaction.response().map(|it| head().load_response(&it))?,
        }
        Some(())
    }

    fn store(self, transaction: &Transaction, head: &Head) -> Option<Result<()>> {
        Some(match self {
            Self::ClientRequest => head.store_request(&mut transaction.request_mut()),
            Self::ServerRequest => head.store_request(&mut *transaction.server_request_mut()?),
            Self::ServerResponse => head.store_response(&mut *transaction.server_response_mut()?),
            Self::TransformedResponse => head.store_response(&mut *transaction.transformed_response_mut()?),
            Self::ClientResponse => head.store_response(&mut *transaction.response_mut()?),
            Self::CachedRequest | Self::CachedResponse => Ok(()),
        })
    }
}

impl Messages {
    /// Brings up to date the heads that plugins have. Changes that were made between hooks are kept, if they can be.
    pub fn load(&self, transaction: &Transaction) {
        let _ = self.store(transaction);
        for (message, (_, head)) in self.existing() {
            message.load(transaction, || head);
        }
    }

    pub fn store(&self, transaction: &Transaction) -> Result<()> {
        let changed = self.existing().filter(|(_, (heap, _))| heap.take_change());
        changed.filter_map(|(message, (_, head))| message.store(transaction, head)).collect()
    }

    fn existing(&self) -> impl Iterator<Item = (Message, &(Arc<Heap>, &'static Head))> {
        ALL.into_iter().zip(&self.heads).filter_map(|(message, own)| Some((message, own.get()?)))
    }
}

impl OnCore {
    pub fn head(&self, transaction: &Transaction, message: Message) -> Option<(Handle<Heap>, &'static Head)> {
        let slot = &self.messages.heads[message as usize];
        let make = || {
            let heap = Heap::new();
            heap.is_read_only.set(matches!(message, Message::CachedRequest | Message::CachedResponse));
            (heap.clone(), heap.head())
        };
        if slot.get().is_none() {
            message.load(transaction, || slot.get_or_init(make).1)?;
        }
        slot.get().map(|(heap, head)| (Handle::borrowing(heap), *head))
    }
}

macro_rules! getters {
    ($($name:ident $message:ident,)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(txn: &Txn, heap: Out<Handle<Heap>>, head: Out<&'static Head>) -> Code {
            let found = txn.with(|transaction, own| own.head(transaction, Message::$message));
            heap.give(found.map(|found| found.0));
            head.give(found.map(|found| found.1))
        }
    )*};
}

getters! {
    TSHttpTxnClientReqGet ClientRequest,
    TSHttpTxnServerReqGet ServerRequest,
    TSHttpTxnServerRespGet ServerResponse,
    TSHttpTxnCachedReqGet CachedRequest,
    TSHttpTxnCachedRespGet CachedResponse,
    TSHttpTxnTransformRespGet TransformedResponse,
    TSHttpTxnClientRespGet ClientResponse,
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnPristineUrlGet(txn: &Txn, heap: Out<Handle<Heap>>, url: Out<&'static Url>) -> Code {
    txn.with(|transaction, own| {
        let kept = own.messages.pristine_url.get().unwrap_or_else(|| own.scratch().url());
        own.messages.pristine_url.set(Some(kept));
        kept.load(&transaction.pristine_url());
        heap.set(Handle::borrowing(own.scratch()));
        url.give(Some(kept))
    })
}

#[unsafe(no_mangle)]
extern "C" fn TSRemapFromUrlGet(txn: &Txn, url: Out<&'static Url>) -> Code {
    txn.with(|transaction, own| url.give(transaction.rule().map(|rule| own.scratch().url_of(&rule.from))))
}

#[unsafe(no_mangle)]
extern "C" fn TSRemapToUrlGet(txn: &Txn, url: Out<&'static Url>) -> Code {
    txn.with(|transaction, own| url.give(transaction.rule().map(|rule| own.scratch().url_of(&rule.to))))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnEffectiveUrlStringGet(txn: &Txn, len: Out<c_int>) -> Chars {
    let text = txn.with(|transaction, own| {
        let _ = own.messages.store(transaction);
        transaction.request().url.to_bytes()
    });
    len.set(text.len() as c_int);
    Chars::allocated(&text)
}

/// A plugin frees the reader, and the buffer ends with the transaction.
#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnPostBufferReaderGet(txn: &Txn) -> Option<Handle<crate::buffer::Reader>> {
    txn.with(|transaction, _| {
        let buffer = transaction.context_or(crate::buffer::Buffer::new);
        let reader = buffer.add_reader();
        if reader.available() == 0 {
            buffer.append(transaction.request_body()?);
        }
        Some(Handle::borrowing(&reader))
    })
}
