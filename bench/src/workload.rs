//! Which request comes next.

use rand::Rng;
use rand::rngs::SmallRng;
use rand_distr::Zipf;
use ringroad_http::{Name, push_decimal, push_field};
use ringroad_http2::Field;

use crate::error::Fault;
use crate::object::{Object, scramble};
use crate::options::Options;
use crate::size::SizeMix;

const KEY: &str = "{key}";
const DEFAULT_KEYS: u64 = 1000;

pub(crate) struct Workload {
    paths: Paths,
    keys: u64,
    zipf: Option<Zipf<f64>>,
    /// All of a request's head that follows its target.
    rest_of_head: Vec<u8>,
    scheme: &'static str,
    /// The URL's, unless `Host` is given.
    authority: String,
    /// Those given, without `Host`.
    fields: Vec<(String, String)>,
}

enum Paths {
    /// The key's number goes between each two parts.
    Template(Vec<String>),
    /// The built-in origin's. A key always has the same size and cacheability.
    Objects { base: String, sizes: SizeMix, uncacheable_percent: u64 },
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
                "only whole bodies can be verified; for Range or If-None-Match, use {key} in the URL",
            ));
        }
        let mut rest_of_head = b" HTTP/1.1\r\n".to_vec();
        if !is_given("host") {
            push_field(&mut rest_of_head, "Host", authority);
        }
        options.header.iter().for_each(|(name, value)| push_field(&mut rest_of_head, name, value));
        rest_of_head.extend_from_slice(b"\r\n");
        let (hosts, fields): (Vec<_>, Vec<_>) =
            options.header.iter().cloned().partition(|(name, _)| name.eq_ignore_ascii_case("host"));
        let is_forbidden =
            |name: &str| Name::of(name.as_bytes()).is_some_and(|it| it.is_connection_specific() && it != Name::Te);
        if options.http2 && fields.iter().any(|(name, _)| is_forbidden(name)) {
            return Err(Fault::Usage("HTTP/2 has no Connection, Keep-Alive, Proxy-Connection or Upgrade field"));
        }
        let authority = hosts.into_iter().next().map_or_else(|| authority.into(), |(_, host)| host);
        Ok(Self { paths, keys, zipf, rest_of_head, scheme, authority, fields })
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

    /// Appends the request for `key`. Returns the object that must come back, if that is known.
    pub fn push_request(&self, out: &mut Vec<u8>, key: u64) -> Option<Object> {
        out.extend_from_slice(b"GET ");
        let object = self.push_target(out, key);
        out.extend_from_slice(&self.rest_of_head);
        object
    }

    /// The same as a list of fields, with its path made in `target`.
    pub fn list_request<'a>(&'a self, target: &'a mut Vec<u8>, key: u64) -> (Option<Object>, Vec<Field<'a>>) {
        target.clear();
        let object = self.push_target(target, key);
        let pseudo = [
            Field::known(":method", b"GET"),
            Field::known(":scheme", self.scheme.as_bytes()),
            Field::known(":authority", self.authority.as_bytes()),
            Field::known(":path", target),
        ];
        let given = self.fields.iter().map(|(name, value)| Field::new(name.as_bytes(), value.as_bytes()));
        (object, pseudo.into_iter().chain(given).collect())
    }

    pub fn target(&self, key: u64) -> String {
        let mut target = Vec::new();
        self.push_target(&mut target, key);
        String::from_utf8_lossy(&target).into_owned()
    }

    fn push_target(&self, out: &mut Vec<u8>, key: u64) -> Option<Object> {
        match &self.paths {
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
        let shapes_objects = options.origin.is_some() || options.sizes.is_some() || options.uncacheable.is_some();
        let wants_keys = options.keys.is_some() || options.zipf.is_some();
        match (target.contains(KEY), shapes_objects || wants_keys) {
            (true, _) if shapes_objects => Err(Fault::Usage(
                "--origin, --sizes and --uncacheable are for the built-in origin's objects; remove {key} from the URL",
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
