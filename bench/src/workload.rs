//! Which request comes next.

use std::ops::Range;

use rand::Rng;
use rand::rngs::SmallRng;
use rand_distr::Zipf;
use ringroad_http::{Name, push_decimal, push_field};
use ringroad_http2::Field;

use crate::error::Fault;
use crate::object::{Object, scramble};
use crate::options::Options;
use crate::replay::Replay;
use crate::size::SizeMix;

const KEY: &str = "{key}";
const DEFAULT_KEYS: u64 = 1000;

pub(crate) struct Workload {
    paths: Paths,
    keys: u64,
    zipf: Option<Zipf<f64>>,
    range_percent: u8,
    range_bytes: u64,
    conditional_percent: u8,
    is_host_given: bool,
    scheme: &'static str,
    /// The URL's, unless `Host` is given.
    authority: String,
    /// Those given, without `Host`.
    fields: Vec<(String, String)>,
}

/// One request.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ask {
    /// The object's number, or that of the request in a log.
    pub key: u64,
    /// Chooses where its range lies, if it has one.
    range: Option<u64>,
    is_conditional: bool,
}

/// What counts as the right response.
#[derive(Clone, Default)]
pub(crate) struct Expected {
    pub object: Option<Object>,
    pub range: Option<Range<u64>>,
    /// Another status that will do: a 304, or the one in the log.
    pub status: Option<u16>,
}

enum Paths {
    Log(Replay),
    /// The key's number goes between each two parts.
    Template(Vec<String>),
    /// The built-in origin's. A key always has the same size and cacheability.
    Objects {
        base: String,
        sizes: SizeMix,
        uncacheable_percent: u64,
    },
}

impl From<u64> for Ask {
    fn from(key: u64) -> Self {
        Self { key, ..Self::default() }
    }
}

impl Workload {
    pub fn new(options: &Options, scheme: &'static str, authority: &str, target: &str) -> Result<Self, Fault> {
        let paths = Paths::new(options, target)?;
        let keys = options.keys.unwrap_or(DEFAULT_KEYS);
        let zipf = options.zipf.map(|exponent| Zipf::new(keys as f64, exponent)).transpose();
        let zipf = zipf.map_err(|_| Fault::Usage("--zipf needs at least one key and an exponent above zero"))?;
        let is_given = |wanted| options.header.iter().any(|(name, _)| name.eq_ignore_ascii_case(wanted));
        if matches!(paths, Paths::Objects { .. }) && ["range", "if-none-match"].into_iter().any(is_given) {
            return Err(Fault::Usage(
                "such bodies cannot be verified; use --ranges or --conditional, or {key} in the URL",
            ));
        }
        let (hosts, fields): (Vec<_>, Vec<_>) =
            options.header.iter().cloned().partition(|(name, _)| name.eq_ignore_ascii_case("host"));
        let is_forbidden =
            |name: &str| Name::of(name.as_bytes()).is_some_and(|it| it.is_connection_specific() && it != Name::Te);
        if (options.http2 || options.http3) && fields.iter().any(|(name, _)| is_forbidden(name)) {
            return Err(Fault::Usage("HTTP/2 and 3 have no Connection, Keep-Alive, Proxy-Connection or Upgrade field"));
        }
        let authority = hosts.into_iter().next().map_or_else(|| authority.into(), |(_, host)| host);
        Ok(Self {
            paths,
            keys,
            zipf,
            range_percent: options.ranges.unwrap_or(0),
            range_bytes: options.range_size,
            conditional_percent: options.conditional.unwrap_or(0),
            is_host_given: is_given("host"),
            scheme,
            authority,
            fields,
        })
    }

    pub fn authority(&self) -> &str {
        &self.authority
    }

    pub fn is_verified(&self) -> bool {
        matches!(self.paths, Paths::Objects { .. })
    }

    pub fn choose_key(&self, random: &mut SmallRng) -> u64 {
        match self.zipf {
            Some(zipf) => (random.sample(zipf) as u64).clamp(1, self.keys) - 1,
            None => random.random_range(..self.keys),
        }
    }

    pub fn replay(&self) -> Option<&Replay> {
        if let Paths::Log(replay) = &self.paths { Some(replay) } else { None }
    }

    /// The request that has this number in its schedule.
    pub fn choose(&self, number: u64, random: &mut SmallRng) -> Ask {
        let key = if self.replay().is_some() { number } else { self.choose_key(random) };
        let mut happens = |percent: u8| percent > 0 && random.random_range(0..100) < percent;
        let (is_conditional, has_range) = (happens(self.conditional_percent), happens(self.range_percent));
        Ask { key, range: has_range.then(|| random.random()), is_conditional }
    }

    pub fn expected(&self, ask: Ask) -> Expected {
        self.describe(&mut Vec::new(), ask).0
    }

    /// Appends the request in HTTP/1.1.
    pub fn push_request(&self, out: &mut Vec<u8>, ask: Ask) -> Expected {
        out.extend_from_slice(b"GET ");
        let (expected, own) = self.describe(out, ask);
        out.extend_from_slice(b" HTTP/1.1\r\n");
        push_field(out, "Host", self.host(ask));
        self.fields.iter().chain(&own).for_each(|(name, value)| push_field(out, name, value));
        out.extend_from_slice(b"\r\n");
        expected
    }

