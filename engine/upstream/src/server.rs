//! One origin or parent: chooses the version of HTTP, and sends the request again when that is safe.

use ringroad_config::{OriginProtocols, Records, Scheme};
use ringroad_http::Method;
use ringroad_telemetry::Metric;
use ringroad_txn::{FetchError, Tunnel};

use crate::answer::{Answer, Upstream};
use crate::connect::{ConnectionReuse, Link, obtain};
use crate::fetch::{Fetch, Hop, Role};
use crate::meter::Meter;
use crate::{credentials, http1, http2};

const MOST_ATTEMPTS: u32 = 6;
/// After so many, a refused request opens a connection of its own. A server takes the first stream of one if any.
/// A server that limits its connections' requests refuses many twice, and those must not all shake hands.
const SHARED_ATTEMPTS: u32 = 4;

pub struct Server<'a>(pub Hop<'a>);

/// The versions of HTTP that an attempt may use.
#[derive(Clone, Copy, PartialEq)]
pub enum Versions {
    Any,
    Http1,
}

/// Why one attempt brought no response.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AttemptError {
    /// The connection closed before any part of one.
    Unanswered,
    /// The server has not processed the request (RFC 9113 section 8.7).
    Refused,
    /// The same, and it takes it only in HTTP/1.1.
    NeedsHttp1,
    /// A hook wants other settings for the socket. Nothing has been sent.
    NeedsOtherSocket,
    Final(FetchError),
}

impl Upstream for Server<'_> {
    async fn send(&self, fetch: &Fetch) -> Result<Answer, FetchError> {
        let (hop, txn) = (&self.0, &fetch.txn);
        let may_reuse =
            txn.tunnel.get().is_none() && (fetch.method() != Method::Post || txn.records().http_keep_alive_post_out);
        let mut wanted = if may_reuse { ConnectionReuse::Idle } else { ConnectionReuse::New };
        let (mut versions, mut may_repeat) = (Versions::Any, true);
        for attempt in 1..=MOST_ATTEMPTS {
            let meter = Meter::begin(fetch, hop);
            let (link, reuse) = obtain(fetch, hop, wanted, versions).await.inspect_err(|it| meter.note_error(it))?;
            meter.note("connected");
            let is_shared = matches!(link, Link::Http2(_));
            let exchanged = match link {
                Link::Http1(connection) => http1::exchange(fetch, hop, meter, connection).await,
                Link::Http2(place) => http2::exchange(fetch, hop, meter, place).await,
            };
            match exchanged {
                Ok(answer) => return Ok(answer),
                Err(AttemptError::Final(error)) => return Err(error),
                // An origin may close an idle connection just as it is reused (RFC 9112 section 9.3.1).
                Err(AttemptError::Unanswered) => {
                    if !(may_repeat && reuse == ConnectionReuse::Idle && fetch.is_repeatable()) {
                        return Err(FetchError::Closed);
                    }
                    may_repeat = false;
                    // The other idle ones are as likely to be closed. All who have lost a shared one share the next.
                    if !is_shared {
                        wanted = ConnectionReuse::New;
                    }
                }
                Err(AttemptError::NeedsOtherSocket) => {}
                Err(_) if !fetch.rewind() => return Err(FetchError::Closed),
                Err(AttemptError::NeedsHttp1) => {
                    fetch.metrics().increment(Metric::Http2Fallbacks);
                    versions = Versions::Http1;
                }
                Err(AttemptError::Refused) => {
                    fetch.metrics().add(Metric::Http2Refusals, (attempt < MOST_ATTEMPTS).into());
                    if attempt >= SHARED_ATTEMPTS {
                        wanted = ConnectionReuse::New;
                    }
                }
            }
        }
        Err(FetchError::Refused)
    }
}

impl Versions {
    /// What the server is offered by ALPN, or is known to speak in clear text.
    #[inline]
    pub fn offer(self, fetch: &Fetch, hop: &Hop<'_>, records: &Records) -> OriginProtocols {
        let is_known = records.http2_prior_knowledge_out > u8::from(hop.role == Role::ParentProxy);
        let configured = match hop.scheme {
            Scheme::Https => records.ssl_client_alpn_protocols,
            Scheme::Http if is_known => OriginProtocols::Http2,
            Scheme::Http => return OriginProtocols::Unstated,
        };
        match fetch.txn.tunnel.get() {
            Some(Tunnel::Connect | Tunnel::Blind) => OriginProtocols::Unstated,
            None if self == Self::Any && !credentials::logs_in(fetch.request.headers()) => configured,
            _ => configured.without_http2(),
        }
    }
}

impl From<FetchError> for AttemptError {
    fn from(error: FetchError) -> Self {
        Self::Final(error)
    }
}

impl AttemptError {
    /// What it comes to if no other attempt is made.
    pub fn cause(self) -> FetchError {
        match self {
            Self::Final(error) => error,
            Self::Unanswered => FetchError::Closed,
            Self::Refused | Self::NeedsHttp1 | Self::NeedsOtherSocket => FetchError::Refused,
        }
    }
}
