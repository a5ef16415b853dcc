//! Fuzzes the write decoders alone. An input is a byte that picks the version and the compression, and then the body.

use std::io::Read;
use std::path::Path;

use super::messages;
use crate::ingest::Protocol;
use crate::ingest::remote_write::{DecodeLimits, Forwarded, Version, forwarded_tenant};
use crate::model::labels;
use crate::prom::Encoding;

/// Small, so that an input can reach every limit.
const MAX_MESSAGE_BYTES: usize = 4096;

/// Both versions, plain and in each compression, and a write as Thanos forwards it.
pub fn seeds(_: &Path) -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (version, plain) in [(0, messages::write_v1(2, 0)), (1, messages::write_v2(1)), (1, messages::write_v2(2))] {
        let snappy = snap::raw::Encoder::new().compress_vec(&plain).unwrap();
        let sized = zstd::bulk::compress(&plain, 1);
        let unsized_ = zstd::stream::encode_all(&plain[..], 1);
        for (encoding, body) in [(0, plain), (1, snappy), (2, sized.unwrap()), (2, unsized_.unwrap())] {
            seeds.push([vec![encoding << 1 | version], body].concat());
        }
    }
    let forwarded = [&messages::write_v1(2, 0)[..], b"\x12\x04team\x18\x01"].concat();
    let mut framed = vec![3 << 1];
    snap::read::FrameEncoder::new(&forwarded[..]).read_to_end(&mut framed).unwrap();
    seeds.extend([[vec![0], forwarded].concat(), framed]);
    seeds
}

/// Decodes a request, and checks that canonicalising its labels is idempotent. Both ways to find the tenant of a
/// forwarded write must agree.
pub fn run(input: &[u8], _: &Path) {
    let [choice, ref body @ ..] = *input else { return };
    let mut buffer = Vec::new();
    let encodings = [None, Some(Encoding::Snappy), Some(Encoding::Zstd), Some(Encoding::FramedSnappy)];
    let message = match encodings[usize::from(choice >> 1) % encodings.len()] {
        Some(encoding) => encoding.decode(body, MAX_MESSAGE_BYTES, &mut buffer).ok().flatten(),
        None => Some(body),
    };
    if let Some(message) = message {
        let agree = |tenant: &[u8]| assert_eq!(forwarded_tenant(message).unwrap(), tenant);
        _ = Forwarded(agree).decode(message, MAX_MESSAGE_BYTES);
    }
    let limits = DecodeLimits::for_message_bytes(MAX_MESSAGE_BYTES);
    let Some(Ok(batch)) = message.map(|message| version(choice).decode(message, limits)) else { return };
    let mut once = Vec::new();
    let mut twice = Vec::new();
    for (wire, _) in batch.series() {
        labels::describe(&wire, 20);
        if labels::canonicalize(&wire, &mut once).is_ok() {
            assert_eq!(labels::canonicalize(&once, &mut twice), Ok(()));
            assert_eq!(once, twice);
        }
    }
}

pub(super) fn version(choice: u8) -> Version {
    if choice & 1 == 0 { Version::V1 } else { Version::V2 }
}