    /// Lends the same as a list of fields for HTTP/2, with its path made in `target`.
    pub fn list_request<T>(
        &self,
        target: &mut Vec<u8>,
        ask: Ask,
        send: impl FnOnce(&[Field<'_>]) -> T,
    ) -> (Expected, T) {
        target.clear();
        let (expected, own) = self.describe(target, ask);
        let pseudo = [
            Field::known(":method", b"GET"),
            Field::known(":scheme", self.scheme.as_bytes()),
            Field::known(":authority", self.host(ask).as_bytes()),
            Field::known(":path", target),
        ];
        let given = self.fields.iter().chain(&own).map(|(name, value)| Field::new(name.as_bytes(), value.as_bytes()));
        (expected, send(&Vec::from_iter(pseudo.into_iter().chain(given))))
    }

    /// The same for HTTP/3.
    pub fn send_h3_request(&self, ask: Ask, send_side: &ringroad_http3::SendSide) {
        let mut target = Vec::new();
        let (_, own) = self.describe(&mut target, ask);
        let pseudo = [(":method", &b"GET"[..]), (":scheme", b"https"), (":authority", self.host(ask).as_bytes())];
        let given = self.fields.iter().chain(&own).map(|(name, value)| (&**name, value.as_bytes()));
        let fields = pseudo.into_iter().chain([(":path", &target[..])]).chain(given);
        send_side.send_fields(fields.map(|(name, value)| (name.as_bytes(), value)));
        send_side.end();
    }

    fn host(&self, ask: Ask) -> &str {
        let logged = self.replay().map(|replay| &*replay.requests[ask.key as usize].host);
        logged.filter(|host| !host.is_empty() && !self.is_host_given).unwrap_or(&self.authority)
    }

    /// Appends the target. Also gives the headers that this request alone has.
    fn describe(&self, target: &mut Vec<u8>, ask: Ask) -> (Expected, Vec<(String, String)>) {
        let (object, mut own) = (self.push_target(target, ask.key), Vec::new());
        let range = object.zip(ask.range).filter(|(object, _)| object.len > 0).map(|(object, draw)| {
            let len = self.range_bytes.min(object.len);
            let start = draw % (object.len - len + 1);
            own.push(("Range".into(), format!("bytes={start}-{}", start + len - 1)));
            start..start + len
        });
        own.extend(object.filter(|_| ask.is_conditional).map(|object| ("If-None-Match".into(), object.tag())));
        let logged = self.replay().map(|replay| replay.requests[ask.key as usize].status);
        (Expected { object, range, status: logged.or(ask.is_conditional.then_some(304)) }, own)
    }

    pub fn target(&self, key: u64) -> String {
        let mut target = Vec::new();
        self.push_target(&mut target, key);
        String::from_utf8_lossy(&target).into_owned()
    }

    fn push_target(&self, out: &mut Vec<u8>, key: u64) -> Option<Object> {
        match &self.paths {
            Paths::Log(replay) => {
                out.extend_from_slice(replay.requests[key as usize].target.as_bytes());
                None
            }
            Paths::Template(parts) => {
                for (position, part) in parts.iter().enumerate() {
                    if position > 0 {
                        push_decimal(out, key);
                    }
                    out.extend_from_slice(part.as_bytes());
                }
                None
            }
            Paths::Objects { base, sizes, uncacheable_percent } => {
                out.extend_from_slice(base.as_bytes());
                let (start, draw) = (out.len(), scramble(key + 1));
                Object::push_path(out, key, sizes.pick(draw), scramble(draw) % 100 >= *uncacheable_percent);
                Object::at(&out[start..])
            }
        }
    }
}

impl Paths {
    fn new(options: &Options, target: &str) -> Result<Self, Fault> {
        if let Some(path) = &options.replay {
            return Replay::read(path, options.speed).map(Self::Log);
        }
        let shapes_objects = options.ranges.or(options.conditional).is_some()
            || options.origin.is_some()
            || options.sizes.is_some()
            || options.uncacheable.is_some();
        let wants_keys = options.keys.is_some() || options.zipf.is_some();
        match (target.contains(KEY), shapes_objects || wants_keys) {
            (true, _) if shapes_objects => Err(Fault::Usage(
                "--origin, --sizes, --uncacheable, --ranges and --conditional are for the built-in origin's objects; \
                remove {key} from the URL",
            )),
            (true, _) | (false, false) => Ok(Self::Template(target.split(KEY).map(String::from).collect())),
            (false, true) if target.contains('?') => Err(Fault::Usage(
                "the base URL of the built-in origin's objects cannot have a query; for another site, put {key} in it",
            )),
            (false, true) => Ok(Self::Objects {
                base: target.trim_end_matches('/').into(),
                sizes: options.sizes.clone().unwrap_or_default(),
                uncacheable_percent: options.uncacheable.unwrap_or(0).into(),
            }),
        }
    }
}
