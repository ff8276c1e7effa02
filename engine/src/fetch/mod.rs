//! The fetch machine: choose upstream, connect, send, classify, fill.

mod body;
mod classify;
mod connect;
mod credentials;
mod dial;
mod exchange;
mod failure;
mod health;
mod holes;
mod identify;
mod limits;
mod parents;
mod pool;
mod prewarm;
mod pump;
mod redirects;
mod request;
mod secure;
mod upstream;

pub use body::{OriginBody, take_available};
pub use classify::{Fetched, Manner, lead};
pub use connect::{Freshness, locate, obtain, resolve, socket_settings};
pub use credentials::withhold as withhold_credentials;
pub use dial::SocksHealth;
pub use exchange::{Answer, exchange};
pub use failure::{ClientFault, Failure};
pub use health::Health;
pub use holes::{Doubt, HoleError, fetch_hole};
pub use limits::Groups;
pub use parents::ParentHealth;
pub use pool::{Link, Pool};
pub use prewarm::{Prewarmed, keep_warm};
pub use pump::{Pump, Source};
pub use redirects::follow as follow_redirects;
pub use request::{Purpose, end_head, fields_for_origin};
pub use upstream::{Hop, Role, ask, check_for_parent};
