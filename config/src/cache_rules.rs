//! Caching rules, which overrule what origins and clients say about caching.

mod file;
mod sites;

use std::net::IpAddr;
use std::time::Duration;

use crate::condition::{Condition, Subject};
use crate::problem::{Place, Problems};
use crate::records::choices::CookieCaching;
use crate::text::Source;
use crate::url::Scheme;

/// The rules of `cache.config`.
#[derive(Clone, Debug, Default)]
pub struct CacheRules {
    rules: Vec<CacheRule>,
}

/// What rules can ask about a request. The URL is the one that remapping produced.
#[derive(Clone, Copy, Debug)]
pub struct CacheQuery<'a> {
    pub scheme: Scheme,
    pub host: &'a [u8],
    pub port: u16,
    pub path_and_query: &'a [u8],
    pub method: &'a [u8],
    pub client: IpAddr,
    /// The origin's address. Without it, no `dest_ip` rule matches.
    pub destination: Option<IpAddr>,
    /// Whether the proxy made the request itself.
    pub internal: bool,
    pub unix_seconds: u64,
}

/// The combined effect of the rules that match a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheControl {
    /// Never true together with `ttl`.
    pub never_cache: bool,
    pub ignore_client_no_cache: bool,
    pub ignore_server_no_cache: bool,
    /// How long the object is kept from being overwritten.
    pub pin: Option<Duration>,
    /// How long the object is fresh, if it is cacheable.
    pub revalidate: Option<Duration>,
    /// How long the object is fresh, whatever its origin says about caching it.
    pub ttl: Option<Duration>,
    /// Replaces `proxy.config.http.cache.cache_responses_to_cookies`.
    pub cookies: Option<CookieCaching>,
}

#[derive(Clone, Debug)]
struct CacheRule {
    conditions: Vec<Condition>,
    action: Option<Action>,
    cookies: Option<CookieCaching>,
    place: Place,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    NeverCache,
    StandardCache,
    IgnoreNoCache,
    IgnoreClientNoCache,
    IgnoreServerNoCache,
    Pin(Duration),
    Revalidate(Duration),
    Ttl(Duration),
}

impl CacheRules {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Whether a rule asks for [`CacheQuery::destination`], so that the origin's name must be resolved first.
    pub fn needs_destination(&self) -> bool {
        self.rules.iter().flat_map(|rule| &rule.conditions).any(Condition::needs_destination)
    }

    /// Applies every rule that matches. Where two actions disagree the first wins, as in the real Traffic Server
    /// and against its manual. If a pattern gives up, the request is not cached.
    pub fn decide<'a>(&self, query: impl Into<Subject<'a>>) -> CacheControl {
        let (mut control, mut never_cache) = (CacheControl::default(), None);
        let mut subject = query.into();
        for rule in
            self.rules.iter().filter(|rule| rule.conditions.iter().all(|condition| condition.holds(&mut subject)))
        {
            control.cookies = rule.cookies.or(control.cookies);
            match rule.action {
                None => {}
                Some(Action::NeverCache) => never_cache = never_cache.or(Some(true)),
                Some(Action::StandardCache) => never_cache = never_cache.or(Some(false)),
                Some(Action::IgnoreNoCache) => {
                    (control.ignore_client_no_cache, control.ignore_server_no_cache) = (true, true)
                }
                Some(Action::IgnoreClientNoCache) => control.ignore_client_no_cache = true,
                Some(Action::IgnoreServerNoCache) => control.ignore_server_no_cache = true,
                Some(Action::Pin(time)) => control.pin = control.pin.or(Some(time)),
                Some(Action::Revalidate(time)) => control.revalidate = control.revalidate.or(Some(time)),
                Some(Action::Ttl(time)) => control.ttl = control.ttl.or(Some(time)),
            }
        }
        if subject.is_undecided {
            return CacheControl { never_cache: true, ..CacheControl::default() };
        }
        control.never_cache = never_cache == Some(true) && control.ttl.is_none();
        control
    }

    /// Where the rules that match were written.
    pub fn places_for<'a>(&self, query: impl Into<Subject<'a>>) -> Vec<&Place> {
        let mut subject = query.into();
        let rules = self.rules.iter().filter(|rule| rule.conditions.iter().all(|it| it.holds(&mut subject)));
        rules.map(|rule| &rule.place).collect()
    }

    pub(crate) fn read(source: &Source, may_pin: bool, problems: &mut Problems) -> CacheRules {
        CacheRules { rules: file::read(source, may_pin, problems) }
    }
}
