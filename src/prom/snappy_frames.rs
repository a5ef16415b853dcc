//! Snappy's framed format, in which Thanos compresses gRPC messages: a signature, and then chunks of up to 64 KiB.
//!
//! A chunk is its kind, its length in three bytes, a checksum of its decoded bytes, and its data.

use super::encoding::{Encoding, from_snappy};
use crate::error::Error;
use crate::model::varint::{Malformed, Reader};

const SIGNATURE: &[u8] = b"\xff\x06\0\0sNaPpY";
const COMPRESSED: u8 = 0;
const STORED: u8 = 1;
/// From this kind on, a chunk holds no data. The signature is such a chunk too.
const FIRST_SKIPPED: u8 = 0x80;
const MAX_CHUNK_BYTES: usize = 64 << 10;

/// A chunk that holds data.
struct Chunk<'a> {
    is_compressed: bool,
    checksum: u32,
    data: &'a [u8],
    decoded_bytes: usize,
}

/// The size of the decoded body, which its chunks declare.
pub fn declared_len(body: &[u8]) -> Result<usize, Error> {
    let mut len = 0;
    for_each_chunk(body, |chunk| {
        len += chunk.decoded_bytes;
        Ok(())
    })?;
    Ok(len)
}

/// Decodes a body, for whose declared size `buffer` has room. Returns that size.
pub fn decode(body: &[u8], buffer: &mut [u8]) -> Result<usize, Error> {
    let mut len = 0;
    for_each_chunk(body, |Chunk { is_compressed, checksum, data, decoded_bytes }| {
        let room = &mut buffer[len..];
        if is_compressed {
            from_snappy(data, decoded_bytes, room)?;
        } else {
            room[..decoded_bytes].copy_from_slice(data);
        }
        len += decoded_bytes;
        // The format masks its checksums, so that data which holds a checksum of its own is still protected.
        let masked = crc_fast::crc32_iscsi(&room[..decoded_bytes]).rotate_right(15).wrapping_add(0xa282_ead8);
        if masked == checksum { Ok(()) } else { Err(not_framed("a chunk fails its checksum")) }
    })?;
    Ok(len)
}

fn for_each_chunk(body: &[u8], mut visit: impl FnMut(Chunk<'_>) -> Result<(), Error>) -> Result<(), Error> {
    if !body.is_empty() && !body.starts_with(SIGNATURE) {
        return Err(not_framed("it lacks the signature"));
    }
    let cut_short = |Malformed| not_framed("a chunk is cut short");
    let mut chunks = Reader(body);
    while !chunks.is_empty() {
        let [kind, low, middle, high] = chunks.array().map_err(cut_short)?;
        let mut chunk = Reader(chunks.take(u32::from_le_bytes([low, middle, high, 0]) as usize).map_err(cut_short)?);
        match kind {
            COMPRESSED | STORED => {}
            FIRST_SKIPPED.. => continue,
            _ => return Err(not_framed("a chunk is of an unknown kind")),
        }
        let checksum = u32::from_le_bytes(chunk.array().map_err(cut_short)?);
        let (is_compressed, data) = (kind == COMPRESSED, chunk.0);
        let declared = if is_compressed { Encoding::Snappy.declared_len(data)? } else { Some(data.len()) };
        let decoded_bytes = declared.filter(|&len| len <= MAX_CHUNK_BYTES);
        let decoded_bytes = decoded_bytes.ok_or_else(|| not_framed("a chunk holds over 64 KiB"))?;
        visit(Chunk { is_compressed, checksum, data, decoded_bytes })?;
    }
    Ok(())
}

fn not_framed(cause: &str) -> Error {
    Error::invalid(format!("the message is not in snappy's framed format: {cause}"))
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    fn framed(plain: &[u8]) -> Vec<u8> {
        let mut body = Vec::new();
        snap::read::FrameEncoder::new(plain).read_to_end(&mut body).unwrap();
        body
    }

    fn decoded(body: &[u8], max_bytes: usize) -> Result<Option<Vec<u8>>, Error> {
        Ok(Encoding::FramedSnappy.decode(body, max_bytes, &mut Vec::new())?.map(<[u8]>::to_vec))
    }

    #[test]
    fn compressed_and_stored_chunks_decode_within_the_limit() {
        let mut random = fastrand::Rng::with_seed(1);
        let plain = Vec::from_iter((0..200_000).map(|at| if at < 100_000 { (at % 7) as u8 } else { random.u8(..) }));
        assert_eq!(decoded(&framed(&plain), plain.len() - 1).unwrap(), None);
        assert_eq!(decoded(&framed(&plain), plain.len()).unwrap(), Some(plain));
        assert_eq!(decoded(&[], 0).unwrap(), Some(vec![]));
    }

    #[test]
    fn no_damage_gives_other_bytes() {
        let plain = b"one sample, one sample, one sample, and another sample".repeat(3);
        let body = framed(&plain);
        for at in 0..body.len() {
            let mut damaged = body.clone();
            damaged[at] ^= 0x11;
            assert!(decoded(&damaged, 1000).ok().flatten().is_none_or(|found| found == plain), "{at}");
            assert_eq!(decoded(&body[..at], 1000).is_ok(), [0, SIGNATURE.len()].contains(&at), "{at}");
        }
    }
}
