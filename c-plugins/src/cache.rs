//! `TSCache…`: objects that plugins keep in the cache, and a scan of the responses that it has.

use std::collections::HashMap;
use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_lite::future;
use parking_lot::Mutex;
use ringroad_plugins::{Bytes, Core, ObjectKey, Request, Response, Url as LiveUrl, Writer};

use crate::boundary::{Chars, Code, Handle, Opaque, Out};
use crate::continuation::Cont;
use crate::event::{self, Event};
use crate::heap::{Head, Heap, Url};
use crate::schedule::Action;
use crate::vconn;
use crate::worker::HOST_NAME;

/// An object is gathered in memory, and stored when the plugin closes it.
const LARGEST_OBJECT_BYTES: usize = 64 << 20;
/// The API's errors for an object that is not in the cache, and for one that is being written.
const NO_DOCUMENT: Opaque = Opaque(-20400_isize as usize);
const DOCUMENT_BUSY: Opaque = Opaque(-20401_isize as usize);
const SCAN_DONE: c_int = 0;
const SCAN_DELETE: [c_int; 2] = [10, 11];
/// How often, and how many times, an operation looks whether an object that has been closed is stored.
const STORING_POLL: (Duration, usize) = (Duration::from_millis(1), 30_000);

/// The streams that are open for writing, or whose objects are on their way to the store.
static WRITERS: LazyLock<Mutex<HashMap<ObjectKey, Arc<Cont>>>> = LazyLock::new(Mutex::default);

/// `TSCacheKey`.
type Key = Mutex<ObjectKey>;

/// `TSCacheHttpInfo`.
struct Listed {
    heap: Arc<Heap>,
    request: &'static Head,
    response: &'static Head,
}

/// Takes a key out of [`WRITERS`] when it is dropped.
struct Writing(ObjectKey);

impl Drop for Writing {
    fn drop(&mut self) {
        let _stream = WRITERS.lock().remove(&self.0);
    }
}

/// A plugin expects an object to be there as soon as it has closed it.
async fn await_storing(core: &Core, key: &ObjectKey) {
    for _ in 0..STORING_POLL.1 {
        if !WRITERS.lock().get(key).is_some_and(|stream| stream.vconn().is_closed()) {
            return;
        }
        core.sleep(STORING_POLL.0).await;
    }
}

