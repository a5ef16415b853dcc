//! Remote write: from a decompressed message to a batch that borrows what it can from that message.
//!
//! A decoder checks the message's structure and leaves the labels unread: the store finds known series by their bytes,
//! and validates the labels of new ones.

mod fields;
mod forwarded;
#[cfg(test)]
mod tests;
mod v1;
mod v2;

pub use forwarded::{Forwarded, forwarded_tenant};

use super::Protocol;
use crate::error::Error;
use crate::store::WriteBatch;

/// Prometheus's remote write, in the version that a request has named.
pub struct RemoteWrite(pub Version);

impl Protocol for RemoteWrite {
    fn decode<'a>(&self, message: &'a [u8], max_message_bytes: usize) -> Result<WriteBatch<'a>, Error> {
        self.0.decode(message, DecodeLimits::for_message_bytes(max_message_bytes))
    }

    fn count_body_bytes(&self, bytes: usize) {
        metrics::counter!("promtier_remote_write_bytes_total").increment(bytes as u64);
    }
}

/// The message that a request's `Content-Type` names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V1,
    V2,
}

impl Version {
    /// The version that the `proto` parameter names, or `None` if it names an unknown message. Without that parameter
    /// any media type means 1.0, as in Prometheus 2.53. The decoder then rejects a body that is something else.
    pub fn from_content_type(content_type: &str) -> Option<Self> {
        let mut parameters = content_type.split(';').filter_map(|part| part.split_once('='));
        let proto = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("proto"));
        match proto.map(|(_, message)| message.trim().trim_matches('"')) {
            None | Some("prometheus.WriteRequest") => Some(Self::V1),
            Some("io.prometheus.write.v2.Request") => Some(Self::V2),
            Some(_) => None,
        }
    }

    pub fn decode(self, message: &[u8], limits: DecodeLimits) -> Result<WriteBatch<'_>, Error> {
        match self {
            Self::V1 => v1::decode(message, limits),
            Self::V2 => v2::decode(message, limits),
        }
    }
}

/// The most that one request may hold. An empty entry takes two bytes on the wire and many more in memory, so a limit
/// on bytes alone would not do.
#[derive(Clone, Copy, Debug)]
pub struct DecodeLimits {
    /// The number of series, plus 1.0's metadata entries.
    pub series: usize,
    /// The number of samples, plus 2.0's symbols.
    pub samples: usize,
    /// The bytes of text after expansion: labels and descriptions from 2.0's symbols, and for each exemplar its series'
    /// labels.
    pub label_bytes: usize,
}

impl DecodeLimits {
    /// Limits that the data of no real 1.0 message of this size reaches, in either version: a sample with a present-day
    /// time takes at least 9 bytes, and a series with one such sample and a name of seven letters 32.
    pub fn for_message_bytes(max_bytes: usize) -> Self {
        Self { series: max_bytes / 32, samples: max_bytes / 8, label_bytes: max_bytes.saturating_mul(4) }
    }
}
