//! The pointers that plugins keep on a transaction, a session, a connection or the process.

use std::ffi::c_int;

use parking_lot::Mutex;

use crate::boundary::{Chars, Code, Opaque, Out};
use crate::continuation::{AnyObject, Object};
use crate::names::interned;

/// Of `TSUserArgType`.
const OF_TRANSACTION: c_int = 0;
const OF_SESSION: c_int = 1;
const OF_CONNECTION: c_int = 2;
const MOST_INDEXES: usize = 4096;

#[derive(Default)]
pub struct Slots(Mutex<Vec<(c_int, Opaque)>>);

struct Reservation {
    name: String,
    description: String,
}

/// For each kind, and last for the process.
static RESERVED: Mutex<[Vec<Reservation>; 4]> = Mutex::new([const { Vec::new() }; 4]);
static PROCESS: Slots = Slots(Mutex::new(Vec::new()));

fn slots(object: &AnyObject) -> &Slots {
    match object.get() {
        Some(Object::Txn(txn)) => &txn.user_args,
        Some(Object::Session(session)) => &session.user_args,
        Some(Object::Cont(cont)) => &cont.vconn().user_args,
        None => &PROCESS,
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSUserArgIndexReserve(kind: c_int, name: Chars, description: Chars, index: Out<c_int>) -> Code {
    let (mut all, name) = (RESERVED.lock(), name.text());
    let Some(all) = all.get_mut(kind as usize) else { return Code::Error };
    // A name has one index, however often a plugin is set up.
    if all.len() < MOST_INDEXES && all.iter().all(|it| it.name != name) {
        all.push(Reservation { name: name.to_string(), description: description.text().into() });
    }
    index.give(all.iter().position(|it| it.name == name).map(|position| position as c_int))
}

#[unsafe(no_mangle)]
extern "C" fn TSUserArgIndexNameLookup(kind: c_int, name: Chars, index: Out<c_int>, description: Out<Chars>) -> Code {
    let all = RESERVED.lock();
    let found = all.get(kind as usize).into_iter().flatten().zip(0..).find(|(it, _)| it.name == name.text());
    description.give(found.map(|(it, _)| interned(&it.description)));
    index.give(found.map(|(_, index)| index))
}

#[unsafe(no_mangle)]
extern "C" fn TSUserArgIndexLookup(kind: c_int, index: c_int, name: Out<Chars>, description: Out<Chars>) -> Code {
    let all = RESERVED.lock();
    let found = all.get(kind as usize).and_then(|all| all.get(index as usize));
    description.give(found.map(|it| interned(&it.description)));
    name.give(found.map(|it| interned(&it.name)))
}

#[unsafe(no_mangle)]
extern "C" fn TSUserArgSet(object: AnyObject, index: c_int, value: Opaque) {
    let mut all = slots(&object).0.lock();
    all.retain(|(own, _)| *own != index);
    all.push((index, value));
}

#[unsafe(no_mangle)]
extern "C" fn TSUserArgGet(object: AnyObject, index: c_int) -> Opaque {
    slots(&object).0.lock().iter().find(|(own, _)| *own == index).map_or(Opaque::NULL, |(_, value)| *value)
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
        extern "C" fn $set(object: AnyObject, index: c_int, value: Opaque) {
            TSUserArgSet(object, index, value);
        }

        #[unsafe(no_mangle)]
        extern "C" fn $get(object: AnyObject, index: c_int) -> Opaque {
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
