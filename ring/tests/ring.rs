//! The ring against real sockets, files and threads.

use std::cell::Cell;
use std::io::{ErrorKind, IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;
use std::thread;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ringroad_ring::{self as ring, AlignedBuf, Disk, Listener, Socket};

const TIMEOUT: Duration = Duration::from_secs(20);

/// Runs `server` on the ring and `client` on a thread, at the two ends of a connection.
fn exchange(client: impl FnOnce(TcpStream) + Send + 'static, server: impl AsyncFnOnce(Socket) + 'static) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let client = thread::spawn(move || client(TcpStream::connect(address).unwrap()));
    ring::run(None, async move { server(Listener::new(listener).accept().await.unwrap()).await }).unwrap();
    client.join().unwrap();
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|position| (position % 251) as u8).collect()
}

#[test]
fn copied_and_shared_writes_arrive_in_order_through_partial_sends() {
    let whole = Bytes::from(pattern(24 << 20));
    let expected = whole.clone();
    exchange(
        move |mut stream| {
            let mut got = Vec::new();
            stream.read_to_end(&mut got).unwrap();
            assert!(got == expected);
        },
        async move |socket| {
            let mut rest = whole;
            for len in [1, 70_000, 300, 5_000, 3 << 20].into_iter().cycle() {
                if rest.is_empty() {
                    break;
                }
                socket.write_shared(&rest.split_to(len.min(rest.len())));
            }
            socket.drain(0, TIMEOUT).await.unwrap();
        },
    );
}

#[test]
fn rationed_input_comes_in_small_portions_and_whole() {
    exchange(
        |mut stream| {
            stream.read_exact(&mut [0]).unwrap();
            stream.write_all(&pattern(1 << 20)).unwrap();
        },
        async |socket| {
            let mut input = BytesMut::new();
            // This starts a receive that has no bound.
            assert!(socket.is_quiet());
            socket.limit_input(Some(1000));
            ring::sleep(Duration::from_millis(1)).await;
            socket.write(b"!");
            while let len @ 1.. = socket.receive(&mut input, TIMEOUT).await.unwrap() {
                assert!(len <= 1000);
            }
            assert!(input == pattern(1 << 20));
        },
    );
}

#[test]
fn slices_that_go_past_the_queue_keep_their_order_and_count_as_queued_until_the_next_turn() {
    let whole = pattern(24 << 20);
    let expected = whole.clone();
    exchange(
        move |mut stream| {
            let mut got = Vec::new();
            stream.read_to_end(&mut got).unwrap();
            assert!(got == expected);
        },
        async move |socket| {
            let (mut rest, mut random) = (&whole[..], fastrand::Rng::with_seed(7));
            while !rest.is_empty() {
                let (part, later) = rest.split_at(rest.len().min(1 + (random.usize(..4 << 20) >> random.u32(..12))));
                let before = socket.queued();
                socket.write_slices(&part.chunks(part.len().div_ceil(9)).map(IoSlice::new).collect::<Vec<_>>());
                assert_eq!(socket.queued(), before + part.len());
                if later.is_empty() || random.bool() {
                    socket.drain(0, TIMEOUT).await.unwrap();
                }
                rest = later;
            }
        },
    );
}

#[test]
fn large_copies_are_counted_until_they_are_sent_or_given_up() {
    const LEN: usize = 32 << 20;
    let (done, wait) = std::sync::mpsc::channel::<()>();
    exchange(
        move |mut stream| {
            stream.read_exact(&mut vec![0; LEN]).unwrap();
            assert!(wait.recv().is_err());
        },
        async move |socket| {
            let bytes = vec![0; LEN];
            for is_read in [true, false] {
                socket.set_send_timeout(if is_read { TIMEOUT } else { Duration::from_millis(50) });
                // What is queued first keeps the rest from going past the queue.
                socket.write_slices(&[IoSlice::new(&bytes[..1])]);
                assert_eq!(ring::queued_copy_bytes(), 0);
                (0..if is_read { 1 } else { 3 }).for_each(|_| socket.write_slices(&[IoSlice::new(&bytes[1..])]));
                assert!(ring::queued_copy_bytes() >= socket.queued() && socket.queued() >= LEN);
                assert_eq!(socket.drain(0, Duration::MAX).await.is_ok(), is_read);
                assert_eq!(ring::queued_copy_bytes(), 0);
            }
            drop(done);
        },
    );
}

#[test]
fn lent_pages_arrive_whole_although_their_addresses_are_used_again_before_the_peer_reads() {
    let piece = |number: usize| vec![number as u8; (128 << 10) + number * 4099];
    for is_half_closed in [false, true] {
        let (sent, first_are_sent) = std::sync::mpsc::channel();
        exchange(
            move |mut stream| {
                if is_half_closed {
                    stream.shutdown(std::net::Shutdown::Write).unwrap();
                }
                let _ = first_are_sent.recv_timeout(Duration::from_millis(200));
                let mut got = Vec::new();
                stream.read_to_end(&mut got).unwrap();
                assert!(
                    got == (0..100).flat_map(|number| [b"head".to_vec(), piece(number)]).flatten().collect::<Vec<_>>()
                );
            },
            async move |socket| {
                for number in 0..100 {
                    socket.write(b"head");
                    socket.write_shared(&ring::copy_for_sending(&piece(number)));
                    socket.drain(0, TIMEOUT).await.unwrap();
                    drop(ring::copy_for_sending(&vec![0xff; piece(number).len()]));
                }
                let _ = sent.send(());
            },
        );
    }
}

