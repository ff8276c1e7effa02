//! Operations that a future waits for. Each owns what the kernel uses until its last completion.

use std::collections::VecDeque;
use std::fs::File;
use std::future::poll_fn;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::Arc;
use std::task::{Poll, Waker};

use bytes::Bytes;
use io_uring::squeue;
use slab::Slab;
use socket2::SockAddr;

use crate::AlignedBuf;
use crate::reactor::{self, Kind};

/// What the kernel refers to. Moving it must not move that memory.
pub(crate) enum Held {
    Read(AlignedBuf, Arc<File>),
    Write { _bytes: Bytes, _file: Arc<File> },
    Sync { _file: Arc<File> },
    Connect { socket: OwnedFd, _address: Box<SockAddr> },
    Poll { _socket: Arc<std::net::UdpSocket> },
    Nothing,
    Accept { _listener: Arc<OwnedFd>, accepted: VecDeque<OwnedFd> },
}

impl Held {
    fn is_for_disk(&self) -> bool {
        matches!(self, Self::Read(..) | Self::Write { .. } | Self::Sync { .. })
    }
}

#[derive(Default)]
pub(crate) struct Operations {
    states: Slab<State>,
    /// How many reads, writes and flushes of disks have not completed.
    pub on_disks: usize,
}

struct State {
    held: Held,
    result: Option<i32>,
    waker: Option<Waker>,
    abandoned: bool,
}

impl Operations {
    pub fn completed(&mut self, index: usize, result: i32, last: bool, woken: &mut Vec<Waker>) {
        let state = &mut self.states[index];
        if let (Held::Accept { accepted, .. }, 0..) = (&mut state.held, result) {
            // SAFETY: the result of an accept is a new descriptor with no other owner.
            accepted.push_back(unsafe { OwnedFd::from_raw_fd(result) });
        }
        woken.extend(state.waker.take());
        if last {
            self.on_disks -= usize::from(state.held.is_for_disk());
            state.result = Some(result);
            if state.abandoned {
                self.states.remove(index);
            }
        }
    }
}

/// A submitted operation. Dropping it cancels the operation.
pub(crate) struct Operation {
    index: Option<usize>,
    on_its_core: PhantomData<*const ()>,
}

impl Operation {
    /// # Safety
    /// `entry` must refer only to memory and descriptors that `held` keeps alive.
    pub unsafe fn submit(entry: squeue::Entry, held: Held) -> Self {
        reactor::with(|reactor| {
            reactor.operations.on_disks += usize::from(held.is_for_disk());
            let index = reactor.operations.states.insert(State { held, result: None, waker: None, abandoned: false });
            // SAFETY: `held` stays in the table until the last completion.
            unsafe { reactor.ring.push(entry.user_data(Kind::Operation.token(index))) };
            Self { index: Some(index), on_its_core: PhantomData }
        })
    }

    /// Waits for the last completion.
    pub async fn finish(mut self) -> (io::Result<usize>, Held) {
        let result = self.wait(|state| state.result).await;
        let index = self.index.take().expect("an operation finishes once");
        (outcome(result), reactor::with(|reactor| reactor.operations.states.remove(index).held))
    }

    /// The next connection of a multishot accept, or `None` once it has stopped.
    pub async fn next_accepted(&mut self) -> Option<OwnedFd> {
        self.wait(|state| match &mut state.held {
            Held::Accept { accepted, .. } if !accepted.is_empty() => Some(accepted.pop_front()),
            _ => state.result.map(|_| None),
        })
        .await
    }

    /// Asks the kernel to end it. Its last completion is still to be waited for.
    pub fn cancel(&self) {
        let Some(index) = self.index else { return };
        reactor::with(|reactor| {
            if reactor.operations.states[index].result.is_none() {
                reactor.ring.cancel(Kind::Operation.token(index));
            }
        });
    }

    async fn wait<T>(&mut self, mut ready: impl FnMut(&mut State) -> Option<T>) -> T {
        let index = self.index.expect("an operation is awaited before it finishes");
        poll_fn(|context| {
            reactor::with(|reactor| {
                let state = &mut reactor.operations.states[index];
                ready(state).map(Poll::Ready).unwrap_or_else(|| {
                    state.waker = Some(context.waker().clone());
                    Poll::Pending
                })
            })
        })
        .await
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        let Some(index) = self.index else { return };
        reactor::if_running(|reactor| {
            let state = &mut reactor.operations.states[index];
            if state.result.is_some() {
                reactor.operations.states.remove(index);
            } else {
                state.abandoned = true;
                reactor.ring.cancel(Kind::Operation.token(index));
            }
        });
    }
}

pub(crate) fn outcome(result: i32) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))
}
