//! Keeps a core that only waits for clients from showing as iowait and as I/O pressure.
//!
//! Linux counts a sleep in a ring as iowait whenever an operation is pending, and an accept always is. From 6.15 on, a
//! flag says otherwise. Before that, a quiet core sleeps in `poll` on an eventfd that the ring signals. That costs
//! three more system calls for each sleep, so a busy core goes on sleeping in the ring.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use io_uring::IoUring;

use crate::remote::new_eventfd;

/// A core is busy once it has had so many completions within one period, and until a period has had fewer.
const BUSY_COMPLETIONS: usize = 32;
const PERIOD: Duration = Duration::from_millis(10);

/// Where a quiet core sleeps, on a kernel without `IORING_ENTER_NO_IOWAIT`.
pub(crate) struct IdleWait {
    event: File,
    /// Whether the ring signals `event`. It does so only while the core is quiet.
    is_registered: bool,
    load: Load,
}

impl IdleWait {
    pub fn new(now: Instant) -> io::Result<Self> {
        Ok(Self { event: new_eventfd()?, is_registered: false, load: Load::new(now) })
    }

    /// Takes note of a turn's completions.
    pub fn observe(&mut self, completions: usize, now: Instant, ring: &IoUring) {
        self.load.observe(completions, now);
        // A call that fails leaves things as they were, and is made again after the next turn.
        match (self.load.is_busy, self.is_registered) {
            (false, false) => self.is_registered = ring.submitter().register_eventfd(self.event.as_raw_fd()).is_ok(),
            (true, true) => self.is_registered = ring.submitter().unregister_eventfd().is_err(),
            _ => {}
        }
    }

    /// When a busy core must wake, even if nothing happens, to find that it has become quiet.
    pub fn next_review(&self) -> Option<Instant> {
        self.load.is_busy.then(|| self.load.period_began + PERIOD)
    }

    /// Whether the core is quiet. If so, all that happens on the ring from now on ends the next [`Self::sleep`].
    pub fn prepare(&self) -> bool {
        if self.is_registered {
            let _ = (&self.event).read(&mut [0; 8]);
        }
        self.is_registered
    }

    /// Sleeps until the ring has work, the notify rings, or a signal comes.
    ///
    /// The ring polls the notify too. But the kernel lets no eventfd signal another directly, and would pass that
    /// news on milliseconds late.
    pub fn sleep(&self, notify: RawFd) {
        let mut watched =
            [self.event.as_raw_fd(), notify].map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
        // SAFETY: the call writes only to the array, whose length it is told.
        unsafe { libc::poll(watched.as_mut_ptr(), watched.len() as libc::nfds_t, -1) };
    }
}

struct Load {
    is_busy: bool,
    period_began: Instant,
    completions: usize,
}

impl Load {
    fn new(now: Instant) -> Self {
        Self { is_busy: false, period_began: now, completions: 0 }
    }

    fn observe(&mut self, completions: usize, now: Instant) {
        self.completions += completions;
        let has_many = self.completions >= BUSY_COMPLETIONS;
        self.is_busy |= has_many;
        if now - self.period_began >= PERIOD {
            *self = Self { is_busy: has_many, ..Self::new(now) };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};
    use std::thread;

    use bytes::BytesMut;

    use super::*;
    use crate::{Listener, mailbox, reactor};

    const TIMEOUT: Duration = Duration::from_secs(20);

    #[test]
    fn a_core_is_busy_as_soon_as_it_has_much_to_do_and_quiet_after_a_period_with_little() {
        let start = Instant::now();
        let mut load = Load::new(start);
        let turns = [(5, 4), (20, 10), (31, 11), (1, 12), (0, 20), (40, 29), (0, 30), (3, 35), (1, 40)];

        let states = turns.map(|(completions, millis)| {
            load.observe(completions, start + Duration::from_millis(millis));
            load.is_busy
        });

        assert_eq!(states, [false, false, false, true, true, true, true, true, false]);
    }

    /// Waits until the thread at `task`, under `/proc`, sleeps outside its ring.
    fn await_sleep_in_poll(task: &std::path::Path) {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let state = std::fs::read_to_string(task.join("syscall")).unwrap();
            // The second argument of `poll` and of `ppoll` is the number of descriptors.
            let words: Vec<_> = state.split(' ').collect();
            if words[0].parse().is_ok_and(|call: libc::c_long| call != libc::SYS_io_uring_enter) && words[2] == "0x2" {
                return;
            }
            assert!(Instant::now() < deadline, "the core stays in {state}");
            thread::sleep(Duration::from_millis(1));
        }
    }

    #[test]
    fn on_an_older_kernel_a_quiet_core_sleeps_outside_its_ring_and_everything_wakes_it() {
        let task = std::fs::canonicalize("/proc/thread-self").unwrap();
        let port = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, (postbox, mut mailbox)) = (port.local_addr().unwrap(), mailbox());
        let peer = thread::spawn(move || {
            await_sleep_in_poll(&task);
            let mut stream = TcpStream::connect(address).unwrap();
            await_sleep_in_poll(&task);
            stream.write_all(b"x").unwrap();
            stream.read_exact(&mut [0; 500]).unwrap();
            await_sleep_in_poll(&task);
            postbox.send(7);
        });

        let message = crate::run(None, async move {
            reactor::with(|reactor| reactor.ring.act_as_older_kernel());
            crate::sleep(Duration::from_millis(2)).await;
            let socket = Listener::new(port).accept().await.unwrap();
            socket.receive(&mut BytesMut::new(), TIMEOUT).await.unwrap();
            // Enough to make the core busy.
            for _ in 0..500 {
                socket.write(b"y");
                crate::yield_now().await;
            }
            mailbox.receive().await
        });

        peer.join().unwrap();
        assert_eq!(message.unwrap(), 7);
    }
}
