//! The `%<field>` codes of log formats, and what each stands for.

use crate::method;
use crate::problem::{quoted, suggestion};
use crate::records::{Record, Records, Value};
use crate::text::parse_choice;

/// Something that a log line can say about a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Field {
    Number(Number, Notation),
    Address(End, Notation),
    Text(Text),
    Word(Word),
    Url(Url, UrlPart),
    /// Method, remapped URL and version.
    RequestLine,
    Header(Message, Box<str>),
    PercentEncodedHeader(Message, Box<str>),
    AllHeaders(Message),
    /// The milliseconds to each of the main milestones, with commas between them.
    Milestones,
    /// The latest value of the metric with this name.
    Metric(Box<str>),
    /// The same for every transaction.
    Constant(Box<str>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Number {
    Status(Message),
    Size(Message, Part),
    Port(End),
    StartedMillis,
    StartedSeconds,
    ElapsedMillis,
    ElapsedSeconds,
    UpstreamMillis,
    UpstreamSeconds,
    RetryAfter,
    /// A message's size, with the client's TLS handshake in the same direction.
    SizeWithHandshake(Message),
    /// In milliseconds since 1970.
    Milestone(Milestone),
    /// The first less the second, in milliseconds.
    Between(Milestone, Milestone),
    Fact(Fact),
}

/// How a number or an address is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notation {
    Plain,
    Hexadecimal,
    /// At least three digits.
    Status,
    /// Milliseconds as seconds.
    Thousandths,
    Date,
    Time,
    Netscape,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    ClientRequest,
    ClientResponse,
    UpstreamRequest,
    UpstreamResponse,
    StoredResponse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Head,
    Body,
    Whole,
}

/// One end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Client,
    /// The client as a plugin has found it out, or else as it is.
    VerifiedClient,
    /// The other end of the client's connection, whatever a PROXY header says.
    Remote,
    /// What the client connected to.
    Listener,
    /// This machine, by its most public address.
    Machine,
    /// This proxy's end of the connection upstream.
    Outgoing,
    /// The origin or parent.
    Upstream,
    /// The client according to a PROXY header.
    ProxiedSource,
    ProxiedDestination,
}

/// A number that only the engine knows. Yes and no are 1 and 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fact {
    /// Unique within the process.
    TransactionId,
    ConnectionId,
    /// The stream's number, or the request's on its connection.
    StreamId,
    IsConnectionReused,
    /// Whether a plugin made the request.
    IsInternal,
    /// The size of the whole object, even if a range of it was sent.
    ObjectBytes,
    StoredStatus,
    StoredHeadBytes,
    CacheReads,
    CacheWrites,
    /// 1 if another request's fetch gave the answer, -1 if it was waited for in vain.
    Collapsed,
    /// Attempts to connect, after the first.
    ConnectRetries,
    SimpleRetries,
    UnavailableRetries,
    /// -1 on a port without Multipath TCP.
    IsMultipath,
    /// 0 without streams, and -1 for a stream, which has no priority in the sense of RFC 7540.
    StreamPriority,
    /// 0 for none, 1 from the session cache, 2 by a ticket.
    TlsResumption,
    /// These count for the first transaction of a connection only.
    HandshakeBytesReceived,
    HandshakeBytesSent,
    HandshakeBytes,
    /// Whether the last redirect was not followed because too many had been.
    HasTooManyRedirects,
    /// Whether what is stored is a transform's result.
    StoresTransformed,
    /// Earlier transactions on the connection upstream.
    UpstreamReuses,
    IsTls,
    IsTlsResumed,
    HasClientCertificate,
    IsUpstreamTls,
    IsUpstreamTlsResumed,
    /// 0 if the server asked for none, 1 if there was none to show, 2 if one was shown.
    UpstreamClientCertificate,
    /// The number that a plugin has given to its sub-request.
    PluginId,
}

