//! Decompresses request bodies. The decoded size is checked against the limit before any memory is allocated.

use std::io::Read;

use flate2::bufread::MultiGzDecoder;
use zstd::zstd_safe::{self, zstd_sys::ZSTD_ErrorCode};

use super::{snappy, snappy_frames};
use crate::error::Error;
use crate::model::varint::Reader;

/// Snappy's densest element turns 3 bytes into 64.
const MAX_SNAPPY_RATIO: usize = 22;
/// Deflate's densest code turns 2 bits into 258 bytes.
const MAX_GZIP_RATIO: usize = 1032;
/// The compression ratio first assumed for a zstd body that does not declare its size. Remote write usually shrinks by
/// less.
const GUESSED_ZSTD_RATIO: usize = 32;

/// The compression of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// The block format, without framing.
    Snappy,
    /// What Thanos sends in gRPC. No `Content-Encoding` names this format.
    FramedSnappy,
    /// What vmagent sends.
    Zstd,
    Gzip,
    /// No compression.
    Identity,
}

impl Encoding {
    /// The encoding that a `Content-Encoding` header names.
    pub fn from_name(name: &str) -> Option<Self> {
        let known =
            [("snappy", Self::Snappy), ("zstd", Self::Zstd), ("gzip", Self::Gzip), ("identity", Self::Identity)];
        known.into_iter().find(|(known, _)| name.eq_ignore_ascii_case(known)).map(|(_, encoding)| encoding)
    }

    /// The decoded size that `body` declares. zstd may omit that size, and gzip has none that binds.
    pub fn declared_len(self, body: &[u8]) -> Result<Option<usize>, Error> {
        if self == Self::FramedSnappy {
            return snappy_frames::declared_len(body).map(Some);
        }
        if matches!(self, Self::Gzip | Self::Identity) {
            return Ok((self == Self::Identity).then_some(body.len()));
        }
        if self == Self::Zstd {
            let first_frame_bytes = zstd_safe::find_frame_compressed_size(body).map_err(not_zstd)?;
            let len = zstd_safe::get_frame_content_size(body).ok().flatten();
            return Ok(len.filter(|_| first_frame_bytes == body.len()).map(|len| len.try_into().unwrap_or(usize::MAX)));
        }
        let len = snap::raw::decompress_len(body).map_err(not_snappy)?;
        if len / MAX_SNAPPY_RATIO > body.len() {
            return Err(not_snappy(format_args!("{} bytes cannot hold the {len} that they declare", body.len())));
        }
        Ok(Some(len))
    }

    /// The size at the end of a gzip body, which is the decoded size unless the body is damaged or has several members.
    pub fn likely_len(self, body: &[u8]) -> Option<usize> {
        let len = u32::from_le_bytes(*body.last_chunk().filter(|_| self == Self::Gzip)?) as usize;
        Some(len.min(body.len().saturating_mul(MAX_GZIP_RATIO)))
    }

    /// Decodes into the start of `buffer`. The buffer never shrinks, so a reused one need not be zeroed again. Returns
    /// `None` if the body holds over `max_bytes`.
    pub fn decode<'a>(self, body: &[u8], max_bytes: usize, buffer: &'a mut Vec<u8>) -> Result<Option<&'a [u8]>, Error> {
        let mut room = match self.declared_len(body)? {
            Some(len) if len > max_bytes => return Ok(None),
            Some(len) => len,
            None => self.likely_len(body).unwrap_or(body.len().saturating_mul(GUESSED_ZSTD_RATIO)).min(max_bytes),
        };
        let len = loop {
            if buffer.len() < room {
                // Leaves headroom, since the next request may well be a little larger.
                *buffer = vec![0; room + (room / 16).max(snappy::SLACK_BYTES)];
            }
            let made = match self {
                Self::Snappy => Some(from_snappy(body, room, buffer)?),
                Self::FramedSnappy => Some(snappy_frames::decode(body, buffer)?),
                Self::Zstd => from_zstd(body, &mut buffer[..room])?,
                Self::Gzip => from_gzip(body, &mut buffer[..room])?,
                Self::Identity => {
                    buffer[..room].copy_from_slice(body);
                    Some(room)
                }
            };
            if let Some(len) = made {
                break len;
            }
            if room == max_bytes {
                return Ok(None);
            }
            room = room.max(body.len()).saturating_mul(4).min(max_bytes);
        };
        Ok(Some(&buffer[..len]))
    }
}

