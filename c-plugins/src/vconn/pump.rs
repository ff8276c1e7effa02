//! Moves bytes between a plugin's buffers and the proxy's bodies, and sends the plugin the events of that.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_lite::future;
use ringroad_plugins::{Core, Reader, Result, Writer};

use super::{Operation, VConn, Vio};
use crate::boundary::Opaque;
use crate::continuation::Cont;
use crate::event::{self, Event};
use crate::mutex::Locked;

const STEP_BYTES: i64 = 256 << 10;
/// For a plugin that asks again and again to write, and has nothing.
const IDLE_PAUSE: Duration = Duration::from_millis(1);

/// What a plugin writes to.
#[derive(Clone, Copy)]
pub enum Sink<'a> {
    /// It takes one write after another, until it is closed.
    Stream,
    /// The result of a transform, which is one write. The function is called before each part of it is passed on.
    Body(&'a dyn Fn() -> Result<()>),
}

/// An operation whose continuation is locked.
struct Turn<'a> {
    vio: &'a Vio,
    cont: Arc<Cont>,
    operation: Operation,
    number: u64,
    _locked: Option<Locked>,
}

impl<'a> Turn<'a> {
    /// Nothing if the plugin has no operation, or has changed it meanwhile.
    async fn take(vio: &'a Vio, core: &Core) -> Option<Self> {
        let (number, operation) = (vio.number.load(SeqCst), vio.operation.lock().clone());
        let cont = operation.cont.clone().filter(|_| operation.buffer.is_some())?;
        let locked = cont.lock_on(core).await;
        let is_current = vio.number.load(SeqCst) == number && !vio.is_shut.load(SeqCst);
        is_current.then_some(Self { vio, cont, operation, number, _locked: locked })
    }

    fn send(self, event: Event) {
        self.cont.call(event, Opaque::of(self.vio));
    }
}

/// Lets the plugin read `input` and write `output`, until it closes the stream.
pub async fn serve(stream: &Cont, core: &Core, input: Reader, output: Writer) {
    let vconn = stream.vconn();
    let writing = async {
        if write_to(vconn, core, &output, Sink::Stream).await.is_ok() && !vconn.is_closed() {
            let _ = output.finish();
        }
    };
    let both = async {
        future::zip(read_from(vconn, core, input), writing).await;
        future::pending().await
    };
    future::or(watch(vconn, core), both).await;
    if vconn.is_aborted.load(SeqCst) {
        output.cut("a plugin has aborted its connection".into());
    }
    let _ = output.finish();
}

/// Ends when the plugin shuts this direction, or a body is complete.
pub async fn write_to(vconn: &VConn, core: &Core, output: &Writer, sink: Sink<'_>) -> Result<()> {
    let (vio, mut completed, mut was_idle) = (&vconn.write, None, false);
    loop {
        vio.reenabled.wait().await;
        if vio.is_shut.load(SeqCst) {
            return if matches!(sink, Sink::Stream) {
                Ok(())
            } else {
                Err("the result was closed before its end".into())
            };
        }
        let Some(turn) = Turn::take(vio, core).await else { continue };
        let Some(reader) = turn.operation.reader.clone() else { continue };
        if let Sink::Body(prepare) = sink {
            prepare()?;
            let wanted = vio.wanted_bytes.load(SeqCst);
            if vio.done_bytes.load(SeqCst) == 0 && wanted != i64::MAX && (wanted == 0 || reader.available() > 0) {
                output.declare_len(wanted as u64);
            }
        }
        let parts = reader.peek(0, vio.left_bytes().clamp(0, STEP_BYTES) as u64);
        let len = parts.iter().map(|part| part.len() as u64).sum::<u64>();
        if let Err(error) = parts.into_iter().filter(|part| !part.is_empty()).try_for_each(|part| output.write(part)) {
            match sink {
                Sink::Stream => turn.send(event::ERROR),
                Sink::Body(_) => return Err(error),
            }
            core.sleep(IDLE_PAUSE).await;
            continue;
        }
        reader.consume(len);
        vio.done_bytes.fetch_add(len as i64, SeqCst);
        let progress = Some((turn.number, vio.done_bytes.load(SeqCst)));
        match sink {
            Sink::Body(_) if vio.left_bytes() <= 0 => {
                turn.send(event::VCONN_WRITE_COMPLETE);
                return Ok(());
            }
            _ if vio.left_bytes() <= 0 && std::mem::replace(&mut completed, progress) != progress => {
                turn.send(event::VCONN_WRITE_COMPLETE);
            }
            Sink::Body(_) if len == 0 => drop(turn),
            _ if vio.left_bytes() > 0 => turn.send(event::VCONN_WRITE_READY),
            _ => drop(turn),
        }
        if len > 0 {
            vconn.note_activity();
            let _ = output.room().await;
            if reader.available() > 0 {
                vio.reenabled.raise();
            }
        }
        core.sleep(if std::mem::replace(&mut was_idle, len == 0) && len == 0 { IDLE_PAUSE } else { Duration::ZERO })
            .await;
    }
}