/// Text that only the engine knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Text {
    /// Asked for only if the method is not a well-known one.
    Method,
    /// Such as `HTTP/1.1`.
    Version(Message),
    /// Such as `http/1.1` or `http/2`.
    ClientProtocol,
    UpstreamProtocol,
    UpstreamName,
    /// What a C plugin calls the sub-requests that it makes.
    PluginTag,
    /// The response's `Content-Type`.
    ContentType,
    /// Unset, it is the status's usual one.
    ReasonPhrase,
    ServerName,
    TlsVersion,
    TlsCipher,
    /// As a group of TLS, such as `secp256r1`.
    TlsGroup,
    /// The same as OpenSSL names the curve, such as `prime256v1`.
    TlsCurve,
    Alpn,
    /// The plugin or the file that chose the status of a reply of the proxy's own.
    StatusSetter,
    /// The HTTP/2 error that the client sent: `S` for the connection or `T` for the stream, and the code in hexadecimal.
    ReceivedError,
    SentError,
    /// The next four come from a PROXY header of version 2.
    ProxiedAuthority,
    ProxiedTlsVersion,
    ProxiedTlsCipher,
    ProxiedTlsGroup,
    /// `V1` or `V2`.
    ProxyProtocolVersion,
}

/// Text that follows from a transaction's summary, or from the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word {
    CacheResult,
    CacheTier,
    CacheSubcode,
    CacheWrite,
    TransformWrite,
    Hierarchy,
    ClientFinish,
    UpstreamFinish,
    Host,
    ProcessUuid,
    /// The start of that in Base64.
    ShortProcessId,
    TransactionUuid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Url {
    /// As the client asked for it.
    Pristine,
    Remapped,
    CacheKey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UrlPart {
    Whole,
    PercentEncoded,
    Scheme,
    /// With the port, if the URL names one.
    Host,
    /// 128 bits in Base64.
    Hash,
    /// Without its first slash.
    Path,
    PercentEncodedPathAndQuery,
}

macro_rules! milestones {
    ($($variant:ident $name:literal)*) => {
        /// A moment in a transaction.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Milestone {
            $($variant,)*
        }

        impl Milestone {
            /// Each with Traffic Server's name for it, less `TS_MILESTONE_`.
            pub const ALL: &[(&str, Milestone)] = &[$(($name, Milestone::$variant),)*];
        }
    };
}

milestones! {
    Start "sm_start" TlsStart "tls_handshake_start" TlsEnd "tls_handshake_end"
    ClientBegin "ua_begin" ClientFirstRead "ua_first_read" ClientHeadRead "ua_read_header_done"
    CacheReadBegin "cache_open_read_begin" CacheReadEnd "cache_open_read_end"
    CacheWriteBegin "cache_open_write_begin" CacheWriteEnd "cache_open_write_end"
    DnsBegin "dns_lookup_begin" DnsEnd "dns_lookup_end"
    UpstreamFirstConnect "server_first_connect" UpstreamConnect "server_connect" UpstreamConnected "server_connect_end"
    UpstreamBeginWrite "server_begin_write" UpstreamFirstRead "server_first_read"
    UpstreamHeadRead "server_read_header_done" UpstreamClose "server_close"
    ClientBeginWrite "ua_begin_write" ClientClose "ua_close" Finish "sm_finish"
    UpstreamTlsStart "server_tls_handshake_start" UpstreamTlsEnd "server_tls_handshake_end"
    PluginActive "plugin_active" PluginTotal "plugin_total"
}

const MESSAGES: [(&str, Message); 5] = [
    ("cq", Message::ClientRequest),
    ("ps", Message::ClientResponse),
    ("pq", Message::UpstreamRequest),
    ("ss", Message::UpstreamResponse),
    ("css", Message::StoredResponse),
];

