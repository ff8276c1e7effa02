//! Why records do not work, shared by the rows of a subject.

use super::Status::{self, NotApplicable, Refused, Unsupported};

pub const ALLOCATOR: Status = NotApplicable("it tunes Traffic Server's memory allocator");
pub const CHECKSUMS: Status = NotApplicable("every stored byte is always checksummed");
pub const EVENT_LOOP: Status = NotApplicable("each core does all of its own work, driven by io_uring");
pub const HOST_FILE: Status = NotApplicable("resolved names are kept in memory only");
pub const ONE_PROCESS: Status = NotApplicable("ringroad is one process, with no manager or helper programs");
pub const ONE_RAM_POLICY: Status = NotApplicable("the RAM tier has a single eviction policy");
pub const OPENSSL: Status = NotApplicable("it tunes OpenSSL, which ringroad does not use");
pub const PRODUCT: Status = NotApplicable("it only labels a build of Traffic Server");

pub const CONTROL: Status = Unsupported("there is no control socket, reload or drain yet");
pub const DIAGNOSTICS: Status = Unsupported("diagnostics go to standard error only");
pub const DNS: Status = Unsupported("names are resolved by the system's resolver, with its settings");
pub const ERROR_PAGES: Status = Unsupported("error pages cannot be customised yet");
pub const HTTP2: Status = Unsupported("HTTP/2 is not implemented yet");
pub const HTTP3: Status = Unsupported("HTTP/3 is not implemented yet");
pub const LIMITS: Status = Unsupported("ringroad does not manage this resource limit yet");
pub const LOGS: Status = Unsupported("access and error logs are not written yet");
pub const MESSAGES: Status = Unsupported("this part of message handling cannot be changed yet");
pub const ORIGINS: Status = Unsupported("this part of connecting to origins cannot be changed yet");
pub const PARENTS: Status = Unsupported("parent proxies are not implemented yet");
pub const PLUGINS: Status = Unsupported("plugins are not implemented yet");
pub const PROXY_PROTOCOL: Status = Unsupported("the PROXY protocol is not implemented yet");
pub const REDIRECTS: Status = Unsupported("redirects are passed to the client, never followed");
pub const REMAP: Status = Unsupported("map_with_referer is not implemented yet");
pub const SOCKETS: Status = Unsupported("this socket setting cannot be changed yet");
pub const SOCKS: Status = Unsupported("SOCKS is not implemented yet");
pub const STATISTICS: Status = Unsupported("there are no statistics pages yet");
pub const STORE: Status = Unsupported("this part of the store cannot be changed yet");
pub const TLS: Status = Unsupported("TLS is not implemented yet");
pub const TRANSPARENCY: Status = Unsupported("transparent proxying is not implemented");
pub const TUNNELS: Status = Unsupported("CONNECT, WebSocket and half-closed connections are not implemented yet");
pub const USER: Status = Unsupported("ringroad keeps running as the user who started it");

pub const ACCESS: Status = Refused("ringroad cannot enforce this restriction yet");
pub const DETOUR: Status = Refused("ringroad cannot route this way yet, so requests would go elsewhere");
pub const PRIVACY: Status = Refused("ringroad cannot remove request fields yet, so they would reach the origin");
