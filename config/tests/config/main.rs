//! Loads folders as an operator would write them, and checks what comes of them.

mod access;
mod cache_rules;
mod error_pages;
mod folder;
mod guards;
mod ledger;
mod leniency;
mod loading;
mod logging;
mod manual;
mod mutations;
mod packaged;
mod parents;
mod policies;
mod records;
mod reference;
mod remap;
mod routing;
mod saving;
mod savings;
mod slips;
mod socks;
mod spelling;
mod statistics;
mod storage;
mod tls;