async fn read_from(vconn: &VConn, core: &Core, mut input: Reader) {
    // The operation that has been told of the end.
    let (vio, mut ended) = (&vconn.read, None);
    while !vio.is_shut.load(SeqCst) {
        let has_more = input.wait_for(1).await;
        let is_ready = |turn: &Turn<'_>| vio.left_bytes() > 0 && ended != Some(turn.number);
        let turn = Turn::take(vio, core).await.filter(is_ready);
        match (turn.as_ref().and_then(|turn| turn.operation.buffer.clone()).zip(turn), has_more) {
            (Some((buffer, turn)), Ok(true)) if !buffer.is_full() => {
                let mut len = 0;
                for mut block in input.blocks() {
                    block.truncate((vio.left_bytes().min(STEP_BYTES) - len) as usize);
                    len += block.len() as i64;
                    buffer.append(block);
                }
                input.consume(len as usize);
                vio.done_bytes.fetch_add(len, SeqCst);
                vconn.note_activity();
                turn.send(if vio.left_bytes() > 0 { event::VCONN_READ_READY } else { event::VCONN_READ_COMPLETE });
                core.sleep(Duration::ZERO).await;
            }
            (Some((_, turn)), has_more @ (Ok(false) | Err(_))) => {
                ended = Some(turn.number);
                turn.send(if has_more.is_ok() { event::VCONN_EOS } else { event::ERROR });
            }
            (turn, _) => {
                drop(turn);
                vio.reenabled.wait().await;
            }
        }
    }
}

/// Sends the events of timeouts, until the stream is closed.
async fn watch(vconn: &VConn, core: &Core) {
    while !vconn.is_closed() {
        let next = {
            let timeouts = vconn.timeouts.lock();
            let idle = timeouts.inactivity.and_then(|(limit, since)| since.checked_add(limit));
            let all = [(timeouts.deadline, event::VCONN_ACTIVE_TIMEOUT), (idle, event::VCONN_INACTIVITY_TIMEOUT)];
            all.into_iter().filter_map(|(due, event)| Some((due?, event))).min()
        };
        match next {
            None => vconn.changed.wait().await,
            Some((due, _)) if due > Instant::now() => {
                _ = core.timeout(due - Instant::now(), vconn.changed.wait()).await
            }
            Some((_, event)) => {
                vconn.change_timeouts(|all| match event {
                    event::VCONN_ACTIVE_TIMEOUT => all.deadline = None,
                    _ => all.inactivity = None,
                });
                for vio in [&vconn.read, &vconn.write] {
                    if let Some(turn) = Turn::take(vio, core).await {
                        turn.send(event);
                        break;
                    }
                }
            }
        }
    }
}
