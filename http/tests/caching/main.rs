//! The decisions of a shared cache, read against RFC 9110, 9111, 5861 and 9213.

mod case;
mod conditional;
mod directives;
mod freshness;
mod properties;
mod ranges;
mod stored;
mod storing;
mod variants;
