//! The `Histogram` message (`proto/series.proto`), which remote write 1.0 and 2.0 and remote read share.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

pub use decode::{DecodedHistogram, decode};
pub use encode::encode;

const INT_COUNT: u64 = 1;
const FLOAT_COUNT: u64 = 2;
const SUM: u64 = 3;
const SCHEMA: u64 = 4;
const ZERO_THRESHOLD: u64 = 5;
const INT_ZERO_COUNT: u64 = 6;
const FLOAT_ZERO_COUNT: u64 = 7;
/// Each side has three fields in a row: spans, differences between integer counts, and float counts.
const NEGATIVE: u64 = 8;
const POSITIVE: u64 = 11;
const HINT: u64 = 14;
const TIME: u64 = 15;
const CUSTOM_BOUNDS: u64 = 16;

const SPAN_OFFSET: u64 = 1;
const SPAN_LENGTH: u64 = 2;
