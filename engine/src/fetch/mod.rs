//! The fetch machine: connect, send, classify, fill.

mod body;
mod classify;
mod connect;
mod exchange;
mod failure;
mod holes;
mod pool;
mod pump;
mod request;

pub use body::{OriginBody, take_available};
pub use classify::{Fetched, Manner, lead};
pub use connect::resolve;
pub use exchange::{Answer, exchange};
pub use failure::{ClientFault, Failure};
pub use holes::{HoleError, fetch_hole};
pub use pool::Pool;
pub use pump::{Pump, Source};
pub use request::Purpose;