impl Field {
    /// Every code that takes no argument in braces.
    pub fn codes() -> Vec<(String, Field)> {
        use Notation::{Date, Hexadecimal, Netscape, Plain, Status, Thousandths, Time};
        let fact = |fact| Field::Number(Number::Fact(fact), Plain);
        let constant = |text: &str| Field::Constant(text.into());
        let listed = [
            ("caun", constant("-")),
            ("ccid", fact(Fact::ConnectionId)),
            ("cccs", fact(Fact::Collapsed)),
            ("cfsc", Field::Word(Word::ClientFinish)),
            ("chi", Field::Address(End::Client, Plain)),
            ("chih", Field::Address(End::Client, Hexadecimal)),
            ("chiv", Field::Address(End::VerifiedClient, Plain)),
            ("ckh", Field::Url(Url::CacheKey, UrlPart::Hash)),
            ("chm", Field::Word(Word::CacheTier)),
            ("chp", Field::Number(Number::Port(End::Client), Plain)),
            ("cluc", Field::Url(Url::CacheKey, UrlPart::PercentEncoded)),
            ("cqhm", Field::Text(Text::Method)),
            ("cqhv", Field::Text(Text::Version(Message::ClientRequest))),
            ("cqint", fact(Fact::IsInternal)),
            ("cqmpt", fact(Fact::IsMultipath)),
            ("cqqtl", Field::Number(Number::SizeWithHandshake(Message::ClientRequest), Plain)),
            ("cqpv", Field::Text(Text::ClientProtocol)),
            ("cqssa", Field::Text(Text::Alpn)),
            ("cqssc", Field::Text(Text::TlsCipher)),
            ("cqssl", fact(Fact::IsTls)),
            ("cqssr", fact(Fact::IsTlsResumed)),
            ("cqssg", Field::Text(Text::TlsGroup)),
            ("cqssrt", fact(Fact::TlsResumption)),
            ("cqssu", Field::Text(Text::TlsCurve)),
            ("cqssv", Field::Text(Text::TlsVersion)),
            ("cqtd", Field::Number(Number::StartedSeconds, Date)),
            ("cqth", Field::Number(Number::StartedSeconds, Hexadecimal)),
            ("cqtn", Field::Number(Number::StartedSeconds, Netscape)),
            ("cqtq", Field::Number(Number::StartedMillis, Thousandths)),
            ("cqtr", fact(Fact::IsConnectionReused)),
            ("cqts", Field::Number(Number::StartedSeconds, Plain)),
            ("cqtt", Field::Number(Number::StartedSeconds, Time)),
            ("cqtx", Field::RequestLine),
            ("cqu", Field::Url(Url::Remapped, UrlPart::Whole)),
            ("cquc", Field::Url(Url::Remapped, UrlPart::PercentEncoded)),
            ("cqup", Field::Url(Url::Remapped, UrlPart::Path)),
            ("cqus", Field::Url(Url::Pristine, UrlPart::Scheme)),
            ("cquuc", Field::Url(Url::Pristine, UrlPart::PercentEncoded)),
            ("cquuh", Field::Url(Url::Pristine, UrlPart::Host)),
            ("cquup", Field::Url(Url::Pristine, UrlPart::PercentEncodedPathAndQuery)),
            ("crat", Field::Number(Number::RetryAfter, Plain)),
            ("crc", Field::Word(Word::CacheResult)),
            ("crec", Field::Text(Text::ReceivedError)),
            ("crid", fact(Fact::TransactionId)),
            ("crra", fact(Fact::CacheReads)),
            ("crsc", Field::Word(Word::CacheSubcode)),
            ("cruuid", Field::Word(Word::TransactionUuid)),
            ("cscert", fact(Fact::HasClientCertificate)),
            ("csshv", Field::Text(Text::Version(Message::StoredResponse))),
            ("cssn", Field::Text(Text::ServerName)),
            ("csssc", Field::Number(Number::Status(Message::StoredResponse), Status)),
            ("ctec", Field::Text(Text::SentError)),
            ("cthb", fact(Fact::HandshakeBytes)),
            ("cthbr", fact(Fact::HandshakeBytesReceived)),
            ("cthbt", fact(Fact::HandshakeBytesSent)),
            ("ctid", fact(Fact::StreamId)),
            ("ctpd", fact(Fact::StreamPriority)),
            ("ctpw", fact(Fact::StreamPriority)),
            ("cwr", Field::Word(Word::CacheWrite)),
            ("cwra", fact(Fact::CacheWrites)),
            ("cwtr", Field::Word(Word::TransformWrite)),
            ("fsiz", fact(Fact::ObjectBytes)),
            ("hii", Field::Address(End::Listener, Plain)),
            ("hiih", Field::Address(End::Listener, Hexadecimal)),
            ("mstsms", Field::Milestones),
            ("nhi", Field::Address(End::Upstream, Plain)),
            ("nhp", Field::Number(Number::Port(End::Upstream), Plain)),
            ("pfsc", Field::Word(Word::UpstreamFinish)),
            ("phi", Field::Address(End::Machine, Plain)),
            ("phn", Field::Word(Word::Host)),
            ("php", Field::Number(Number::Port(End::Listener), Plain)),
            ("phr", Field::Word(Word::Hierarchy)),
            ("piid", fact(Fact::PluginId)),
            ("pitag", Field::Text(Text::PluginTag)),
            ("ppa", Field::Text(Text::ProxiedAuthority)),
            ("ppd", Field::Address(End::ProxiedDestination, Plain)),
            ("pps", Field::Address(End::ProxiedSource, Plain)),
            ("pptc", Field::Text(Text::ProxiedTlsCipher)),
            ("pptg", Field::Text(Text::ProxiedTlsGroup)),
            ("pptv", Field::Text(Text::ProxiedTlsVersion)),
            ("ppv", Field::Text(Text::ProxyProtocolVersion)),
            ("pqsi", Field::Address(End::Outgoing, Plain)),
            ("pqsp", Field::Number(Number::Port(End::Outgoing), Plain)),
            ("pqssl", fact(Fact::IsUpstreamTls)),
            ("pqssr", fact(Fact::IsUpstreamTlsResumed)),
            ("pqu", Field::Url(Url::Remapped, UrlPart::Whole)),
            ("pquc", Field::Url(Url::Remapped, UrlPart::PercentEncoded)),
            ("pqup", Field::Url(Url::Remapped, UrlPart::Path)),
            ("pqus", Field::Url(Url::Pristine, UrlPart::Scheme)),
            ("prrp", Field::Text(Text::ReasonPhrase)),
            ("prscs", Field::Text(Text::StatusSetter)),
            ("pscert", fact(Fact::UpstreamClientCertificate)),
            ("psch", Field::Number(Number::Size(Message::ClientResponse, Part::Body), Hexadecimal)),
            ("psfid", Field::Word(Word::ShortProcessId)),
            ("psqtl", Field::Number(Number::SizeWithHandshake(Message::ClientResponse), Plain)),
            ("psct", Field::Text(Text::ContentType)),
            ("pssc", Field::Number(Number::Status(Message::ClientResponse), Status)),
            ("puuid", Field::Word(Word::ProcessUuid)),
            ("rchh", Field::Address(End::Remote, Hexadecimal)),
            ("rchi", Field::Address(End::Remote, Plain)),
            ("rchp", Field::Number(Number::Port(End::Remote), Plain)),
            ("sca", fact(Fact::ConnectRetries)),
            ("shi", Field::Address(End::Upstream, Plain)),
            ("shn", Field::Text(Text::UpstreamName)),
            ("sqpv", Field::Text(Text::UpstreamProtocol)),
            ("sshv", Field::Text(Text::Version(Message::UpstreamResponse))),
            ("ssrc", fact(Fact::SimpleRetries)),
            ("sssc", Field::Number(Number::Status(Message::UpstreamResponse), Status)),
            ("sstc", fact(Fact::UpstreamReuses)),
            ("stms", Field::Number(Number::UpstreamMillis, Plain)),
            ("stmsf", Field::Number(Number::UpstreamMillis, Thousandths)),
            ("stmsh", Field::Number(Number::UpstreamMillis, Hexadecimal)),
            ("sts", Field::Number(Number::UpstreamSeconds, Plain)),
            ("surc", fact(Fact::UnavailableRetries)),
            ("ttms", Field::Number(Number::ElapsedMillis, Plain)),
            ("ttmsf", Field::Number(Number::ElapsedMillis, Thousandths)),
            ("ttmsh", Field::Number(Number::ElapsedMillis, Hexadecimal)),
            ("tts", Field::Number(Number::ElapsedSeconds, Plain)),
            ("vbn", constant(env!("CARGO_PKG_VERSION"))),
            ("vs", constant(env!("CARGO_PKG_VERSION"))),
        ];
        let of_messages = MESSAGES.into_iter().flat_map(|(prefix, message)| {
            let size = |part| Field::Number(Number::Size(message, part), Plain);
            let all = Field::AllHeaders(message);
            [("hl", size(Part::Head)), ("cl", size(Part::Body)), ("ql", size(Part::Whole)), ("ah", all)]
                .map(|(suffix, field)| (format!("{prefix}{suffix}"), field))
        });
        listed.into_iter().map(|(code, field)| (code.into(), field)).chain(of_messages).collect()
    }

