//! The pointers that plugins keep on a transaction, a session, a connection or the process.

use std::ffi::c_int;

use parking_lot::Mutex;

use crate::boundary::{Chars, Code, Opaque, Out};
use crate::continuation::Cont;
use crate::names::interned;
use crate::session::Session;
use crate::txn::Txn;

/// Of `TSUserArgType`.
const OF_TRANSACTION: c_int = 0;
const OF_SESSION: c_int = 1;
const OF_CONNECTION: c_int = 2;
const OF_PROCESS: c_int = 3;
const MOST_INDEXES: usize = 1024;

#[derive(Default)]
pub struct Slots(Mutex<Vec<(c_int, Opaque)>>);

struct Reservation {
    kind: c_int,
    name: String,
    description: String,
}

/// An index is a position here times four, plus the kind.
static RESERVED: Mutex<Vec<Reservation>> = Mutex::new(Vec::new());
static PROCESS: Slots = Slots(Mutex::new(Vec::new()));

fn slots<'a>(object: Opaque, index: c_int) -> &'a Slots {
    let pointer = std::ptr::with_exposed_provenance::<()>(object.0);
    // SAFETY: by the contract, the object is of the kind that the index was reserved for.
    unsafe {
        match index % 4 {
            _ if pointer.is_null() => &PROCESS,
            OF_TRANSACTION => &(*pointer.cast::<Txn>()).user_args,
            OF_SESSION => &(*pointer.cast::<Session>()).user_args,
            OF_CONNECTION => &(*pointer.cast::<Cont>()).vconn().user_args,
            _ => &PROCESS,
        }
    }
}

/// A name that is reserved again gets its first index, so that a plugin which is reloaded finds its data.
#[unsafe(no_mangle)]
extern "C" fn TSUserArgIndexReserve(kind: c_int, name: Chars, description: Chars, index: Out<c_int>) -> Code {
    let (mut all, name) = (RESERVED.lock(), name.text());
    let position = all.iter().position(|it| it.kind == kind && it.name == name).unwrap_or(all.len());
    if position == all.len() {
        if position == MOST_INDEXES || !(OF_TRANSACTION..=OF_PROCESS).contains(&kind) {
            return Code::Error;
        }
        all.push(Reservation { kind, name: name.into(), description: description.text().into() });
    }
    index.give(Some(position as c_int * 4 + kind))
}

#[unsafe(no_mangle)]
extern "C" fn TSUserArgIndexNameLookup(kind: c_int, name: Chars, index: Out<c_int>, description: Out<Chars>) -> Code {
    let all = RESERVED.lock();
    let position = all.iter().position(|it| it.kind == kind && it.name == name.text());
    description.give(position.map(|position| interned(&all[position].description)));
    index.give(position.map(|position| position as c_int * 4 + kind))
}

#[unsafe(no_mangle)]
extern "C" fn TSUserArgIndexLookup(kind: c_int, index: c_int, name: Out<Chars>, description: Out<Chars>) -> Code {
    let all = RESERVED.lock();
    let found = all.get(index as usize / 4).filter(|it| it.kind == kind && index % 4 == kind);
    description.give(found.map(|it| interned(&it.description)));
    name.give(found.map(|it| interned(&it.name)))
}

#[unsafe(no_mangle)]
extern "C" fn TSUserArgSet(object: Opaque, index: c_int, value: Opaque) {
    let mut all = slots(object, index).0.lock();
    all.retain(|(own, _)| *own != index);
    all.push((index, value));
}

#[unsafe(no_mangle)]
extern "C" fn TSUserArgGet(object: Opaque, index: c_int) -> Opaque {
    slots(object, index).0.lock().iter().find(|(own, _)| *own == index).map_or(Opaque::NULL, |(_, value)| *value)
}

macro_rules! for_one_kind {
    ($($kind:ident $reserve:ident $find:ident $describe:ident $set:ident $get:ident,)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $reserve(name: Chars, description: Chars, index: Out<c_int>) -> Code {
            TSUserArgIndexReserve($kind, name, description, index)
        }

        #[unsafe(no_mangle)]
        extern "C" fn $find(name: Chars, index: Out<c_int>, description: Out<Chars>) -> Code {
            TSUserArgIndexNameLookup($kind, name, index, description)
        }

        #[unsafe(no_mangle)]
        extern "C" fn $describe(index: c_int, name: Out<Chars>, description: Out<Chars>) -> Code {
            TSUserArgIndexLookup($kind, index, name, description)
        }

        #[unsafe(no_mangle)]
        extern "C" fn $set(object: Opaque, index: c_int, value: Opaque) {
            TSUserArgSet(object, index, value);
        }

        #[unsafe(no_mangle)]
        extern "C" fn $get(object: Opaque, index: c_int) -> Opaque {
            TSUserArgGet(object, index)
        }
    )*};
}

for_one_kind! {
    OF_TRANSACTION TSHttpTxnArgIndexReserve TSHttpTxnArgIndexNameLookup TSHttpTxnArgIndexLookup
        TSHttpTxnArgSet TSHttpTxnArgGet,
    OF_SESSION TSHttpSsnArgIndexReserve TSHttpSsnArgIndexNameLookup TSHttpSsnArgIndexLookup
        TSHttpSsnArgSet TSHttpSsnArgGet,
    OF_CONNECTION TSVConnArgIndexReserve TSVConnArgIndexNameLookup TSVConnArgIndexLookup TSVConnArgSet TSVConnArgGet,
}
