//! Prometheus's remote-write and remote-read formats: bytes to batches, and stored series to bytes.
//!
//! Nothing here knows HTTP. The hot paths walk and write protobuf by hand, and are tested against the code that prost
//! generates from `proto/`.

pub mod client;
mod encoding;
mod histogram;
pub mod read;
mod snappy;
pub mod write;

pub use encoding::Encoding;

/// A protobuf field's tag is its number, shifted, and one of these.
mod wire {
    pub const VARINT: u8 = 0;
    pub const FIXED_64: u8 = 1;
    pub const BYTES: u8 = 2;

    /// The tag of a field with a number under 16, which takes one byte.
    pub const fn tag(number: u8, wire_type: u8) -> u8 {
        number << 3 | wire_type
    }
}

#[cfg(test)]
#[allow(dead_code, reason = "not every generated message is built")]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/prometheus.rs"));

    pub mod v2 {
        include!(concat!(env!("OUT_DIR"), "/io.prometheus.write.v2.rs"));
    }
}
