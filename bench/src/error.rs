//! Why a run could not take place. What goes wrong with single requests is counted instead.

use std::io;
use std::net::SocketAddr;

/// Its message names the cause.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(#[from] Fault);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{0}")]
    Usage(&'static str),
    #[error("cannot use the URL {url:?}: {why}")]
    Url { url: String, why: String },
    #[error("{0}")]
    Tls(String),
    #[error("cannot replay {}: {why}", path.display())]
    Replay { path: std::path::PathBuf, why: String },
    #[error("cannot resolve {host}: {cause}")]
    Resolve { host: String, cause: io::Error },
    #[error("cannot connect to {address}: {cause}; is the server running?")]
    Unreachable { address: SocketAddr, cause: io::Error },
    #[error("cannot serve on {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("the run needs {needed} open files and may have {limit}; use fewer --connections or raise `ulimit -Hn`")]
    Descriptors { needed: u64, limit: u64 },
    #[error("a load thread failed: {0}")]
    Thread(io::Error),
    #[error("cannot write {}: {cause}", path.display())]
    Page { path: std::path::PathBuf, cause: io::Error },
    #[error("cannot write to standard output: {0}")]
    Output(io::Error),
}
