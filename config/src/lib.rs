//! Reads a Traffic Server configuration folder into one typed, immutable snapshot: [`Config`].
//!
//! Loading opens no port and writes nothing. It reports every [`Problem`] that it finds, not only the first.

mod access;
mod address;
mod alarm;
mod cache_rules;
pub mod characters;
mod condition;
mod dns;
mod environment;
mod error_pages;
mod fleet;
mod folder;
mod inline;
mod load;
pub mod logging;
pub mod method;
mod number;
mod one_origin;
mod otel;
mod parents;
mod parts;
pub mod path;
mod pattern;
pub mod plugins;
mod ports;
mod problem;
pub mod program;
mod recipe;
mod records;
mod remap;
mod socks;
pub mod statistics;
mod storage;
mod text;
mod tls;
mod url;
mod watch;
mod yaml;

pub use access::{Access, Methods};
pub use cache_rules::{CacheControl, CacheQuery, CacheRules};
pub use condition::Subject;
pub use dns::{Dns, SplitRule};
pub use environment::{Environment, find_folder};
pub use error_pages::{ErrorPages, Page, PageQuery};
pub use fleet::{Fleet, Secret};
pub use inline::{yaml_documents_to_json, yaml_to_json};
pub use load::Config;
pub use number::{parse_duration, parse_size};
pub use one_origin::OneOrigin;
pub use otel::{Collector, TraceEndpoint};
pub use parents::{Choice, Group, HashUrl, Parent, Parents, Retry, Standing, StatusRetry};
pub use pattern::{Groups, Pattern, TooManySteps};
pub use ports::{ListenPort, Passage, Port, PortOptions, QuicPort, UnixPort};
pub use problem::{Place, Problem, Severity};
pub use recipe::{Amendments, Progress, RUNTIME_FOLDER, Recipe, Reload, Reread};
pub use records::choices::{
    Chunking, ClientCertificate, ClientIpField, ClientTarget, CongestionControl, CookieCaching, Customization,
    DeadPolicy, DnsTransport, IgnoreMismatch, MultiRange, NormalizeAe, ProxyProtocolOut, ReadWhileWriter,
    RequiredHeaders, Revalidation, SearchDomains, SelfDetect, SendHttp11, ServerField, Suppression, ThreadAffinity,
    TlsVersion, TtlMode, UriParsing, VerifyPolicy, VerifyProperties, Via, WaitForCache, WriteFailAction,
};
pub use records::policies::{
    AclSubject, AddressSet, Allowlist, Family, FamilyOrder, Forwarded, OriginProtocols, PortSet, RedirectAction,
    RedirectActions, ServerGrouping, SessionMatch, SniPolicy, SocketFlags,
};
pub use records::{Kind, Record, RecordError, Records, Status, Value};
pub use remap::{FilterQuery, Match, Normalised, Remap, RemapQuery, Rule, RuleKind};
pub use socks::{Credentials, Socks};
pub use storage::{Claim, HostRule, Hosts, Share, Span, Storage, Volume};
pub use tls::{
    Authorities, Demand, Destination, HandshakeSettings, Http2Limits, KeyPair, OriginPolicy, Prewarm, RouteKind, Site,
    Sni, SniRoute, SniRule, Tls, TlsFile, TlsVersions,
};
pub use url::{Scheme, Target};
