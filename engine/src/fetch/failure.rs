//! Why a fetch brought no response, or not all of one.

use ringroad_http::Malformed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("the origin's name could not be resolved")]
    Unresolved,
    #[error("the origin could not be reached")]
    Unreachable,
    #[error("the origin did not answer in time")]
    Silent,
    #[error("the origin closed the connection")]
    Closed,
    #[error("the origin's response is not usable: {0}")]
    Malformed(Malformed),
    #[error("the origin answered with status {0}")]
    Status(u16),
    #[error("no TLS connection to the origin could be agreed on or trusted")]
    Insecure,
    #[error("no parent could be reached, and the request may not go straight to its origin")]
    NoParent,
    #[error("no SOCKS server could be used")]
    NoSocks,
    #[error("the origin speaks HTTP/1.0, so the request must state its length")]
    NeedsLength,
    #[error("the access rules do not allow this request to go to its origin")]
    Forbidden,
    #[error("the request would come back to this proxy")]
    Loop,
    #[error("too many connections are open")]
    Throttled,
    #[error("a plugin has failed")]
    Plugin,
    #[error(transparent)]
    Client(#[from] ClientFault),
}

/// What went wrong with a request's body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ClientFault {
    #[error(transparent)]
    Malformed(Malformed),
    #[error("the request's body is too large")]
    TooLarge,
    #[error("the request's body did not arrive in time")]
    Silent,
    #[error("the client has left")]
    Gone,
}

impl Failure {
    /// For the client that gets nothing else.
    pub fn status(self) -> u16 {
        match self {
            Self::Plugin => 500,
            Self::Silent => 504,
            Self::Forbidden => 403,
            Self::NeedsLength => 411,
            Self::Throttled => 503,
            Self::Client(ClientFault::TooLarge) => 413,
            Self::Client(ClientFault::Silent) => 408,
            Self::Loop | Self::Client(_) => 400,
            _ => 502,
        }
    }

    /// Whether another client's fetch would fare no better.
    pub fn is_origins(self) -> bool {
        self.status() > 500
    }
}
