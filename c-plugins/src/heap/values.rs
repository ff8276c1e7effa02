//! The values of a field: all of it at position -1, or the members of its list.

use std::ffi::{c_int, c_uint};

use ringroad_http::Timestamp;
use smallvec::SmallVec;

use super::fields::Field;
use crate::boundary::{Chars, Code, Opaque, Out};

/// A comma in these is part of the one value.
const NOT_LISTS: [&str; 22] = [
    "Authorization",
    "Content-Location",
    "Content-Range",
    "Content-Type",
    "Cookie",
    "Date",
    "ETag",
    "Expires",
    "From",
    "Host",
    "If-Modified-Since",
    "If-Range",
    "If-Unmodified-Since",
    "Last-Modified",
    "Location",
    "Proxy-Authenticate",
    "Proxy-Authorization",
    "Referer",
    "Retry-After",
    "Set-Cookie",
    "User-Agent",
    "WWW-Authenticate",
];

type Members<'a> = SmallVec<[&'a [u8]; 8]>;

impl Field {
    fn members(&self) -> Members<'static> {
        let (name, mut is_quoted) = (self.name.get(), false);
        let is_list = !NOT_LISTS.iter().any(|own| own.as_bytes().eq_ignore_ascii_case(name));
        let members = self.value.get().split(|&byte| {
            is_quoted ^= byte == b'"';
            byte == b',' && is_list && !is_quoted
        });
        members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty()).collect()
    }

    fn get(&self, position: c_int) -> &'static [u8] {
        usize::try_from(position).map_or(self.value.get(), |at| self.members().get(at).copied().unwrap_or_default())
    }

    fn edit<'a>(&self, edit: impl FnOnce(&mut Members<'a>)) -> Code {
        let mut members: Members<'a> = self.members().into_iter().map(|member| -> &[u8] { member }).collect();
        edit(&mut members);
        self.set_value(&members.join(&b", "[..]))
    }

    /// A position beyond the last changes nothing, unless the field is empty.
    fn set(&self, position: c_int, value: &[u8]) -> Code {
        match usize::try_from(position) {
            Ok(at) if !self.value.get().is_empty() => {
                self.edit(|all| all.get_mut(at).into_iter().for_each(|it| *it = value))
            }
            _ => self.set_value(value),
        }
    }

    fn insert(&self, position: c_int, value: &[u8]) -> Code {
        self.edit(|all| all.insert(usize::try_from(position).map_or(all.len(), |at| at.min(all.len())), value))
    }

    /// As `atoll` reads it.
    fn number(&self, position: c_int) -> i64 {
        let text = self.get(position).trim_ascii();
        let (sign, digits) = text.strip_prefix(b"-").map_or((1, text), |rest| (-1, rest));
        let digits = digits.iter().take_while(|byte| byte.is_ascii_digit());
        sign * digits.fold(0i64, |sum, digit| sum.saturating_mul(10).saturating_add((digit - b'0').into()))
    }
}

fn date(seconds: i64) -> String {
    Timestamp::from_unix_millis((seconds.max(0) as u64).saturating_mul(1000)).to_http_date()
}

fn seconds(date: &[u8]) -> i64 {
    Timestamp::parse(date).map_or(0, |time| (time.unix_millis() / 1000) as i64)
}

macro_rules! numbers {
    ($($kind:ty: $get:ident $set:ident $($insert:ident)?,)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $get(_heap: Opaque, _head: Opaque, field: &Field, position: c_int) -> $kind {
            field.number(position).clamp(<$kind>::MIN.into(), <$kind>::MAX.into()) as $kind
        }

        #[unsafe(no_mangle)]
        extern "C" fn $set(_heap: Opaque, _head: Opaque, field: &Field, position: c_int, number: $kind) -> Code {
            field.set(position, number.to_string().as_bytes())
        }

        $(#[unsafe(no_mangle)]
        extern "C" fn $insert(_heap: Opaque, _head: Opaque, field: &Field, position: c_int, number: $kind) -> Code {
            field.insert(position, number.to_string().as_bytes())
        })?
    )*};
}

numbers! {
    c_int: TSMimeHdrFieldValueIntGet TSMimeHdrFieldValueIntSet TSMimeHdrFieldValueIntInsert,
    c_uint: TSMimeHdrFieldValueUintGet TSMimeHdrFieldValueUintSet TSMimeHdrFieldValueUintInsert,
    i64: TSMimeHdrFieldValueInt64Get TSMimeHdrFieldValueInt64Set,
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldValuesClear(_heap: Opaque, _head: Opaque, field: &Field) -> Code {
    field.set_value(b"")
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldValuesCount(_heap: Opaque, _head: Opaque, field: &Field) -> c_int {
    field.members().len() as c_int
}

/// A whole value that is empty is not null.
#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldValueStringGet(
    _heap: Opaque,
    _head: Opaque,
    field: &Field,
    position: c_int,
    len: Out<c_int>,
) -> Chars {
    let text = len.measure(field.get(position));
    if position < 0 { Chars::of(field.value.get()) } else { text }
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldValueStringSet(
    _: Opaque,
    _: Opaque,
    field: &Field,
    position: c_int,
    text: Chars,
    len: c_int,
) -> Code {
    field.set(position, text.bytes(len))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldValueStringInsert(
    _: Opaque,
    _: Opaque,
    field: &Field,
    position: c_int,
    text: Chars,
    len: c_int,
) -> Code {
    field.insert(position, text.bytes(len))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldValueAppend(
    _: Opaque,
    _: Opaque,
    field: &Field,
    position: c_int,
    text: Chars,
    len: c_int,
) -> Code {
    field.set(position, &[field.get(position), text.bytes(len)].concat())
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldValueDelete(_heap: Opaque, _head: Opaque, field: &Field, position: c_int) -> Code {
    field.edit(|all| _ = usize::try_from(position).ok().filter(|&at| at < all.len()).map(|at| all.remove(at)))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldValueDateGet(_heap: Opaque, _head: Opaque, field: &Field) -> i64 {
    seconds(field.value.get())
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldValueDateSet(_heap: Opaque, _head: Opaque, field: &Field, seconds: i64) -> Code {
    field.set_value(date(seconds).as_bytes())
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldValueDateInsert(heap: Opaque, head: Opaque, field: &Field, seconds: i64) -> Code {
    TSMimeHdrFieldValueDateSet(heap, head, field, seconds)
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeParseDate(text: Chars, len: c_int) -> i64 {
    seconds(text.bytes(len))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeFormatDate(seconds: i64, text: Out<u8>, len: Out<c_int>) {
    let date = date(seconds);
    text.fill(format!("{date}\0").as_bytes());
    len.set(date.len() as c_int);
}
