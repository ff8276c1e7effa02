//! Objects that are large for their store, and more slow readers than there is memory for.

use super::*;

#[test]
fn a_whole_object_is_stored_across_stripes() {
    let origin = Origin::always(reply(200).max_age(600).body(noise(1, MIB)).repeated(40));
    let proxy = Proxy::before(&origin).store_size("128M").record("cache.target_fragment_size", 16 * KIB).start();

    assert!(proxy.get("/").whole);

    let again = proxy.get("/");
    assert!(again.is_hit() && again.body == noise(1, MIB).repeat(40));
}

#[test]
fn with_slice_there_is_no_limit() {
    let (body, origin) = (film(), Origin::always(resource("v1", film()).max_age(600)));
    let rule = format!("map / http://{}/ @plugin=slice.so", origin.address);
    let proxy = Setup::new().file("remap.config", rule).store_size("64M").start();

    assert!(proxy.get("/").body == body);

    let stored = |at| proxy.send(get("/").bytes_at(at, at).field("Cache-Control", "only-if-cached")).status == 206;
    assert!((55..60).any(|fragment| stored(fragment * MIB)));
    assert_eq!(ranges_asked(&origin), [""]);
}

fn disk_bytes(proxy: &Proxy) -> usize {
    let counts = std::fs::read_to_string(format!("/proc/{}/io", proxy.process_id())).unwrap();
    counts.lines().find_map(|line| line.strip_prefix("read_bytes: ")?.parse().ok()).unwrap()
}

#[test]
fn readers_beyond_the_allowance_read_each_byte_about_once_and_a_small_range_reads_little() {
    let film = noise(1, 6 * MIB + 70_000);
    let origin = Origin::always(resource("v1", film.clone()).max_age(600));
    let proxy = Proxy::before(&origin).store_size("1G").without_ram().cores(1).start();
    let targets = Vec::from_iter((0..30).map(|number| format!("/{number}")));
    targets.iter().for_each(|target| _ = proxy.get(target));
    let (proxy, part) = (proxy.restart(), 100 * KIB);
    let before = disk_bytes(&proxy);

    let mut readers = Vec::from_iter(targets.iter().map(|target| proxy.begin(get(target))));
    readers.iter_mut().for_each(|reader| _ = reader.head());
    for expected in film.chunks(part) {
        assert!(readers.iter_mut().all(|reader| reader.read(expected.len()) == expected[..]));
    }

    let read = disk_bytes(&proxy) - before;
    assert!(read < 30 * film.len() * 12 / 10, "{read}");
    assert!(proxy.send(get("/0").bytes_at(2 * MIB - 5, 2 * MIB + 5)).body == film[2 * MIB - 5..=2 * MIB + 5]);
    assert!(disk_bytes(&proxy) - before - read < 200 * KIB && origin.requests() == 30);
}

#[test]
fn a_damaged_piece_is_never_served() {
    let film = noise(1, 6 * MIB);
    let origin = Origin::always(resource("v1", film.clone()).max_age(600));
    let proxy = Proxy::before(&origin).without_ram().start();
    proxy.get("/");
    let (setup, part) = (proxy.stop(), 3 * MIB + 40_000..3 * MIB + 40_032);
    let mut span = std::fs::read(setup.path("store/ringroad.span")).unwrap();
    let at = memchr::memmem::find(&span, &film[part.clone()]).unwrap();
    span[at] ^= 1;
    std::fs::write(setup.path("store/ringroad.span"), span).unwrap();

    assert_part(&setup.start(), &film, part);

    assert_eq!(ranges_asked(&origin)[1..], [fragments(3..4)]);
}
