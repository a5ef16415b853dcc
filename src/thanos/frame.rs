//! gRPC's framing. Each message follows a byte that says whether it is compressed, and its length as a big-endian `u32`.

use prost::Message;

use crate::error::Error;
use crate::runtime::Budget;
use crate::store::Lookup;

const PREFIX_BYTES: usize = 5;
/// The frame of a message without fields.
pub const EMPTY: &[u8] = &[0; PREFIX_BYTES];

/// Reduces a request's body to its only message. Returns whether that message is compressed.
pub fn unwrap(body: &mut Vec<u8>) -> Result<bool, Error> {
    match body.split_first_chunk::<PREFIX_BYTES>() {
        Some((&[flag @ (0 | 1), ref len @ ..], message)) if u32::from_be_bytes(*len) as usize == message.len() => {
            body.drain(..PREFIX_BYTES);
            Ok(flag == 1)
        }
        _ => Err(Error::invalid("the body is not one gRPC message behind its flag and its length")),
    }
}

/// Appends a message, uncompressed. The limits on an answer's memory keep a message far below 4 GiB.
pub(super) fn put(out: &mut Vec<u8>, message: &impl Message) {
    out.push(0);
    out.extend((message.encoded_len() as u32).to_be_bytes());
    message.encode(out).expect("a vector grows");
}

/// The frames of an answer that stays in memory, within a query's budget and limit.
pub(super) struct Frames<'a> {
    pub bytes: Vec<u8>,
    budget: &'a Budget,
    max_bytes: u64,
}

impl<'a> Frames<'a> {
    pub fn new(budget: &'a Budget, max_bytes: u64) -> Self {
        Self { bytes: Vec::new(), budget, max_bytes }
    }

    pub fn put(&mut self, message: &impl Message) -> Result<(), Error> {
        let size_bytes = PREFIX_BYTES + message.encoded_len();
        Lookup::check_size(self.bytes.len() + size_bytes, self.max_bytes.min(u32::MAX.into()))?;
        self.budget.check()?;
        self.budget.make_room(&mut self.bytes, size_bytes)?;
        put(&mut self.bytes, message);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_must_be_exactly_one_message() {
        let unwrapped = |body: &[u8]| {
            let mut body = body.to_vec();
            unwrap(&mut body).ok().map(|is_compressed| (is_compressed, body))
        };
        assert_eq!(unwrapped(EMPTY), Some((false, vec![])));
        assert_eq!(unwrapped(&[1, 0, 0, 0, 2, 7, 8]), Some((true, vec![7, 8])));
        for body in [&[][..], &[0, 0, 0, 0], &[2, 0, 0, 0, 0], &[0, 0, 0, 0, 2, 7], &[0; 10]] {
            assert_eq!(unwrapped(body), None, "{body:?}");
        }
    }
}