    /// `code` or `{argument}code`.
    pub(super) fn parse(text: &str, records: &Records) -> Result<Field, String> {
        static CODES: std::sync::LazyLock<Vec<(String, Field)>> = std::sync::LazyLock::new(Field::codes);
        if let Some((argument, code)) = text.strip_prefix('{').and_then(|rest| rest.split_once('}')) {
            return with_argument(code, argument, records);
        }
        CODES.iter().find(|(code, _)| code == text).map(|(_, field)| field.clone()).ok_or_else(|| {
            if header_of(text).is_some() {
                return format!("the log field {text} needs a header's name, as in {{Host}}{text}");
            }
            format!("unknown log field {}{}", quoted(text), suggestion(text, CODES.iter().map(|(code, _)| code)))
        })
    }
}

fn with_argument(code: &str, argument: &str, records: &Records) -> Result<Field, String> {
    let number = |number| Field::Number(number, Notation::Plain);
    match (code, header_of(code)) {
        ("ms", _) => Ok(number(Number::Milestone(milestone(argument)?))),
        ("msdms", _) => {
            let (later, earlier) = argument.split_once('-').ok_or("msdms needs two milestones, as in {A-B}msdms")?;
            Ok(number(Number::Between(milestone(later)?, milestone(earlier)?)))
        }
        ("record" | "icfg" | "scfg", _) => record(argument, records),
        (_, Some(message)) => {
            // A name that begins with `@` is one that plugins keep for logs.
            let token =
                method::parse(argument.strip_prefix('@').unwrap_or(argument)).ok().filter(|name| !name.is_empty());
            let name = token.map(|name| if argument.starts_with('@') { format!("@{name}").into() } else { name });
            let name = name.ok_or_else(|| format!("{} is not a header's name", quoted(argument)))?;
            Ok(if code.starts_with('e') {
                Field::PercentEncodedHeader(message, name)
            } else {
                Field::Header(message, name)
            })
        }
        _ => Err(format!("{} is not a log field that takes an argument in braces", quoted(code))),
    }
}

