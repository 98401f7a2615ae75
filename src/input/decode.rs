//! Undoes compression and text encodings, each known by its first bytes.

use std::io::{self, BufReader, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::error::{Error, IoContext, Result};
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
        let window = (budget.limit() / 3).min(budget.available().saturating_sub(2 * MIB)).min(2048 * MIB);
        let bytes = match self {
            Self::Gzip => 128 * KIB,
            Self::Bzip2 => 3700 * KIB,
            Self::Xz | Self::Zstd => window,
        };
        let held = budget.reserve(bytes + INPUT_BYTES, "decompressing")?;
        let input = BufReader::with_capacity(INPUT_BYTES, compressed);
        let open = || -> io::Result<Stream> {
            Ok(match self {
                Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
                Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(input)),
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
pub(super) fn to_utf8(
    stream: Stream,
    head: &[u8],
    given: Option<&'static Encoding>,
    name: &str,
) -> Result<Stream> {
    let refuse = |what: &str| Err(Error::input(format!("{name} is {what}")));
    let encoding = match head {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return refuse("a zip archive or a spreadsheet; unpack it, or save it as CSV");
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return refuse("UTF-32 text; save it as UTF-8"),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, _, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, ..] => Some(UTF_16BE),
        _ => given,
    };
    Ok(match encoding {
        Some(_) => {
            Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).bom_override(true).build(stream))
        }
        None => stream,
    })
}