/// Gives the plugin of `action` the stream, with `event`. `serve` outlives the action.
async fn hand_over(core: &Core, action: &Action, event: Event, stream: &Arc<Cont>, serve: impl Future + 'static) {
    let handle = stream.lend();
    if action.deliver(core, event, handle.opaque()).await {
        core.spawn(HOST_NAME, async move {
            serve.await;
            Ok(())
        });
    } else {
        handle.release();
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSCacheRead(cont: Handle<Cont>, key: &Key) -> Handle<Action> {
    let key = key.lock().clone();
    Action::new(cont).spawn(None, async move |core, action| {
        await_storing(&core, &key).await;
        let Ok(Some((len, body))) = core.read_object(&key).await else {
            action.deliver(&core, event::CACHE_OPEN_READ_FAILED, NO_DOCUMENT).await;
            return;
        };
        let stream = Cont::stream();
        stream.vconn().object_bytes.store(len, SeqCst);
        let (own_core, own_stream) = (core.clone(), stream.clone());
        let serve = async move { vconn::serve(&own_stream, &own_core, body, Writer::new().0).await };
        hand_over(&core, &action, event::CACHE_OPEN_READ, &stream, serve).await;
    })
}

/// A key that is made from a URL names a stored response, which a plugin cannot write.
#[unsafe(no_mangle)]
extern "C" fn TSCacheWrite(cont: Handle<Cont>, key: &Key) -> Handle<Action> {
    let key = key.lock().clone();
    Action::new(cont).spawn(None, async move |core, action| {
        await_storing(&core, &key).await;
        let stream = Cont::stream();
        let is_first = Arc::ptr_eq(WRITERS.lock().entry(key.clone()).or_insert_with(|| stream.clone()), &stream);
        let (ObjectKey::Own(name), Some(writing)) = (key.clone(), is_first.then(|| Writing(key))) else {
            action.deliver(&core, event::CACHE_OPEN_WRITE_FAILED, DOCUMENT_BUSY).await;
            return;
        };
        let (own_core, own_stream, (output, mut written)) = (core.clone(), stream.clone(), Writer::new());
        let serve = async move {
            let gather = async move { written.read_to_end(LARGEST_OBJECT_BYTES).await };
            let ((), bytes) =
                future::zip(vconn::serve(&own_stream, &own_core, Bytes::new().into(), output), gather).await;
            if let Some(bytes) = bytes.ok().filter(|bytes| !bytes.is_empty())
                && let Err(why) = own_core.write_object(&name, &bytes).await
            {
                tracing::warn!(throttled = true, "TSCacheWrite: {why}");
            }
            drop(writing);
        };
        hand_over(&core, &action, event::CACHE_OPEN_WRITE, &stream, serve).await;
    })
}

#[unsafe(no_mangle)]
extern "C" fn TSCacheRemove(cont: Handle<Cont>, key: &Key) -> Handle<Action> {
    let key = key.lock().clone();
    Action::new(cont).spawn(None, async move |core, action| {
        await_storing(&core, &key).await;
        match core.remove_object(&key).await {
            Ok(true) => action.deliver(&core, event::CACHE_REMOVE, Opaque::NULL).await,
            _ => action.deliver(&core, event::CACHE_REMOVE_FAILED, NO_DOCUMENT).await,
        };
    })
}

/// It reads one record at a time, whatever rate is asked for.
#[unsafe(no_mangle)]
extern "C" fn TSCacheScan(cont: Handle<Cont>, _key: Opaque, _rate: c_int) -> Handle<Action> {
    Action::new(cont).spawn(None, async move |core, action| {
        let (mut position, mut goes_on) = (0, action.deliver(&core, event::CACHE_SCAN, Opaque::NULL).await);
        while goes_on && let Some((found, next)) = core.list_stored(position).await {
            position = next;
            for (key, response) in found {
                goes_on = goes_on && show(&core, &action, &key, &response).await;
            }
        }
        action.deliver(&core, event::CACHE_SCAN_DONE, Opaque::NULL).await;
    })
}

/// False if the plugin wants no more.
async fn show(core: &Core, action: &Action, key: &[u8], response: &Response) -> bool {
    // A key may have a site before its URL, and more after it.
    let url =
        key.split(|&byte| byte == b' ').find_map(|word| LiveUrl::parse(word).ok().filter(|it| !it.host().is_empty()));
    let heap = Heap::new();
    let (request, response) = (heap.head(), heap.head_of_response(response));
    url.and_then(|url| Request::new("GET", url).ok()).inspect(|live| request.load_request(live));
    let listed = Listed { heap, request, response };
    let answer = action.ask(core, event::CACHE_SCAN_OBJECT, Opaque::of(&listed)).await.unwrap_or(SCAN_DONE);
    if SCAN_DELETE.contains(&answer) {
        let _ = core.remove_object(&ObjectKey::Response(key.into())).await;
    }
    future::yield_now().await;
    answer != SCAN_DONE
}

#[unsafe(no_mangle)]
extern "C" fn TSCacheHttpInfoReqGet(listed: &Listed, heap: Out<Handle<Heap>>, head: Out<&Head>) {
    heap.set(Handle::borrowing(&listed.heap));
    head.set(listed.request);
}

#[unsafe(no_mangle)]
extern "C" fn TSCacheHttpInfoRespGet(listed: &Listed, heap: Out<Handle<Heap>>, head: Out<&Head>) {
    heap.set(Handle::borrowing(&listed.heap));
    head.set(listed.response);
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnCacheObjectSizeGet(stream: &Cont) -> u64 {
    stream.vconn().object_bytes.load(SeqCst)
}

#[unsafe(no_mangle)]
extern "C" fn TSCacheKeyCreate() -> Handle<Key> {
    Handle::owning(Arc::new(Mutex::new(ObjectKey::Own(Vec::new()))))
}

#[unsafe(no_mangle)]
extern "C" fn TSCacheKeyDigestSet(key: &Key, name: Chars, len: c_int) -> Code {
    *key.lock() = ObjectKey::Own(name.bytes(len).into());
    Code::Success
}

#[unsafe(no_mangle)]
extern "C" fn TSCacheKeyDigestFromUrlSet(key: &Key, url: &Url) -> Code {
    // The cache's keys have URLs in their usual spelling.
    let text = LiveUrl::parse(url.print()).map_or_else(|_| url.print(), |url| url.to_string().into());
    *key.lock() = ObjectKey::Response(text);
    Code::Success
}

#[unsafe(no_mangle)]
extern "C" fn TSCacheKeyDestroy(key: Handle<Key>) -> Code {
    key.release();
    Code::Success
}
