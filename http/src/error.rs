//! Why a peer's message cannot be used.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the first line is not valid HTTP")]
    FirstLine,
    #[error("the HTTP version is not 1.0 or 1.1")]
    Version,
    #[error("a field is not valid HTTP")]
    Field,
    #[error("the request line is too long")]
    LineTooLong,
    #[error("a field is too large")]
    FieldTooLarge,
    #[error("the head is too large")]
    HeadTooLarge,
    #[error("there are too many fields")]
    TooManyFields,
    #[error("the request target is not a valid URL")]
    Target,
    #[error("Host is missing, repeated or invalid")]
    Host,
    #[error("Content-Length is invalid or repeated")]
    Length,
    #[error("Content-Length and Transfer-Encoding are both present")]
    LengthWithChunking,
    #[error("the transfer coding is not plain chunking")]
    Coding,
    #[error("a chunk is not framed correctly")]
    Chunk,
    #[error("the connection closed in the middle of the message")]
    Truncated,
    #[error("the frames are not valid HTTP/2")]
    Frames,
    #[error("the body is not as long as Content-Length says")]
    BodyLength,
}

impl Malformed {
    /// The status for a request with this fault.
    pub fn status(self) -> u16 {
        match self {
            Self::LineTooLong => 414,
            Self::FieldTooLarge | Self::HeadTooLarge | Self::TooManyFields => 431,
            _ => 400,
        }
    }
}

impl From<httparse::Error> for Malformed {
    fn from(error: httparse::Error) -> Self {
        match error {
            httparse::Error::HeaderName | httparse::Error::HeaderValue | httparse::Error::NewLine => Self::Field,
            httparse::Error::Status | httparse::Error::Token => Self::FirstLine,
            httparse::Error::TooManyHeaders => Self::TooManyFields,
            httparse::Error::Version => Self::Version,
        }
    }
}
