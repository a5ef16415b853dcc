//! OpenTelemetry's metrics, translated as Prometheus translates them.
//!
//! The decoder walks protobuf in place and writes each series' labels in canonical form, so the store finds a known
//! series by its bytes. A JSON body is first rewritten as protobuf, so both encodings share every rule. A point that
//! cannot be translated costs only itself. Deltas are only marked here, and the store adds them up.

mod attributes;
mod decoder;
mod fields;
mod json;
mod names;
mod point;
mod resource;
mod series;
#[cfg(test)]
mod tests;
mod values;

pub use names::Strategy;
pub use resource::Promoted;

use super::Protocol;
use super::room::Room;
use crate::error::Error;
use crate::store::WriteBatch;

/// The encoding of a request, and so of its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OtlpFormat {
    Protobuf,
    Json,
}

/// A tenant's settings for turning metrics into series.
#[derive(Clone, Debug, Default)]
pub struct Translation {
    pub strategy: Strategy,
    pub promoted: Promoted,
}

/// An `ExportMetricsServiceRequest`.
pub struct Otlp {
    pub format: OtlpFormat,
    pub translation: Translation,
}

impl Protocol for Otlp {
    fn decode<'a>(&self, message: &'a [u8], max_message_bytes: usize) -> Result<WriteBatch<'a>, Error> {
        let mut room = Room::for_message_bytes(max_message_bytes);
        match self.format {
            OtlpFormat::Protobuf => decoder::decode(message, &self.translation, room),
            OtlpFormat::Json => decoder::decode(&json::to_protobuf(message, &mut room)?, &self.translation, room),
        }
    }

    fn count_body_bytes(&self, bytes: usize) {
        metrics::counter!("promtier_otlp_bytes_total").increment(bytes as u64);
    }
}

/// A sound request in JSON, as protobuf.
#[cfg(any(test, feature = "internals"))]
pub fn protobuf_of(json: &[u8]) -> Vec<u8> {
    json::to_protobuf(json, &mut Room::for_message_bytes(usize::MAX)).expect("the request is sound")
}
