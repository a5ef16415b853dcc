//! The write that a Thanos router forwards: the series of a 1.0 message, then the tenant and the number of the copy.

use super::{DecodeLimits, v1};
use crate::error::Error;
use crate::ingest::Protocol;
use crate::model::labels::skip_field;
use crate::model::varint::{Malformed, Reader};
use crate::prom::wire::{BYTES, VARINT, tag};
use crate::store::WriteBatch;

pub(super) const TENANT: u64 = tag(2, BYTES) as u64;
/// Only routers use this number.
pub(super) const COPY: u64 = tag(3, VARINT) as u64;

/// The protocol of Thanos's `WriteableStore`. The function gets the tenant of each message, which is empty for none.
pub struct Forwarded<F>(pub F);

impl<F: Fn(&[u8])> Protocol for Forwarded<F> {
    fn decode<'a>(&self, message: &'a [u8], max_message_bytes: usize) -> Result<WriteBatch<'a>, Error> {
        let (mut batch, tenant) = v1::decode_forwarded(message, DecodeLimits::for_message_bytes(max_message_bytes))?;
        self.0(tenant);
        // A router cuts each request into a message for each node and copy.
        batch.part_of_request = Some(message);
        Ok(batch)
    }

    fn count_body_bytes(&self, bytes: usize) {
        metrics::counter!("promtier_grpc_write_bytes_total").increment(bytes as u64);
    }
}

/// Finds the tenant of a message by stepping over the series, without decoding any. Empty if the message names none.
pub fn forwarded_tenant(message: &[u8]) -> Result<&[u8], Error> {
    let malformed = |Malformed| Error::invalid("the message is not a write of Thanos: a field is malformed");
    let mut fields = Reader(message);
    let mut tenant: &[u8] = &[];
    while !fields.is_empty() {
        match fields.varint().map_err(malformed)? {
            TENANT => tenant = fields.bytes().map_err(malformed)?,
            other => skip_field(&mut fields, other).map_err(malformed)?,
        }
    }
    Ok(tenant)
}