#[test]
fn what_a_full_socket_has_left_goes_to_no_other_and_a_peer_that_never_reads_it_times_out() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let [stuck, half_closed, mut reading] = [0; 3].map(|_| TcpStream::connect(listener.local_addr().unwrap()).unwrap());
    half_closed.shutdown(std::net::Shutdown::Write).unwrap();
    let reader = thread::spawn(move || {
        let mut got = Vec::new();
        reading.read_to_end(&mut got).map(|_| got).unwrap()
    });

    ring::run(None, async move {
        let (mut listener, large) = (Listener::new(listener), ring::copy_for_sending(&vec![1; 64 << 20]));
        for _ in 0..2 {
            let socket = listener.accept().await.unwrap();
            socket.set_send_timeout(Duration::from_millis(50));
            socket.write_shared(&large);
            assert_eq!(socket.drain(0, Duration::MAX).await.unwrap_err().kind(), ErrorKind::TimedOut);
        }
        let socket = listener.accept().await.unwrap();
        socket.write_shared(&ring::copy_for_sending(&pattern(1 << 20)));
        socket.drain(0, TIMEOUT).await.unwrap();
    })
    .unwrap();

    assert!(reader.join().unwrap() == pattern(1 << 20));
    drop(stuck);
}

#[test]
fn a_fast_sender_is_held_back_and_loses_nothing() {
    exchange(
        |mut stream| stream.write_all(&pattern(32 << 20)).unwrap(),
        async |socket| {
            let (mut all, mut largest) = (BytesMut::new(), 0);
            socket.receive(&mut all, TIMEOUT).await.unwrap();
            ring::sleep(Duration::from_millis(100)).await;
            while let len @ 1.. = socket.receive(&mut all, TIMEOUT).await.unwrap() {
                largest = largest.max(len);
            }
            assert!(all == pattern(32 << 20));
            assert!(largest <= 3 << 20, "{largest} bytes were read ahead");
        },
    );
}

#[test]
fn a_silent_peer_times_a_receive_out() {
    exchange(
        |mut stream| assert_eq!(stream.read(&mut [0]).unwrap(), 0),
        async |socket| {
            let error = socket.receive(&mut BytesMut::new(), Duration::from_millis(10)).await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::TimedOut);
        },
    );
}

#[test]
fn a_peer_that_never_reads_fails_the_send() {
    let (done, wait) = std::sync::mpsc::channel::<()>();
    exchange(
        move |_stream| assert!(wait.recv().is_err()),
        async move |socket| {
            socket.set_send_timeout(Duration::from_millis(50));
            socket.write_shared(&Bytes::from(vec![0; 64 << 20]));
            assert_eq!(socket.drain(0, Duration::MAX).await.unwrap_err().kind(), ErrorKind::TimedOut);
            drop(done);
        },
    );
}

#[test]
fn more_ready_sockets_than_buffers_are_all_served() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    ring::run(None, async move {
        let mut listener = Listener::new(listener);
        let mut pairs = Vec::new();
        for _ in 0..400 {
            pairs.push((Socket::connect(address).await.unwrap(), listener.accept().await.unwrap()));
        }
        for (one, other) in &pairs {
            assert!(one.is_quiet() && other.is_quiet());
            one.write(b"ping");
            other.write(b"pong");
        }
        for (one, other) in &pairs {
            let mut got = BytesMut::new();
            other.receive(&mut got, TIMEOUT).await.unwrap();
            one.receive(&mut got, TIMEOUT).await.unwrap();
            assert_eq!(got, "pingpong");
        }
    })
    .unwrap();
}

#[test]
fn a_disk_reads_back_what_was_written_and_reports_its_end() {
    let disk = Disk::new(tempfile::tempfile().unwrap());
    ring::run(None, async move {
        let mut block = AlignedBuf::new(8192);
        block.copy_from_slice(&pattern(8192));
        disk.write_at(block.freeze(), 4096).await.unwrap();
        disk.sync().await.unwrap();
        assert_eq!(*disk.read_at(AlignedBuf::new(8192), 4096).await.unwrap(), pattern(8192));
        assert_eq!(disk.read_at(AlignedBuf::new(8192), 8192).await.err().unwrap().kind(), ErrorKind::UnexpectedEof);
    })
    .unwrap();
}

#[test]
fn two_cores_exchange_many_messages_without_losing_a_wake_up() {
    let (postbox, mut mailbox) = ring::mailbox::<(u32, ring::Question<u32>)>();
    let other = thread::spawn(|| {
        ring::run(None, async move {
            for _ in 0..5_000 {
                let (number, question) = mailbox.receive().await;
                question.answer(number * 2);
            }
        })
    });
    ring::run(None, async move {
        for number in 0..5_000 {
            let (question, answer) = ring::oneshot();
            postbox.send((number, question));
            assert_eq!(answer.await, Some(number * 2));
        }
    })
    .unwrap();
    other.join().unwrap().unwrap();
}

#[test]
fn an_earlier_timer_overtakes_a_later_one() {
    let outcome = ring::run(None, async {
        ring::spawn(ring::sleep(Duration::from_secs(3600)));
        ring::yield_now().await;
        ring::timeout(Duration::from_millis(5), std::future::pending::<()>()).await
    });
    assert_eq!(outcome.unwrap(), None);
}

#[test]
fn a_panic_ends_one_task_and_the_end_of_run_drops_the_others() {
    let kept = Rc::new(Cell::new(0));
    let shared = kept.clone();
    ring::run(None, async move {
        ring::spawn(async { panic!("on purpose") });
        ring::spawn(async move {
            shared.set(1);
            std::future::pending::<()>().await;
            shared.set(2);
        });
        ring::yield_now().await;
    })
    .unwrap();
    assert_eq!((kept.get(), Rc::strong_count(&kept)), (1, 1));
}
