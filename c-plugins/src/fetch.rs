//! Sub-requests: `TSHttpConnect`, where the plugin speaks HTTP/1 itself, and the two forms of `TSFetch`.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use futures_lite::future;
use parking_lot::Mutex;
use ringroad_http::{BodyDecoder, Decoded, Framing, decimal, push_field};
use ringroad_plugins::{
    Bytes, BytesMut, Core, ID_HEADER, Reader, Request, Response, Result, TAG_HEADER, Version, Writer,
};

use crate::boundary::{Address, Chars, Handle, Opaque, Out, retire};
use crate::continuation::Cont;
use crate::heap::{Heap, Parser};
use crate::intercept::send_message;
use crate::schedule::Action;
use crate::worker::Signal;
use crate::{vconn, worker};

/// For the body of a request, and for a response that is given whole.
const LARGEST_BODY_BYTES: usize = 64 << 20;
/// A plugin that has this much unread gets no more.
const WATER_MARK_BYTES: usize = 1 << 20;
const HEAD_DONE: c_int = -2;
const BODY_READY: c_int = -3;
const BODY_DONE: c_int = -4;
const WAKES_AFTER_HEAD: c_int = 1;

/// `TSFetchSM`.
#[derive(Default)]
pub struct Fetch {
    action: Option<Arc<Action>>,
    client: Option<SocketAddr>,
    /// The head without its empty line, and the body.
    request: Mutex<(Vec<u8>, Vec<u8>)>,
    head: OnceLock<(Arc<Heap>, Opaque)>,
    unread: Mutex<BytesMut>,
    has_been_read: Signal,
    user_data: Mutex<Opaque>,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct FetchEvents {
    success: c_int,
    failure: c_int,
    timeout: c_int,
}

#[repr(C)]
#[derive(Default)]
struct ConnectOptions {
    kind: c_int,
    address: Address,
    tag: Chars,
    id: i64,
    buffer_index: c_int,
    water_mark: c_int,
}

/// Reads a request that is written as HTTP/1 has it. Its body ends with `raw` if `is_whole`.
async fn read_request(raw: &mut Reader, is_whole: bool) -> Result<(Request, Bytes)> {
    let (heap, mut parser, mut body) = (Heap::new(), Parser::default(), BytesMut::new());
    let (head, cut) = (heap.head(), || "the request has ended early");
    let mut rest = loop {
        let block = raw.next().await?.ok_or_else(cut)?;
        if let Some(len) = parser.read_request(head, &block)? {
            break BytesMut::from(&block[len..]);
        }
    };
    let mut request = head.to_request()?;
    let framing = match request.fields.get("Content-Length") {
        _ if request.fields.has("Transfer-Encoding") => Framing::Chunked,
        Some(len) => Framing::Length(decimal(&len).ok_or("Content-Length is not a number")?),
        None if is_whole => Framing::Length(rest.len() as u64),
        None => Framing::None,
    };
    let mut decoder = BodyDecoder::new(framing);
    loop {
        match decoder.decode(&mut rest)? {
            _ if body.len() > LARGEST_BODY_BYTES => return Err("the request's body is too large".into()),
            Decoded::Data(bytes) => body.extend_from_slice(&bytes),
            Decoded::NeedMore => rest.extend_from_slice(&raw.next().await?.ok_or_else(cut)?),
            Decoded::End => break,
        }
    }
    ["Transfer-Encoding", "Expect"].into_iter().for_each(|name| request.fields.remove(name));
    Ok((request, body.freeze()))
}

async fn fetch_text(core: &Core, text: Vec<u8>, client: Option<SocketAddr>) -> Result<(Response, Reader)> {
    let (request, body) = read_request(&mut Bytes::from(text).into(), true).await?;
    core.fetch(request, body, client).await
}

/// Answers one request, and then closes, as Traffic Server does for a plugin.
async fn answer(
    core: &Core,
    mut raw: Reader,
    output: &Writer,
    client: Option<SocketAddr>,
    (tag, id): (&[u8], i64),
) -> Result<()> {
    let (mut response, body, is_chunked) = match read_request(&mut raw, false).await {
        Ok((mut request, body)) => {
            request.fields.set(TAG_HEADER, tag)?;
            request.fields.set(ID_HEADER, id.to_string())?;
            let may_chunk = request.version != Version::Http10 && request.method() != "HEAD";
            let (response, body) = core.fetch(request, body, client).await?;
            let is_chunked =
                may_chunk && !response.fields.has("Content-Length") && !matches!(response.status(), 204 | 304);
            (response, body, is_chunked)
        }
        Err(_) => (Response::new(400), Bytes::new().into(), false),
    };
    response.fields.set("Connection", "close")?;
    if is_chunked {
        response.fields.set("Transfer-Encoding", "chunked")?;
    }
    send_message(output, Heap::new().head_of_response(&response).print(), body, is_chunked).await
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpConnectWithPluginId(client: Address, tag: Chars, id: i64) -> Handle<Cont> {
    let (stream, client, tag) = (Cont::stream(), client.get(), tag.bytes(-1).to_vec());
    client.inspect(|&client| _ = stream.vconn().addresses.set((client.into(), client.into())));
    let handle = stream.lend();
    worker::spawn(None, async move |core| {
        let ((output, raw), own) = (Writer::new(), core.clone());
        let input = Reader::produced_by(async move |input| answer(&own, raw, &input, client, (&tag, id)).await);
        vconn::serve(&stream, &core, input, output).await;
    });
    handle
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpConnect(client: Address) -> Handle<Cont> {
    TSHttpConnectWithPluginId(client, Chars::of(b"plugin\0"), 0)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpConnectPlugin(options: &ConnectOptions) -> Handle<Cont> {
    TSHttpConnectWithPluginId(options.address, options.tag, options.id)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpConnectOptionsGet(kind: c_int) -> ConnectOptions {
    ConnectOptions { kind, ..ConnectOptions::default() }
}

/// The index for 32 KiB.
#[unsafe(no_mangle)]
extern "C" fn TSPluginVCIOBufferIndexGet(_txn: Opaque) -> c_int {
    8
}

#[unsafe(no_mangle)]
extern "C" fn TSPluginVCIOBufferWaterMarkGet(_txn: Opaque) -> c_int {
    0
}

#[unsafe(no_mangle)]
extern "C" fn TSFetchUrl(
    text: Chars,
    len: c_int,
    client: Address,
    cont: Option<Handle<Cont>>,
    wakes: c_int,
    events: FetchEvents,
) -> Handle<Fetch> {
    let (text, client, cont) =
        (text.bytes(len).to_vec(), client.get(), cont.filter(|_| wakes != 0).map(Handle::shared));
    let fetch = Arc::new(Fetch::default());
    let handle = Handle::borrowing(&fetch);
    worker::spawn(None, async move |core| {
        let outcome = async {
            let (response, mut body) = fetch_text(&core, text, client).await?;
            fetch.unread.lock().extend(Heap::new().head_of_response(&response).print());
            match cont.is_some() && wakes != WAKES_AFTER_HEAD {
                true => {
                    body.read_to_end(LARGEST_BODY_BYTES).await.map(|all| fetch.unread.lock().extend_from_slice(&all))?
                }
                false => while body.next().await?.is_some() {},
            }
            // Some plugins read it as a C string.
            fetch.unread.lock().extend([0]);
            Result::<()>::Ok(())
        };
        let is_fetched = outcome.await.is_ok();
        match cont {
            Some(cont) if is_fetched => cont.deliver(&core, events.success, Opaque::of(&*fetch)).await,
            Some(cont) => cont.deliver(&core, events.failure, Opaque::NULL).await,
            None => {}
        }
        drop(std::mem::take(&mut *fetch.unread.lock()));
        retire(fetch);
    });
    handle
}

#[unsafe(no_mangle)]
extern "C" fn TSFetchRespGet(fetch: &Fetch, len: Out<c_int>) -> Chars {
    let text = fetch.unread.lock();
    len.measure(&text[..text.len().saturating_sub(1)])
}

/// The body is always given without its chunks' framing.
#[unsafe(no_mangle)]
extern "C" fn TSFetchCreate(
    cont: Handle<Cont>,
    method: Chars,
    url: Chars,
    version: Chars,
    client: Address,
    _flags: c_int,
) -> Handle<Fetch> {
    let line = [method.bytes(-1), b" ", url.bytes(-1), b" ", version.bytes(-1), b"\r\n"].concat();
    let (action, request) = (Some(Action::new(cont)), Mutex::new((line, Vec::new())));
    Handle::owning(Arc::new(Fetch { action, client: client.get(), request, ..Fetch::default() }))
}

#[unsafe(no_mangle)]
extern "C" fn TSFetchHeaderAdd(fetch: &Fetch, name: Chars, name_len: c_int, value: Chars, value_len: c_int) {
    push_field(&mut fetch.request.lock().0, name.bytes(name_len), value.bytes(value_len));
}

/// It counts until the call that launches the fetch has returned to the proxy.
#[unsafe(no_mangle)]
extern "C" fn TSFetchWriteData(fetch: &Fetch, bytes: Chars, len: usize) {
    fetch.request.lock().1.extend_from_slice(bytes.bytes(len));
}

#[unsafe(no_mangle)]
extern "C" fn TSFetchLaunch(fetch: Handle<Fetch>) {
    let (Some(action), fetch) = (fetch.action.clone(), fetch.shared()) else { return };
    action.spawn(None, async move |core, action| {
        let ((head, body), own) = (std::mem::take(&mut *fetch.request.lock()), Opaque::of(&*fetch));
        let outcome = async {
            let (response, mut body) = fetch_text(&core, [&head, &b"\r\n"[..], &body].concat(), fetch.client).await?;
            let heap = Heap::new();
            let _ = fetch.head.set((heap.clone(), Opaque::of(heap.head_of_response(&response))));
            action.deliver(&core, HEAD_DONE, own).await;
            while let Some(block) = body.next().await? {
                fetch.unread.lock().extend_from_slice(&block);
                action.deliver(&core, BODY_READY, own).await;
                while fetch.unread.lock().len() > WATER_MARK_BYTES {
                    fetch.has_been_read.wait().await;
                }
                future::yield_now().await;
            }
            Result::<()>::Ok(())
        };
        action.deliver(&core, if outcome.await.is_ok() { BODY_DONE } else { crate::event::ERROR }, own).await;
    });
}

#[unsafe(no_mangle)]
extern "C" fn TSFetchReadData(fetch: &Fetch, target: Out<u8>, room: usize) -> isize {
    let mut unread = fetch.unread.lock();
    let len = room.min(unread.len());
    target.fill(&unread.split_to(len));
    fetch.has_been_read.raise();
    len as isize
}

#[unsafe(no_mangle)]
extern "C" fn TSFetchDestroy(fetch: Handle<Fetch>) {
    fetch.action.iter().for_each(|action| action.cancel());
    fetch.release();
}

#[unsafe(no_mangle)]
extern "C" fn TSFetchRespHdrMBufGet(fetch: &Fetch) -> Option<Handle<Heap>> {
    fetch.head.get().map(|(heap, _)| Handle::borrowing(heap))
}

#[unsafe(no_mangle)]
extern "C" fn TSFetchRespHdrMLocGet(fetch: &Fetch) -> Opaque {
    fetch.head.get().map_or(Opaque::NULL, |(_, head)| *head)
}

#[unsafe(no_mangle)]
extern "C" fn TSFetchUserDataSet(fetch: &Fetch, data: Opaque) {
    *fetch.user_data.lock() = data;
}

#[unsafe(no_mangle)]
extern "C" fn TSFetchUserDataGet(fetch: &Fetch) -> Opaque {
    *fetch.user_data.lock()
}
