//! Prometheus's wire formats: body compression, the histogram message, chunk encodings and protobuf tags.
//!
//! Nothing here depends on HTTP or the store. The hot paths read and write protobuf by hand, and are tested against the
//! code that prost generates from `proto/`.

pub mod chunkenc;
mod encoding;
pub mod histogram;
mod snappy;
mod snappy_frames;

pub use encoding::Encoding;

/// Protobuf's wire types. A field's tag is its number, shifted left, joined with its wire type.
pub mod wire {
    pub const VARINT: u8 = 0;
    pub const FIXED_64: u8 = 1;
    pub const BYTES: u8 = 2;

    /// The tag of a field with a number under 16, which takes one byte.
    pub const fn tag(number: u8, wire_type: u8) -> u8 {
        number << 3 | wire_type
    }
}

/// The messages as prost generates them, for tests to compare with.
#[cfg(test)]
#[allow(dead_code, reason = "not every generated message is built")]
pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/prometheus.rs"));

    pub mod otlp {
        include!(concat!(env!("OUT_DIR"), "/otlp.rs"));
    }

    pub mod v2 {
        include!(concat!(env!("OUT_DIR"), "/io.prometheus.write.v2.rs"));
    }
}