fn record(name: &str, records: &Records) -> Result<Field, String> {
    let text = match (name, records.get(name)) {
        (_, Some(Value::Float(number))) => scientific(number),
        (_, Some(value)) => value.to_string(),
        ("proxy.process.version.server.short", _) => env!("CARGO_PKG_VERSION").into(),
        ("proxy.process.version.server.uuid", _) => return Ok(Field::Word(Word::ProcessUuid)),
        ("proxy.node.hostname" | "proxy.node.hostname_FQ", _) => return Ok(Field::Word(Word::Host)),
        _ if ["proxy.process.", "proxy.node.", "plugin."].iter().any(|start| name.starts_with(start)) => {
            return Ok(Field::Metric(name.into()));
        }
        _ => {
            let hint = suggestion(name, Record::all().iter().map(Record::name));
            return Err(format!("unknown record {}{hint}", quoted(name)));
        }
    };
    Ok(Field::Constant(text.into()))
}

/// As C's `%e` writes it.
fn scientific(number: f64) -> String {
    let text = format!("{number:.6e}");
    let (digits, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    format!("{digits}e{:+03}", exponent.parse::<i32>().unwrap_or(0))
}

fn header_of(code: &str) -> Option<Message> {
    let wanted = code.strip_prefix('e').unwrap_or(code).strip_suffix('h')?;
    MESSAGES.into_iter().find(|(prefix, _)| *prefix == wanted).map(|(_, message)| message)
}

fn milestone(name: &str) -> Result<Milestone, String> {
    let name = name.trim().to_ascii_lowercase();
    parse_choice("milestone", name.strip_prefix("ts_milestone_").unwrap_or(&name), Milestone::ALL)
}
