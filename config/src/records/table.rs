//! The one table of records. Each file below holds the rows of a subject, and `declare!` turns them all into the
//! fields of [`Records`] and the list of [`Record`]s.
//!
//! A row gives the name (without `proxy.config.`), the type with the default, and the flags. What follows is its
//! status, so that changing a status changes one row and nothing else:
//!
//! ```text
//! "ssl.TLSv1" INT("0") []: OLD_TLS;
//! "http.cache.http" INT("1") [RELOAD OVERRIDE] => http_cache_http: bool = Switch, "Use the cache.";
//! ```

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::choices::*;
use super::convert::*;
use super::policies::*;
use super::reasons::*;
use super::{Explicit, Kind, Record, Status, Value};
use crate::number::{GIB, KIB, MIB};
use crate::ports::Port;

const RELOAD: u8 = 1;
const OVERRIDE: u8 = 2;
const INT: Kind = Kind::Int;
const FLOAT: Kind = Kind::Float;
const STRING: Kind = Kind::String;
const MAX: i64 = i64::MAX;
const INT_MAX: i64 = i32::MAX as i64;
const PRODUCT_NAME: &str = concat!("ringroad/", env!("CARGO_PKG_VERSION"));

/// Defines a macro that adds a subject's rows to those gathered so far and calls the next macro of a list. A struct
/// must come from a single expansion, and this chain lets its rows live in several files. `$d` is a dollar sign.
macro_rules! subject {
    ($d:tt $subject:ident $($rows:tt)*) => {
        macro_rules! $subject {
            ([$d next:ident $d($d later:ident)*] $d($d gathered:tt)*) => {
                $d next! { [$d($d later)*] $d($d gathered)* $($rows)* }
            };
        }
    };
}

#[macro_use]
mod cache;
#[macro_use]
mod dns;
#[macro_use]
mod fleet;
#[macro_use]
mod http;
#[macro_use]
mod logging;
#[macro_use]
mod multiplexed;
#[macro_use]
mod process;
#[macro_use]
mod tls;
#[macro_use]
mod upstream;

macro_rules! declare {
    ([] $(
        $name:literal $kind:ident($default:expr) [$($flag:ident)*]
        $(=> $field:ident: $type:ty = $convert:expr, $help:literal)?
        $(: $status:ident)?;
    )*) => {
        /// The value of every record. Each record that works is a typed field, named as the record is without
        /// `proxy.config.`.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Records {
            $($(#[doc = $help] pub $field: $type,)?)*
            pub(super) explicit: Explicit,
        }

        pub(super) static TABLE: &[Record] = &[$(Record {
            short_name: $name,
            kind: $kind,
            default: $default,
            reloadable: has(&[$($flag),*], RELOAD),
            overridable: has(&[$($flag),*], OVERRIDE),
            $(
                status: Status::Works($help),
                limits: || Convert::<$type>::limits(&$convert),
                nearest: |number| Convert::<$type>::nearest(&$convert, number),
                assign: |records, value| {
                    records.$field = $convert.convert(value)?;
                    Ok(())
                },
                copy: |records, other| records.$field.clone_from(&other.$field),
            )?
            $(status: $status, limits: String::new, nearest: |_| None, assign: has_no_field, copy: |_, _| {},)?
        },)*];

        pub(super) fn defaults() -> Records {
            Records {
                $($($field: default_of($name, $kind, $default, &$convert),)?)*
                explicit: Explicit::default(),
            }
        }
    };
}

process! { [http cache fleet upstream dns tls multiplexed logging declare] }

/// Hundreds of inlined copies, each with a way out, take the optimiser many minutes.
#[inline(never)]
fn default_of<T>(name: &str, kind: Kind, text: &str, convert: &dyn Convert<T>) -> T {
    let field = Value::parse(kind, text).and_then(|value| convert.convert(&value));
    field.unwrap_or_else(|why| panic!("the default of {name} {why}"))
}

const fn has(flags: &[u8], wanted: u8) -> bool {
    match flags {
        [] => false,
        [first, rest @ ..] => *first == wanted || has(rest, wanted),
    }
}

fn has_no_field(_: &mut Records, _: &Value) -> Result<(), String> {
    Ok(())
}
