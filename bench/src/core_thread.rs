//! A thread with a ring of its own, which ends when its handle is dropped.

use std::io;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use futures_lite::FutureExt;
use ringroad_ring::{self as ring, Question};

pub(crate) struct CoreThread {
    stop: Option<Question<()>>,
    thread: Option<JoinHandle<()>>,
}

impl CoreThread {
    /// Returns once the ring is set up, so that a kernel without io_uring is reported here.
    pub fn start<F>(name: &str, main: impl FnOnce() -> F + Send + 'static) -> io::Result<Self>
    where
        F: Future<Output = ()> + 'static,
    {
        let (stop, stopped) = ring::oneshot();
        let (report, outcome) = mpsc::sync_channel(1);
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let report_start = report.clone();
            let ran = ring::run(None, async move {
                if report_start.send(Ok(())).is_ok() {
                    main().or(async { stopped.await.unwrap_or_default() }).await;
                }
            });
            if ran.is_err() {
                drop(report.send(ran));
            }
        })?;
        let handle = Self { stop: Some(stop), thread: Some(thread) };
        outcome.recv().map_err(|_| io::Error::other("the thread ended as it started"))?.map(|()| handle)
    }
}

impl Drop for CoreThread {
    fn drop(&mut self) {
        drop(self.stop.take());
        // A panic was reported when it happened.
        drop(self.thread.take().map(JoinHandle::join));
    }
}
