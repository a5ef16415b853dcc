//! The trait by which a write protocol plugs into the pipeline.

use crate::error::Error;
use crate::store::WriteBatch;

/// A wire format for samples. A value holds whatever the request's headers have settled, such as the version.
pub trait Protocol {
    /// Decodes a decompressed message into a batch, which may borrow from the message.
    ///
    /// `max_message_bytes` is a limit that the message has passed. A decoder must keep the batch's memory in
    /// proportion to that limit, since a small message can describe a large batch. A malformed message is an
    /// `ErrorKind::Invalid` error, so that the sender does not retry. A batch that is too large for the limit is
    /// `Error::too_large` with a message that names `--max-write-size`, after which the pipeline may call again with a
    /// higher limit.
    fn decode<'a>(&self, message: &'a [u8], max_message_bytes: usize) -> Result<WriteBatch<'a>, Error>;

    /// Adds a body's size, as sent, to the protocol's own metric. Called for each body that decompresses.
    fn count_body_bytes(&self, bytes: usize);
}
