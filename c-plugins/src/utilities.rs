//! The API's helpers: memory, files, text, time, chance and UUIDs.

use std::ffi::{OsStr, c_int, c_void};
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::time::UNIX_EPOCH;

use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig, STANDARD};
use ringroad_plugins::Uuid;
use socket2::SockAddr;

use crate::boundary::{Address, Chars, Code, Opaque, Out};
use crate::heap::Url;

/// The release whose API this is.
const VERSION: [c_int; 3] = [9, 2, 9];
const RANDOM_UUID: c_int = 4;

/// `TSUuid`: its text, with a terminator.
pub struct OwnUuid([u8; 37]);

type OpenFile = BufReader<File>;

// Plugins mix these with the C library's own functions.
#[unsafe(no_mangle)]
extern "C" fn _TSmalloc(len: usize, _place: Chars) -> *mut c_void {
    _TSrealloc(Opaque::NULL, len, Chars::NULL)
}

#[unsafe(no_mangle)]
extern "C" fn _TSrealloc(memory: Opaque, len: usize, _place: Chars) -> *mut c_void {
    // SAFETY: by the contract, it is null or came from here.
    let memory = unsafe { libc::realloc(std::ptr::with_exposed_provenance_mut(memory.0), len.max(1)) };
    assert!(!memory.is_null(), "a C plugin cannot have {len} bytes");
    memory
}

#[unsafe(no_mangle)]
extern "C" fn _TSfree(memory: Chars) {
    memory.free();
}

#[unsafe(no_mangle)]
extern "C" fn _TSstrdup(text: Chars, len: i64, _place: Chars) -> Chars {
    if text.is_null() {
        return Chars::NULL;
    }
    // The text may end before `len` does.
    let own_len =
        (0..usize::try_from(len).unwrap_or(usize::MAX)).take_while(|&at| text.advanced(at).bytes(1) != [0]).count();
    Chars::allocated(text.bytes(own_len))
}

#[unsafe(no_mangle)]
extern "C" fn _TSstrlcpy(target: Out<u8>, text: Chars, room: usize) -> usize {
    let text = text.bytes(-1);
    room.checked_sub(1).inspect(|&room| target.fill(&[&text[..text.len().min(room)], b"\0"].concat()));
    text.len()
}

#[unsafe(no_mangle)]
extern "C" fn _TSstrlcat(target: Out<u8>, text: Chars, room: usize) -> usize {
    let joined = [target.as_chars().bytes(-1), text.bytes(-1), b"\0"].concat();
    _TSstrlcpy(target, Chars::of(&joined), room)
}

#[unsafe(no_mangle)]
extern "C" fn TSfopen(name: Chars, mode: Chars) -> Option<Box<OpenFile>> {
    let (mut options, mode) = (File::options(), *mode.bytes(-1).first()?);
    options.read(mode == b'r').write(mode == b'w').truncate(mode == b'w').append(mode == b'a').create(mode != b'r');
    Some(Box::new(BufReader::new(options.open(OsStr::from_bytes(name.bytes(-1))).ok()?)))
}

#[unsafe(no_mangle)]
extern "C" fn TSfclose(_file: Option<Box<OpenFile>>) {}

#[unsafe(no_mangle)]
extern "C" fn TSfread(file: &mut OpenFile, target: Out<u8>, room: usize) -> isize {
    let mut bytes = Vec::new();
    let outcome = file.take(room as u64).read_to_end(&mut bytes);
    target.fill(&bytes);
    outcome.map_or(-1, |len| len as isize)
}

#[unsafe(no_mangle)]
extern "C" fn TSfgets(file: &mut OpenFile, target: Out<u8>, room: usize) -> Chars {
    let mut line = Vec::new();
    if !matches!(file.take(room.saturating_sub(1) as u64).read_until(b'\n', &mut line), Ok(1..)) {
        return Chars::NULL;
    }
    target.fill(&[&line[..], b"\0"].concat());
    target.as_chars()
}

#[unsafe(no_mangle)]
extern "C" fn TSfwrite(file: &mut OpenFile, bytes: Chars, len: usize) -> isize {
    file.get_mut().write_all(bytes.bytes(len)).map_or(-1, |()| len as isize)
}

/// Writing keeps nothing back.
#[unsafe(no_mangle)]
extern "C" fn TSfflush(_file: Opaque) {}

/// With a terminator, for which there must be room too.
fn give_text(text: &[u8], target: Out<u8>, room: usize, len: Out<usize>) -> Code {
    let fits = text.len() < room;
    fits.then(|| target.fill(&[text, b"\0"].concat()));
    len.give(fits.then_some(text.len()))
}

#[unsafe(no_mangle)]
extern "C" fn TSBase64Encode(bytes: Chars, len: usize, target: Out<u8>, room: usize, written: Out<usize>) -> Code {
    give_text(STANDARD.encode(bytes.bytes(len)).as_bytes(), target, room, written)
}

/// It takes either alphabet, and stops at the first character that is in neither.
#[unsafe(no_mangle)]
extern "C" fn TSBase64Decode(text: Chars, len: usize, target: Out<u8>, room: usize, written: Out<usize>) -> Code {
    let standard = text.bytes(len).iter().map_while(|&byte| match byte {
        b'-' | b'+' => Some(b'+'),
        b'_' | b'/' => Some(b'/'),
        _ => byte.is_ascii_alphanumeric().then_some(byte),
    });
    let mut text: Vec<u8> = standard.collect();
    text.truncate(text.len() - usize::from(text.len() % 4 == 1));
    let lenient = GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(base64::engine::DecodePaddingMode::Indifferent);
    let bytes = GeneralPurpose::new(&base64::alphabet::STANDARD, lenient).decode(text).unwrap_or_default();
    give_text(&bytes, target, room, written)
}

