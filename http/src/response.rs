//! A response's head.

use std::mem::MaybeUninit;

use crate::fields::Span;
use crate::head::FIELD_LIMIT;
use crate::syntax::{decimal, is_lower_case_token, push_decimal};
use crate::{Fields, Limits, Malformed, Name, Version};

#[derive(Clone, Debug, Default)]
pub struct Response {
    pub status: u16,
    pub version: Version,
    /// Edit these in place: the reason's text is kept with them.
    pub fields: Fields,
    reason: Span,
}

impl Response {
    pub fn new(status: u16) -> Self {
        let mut response = Self::default();
        response.set_status(status);
        response
    }

    /// `reason` must be fit for a status line.
    pub fn from_parts(status: u16, reason: &[u8], version: Version, mut fields: Fields) -> Self {
        Self { status, version, reason: fields.keep(reason), fields }
    }

    /// Reads a head from the start of `input`. Returns its length, or `None` if it has not ended yet.
    pub fn parse(&mut self, input: &[u8], limits: &Limits) -> Result<Option<usize>, Malformed> {
        let mut slots = [const { MaybeUninit::uninit() }; FIELD_LIMIT];
        let mut parsed = httparse::Response::new(&mut []);
        let status =
            httparse::ParserConfig::default().parse_response_with_uninit_headers(&mut parsed, input, &mut slots)?;
        let httparse::Status::Complete(len) = status else {
            return limits.check_partial(input).map(|()| None).map_err(|_| Malformed::HeadTooLarge);
        };
        limits.check_whole(len, parsed.headers.iter().map(|field| field.name.len() + field.value.len()))?;
        self.status = parsed.code.filter(|&code| code >= 100).ok_or(Malformed::FirstLine)?;
        self.version = Version::from_minor(parsed.version);
        self.fields.load(&input[..len], parsed.headers);
        self.reason = Span::within(input, parsed.reason.unwrap_or_default().as_bytes());
        Ok(Some(len))
    }

    /// Reads a head from a list of fields, as HTTP/2 carries it (RFC 9113 sections 8.2 and 8.3.2). Also gives about the
    /// size that it would have in HTTP/1.1. White space around a value is dropped.
    pub fn from_list<'a>(
        mut list: impl Iterator<Item = (&'a [u8], &'a [u8])>,
        limits: &Limits,
    ) -> Result<(Self, usize), Malformed> {
        let status = list.next().filter(|&(name, value)| name == b":status" && value.len() == 3);
        let status = status.and_then(|(_, value)| decimal(value)).filter(|&status| status >= 100 && status != 101);
        let mut response = Self::new(status.ok_or(Malformed::FirstLine)? as u16);
        response.version = Version::Http2;
        let mut head_bytes = response.rendered_len();
        for (count, (name, value)) in list.enumerate() {
            if !is_lower_case_token(name) || memchr::memchr3(b'\0', b'\r', b'\n', value).is_some() {
                return Err(Malformed::Field);
            }
            head_bytes += name.len() + value.len() + ": \r\n".len();
            match Name::of(name) {
                _ if name.len() + value.len() > limits.field_bytes => return Err(Malformed::FieldTooLarge),
                _ if head_bytes > limits.head_bytes.min(u32::MAX as usize / 4) => return Err(Malformed::HeadTooLarge),
                _ if count == FIELD_LIMIT => return Err(Malformed::TooManyFields),
                Some(known) if known.is_connection_specific() => return Err(Malformed::Field),
                Some(known) => response.fields.add(known, value.trim_ascii()),
                None => response.fields.append(name, value.trim_ascii()),
            }
        }
        Ok((response, head_bytes))
    }

    /// Sets the status, with its usual reason.
    pub fn set_status(&mut self, status: u16) {
        self.status = status;
        self.reason = self.fields.keep(reason_phrase(status).as_bytes());
    }

    /// The status line alone. A clone would also carry the text of every field that was ever removed.
    pub(crate) fn without_fields(&self) -> Self {
        let mut fields = Fields::default();
        let reason = fields.keep(self.fields.at(self.reason));
        Self { status: self.status, version: self.version, fields, reason }
    }

    /// Lays the lines out as they are sent, so that a hit copies them at once. Marks and handles do not outlast this.
    pub fn compact(&mut self) {
        if !self.fields.try_one_run() {
            let mut compact = self.without_fields();
            self.fields.iter().for_each(|field| compact.fields.append(field.name, field.value));
            compact.fields.try_one_run();
            *self = compact;
        }
    }

    pub fn is_interim(&self) -> bool {
        self.status < 200
    }

    /// Whether this status can have a body (RFC 9110 section 6.4.1).
    #[inline]
    pub fn allows_body(&self) -> bool {
        !matches!(self.status, 100..200 | 204 | 304)
    }

    pub fn keeps_alive(&self) -> bool {
        self.version.persists(&self.fields)
    }

    /// Appends the HTTP/1.1 status line and the fields, without the empty line that ends a head.
    pub fn render(&self, out: &mut Vec<u8>) {
        self.render_status_line(out);
        self.fields.render(out);
    }

    /// The size of the whole head in HTTP/1.1.
    pub fn rendered_len(&self) -> usize {
        let fields: usize = self.fields.iter().map(|field| field.name.len() + field.value.len() + ": \r\n".len()).sum();
        "HTTP/1.1 200 \r\n\r\n".len() + self.reason().len() + fields
    }

    pub fn reason(&self) -> &[u8] {
        self.fields.at(self.reason)
    }

    pub fn render_status_line(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"HTTP/1.1 ");
        push_decimal(out, self.status.into());
        out.push(b' ');
        out.extend_from_slice(self.fields.at(self.reason));
        out.extend_from_slice(b"\r\n");
    }
}

/// The usual phrase for the statuses that ringroad or its plugins are likely to make.
pub fn reason_phrase(status: u16) -> &'static str {
    match status {
        100 => "Continue",
        101 => "Switching Protocols",
        200 => "OK",
        201 => "Created",
        202 => "Accepted",
        203 => "Non-Authoritative Information",
        204 => "No Content",
        206 => "Partial Content",
        301 => "Moved Permanently",
        302 => "Found",
        303 => "See Other",
        304 => "Not Modified",
        307 => "Temporary Redirect",
        308 => "Permanent Redirect",
        400 => "Bad Request",
        401 => "Unauthorized",
        402 => "Payment Required",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        406 => "Not Acceptable",
        408 => "Request Timeout",
        409 => "Conflict",
        410 => "Gone",
        411 => "Length Required",
        412 => "Precondition Failed",
        413 => "Content Too Large",
        414 => "URI Too Long",
        415 => "Unsupported Media Type",
        416 => "Range Not Satisfiable",
        417 => "Expectation Failed",
        429 => "Too Many Requests",
        431 => "Request Header Fields Too Large",
        451 => "Unavailable For Legal Reasons",
        500 => "Internal Server Error",
        501 => "Not Implemented",
        502 => "Bad Gateway",
        503 => "Service Unavailable",
        504 => "Gateway Timeout",
        _ => "",
    }
}
