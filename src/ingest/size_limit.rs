//! The limit on a request's body, before and after decompression.

use crate::error::Error;
use crate::prom::Encoding;
use crate::runtime::Limit;

/// A limit on a body's size, with advice for a sender that exceeds it.
///
/// A body over the limit is an `ErrorKind::Invalid` error, and so gets a 400. vmagent would retry a 413 for ever while
/// its queue fills.
#[derive(Clone, Copy)]
pub struct SizeLimit {
    pub bytes: usize,
    pub advice: &'static str,
    /// The limit whose hit counter an oversized body increments. Only limits with a flag have one.
    pub counted_as: Option<Limit>,
}

impl SizeLimit {
    /// Returns `size_bytes` if it is within the limit.
    pub fn check(self, size_bytes: usize) -> Result<usize, Error> {
        if size_bytes <= self.bytes {
            return Ok(size_bytes);
        }
        Err(self.exceeded())
    }

    /// Decompresses a body into `buffer`, within this limit.
    pub fn decompress<'a>(self, encoding: Encoding, body: &[u8], buffer: &'a mut Vec<u8>) -> Result<&'a [u8], Error> {
        encoding.decode(body, self.bytes, buffer)?.ok_or_else(|| self.exceeded())
    }

    fn exceeded(self) -> Error {
        if let Some(limit) = self.counted_as {
            limit.count_hit();
        }
        Error::too_large(format!("the body is over the limit of {} bytes; {}", self.bytes, self.advice))
    }
}
