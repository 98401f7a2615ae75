//! Undoes compression and text encodings, each known by its first bytes.

use std::io::{self, BufRead, BufReader, Read};

use bzip2::bufread::BzDecoder;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::GzDecoder;

use crate::error::{IoContext, Result};
use crate::memory::{Budget, KIB, MIB, Reservation, format_size};

pub(super) type Stream = Box<dyn Read + Send>;

const INPUT_BYTES: usize = 64 * KIB;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Compression {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

impl Compression {
    pub fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, ..]
            | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, 0x45, ..] => Some(Self::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            // The second is a skippable frame, which parallel compressors put first.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    /// Reads every stream of a file that has several. The writer of xz or zstd data chose how much
    /// memory its reader needs, so those get a share of the budget and fail beyond it.
    pub fn decoder(self, compressed: Stream, name: &str, budget: &Budget) -> Result<Stream> {
        // The format's largest window, as `zstd --long=31` writes, with its decoder's own buffers.
        let window = (budget.limit() / 3).min(budget.available().saturating_sub(2 * MIB)).min(2049 * MIB);
        let bytes = match self {
            Self::Gzip => 128 * KIB,
            Self::Bzip2 => 3700 * KIB,
            Self::Xz | Self::Zstd => window,
        };
        let held = budget.reserve(bytes + INPUT_BYTES, "decompressing")?;
        let input = BufReader::with_capacity(INPUT_BYTES, compressed);
        let open = || -> io::Result<Stream> {
            Ok(match self {
                Self::Gzip => Box::new(Members {
                    decoder: Some(GzDecoder::new(input)),
                    open: GzDecoder::new,
                    close: GzDecoder::into_inner,
                }),
                Self::Bzip2 => Box::new(Members {
                    decoder: Some(BzDecoder::new(input)),
                    open: BzDecoder::new,
                    close: BzDecoder::into_inner,
                }),
                Self::Xz => {
                    let stream = liblzma::stream::Stream::new_stream_decoder(
                        window as u64,
                        liblzma::stream::CONCATENATED,
                    )?;
                    Box::new(liblzma::bufread::XzDecoder::new_stream(input, stream))
                }
                Self::Zstd => {
                    let mut decoder = zstd::stream::read::Decoder::with_buffer(input)?;
                    decoder.window_log_max(window.saturating_sub(640 * KIB).max(KIB).ilog2())?;
                    Box::new(decoder)
                }
            })
        };
        Ok(Box::new(Decoder { stream: open().cannot("read", name)?, kind: self, held }))
    }
}

/// Reads streams that were joined. Tapes and `dd` pad them with zeros, which gzip and bzip2 pass over.
struct Members<D> {
    decoder: Option<D>,
    open: fn(BufReader<Stream>) -> D,
    close: fn(D) -> BufReader<Stream>,
}

impl<D: Read> Read for Members<D> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.decoder.as_mut().map_or(Ok(0), |decoder| decoder.read(bytes))?;
            let Some(ended) = self.decoder.take_if(|_| count == 0 && !bytes.is_empty()) else {
                return Ok(count);
            };
            let mut input = (self.close)(ended);
            while input.fill_buf()?.first() == Some(&0) {
                input.consume(1);
            }
            self.decoder = (!input.buffer().is_empty()).then(|| (self.open)(input));
        }
    }
}

/// Puts a decoder's errors in a user's terms.
struct Decoder {
    stream: Stream,
    kind: Compression,
    held: Reservation,
}

impl Read for Decoder {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.stream.read(bytes).map_err(|cause| {
            let kind = format!("{:?}", self.kind).to_lowercase();
            match cause.kind() {
                _ if cause.raw_os_error().is_some() => cause,
                io::ErrorKind::UnexpectedEof => io::Error::other(format!("its {kind} data is cut off")),
                _ if cause.to_string().contains("memory") => {
                    let limit = format_size(self.held.budget().limit() as u64);
                    io::Error::other(format!("its {kind} window does not fit --mem-limit {limit}; raise that, or pipe it through {kind} -dc"))
                }
                _ => io::Error::other(format!("its {kind} data is damaged ({cause})")),
            }
        })
    }
}

/// The text as UTF-8, or as it is if nothing says that it is something else.
pub(super) fn to_utf8(stream: Stream, head: &[u8], given: Option<&'static Encoding>) -> Stream {
    let encoding = match head {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, _, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, ..] => Some(UTF_16BE),
        _ => given,
    };
    match encoding {
        Some(_) => {
            Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).bom_override(true).build(stream))
        }
        None => stream,
    }
}