/// Decodes a body that declares `len` bytes, for which `buffer` has room.
pub(super) fn from_snappy(body: &[u8], len: usize, buffer: &mut [u8]) -> Result<usize, Error> {
    let mut elements = Reader(body);
    let room = buffer.len().min(len + snappy::SLACK_BYTES);
    elements.varint().map_err(not_snappy)?;
    match snappy::decode(elements.0, &mut buffer[..room]) {
        Ok(made) if made == len => Ok(len),
        Ok(made) => Err(not_snappy(format_args!("it holds {made} bytes, and declares {len}"))),
        Err(offset) => {
            Err(not_snappy(format_args!("the element at byte {} is corrupt", body.len() - elements.0.len() + offset)))
        }
    }
}

/// `None` if the body does not fit. In one pass zstd needs no window besides the buffer, whatever the frame asks for.
fn from_zstd(body: &[u8], buffer: &mut [u8]) -> Result<Option<usize>, Error> {
    match zstd_safe::decompress(buffer, body) {
        Err(code) if code.wrapping_neg() == ZSTD_ErrorCode::ZSTD_error_dstSize_tooSmall as usize => Ok(None),
        outcome => outcome.map(Some).map_err(not_zstd),
    }
}

/// `None` if the body does not fit.
fn from_gzip(body: &[u8], buffer: &mut [u8]) -> Result<Option<usize>, Error> {
    let not_gzip = |cause| Error::invalid(format!("the body is not in gzip's format: {cause}"));
    let mut decoder = MultiGzDecoder::new(body);
    let mut len = 0;
    while len < buffer.len() {
        match decoder.read(&mut buffer[len..]).map_err(not_gzip)? {
            0 => return Ok(Some(len)),
            made => len += made,
        }
    }
    Ok((decoder.read(&mut [0]).map_err(not_gzip)? == 0).then_some(len))
}

fn not_snappy(cause: impl std::fmt::Display) -> Error {
    Error::invalid(format!("the body is not in snappy's block format: {cause}"))
}

fn not_zstd(code: zstd_safe::ErrorCode) -> Error {
    Error::invalid(format!("the body is not in zstd's format: {}", zstd_safe::get_error_name(code)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 1 << 20;

    /// `plain` compressed as snappy, as zstd with a declared size, without one, and in two frames, and as gzip in one
    /// member and in two.
    fn bodies(plain: &[u8]) -> [(Encoding, Vec<u8>); 6] {
        let member = |plain| {
            let mut body = Vec::new();
            flate2::bufread::GzEncoder::new(plain, flate2::Compression::fast()).read_to_end(&mut body).unwrap();
            body
        };
        let frame = |plain| zstd::bulk::compress(plain, 1).unwrap();
        let (first, second) = plain.split_at(plain.len() / 100);
        [
            (Encoding::Snappy, snap::raw::Encoder::new().compress_vec(plain).unwrap()),
            (Encoding::Zstd, frame(plain)),
            (Encoding::Zstd, zstd::stream::encode_all(plain, 1).unwrap()),
            (Encoding::Zstd, [frame(first), frame(second)].concat()),
            (Encoding::Gzip, member(plain)),
            (Encoding::Gzip, [member(&plain[..second.len()]), member(&plain[second.len()..])].concat()),
        ]
    }

    #[test]
    fn the_densest_body_decodes_and_a_reused_buffer_shows_nothing_old() {
        let mut buffer = Vec::new();
        for plain in [vec![7; LIMIT], b"short".to_vec(), Vec::new()] {
            for (encoding, body) in bodies(&plain) {
                assert_eq!(encoding.decode(&body, LIMIT, &mut buffer).unwrap(), Some(&plain[..]));
            }
        }
    }

    #[test]
    fn the_size_limit_holds_whether_or_not_a_body_declares_its_size() {
        for (encoding, body) in [LIMIT + 1, 8 * LIMIT].into_iter().flat_map(|len| bodies(&vec![7; len])) {
            let mut buffer = Vec::new();
            assert_eq!(encoding.decode(&body, LIMIT, &mut buffer).unwrap(), None);
            assert!(buffer.capacity() <= LIMIT + LIMIT / 16);
        }
    }

    #[test]
    fn a_body_that_is_cut_short_is_an_error() {
        for (encoding, body) in bodies(&b"some text, ".repeat(20)) {
            assert!(encoding.decode(&body[..body.len() - 1], LIMIT, &mut Vec::new()).is_err());
            assert!(encoding.decode(&[], LIMIT, &mut Vec::new()).is_err());
        }
    }

    #[test]
    fn an_impossible_declared_size_allocates_nothing() {
        let mut buffer = Vec::new();
        let error = Encoding::Snappy.decode(b"\xff\xff\xff\x07", usize::MAX, &mut buffer).unwrap_err();
        assert!(error.to_string().contains("16777215"), "{error}");
        assert_eq!(buffer.capacity(), 0);
    }
}
