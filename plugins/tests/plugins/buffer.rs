//! The buffer against a plain model, under seeded sequences of operations.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use ringroad_plugins::{Bytes, Reader, Writer};

#[derive(Default)]
struct Bell(AtomicBool);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

fn try_now<T>(future: impl Future<Output = T>, bell: &Arc<Bell>) -> Poll<T> {
    pin!(future).poll(&mut Context::from_waker(&Waker::from(bell.clone())))
}

/// Where a reader is, and how much it last waited for in vain.
struct Model {
    reader: Reader,
    position: usize,
    wanted: usize,
    bell: Option<Arc<Bell>>,
}

#[test]
fn every_reader_sees_the_same_bytes_and_blocks_go_when_the_slowest_has_passed() {
    for seed in 0..400 {
        let mut random = fastrand::Rng::with_seed(seed);
        let ((writer, reader), mark) = (Writer::new(), random.usize(1..60));
        reader.set_water_mark(mark);
        let (mut all, mut blocks) = (Vec::new(), Vec::<(usize, Arc<[u8]>)>::new());
        let (mut readers, mut writer_bell) =
            (vec![Model { reader, position: 0, wanted: 0, bell: None }], None::<Arc<Bell>>);
        for _ in 0..200 {
            let (at, len, count) = (random.usize(..readers.len()), random.usize(..40), readers.len());
            let own = &mut readers[at];
            let unread = all[own.position..].to_vec();
            match random.u8(..7) {
                0 | 1 => {
                    let block: Arc<[u8]> = (0..len).map(|_| random.u8(..)).collect();
                    all.extend_from_slice(&block);
                    writer.write(Bytes::from_owner(block.clone())).unwrap();
                    blocks.extend((len > 0).then_some((all.len(), block)));
                }
                2 | 3 => {
                    assert_eq!(own.reader.take(len), unread[..len.min(unread.len())], "seed {seed}");
                    (own.position, own.wanted, own.bell) = (own.position + len.min(unread.len()), 0, None);
                }
                4 => {
                    let bell = Arc::default();
                    assert_eq!(try_now(own.reader.wait_for(len), &bell).is_ready(), len <= unread.len(), "seed {seed}");
                    if len > unread.len() {
                        (own.wanted, own.bell) = (len, Some(bell));
                    }
                }
                5 if count < 4 => {
                    let twin = Model { reader: own.reader.clone(), position: own.position, wanted: 0, bell: None };
                    readers.push(twin);
                }
                _ if count > 1 => drop(readers.swap_remove(at)),
                _ => {}
            }
            for Model { reader, position, wanted, bell } in &readers {
                let unread = &all[*position..];
                assert_eq!((reader.available(), reader.blocks().flatten().collect()), (unread.len(), unread.to_vec()));
                assert_eq!(reader.peek(len), unread[..len.min(unread.len())], "seed {seed}");
                bell.iter().for_each(|bell| assert_eq!(bell.0.load(SeqCst), unread.len() >= *wanted, "seed {seed}"));
            }
            let slowest = readers.iter().map(|it| it.position).min().unwrap();
            assert!(
                blocks.iter().all(|(end, block)| (Arc::strong_count(block) > 1) == (*end > slowest)),
                "seed {seed}"
            );
            let (has_room, bell) =
                (readers.iter().all(|it| all.len() - it.position < mark.max(it.wanted)), Arc::default());
            assert!(
                !has_room || writer_bell.is_none_or(|bell| bell.0.load(SeqCst)),
                "seed {seed}: the writer sleeps on"
            );
            assert_eq!(try_now(writer.room(), &bell).is_ready(), has_room, "seed {seed}");
            writer_bell = (!has_room).then_some(bell);
        }
    }
}

#[test]
fn a_block_is_passed_on_without_a_copy_and_each_ending_is_told_apart() {
    let (bell, block) = (Arc::default(), Bytes::from(vec![7; 100]));
    let ending = |end: fn(Writer)| {
        let (writer, mut reader) = Writer::new();
        writer.write(block.clone()).unwrap();
        end(writer);
        assert!(matches!(try_now(reader.next(), &bell), Poll::Ready(Ok(Some(it))) if it.as_ptr() == block.as_ptr()));
        try_now(reader.next(), &bell).map(|next| next.map_err(|error| error.to_string()))
    };

    assert_eq!(ending(|writer| writer.finish().unwrap()), Poll::Ready(Ok(None)));
    assert_eq!(ending(drop), Poll::Ready(Err("the body was cut short".into())));
    assert_eq!(ending(|writer| writer.cut("why".into())), Poll::Ready(Err("why".into())));
    let short = ending(|writer| {
        writer.declare_len(101);
        writer.finish().unwrap_err();
    });
    assert!(matches!(short, Poll::Ready(Err(_))));
    let (unread, _) = Writer::new();
    assert!(matches!(try_now(unread.room(), &bell), Poll::Ready(Err(_))));
}
