//! Why records do not work, shared by the rows of a subject.

use super::Status::{self, NotApplicable, Unsupported};

pub const ALLOCATOR: Status = NotApplicable("it tunes Traffic Server's memory allocator");
pub const BACKLOG: Status =
    NotApplicable("each stripe's queue of writes is sized from its disk, and counted in memory");
pub const JOURNAL: Status = NotApplicable("changes to the directory reach a journal within a second");
pub const BLOCKS: Status = NotApplicable("bodies are passed on in the blocks that they arrive in");
pub const CHECKSUMS: Status = NotApplicable("every stored byte is always checksummed");
pub const DEBUG_ACTIONS: Status = NotApplicable("it switches on test code inside Traffic Server");
pub const DNS_CHECKED: Status = NotApplicable("every DNS answer is checked against its question");
pub const DNS_FAILOVER: Status = NotApplicable("each query moves on to the next name server by itself");
pub const ELEVATED: Status =
    NotApplicable("keys are read before privileges are dropped, and again only if they change");
pub const EVENT_LOOP: Status = NotApplicable("each core does all of its own work, driven by io_uring");
pub const HOST_FILE: Status = NotApplicable("resolved names are kept in memory only");
pub const LEVELS: Status = NotApplicable("every message is a debug message, a note, a warning or an error");
pub const LOG_WRITERS: Status = NotApplicable("each log's file is looked at every second, and before every write");
pub const NO_REVERSE_DNS: Status = NotApplicable("addresses are never resolved to names");
pub const ONE_PROCESS: Status = NotApplicable("ringroad is one process, with no manager");
pub const ONE_RAM_POLICY: Status = NotApplicable("the RAM tier has a single eviction policy");
pub const OPENSSL: Status = NotApplicable("it tunes OpenSSL, which ringroad does not use");
pub const PLUGINS: Status = NotApplicable("plugins are compiled in, and their requests use no connection");
pub const POOL: Status = NotApplicable("each core always has its own pool of origin connections");
pub const PRODUCT: Status = NotApplicable("it only labels a build of Traffic Server");
pub const STATISTICS: Status = NotApplicable("metrics are always counted, and the admin listener serves them");
pub const STREAMS: Status = NotApplicable("standard output and error are left to whatever started ringroad");
pub const STATS_TABLE: Status = NotApplicable("metrics are not kept in a table of fixed size");
pub const STRICT_CHUNKS: Status = NotApplicable("chunked bodies are always parsed strictly");
pub const SERVER_PUSH: Status = NotApplicable("nothing is pushed to HTTP/2 clients");
pub const FRAME_DELAY: Status = NotApplicable("all HTTP/2 frames of one turn go out in one write, with no delay");
pub const ZOMBIES: Status = NotApplicable("it is an assertion about Traffic Server's own HTTP/2 sessions");
pub const TUNNEL_WATCH: Status = NotApplicable("each tunnel keeps its own time");

pub const FINITE_FIELD: Status = Unsupported("finite-field Diffie-Hellman is never offered");
pub const HTTP3: Status = Unsupported("HTTP/3 is not implemented yet");
pub const LOCKED_MEMORY: Status =
    Unsupported("freed pages must go back to the kernel; to keep ringroad out of swap, set systemd's MemorySwapMax=0");
pub const OLD_TLS: Status = Unsupported("TLS 1.0 and 1.1 are never offered");
pub const RENEGOTIATION: Status = Unsupported("TLS connections are never renegotiated");
pub const RAM_COMPRESSION: Status = Unsupported("hits are sent from RAM as they lie there; use the compress plugin");
pub const VARIANTS: Status = Unsupported("a variant is always chosen by Vary, since any other could be the wrong one");
pub const WCCP: Status = Unsupported("routers are not spoken to; send traffic to a tr-in port with policy routing");