/// `map` has a bit for each byte that is to be escaped, the highest bit first.
#[unsafe(no_mangle)]
extern "C" fn TSStringPercentEncode(
    text: Chars,
    len: c_int,
    target: Out<u8>,
    room: usize,
    written: Out<usize>,
    map: Chars,
) -> Code {
    let is_escaped = |byte: u8| match map.bytes(32).get(usize::from(byte / 8)) {
        Some(bits) => bits & (0x80 >> (byte % 8)) != 0,
        None => byte <= b' ' || b"\"#%<>[\\]^`{|}~\x7f".contains(&byte),
    };
    let spell =
        |&byte: &u8| if is_escaped(byte) { percent_encoding::percent_encode_byte(byte).into() } else { vec![byte] };
    give_text(&text.bytes(len).iter().flat_map(spell).collect::<Vec<u8>>(), target, room, written)
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlPercentEncode(
    _heap: Opaque,
    url: &Url,
    target: Out<u8>,
    room: usize,
    written: Out<usize>,
    map: Chars,
) -> Code {
    let text = url.print();
    TSStringPercentEncode(Chars::of(&text), text.len() as c_int, target, room, written, map)
}

/// A length of 0 means that there is a terminator. Plugins decode in place, with no room to spare.
#[unsafe(no_mangle)]
extern "C" fn TSStringPercentDecode(
    text: Chars,
    len: usize,
    target: Out<u8>,
    room: usize,
    written: Out<usize>,
) -> Code {
    let mut bytes: Vec<u8> =
        percent_encoding::percent_decode(if len == 0 { text.bytes(-1) } else { text.bytes(len) }).collect();
    written.set(bytes.len().min(room));
    bytes.push(0);
    target.fill(&bytes[..bytes.len().min(room)]);
    Code::Success
}

#[unsafe(no_mangle)]
extern "C" fn TSIpStringToAddr(text: Chars, len: usize, address: Out<u8>) -> Code {
    let text = String::from_utf8_lossy(text.bytes(len));
    let parsed =
        text.parse().or_else(|_| text.trim_matches(['[', ']']).parse::<IpAddr>().map(|it| SocketAddr::new(it, 0)));
    parsed.map(|parsed| address.fill(Address::bytes(&SockAddr::from(parsed)))).into()
}

#[unsafe(no_mangle)]
extern "C" fn TShrtime() -> i64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64
}

#[unsafe(no_mangle)]
extern "C" fn TSrandom() -> u32 {
    fastrand::u32(..)
}

#[unsafe(no_mangle)]
extern "C" fn TSdrandom() -> f64 {
    fastrand::f64()
}

#[unsafe(no_mangle)]
extern "C" fn TSTrafficServerVersionGet() -> Chars {
    crate::names::interned(&VERSION.map(|part| part.to_string()).join("."))
}

#[unsafe(no_mangle)]
extern "C" fn TSTrafficServerVersionGetMajor() -> c_int {
    VERSION[0]
}

#[unsafe(no_mangle)]
extern "C" fn TSTrafficServerVersionGetMinor() -> c_int {
    VERSION[1]
}

#[unsafe(no_mangle)]
extern "C" fn TSTrafficServerVersionGetPatch() -> c_int {
    VERSION[2]
}

impl OwnUuid {
    fn of(uuid: Uuid) -> Self {
        let mut text = [0; 37];
        uuid.hyphenated().encode_lower(&mut text);
        Self(text)
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSProcessUuidGet() -> &'static OwnUuid {
    static OWN: std::sync::LazyLock<OwnUuid> =
        std::sync::LazyLock::new(|| OwnUuid::of(ringroad_plugins::process_uuid()));
    &OWN
}

#[unsafe(no_mangle)]
extern "C" fn TSUuidCreate() -> Box<OwnUuid> {
    Box::new(OwnUuid([0; 37]))
}

#[unsafe(no_mangle)]
extern "C" fn TSUuidDestroy(_uuid: Option<Box<OwnUuid>>) {}

#[unsafe(no_mangle)]
extern "C" fn TSUuidInitialize(uuid: &mut OwnUuid, version: c_int) -> Code {
    (version == RANDOM_UUID).then(|| *uuid = OwnUuid::of(Uuid::new_v4())).into()
}

#[unsafe(no_mangle)]
extern "C" fn TSUuidCopy(uuid: Out<OwnUuid>, source: &OwnUuid) -> Code {
    uuid.give(Some(OwnUuid(source.0)))
}

#[unsafe(no_mangle)]
extern "C" fn TSUuidStringGet(uuid: &OwnUuid) -> Chars {
    if uuid.0[0] == 0 { Chars::NULL } else { Chars::of(&uuid.0) }
}

#[unsafe(no_mangle)]
extern "C" fn TSUuidVersionGet(uuid: &OwnUuid) -> c_int {
    Uuid::try_parse_ascii(&uuid.0[..36]).map_or(0, |uuid| uuid.get_version_num() as c_int)
}

#[unsafe(no_mangle)]
extern "C" fn TSUuidStringParse(uuid: Out<OwnUuid>, text: Chars) -> Code {
    uuid.give(Uuid::try_parse_ascii(text.bytes(-1)).ok().map(OwnUuid::of))
}
