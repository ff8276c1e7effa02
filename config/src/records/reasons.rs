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
pub const PLUGINS: Status = NotApplicable("plugins load and reload in one way, and their requests use no connection");
pub const POOL: Status = NotApplicable("each core always has its own pool of origin connections");
pub const PRODUCT: Status = NotApplicable("it only labels a build of Traffic Server");
pub const STATISTICS: Status = NotApplicable("metrics are always counted, and the admin listener serves them");
pub const STREAMS: Status = NotApplicable("standard output and error are left to whatever started ringroad");
pub const STATS_TABLE: Status = NotApplicable("metrics are not kept in a table of fixed size");
pub const STRICT_CHUNKS: Status = NotApplicable("chunked bodies are always parsed strictly");
pub const SERVER_PUSH: Status = NotApplicable("nothing is pushed to HTTP/2 clients");
pub const FRAME_DELAY: Status = NotApplicable("all HTTP/2 frames of one turn go out in one write, with no delay");
pub const ZOMBIES: Status = NotApplicable("it is an assertion about Traffic Server's own HTTP/2 sessions");
pub const QUIC_CLIENT: Status = NotApplicable("it is for Traffic Server's QUIC client, and origins are asked over TCP");
pub const QUIC_TABLE: Status = NotApplicable("each core's table of QUIC connections grows as it needs to");
pub const QPACK_BLOCKING: Status = NotApplicable("without a dynamic QPACK table, no stream can be blocked on one");
pub const PLACEHOLDERS: Status = NotApplicable("placeholders belong to a draft of HTTP/3, and RFC 9114 has none");
pub const RESET_SECRET: Status =
    NotApplicable("tokens for resets and retries come from random keys, so no two servers share them");
pub const SERVER_STREAMS: Status = NotApplicable("an HTTP/3 server opens no two-way stream");
pub const ONE_WAY_WINDOW: Status =
    NotApplicable("one-way streams have no window setting of their own, and get that of requests");
pub const TUNNEL_WATCH: Status = NotApplicable("each tunnel keeps its own time");
pub const BAD_DISKS: Status =
    NotApplicable("a span that has failed is tried again at the next start, and never serves what it has missed");
pub const CONTROL_SOCKET: Status =
    NotApplicable("the control socket is set by proxy.config.local_state_dir and proxy.config.admin.api.restricted");
pub const LOG_BUFFERS: Status = NotApplicable("each core always has log buffers of its own");
pub const OLD_KEYS: Status = NotApplicable("objects that Traffic Server has stored are never read");
pub const ONLY_HTTP3: Status = NotApplicable("nothing but HTTP/3 is spoken over QUIC");
pub const PROXY_HEADERS: Status = NotApplicable("a PROXY header of any legal size is read");
pub const RINGS: Status = NotApplicable("each core has one io_uring of a fixed size, for its sockets and its disks");
pub const SHARED_MEMORY: Status =
    NotApplicable("the directory is read from disk at each start, and `ctl server upgrade` keeps serving meanwhile");
pub const WATCHDOG: Status = NotApplicable("a core that is stuck is noticed through systemd's WatchdogSec=");

pub const CERTIFICATE_COMPRESSION: Status = Unsupported("certificates are sent and taken uncompressed");
pub const DATAGRAM_SIZE: Status = Unsupported("clients are always told to send what fits an Ethernet frame");
pub const KERNEL_TLS: Status = Unsupported("records are encrypted in the process, not by the kernel");
pub const OFFLOAD: Status = Unsupported("UDP offload is used wherever the kernel has it");
pub const ORIGIN_METRICS: Status = Unsupported("no metric is made for each origin's connections");
pub const TARGETED: Status = Unsupported("CDN-Cache-Control is always honoured, and no other targeted header is");
pub const FINITE_FIELD: Status = Unsupported("finite-field Diffie-Hellman is never offered");
pub const ACK_TIMING: Status =
    Unsupported("acknowledgements keep to RFC 9000's defaults: within 25 ms, with exponent 3");
pub const CONNECTION_IDS: Status =
    Unsupported("a client is given as many connection IDs as it takes, up to 8, and may give 5");
pub const GRANULARITY: Status = Unsupported("QUIC's timers always have the 1 ms that RFC 9002 recommends");
pub const PREFERRED_ADDRESS: Status =
    Unsupported("a connection stays on the address that the client chose; steer clients with DNS or Alt-Svc");
pub const QPACK_TABLE: Status =
    Unsupported("fields are compressed with QPACK's static table alone, so no request waits for another's packet");
pub const LOCKED_MEMORY: Status =
    Unsupported("freed pages must go back to the kernel; to keep ringroad out of swap, set systemd's MemorySwapMax=0");
pub const OLD_TLS: Status = Unsupported("TLS 1.0 and 1.1 are never offered");
pub const RENEGOTIATION: Status = Unsupported("TLS connections are never renegotiated");
pub const RAM_COMPRESSION: Status = Unsupported("hits are sent from RAM as they lie there; use the compress plugin");
pub const VARIANTS: Status = Unsupported("a variant is always chosen by Vary, since any other could be the wrong one");
pub const WCCP: Status = Unsupported("routers are not spoken to; send traffic to a tr-in port with policy routing");
