//! A steady RAM hit allocates nothing. The allocator counts for the whole process, so this test is alone in it.

use std::alloc::System;
use std::io::{Read, Write};
use std::net::TcpStream;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

mod stage;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const HITS_PER_BATCH: usize = 200;

#[test]
fn a_steady_ram_hit_allocates_nothing() {
    for body_bytes in [1 << 10, 32 << 10, 3 << 19] {
        let stage = stage::Stage::new(body_bytes);
        let (mut stream, mut buffer) = (TcpStream::connect(stage.server.addresses()[0]).unwrap(), vec![0; 2 << 20]);
        let mut hit = || {
            let request =
                b"GET /page?size=1 HTTP/1.1\r\nHost: site.test\r\nAccept-Encoding: gzip, br\r\nAccept: */*\r\n\r\n";
            stream.write_all(request).unwrap();
            let mut len = 0;
            while !buffer[..len].ends_with(stage::BODY_END) {
                len += Some(stream.read(&mut buffer[len..]).unwrap()).filter(|&read| read > 0).unwrap();
            }
            buffer[..400].windows(10).any(|text| text == b"detail=ram")
        };
        (0..10).for_each(|_| _ = hit());

        // The cores' chores allocate once a second, whatever the traffic. A hit that did would show in every batch.
        let batches = (0..40).map(|_| {
            let region = Region::new(ALLOCATOR);
            assert!((0..if body_bytes > 1 << 20 { 5 } else { HITS_PER_BATCH }).all(|_| hit()));
            region.change().allocations + region.change().reallocations
        });

        assert_eq!(batches.min(), Some(0), "with {body_bytes} bytes");
    }
}
