//! The parts of a URL that rules read and change.

use ringroad_plugins::{Result, Scheme, Url};

use crate::syntax::{name_in, number, path_and_parameters, query_pairs};

#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Url,
    Scheme,
    Host,
    Port,
    Path,
    Query,
    Matrix,
}

impl Part {
    pub fn named(name: &str) -> Result<Self> {
        Ok(match name {
            "URL" => Self::Url,
            "SCHEME" => Self::Scheme,
            "HOST" => Self::Host,
            "PORT" => Self::Port,
            "PATH" => Self::Path,
            "QUERY" => Self::Query,
            "MATRIX" => Self::Matrix,
            _ => return Err(format!("expected URL, SCHEME, HOST, PORT, PATH or QUERY, not {name:?}").into()),
        })
    }

    pub fn get(self, url: &Url) -> Vec<u8> {
        match self {
            Self::Url => url.to_bytes(),
            Self::Scheme => url.scheme().as_str().into(),
            Self::Host => url.host().into(),
            Self::Port => url.port().to_string().into(),
            Self::Path => path_and_parameters(url).0.into(),
            Self::Query => url.query().unwrap_or_default().into(),
            Self::Matrix => path_and_parameters(url).1.into(),
        }
    }

    pub fn set(self, url: &mut Url, value: &[u8], appends_query: bool) -> Result<()> {
        let joined = |mark: &[u8], old: &[u8]| if old.is_empty() { value.into() } else { [value, mark, old].concat() };
        match self {
            Self::Url | Self::Scheme | Self::Host if value.is_empty() => {}
            Self::Url => *url = Url::parse(value)?,
            Self::Scheme if value.eq_ignore_ascii_case(b"http") => url.set_scheme(Scheme::Http),
            Self::Scheme if value.eq_ignore_ascii_case(b"https") => url.set_scheme(Scheme::Https),
            Self::Scheme => return Err("a destination's scheme is http or https".into()),
            Self::Host => url.set_host(value)?,
            Self::Port if value.is_empty() => url.set_port(0),
            Self::Port => url.set_port(number(&String::from_utf8_lossy(value), 1..=u16::MAX)?),
            Self::Path => url.set_path([&b"/"[..], &joined(b";", path_and_parameters(url).1)].concat()),
            Self::Matrix => url.set_path([b"/", path_and_parameters(url).0, b";", value].concat()),
            Self::Query => url.set_query(joined(b"&", url.query().filter(|_| appends_query).unwrap_or_default())),
        }
        Ok(())
    }
}

/// A change to a URL that needs no value.
pub enum Edit {
    Clear(Part),
    /// Removes the parameters with these names, or else keeps only those.
    Filter {
        names: Vec<String>,
        keeps: bool,
    },
    SortQuery,
}

impl Edit {
    pub fn apply(&self, url: &mut Url) -> Result<()> {
        let mut pairs: Vec<_> = query_pairs(url).collect();
        match self {
            Self::Clear(part) => return part.set(url, b"", false),
            Self::Filter { names, keeps } => {
                pairs.retain(|pair| names.iter().any(|it| it.as_bytes() == name_in(pair)) == *keeps)
            }
            Self::SortQuery => pairs.sort_by_key(|pair| name_in(pair)),
        }
        url.set_query(pairs.join(&b'&'));
        Ok(())
    }
}
