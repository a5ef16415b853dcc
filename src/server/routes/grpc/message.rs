//! The one message of a call, as it has arrived.

use hyper::StatusCode;

use crate::ingest::SizeLimit;
use crate::prom::Encoding;
use crate::server::admission::limiter::QueueSlot;
use crate::server::http::error::HttpError;
use crate::server::routes::Call;
use crate::thanos::frame;

/// The content type of every answer.
pub const GRPC: &str = "application/grpc";

/// A message without its frame. It may be compressed.
pub struct Message {
    pub encoding: Encoding,
    pub bytes: Vec<u8>,
    /// The size after decompression, which is within the limit.
    pub decoded_bytes: usize,
}

impl Message {
    /// Receives the message within `limit`, and charges its bytes to `slot`.
    pub async fn receive(call: &mut Call, limit: SizeLimit, slot: &mut QueueSlot<'_>) -> Result<Self, HttpError> {
        let mut bytes = call.body.receive(limit, slot).await?;
        let encoding = match (frame::unwrap(&mut bytes)?, call.head.headers.get("grpc-encoding")) {
            (false, _) => Encoding::Identity,
            (true, Some(name)) if name == "snappy" => Encoding::FramedSnappy,
            (true, name) => {
                let name = name.and_then(|name| name.to_str().ok()).unwrap_or_default();
                let message = format!("the message is compressed, and grpc-encoding is {name:?}; expected snappy");
                return Err(HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
            }
        };
        let decoded_bytes = limit.check(encoding.declared_len(&bytes)?.unwrap_or(limit.bytes))?;
        Ok(Self { encoding, bytes, decoded_bytes })
    }
}
