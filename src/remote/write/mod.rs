//! Remote write: from a decompressed message to a batch that borrows what it can from that message.
//!
//! A decoder checks the message's structure and leaves the labels unread: the store finds known series by their bytes,
//! and judges the rest.

mod fields;
#[cfg(test)]
mod tests;
mod v1;
mod v2;

use crate::store::{Error, WriteBatch};

/// The message that a request's `Content-Type` names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V1,
    V2,
}

impl Version {
    /// `None` for any other type or message.
    pub fn from_content_type(content_type: &str) -> Option<Self> {
        let mut parts = content_type.split(';').map(str::trim);
        if !parts.next()?.eq_ignore_ascii_case("application/x-protobuf") {
            return None;
        }
        let proto =
            parts.filter_map(|part| part.split_once('=')).find(|(name, _)| name.trim().eq_ignore_ascii_case("proto"));
        match proto.map(|(_, message)| message.trim().trim_matches('"')) {
            None | Some("prometheus.WriteRequest") => Some(Self::V1),
            Some("io.prometheus.write.v2.Request") => Some(Self::V2),
            Some(_) => None,
        }
    }

    pub fn decode(self, message: &[u8], limits: Limits) -> Result<WriteBatch<'_>, Error> {
        match self {
            Self::V1 => v1::decode(message, limits),
            Self::V2 => v2::decode(message, limits),
        }
    }
}

/// The most that one request may hold. An empty entry takes two bytes on the wire and many more in memory, so a limit
/// on bytes alone would not do.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// With 1.0's metadata entries.
    pub series: usize,
    /// With 2.0's symbols.
    pub samples: usize,
    /// Text that is written out: labels and descriptions from 2.0's symbols, and for each exemplar its series' labels.
    pub label_bytes: usize,
}

impl Limits {
    /// Limits that the data of no real 1.0 message of this size reaches, in either version: a sample with a present-day
    /// time takes at least 9 bytes, and a series with one such sample and a name of seven letters 32.
    pub fn for_message_bytes(max_bytes: usize) -> Self {
        Self { series: max_bytes / 32, samples: max_bytes / 8, label_bytes: max_bytes.saturating_mul(4) }
    }
}
