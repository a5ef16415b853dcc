//! Chunks that Prometheus 3.14's encoders have made, for tests and fuzz targets.

use super::ChunkEncoding;

/// Named pairs of chunks with the same samples: the first in an older encoding, and the second in its newer form. In
/// `examples.txt` a pair is a line, and a chunk is `ENCODING:HEX`.
pub fn chunk_pairs() -> impl Iterator<Item = (&'static str, [(ChunkEncoding, Vec<u8>); 2])> {
    let chunk = |text: &str| {
        let (number, hex) = text.split_once(':').unwrap();
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        (ChunkEncoding::from_number(number.parse().unwrap()).unwrap(), Vec::from_iter(bytes))
    };
    include_str!("examples.txt").lines().map(move |line| {
        let words = Vec::from_iter(line.split(' '));
        (words[0], [chunk(words[1]), chunk(words[2])])
    })
}
