//! The content codings, and compressing a stream with one.

use std::io::Write;
use std::time::{Duration, Instant};

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};

use ringroad_plugins::{Bytes, Core, Fields, Reader, Result, Writer};

/// Other requests get a turn after this much.
const SLICE_BYTES: usize = 16 << 10;
/// How long bytes may wait in an encoder for more to come.
const LONGEST_HOLD: Duration = Duration::from_secs(1);
/// Small, since each response under way has a window of its own. RFC 9659 allows no more than 23.
const ZSTD_WINDOW_BITS: u32 = 19;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    Zstd,
    Brotli,
    Gzip,
    Deflate,
}

#[derive(Clone, Copy)]
pub struct Effort {
    pub gzip: u32,
    pub brotli: u32,
    pub brotli_window_bits: u32,
    pub zstd: i32,
}

enum Encoder {
    Zstd(zstd::Encoder<'static, Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Gzip(GzEncoder<Vec<u8>>),
    Deflate(ZlibEncoder<Vec<u8>>),
}

impl Effort {
    pub const USUAL: Self = Self { gzip: 6, brotli: 6, brotli_window_bits: 16, zstd: 3 };
}

impl Coding {
    pub const BY_PREFERENCE: [Self; 4] = [Self::Zstd, Self::Brotli, Self::Gzip, Self::Deflate];

    pub fn name(self) -> &'static str {
        match self {
            Self::Zstd => "zstd",
            Self::Brotli => "br",
            Self::Gzip => "gzip",
            Self::Deflate => "deflate",
        }
    }

    /// Whether the request names it, with a weight above zero.
    pub fn is_accepted(self, request: &Fields) -> bool {
        request.members("Accept-Encoding").any(|member| {
            let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
            parts.next().is_some_and(|name| name.eq_ignore_ascii_case(self.name().as_bytes()))
                && !parts.any(|part| matches!(part, [b'q' | b'Q', b'=', weight @ ..] if weight.iter().all(|it| b"0.".contains(it))))
        })
    }

    /// All at once, so not for a core.
    pub fn encode(self, body: &[u8]) -> Result<Bytes> {
        let mut encoder = Encoder::new(self, Effort::USUAL)?;
        encoder.input().write_all(body)?;
        Ok(encoder.finish()?.into())
    }

    /// With `flushes`, all that has come is sent whenever the input pauses.
    pub async fn stream(
        self,
        effort: Effort,
        flushes: bool,
        core: &Core,
        mut input: Reader,
        output: Writer,
    ) -> Result<()> {
        let (mut encoder, mut held_since) = (Encoder::new(self, effort)?, None);
        loop {
            if let Some(since) = held_since.filter(|_| input.available() == 0 && !input.is_complete()) {
                let left = LONGEST_HOLD.saturating_sub(Instant::elapsed(&since));
                if flushes || left.is_zero() || core.timeout(left, input.wait_for(1)).await.is_none() {
                    encoder.input().flush()?;
                    output.send(encoder.take_output()).await?;
                    held_since = None;
                }
            }
            input.wait_for(1).await?;
            encoder.input().write_all(&input.take(SLICE_BYTES))?;
            if input.is_complete() && input.available() == 0 {
                return output.write(encoder.finish()?);
            }
            held_since.get_or_insert_with(Instant::now);
            output.send(encoder.take_output()).await?;
            core.sleep(Duration::ZERO).await;
        }
    }
}

impl Encoder {
    fn new(coding: Coding, effort: Effort) -> Result<Self> {
        Ok(match coding {
            Coding::Zstd => {
                let mut encoder = zstd::Encoder::new(Vec::new(), effort.zstd)?;
                encoder.window_log(ZSTD_WINDOW_BITS)?;
                Self::Zstd(encoder)
            }
            Coding::Brotli => Self::Brotli(Box::new(brotli::CompressorWriter::new(
                Vec::new(),
                0,
                effort.brotli,
                effort.brotli_window_bits,
            ))),
            Coding::Gzip => Self::Gzip(GzEncoder::new(Vec::new(), Compression::new(effort.gzip))),
            Coding::Deflate => Self::Deflate(ZlibEncoder::new(Vec::new(), Compression::new(effort.gzip))),
        })
    }

    fn input(&mut self) -> &mut dyn Write {
        match self {
            Self::Zstd(encoder) => encoder,
            Self::Brotli(encoder) => encoder,
            Self::Gzip(encoder) => encoder,
            Self::Deflate(encoder) => encoder,
        }
    }

    fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(match self {
            Self::Zstd(encoder) => encoder.get_mut(),
            Self::Brotli(encoder) => encoder.get_mut(),
            Self::Gzip(encoder) => encoder.get_mut(),
            Self::Deflate(encoder) => encoder.get_mut(),
        })
    }

    fn finish(self) -> std::io::Result<Vec<u8>> {
        match self {
            Self::Zstd(encoder) => encoder.finish(),
            Self::Brotli(encoder) => Ok(encoder.into_inner()),
            Self::Gzip(encoder) => encoder.finish(),
            Self::Deflate(encoder) => encoder.finish(),
        }
    }
}
