//! Why a request got no response from upstream, or not all of one.

use ringroad_http::Malformed;

use crate::plugin_error::Error;

/// What went wrong with a fetch. It says the kind, the [side](Self::side) at fault, and whether
/// [a retry is safe](Self::is_retry_safe).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum FetchError {
    #[error("the DNS lookup of the origin's name failed")]
    Dns,
    #[error("the connection to the origin failed")]
    Connect,
    #[error("timeout while connecting to the origin")]
    ConnectTimeout,
    #[error("the TLS handshake with the origin failed")]
    TlsHandshake,
    #[error("the TLS handshake with the origin failed: the connection was closed, or ran into a timeout")]
    TlsInterrupted,
    #[error("the TLS handshake with the origin failed: its certificate is not trusted")]
    Certificate,
    #[error("timeout while waiting for the origin")]
    Timeout,
    #[error("the origin closed the connection")]
    Closed,
    #[error("the origin reset the request's stream, with HTTP/2 error code {0}")]
    Reset(u16),
    #[error("the origin refused the request's HTTP/2 stream")]
    Refused,
    #[error("the origin's response is not usable: {0}")]
    Malformed(Malformed),
    #[error("the origin answered with status {0}")]
    Status(u16),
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
    Client(#[from] ClientError),
}

/// What went wrong with a request's body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum ClientError {
    #[error(transparent)]
    Malformed(Malformed),
    #[error("the request's body is too large")]
    TooLarge,
    #[error("timeout while waiting for the request's body")]
    Timeout,
    #[error("the client has closed the connection")]
    Gone,
}

/// Who is at fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The client, or its request. Another client's fetch may succeed.
    Client,
    /// A plugin of this transaction.
    Plugin,
    /// The origin, a parent, or the way there. Another client's fetch would fare no better.
    Upstream,
}

/// A plugin has failed, or wants the proxy to answer by itself. The transaction's [`OwnReply`](crate::OwnReply) says
/// what the client gets.
pub struct Overruled;

impl FetchError {
    /// The status for a client that gets nothing else.
    pub fn status(self) -> u16 {
        match self {
            Self::Plugin => 500,
            Self::Timeout | Self::ConnectTimeout => 504,
            Self::Forbidden => 403,
            Self::NeedsLength => 411,
            Self::Throttled => 503,
            Self::Client(ClientError::TooLarge) => 413,
            Self::Client(ClientError::Timeout) => 408,
            Self::Loop | Self::Client(_) => 400,
            _ => 502,
        }
    }

    /// Who is at fault.
    pub fn side(self) -> Side {
        match self.status() {
            ..500 => Side::Client,
            500 => Side::Plugin,
            _ => Side::Upstream,
        }
    }

    /// Whether the request cannot have reached the server, so that any method may be sent to another.
    pub fn is_retry_safe(self) -> bool {
        !matches!(
            self,
            Self::Timeout | Self::Closed | Self::Reset(_) | Self::Malformed(_) | Self::Status(_) | Self::Client(_)
        )
    }
}

impl From<Overruled> for FetchError {
    fn from(_: Overruled) -> Self {
        Self::Plugin
    }
}

impl From<Error> for FetchError {
    /// The status of a plugin's error says whether it counts as the origin's.
    fn from(error: Error) -> Self {
        match error.status() {
            502 => Self::Closed,
            503 => Self::Throttled,
            504 => Self::Timeout,
            _ => Self::Plugin,
        }
    }
}
