//! Transforms. The host writes a body to the plugin's `TSVConn`, and the plugin writes its result to one of the host's.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_lite::future;
use ringroad_plugins::{Bytes, Core, Keep, Reader, Result, Transaction, Transform, Writer};

use crate::boundary::{Handle, Opaque};
use crate::buffer::Buffer;
use crate::continuation::Cont;
use crate::event;
use crate::txn::Txn;
use crate::vconn::{self, Sink, VConn};

/// What a plugin does with a body.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Request,
    Response,
    /// It only reads what the client gets.
    Observer,
}

/// Closes the plugin's end when it is dropped, whether or not it has run. That is how a plugin learns to free its state.
struct Open(Arc<Cont>, Arc<Txn>);

enum News {
    Input(Result<Option<Bytes>>),
    Event(event::Event),
    Reenabled,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.vconn().output.get().inspect(|output| _ = output.vconn().close());
        if self.0.vconn().close() {
            self.0.clone().post(event::IMMEDIATE, self.1.clone());
        }
    }
}

pub fn add(txn: Arc<Txn>, transaction: &Transaction, plugin: Arc<Cont>, role: Role) -> Result<()> {
    let open = Rc::new(Cell::new(Some(Open(plugin, txn))));
    let transform = Transform::new(async move |transaction, input, output| {
        let open = open.take().ok_or("a C plugin's transform cannot run again")?;
        match role {
            Role::Observer => observe(&open, &transaction.core(), input, output).await,
            _ => run(&open, &transaction.core(), input, output).await,
        }
    });
    match role {
        Role::Request => transaction.transform_request(transform),
        Role::Response => transaction.transform_response(transform),
        Role::Observer => transaction.transform_response(transform.keeping(Keep::Original).optional()),
    }
}

async fn run(open: &Open, core: &Core, input: Reader, output: Writer) -> Result<()> {
    let (result, flush) = (open.0.vconn().output.get_or_init(Cont::stream), || open.1.write_back());
    let feeding = async {
        feed(&open.0, core, input).await?;
        loop {
            match wait_for_plugin(&open.0).await {
                News::Event(event::ERROR) => return Err("the transform has failed".into()),
                News::Reenabled => prompt(&open.0, core).await,
                _ => {}
            }
        }
    };
    future::or(vconn::write_to(result.vconn(), core, &output, Sink::Body(&flush)), feeding).await
}

async fn observe(open: &Open, core: &Core, mut input: Reader, output: Writer) -> Result<()> {
    input.total_len().inspect(|&len| output.declare_len(len));
    let (_, passed) = future::zip(feed(&open.0, core, input.clone()), input.pass_to(&output)).await;
    passed
}

/// Writes `input` to the plugin, until that says that it has had all.
async fn feed(plugin: &Arc<Cont>, core: &Core, mut input: Reader) -> Result<()> {
    let (vio, buffer) = (&plugin.vconn().write, Buffer::new());
    let (mut given_bytes, mut has_ended) = (0, false);
    let len = input.total_len().map_or(i64::MAX, |len| len as i64);
    vio.begin_writing(plugin, Some(Cont::stream()), Some(buffer.add_reader()), len);
    loop {
        let more = async { if has_ended || buffer.is_full() { future::pending().await } else { input.next().await } };
        match future::or(wait_for_plugin(plugin), async { News::Input(more.await) }).await {
            News::Input(block) => match block? {
                Some(block) => {
                    given_bytes += block.len() as i64;
                    buffer.append(block);
                }
                None => {
                    has_ended = true;
                    vio.wanted_bytes.store(given_bytes, SeqCst);
                }
            },
            News::Event(event::VCONN_WRITE_READY) => continue,
            News::Event(event::VCONN_WRITE_COMPLETE) => {
                vio.shut();
                return Ok(());
            }
            News::Event(_) => return Err("the transform has failed".into()),
            News::Reenabled => {}
        }
        prompt(plugin, core).await;
    }
}

async fn wait_for_plugin(plugin: &Cont) -> News {
    let vio = &plugin.vconn().write;
    let event = async {
        match vio.cont() {
            Some(host) => News::Event(host.vconn().answer.wait().await),
            None => future::pending().await,
        }
    };
    future::or(event, async {
        vio.reenabled.wait().await;
        News::Reenabled
    })
    .await
}

async fn prompt(plugin: &Arc<Cont>, core: &Core) {
    plugin.deliver(core, event::IMMEDIATE, Opaque::NULL).await;
    core.sleep(Duration::ZERO).await;
}

#[unsafe(no_mangle)]
extern "C" fn TSTransformCreate(function: Opaque, txn: &Txn) -> Handle<Cont> {
    Handle::owning(Cont::new(function, Some(txn.mutex()), Some(VConn::default())))
}

#[unsafe(no_mangle)]
extern "C" fn TSTransformOutputVConnGet(transform: &Cont) -> Option<Handle<Cont>> {
    transform.vconn().output.get().map(Handle::borrowing)
}
