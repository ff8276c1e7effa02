//! What a plugin can do on a core, with or without a transaction.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::LazyLock;
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::Duration;

use crate::{Reading, Records, Uuid};
use bytes::Bytes;
use ringroad_ring as ring;
use ringroad_txn::{
    Addressee, Asker, Error, PluginHost, Reader, Request, Response, Result, SubRequest, contain, contain_async,
};

/// How many jobs may wait for the thread that is allowed to block.
const BLOCKING_QUEUE: usize = 256;
/// The client of a sub-request that names none.
pub(crate) const INTERNAL_CLIENT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 33333);

/// One serving thread. It is cheap to clone, and stays on its core.
#[derive(Clone)]
pub struct Core {
    pub(crate) host: Rc<dyn PluginHost>,
    /// How many sub-requests lie between a client and whoever holds this.
    pub(crate) depth: u8,
    /// Whom its sub-requests are made for.
    pub(crate) asker: Asker,
}

impl Core {
    #[doc(hidden)]
    pub fn new(host: Rc<dyn PluginHost>, depth: u8) -> Self {
        Self { host, depth, asker: Asker::Client }
    }

    /// The core's number, from 0.
    pub fn index(&self) -> usize {
        self.host.position().0
    }

    /// How many cores serve requests.
    pub fn cores(&self) -> usize {
        self.host.position().1
    }

    /// The UUID of the process, which is chosen at random at the start.
    pub fn process_uuid(&self) -> Uuid {
        crate::process_uuid()
    }

    /// The records of the newest configuration.
    pub fn records(&self) -> Rc<Records> {
        self.host.records()
    }

    /// Starts a task on this core, which nobody waits for. Its error or panic is logged under the name `plugin`.
    pub fn spawn(&self, plugin: &'static str, task: impl Future<Output = Result<()>> + 'static) {
        ring::spawn(async move { contain_async(task).await.unwrap_or_else(|error| error.log(plugin)) });
    }

    /// Waits for `duration`. Zero lets the core's other work have a turn.
    pub async fn sleep(&self, duration: Duration) {
        if duration.is_zero() { ring::yield_now().await } else { ring::sleep(duration).await }
    }

    /// Runs `work`, and gives nothing if it takes longer than `limit`.
    pub async fn timeout<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        ring::timeout(limit, work).await
    }

    /// Runs a short job that blocks, such as reading a file, on a thread that all plugins share for that.
    pub async fn blocking<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        type Job = Box<dyn FnOnce() + Send>;
        static QUEUE: LazyLock<SyncSender<Job>> = LazyLock::new(|| {
            let (queue, jobs) = mpsc::sync_channel::<Job>(BLOCKING_QUEUE);
            // Without the thread, the queue is closed.
            let _ = thread::Builder::new().name("plugins".into()).spawn(|| jobs.into_iter().for_each(|job| job()));
            queue
        });
        let (question, answer) = ring::oneshot();
        let job = Box::new(move || question.answer(contain(|| Ok(job()))));
        QUEUE.try_send(job).map_err(|_| Error::new("too many blocking jobs are waiting").with_status(503))?;
        answer.await.ok_or("the blocking job was dropped")?
    }

    /// Every metric of the process, those of plugins included.
    pub async fn metrics(&self) -> Result<Reading> {
        let telemetry = self.host.process_telemetry().clone();
        Ok(self.blocking(move || telemetry.read()).await?.ok_or("the cores did not report their metrics in time")?)
    }

    /// Resolves a name as for an origin. The result is never empty.
    pub async fn resolve(&self, host: &str) -> Result<Vec<IpAddr>> {
        self.host.resolve(host).await
    }

    /// Makes a sub-request: one that passes through the whole proxy, with its rules, plugins and cache, as if from
    /// `client`, or else from 127.0.0.1. Dropping the future or the body cancels it. The proxy's own error pages are
    /// responses like any other. Sub-requests may nest 4 deep.
    pub async fn fetch(&self, request: Request, body: Bytes, client: Option<SocketAddr>) -> Result<(Response, Reader)> {
        self.host.clone().fetch(self.sub_request(request, body, client)).await
    }

    /// Like [`fetch`](Self::fetch), but the cache neither answers the request nor stores its response.
    pub async fn fetch_past_cache(
        &self,
        request: Request,
        body: Bytes,
        client: Option<SocketAddr>,
    ) -> Result<(Response, Reader)> {
        self.host
            .clone()
            .fetch(SubRequest { addressee: Addressee::PastCache, ..self.sub_request(request, body, client) })
            .await
    }

    pub(crate) fn sub_request(&self, request: Request, body: Bytes, client: Option<SocketAddr>) -> SubRequest {
        let (client, depth) = (client.unwrap_or(INTERNAL_CLIENT), self.depth.saturating_add(1));
        SubRequest { request, body, client, depth, asker: self.asker, addressee: Addressee::Proxy }
    }
}
