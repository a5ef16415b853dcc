//! The steps that every write takes, from its compressed body to its completion.

use std::io;
use std::sync::Arc;

use super::buffers::BufferPool;
use super::committer::{Committer, ExpectedWrite, UnsyncedWrite};
use super::memory::{MESSAGE_SHARE, WriteMemory};
use super::{Protocol, SizeLimit};
use crate::error::Error;
use crate::prom::Encoding;
use crate::runtime::Limit;
use crate::runtime::memory::MemoryPool;
use crate::store::{PendingWrite, Store, WriteReport};

/// A message is usually at most this many times as large as its compressed body.
const USUAL_RATIO: usize = 16;

/// The ingest pipeline, with the buffers and the commit thread that all protocols and stores share.
///
/// A write takes two calls: [`Pipeline::accept`], which is cheap and yields the write's size for admission control, and
/// then [`Pipeline::write`] on a thread that may block.
pub struct Pipeline {
    limit: SizeLimit,
    /// Buffers for bodies as sent.
    bodies: BufferPool,
    /// Buffers for decompressed messages.
    messages: BufferPool,
    committer: Committer,
}

/// A received body whose declared size is within the limit. The committer expects the write while this value lives.
pub struct AcceptedWrite<P> {
    protocol: P,
    encoding: Encoding,
    body: Vec<u8>,
    decoded_bytes: usize,
    expected: ExpectedWrite,
}

impl<P> AcceptedWrite<P> {
    /// The size after decompression, or the limit if the body declares no size.
    pub fn decoded_bytes(&self) -> usize {
        self.decoded_bytes
    }
}

impl Pipeline {
    /// Starts the commit thread. `max_write_bytes` limits a body both as sent and decompressed. Body buffers larger
    /// than `max_pooled_body_bytes` are not reused. A small limit of `memory` lowers both.
    pub fn start(max_write_bytes: usize, max_pooled_body_bytes: usize, memory: &MemoryPool) -> io::Result<Self> {
        let (bytes, advice, limit) = match memory.share(MESSAGE_SHARE) {
            bytes if bytes < max_write_bytes => (bytes, "send less at once, or raise --memory-limit", Limit::Memory),
            _ => (max_write_bytes, "send less at once, or raise --max-write-size", Limit::WriteSize),
        };
        Ok(Self {
            limit: SizeLimit { bytes, advice, counted_as: Some(limit) },
            bodies: BufferPool::new(max_pooled_body_bytes, memory),
            messages: BufferPool::new(usize::MAX, memory),
            committer: Committer::start()?,
        })
    }

    /// The limit to enforce while a body is received.
    pub fn size_limit(&self) -> SizeLimit {
        self.limit
    }

    /// A buffer to receive a body in, with a capacity of at most twice `declared_bytes`. It may hold old bytes.
    pub fn body_buffer(&self, declared_bytes: usize) -> Vec<u8> {
        self.bodies.take(2 * declared_bytes)
    }

    /// Checks the size that a body declares, without decompressing the body.
    pub fn accept<P>(&self, protocol: P, encoding: Encoding, body: Vec<u8>) -> Result<AcceptedWrite<P>, Error> {
        let decoded_bytes = self.limit.check(encoding.declared_len(&body)?.unwrap_or(self.limit.bytes))?;
        Ok(AcceptedWrite { protocol, encoding, body, decoded_bytes, expected: self.committer.expect() })
    }

    /// Decodes a write, applies it to `store`, and queues it for the next group commit.
    ///
    /// `complete` gets the report once the write is durable, or else the error. It usually runs on the commit thread
    /// after this call has returned, and so must not block. After a panic it is dropped without being called.
    pub fn write(
        &self,
        write: AcceptedWrite<impl Protocol>,
        store: Arc<Store>,
        complete: impl FnOnce(Result<WriteReport, Error>) + Send + 'static,
    ) {
        let AcceptedWrite { protocol, encoding, body, decoded_bytes, expected } = write;
        self.bodies.note_need(body.len());
        self.messages.note_need(decoded_bytes);
        let mut memory = WriteMemory::new(&store.resources().memory);
        let mut buffer = self.messages.take(usize::MAX);
        let begun = self.begin(&protocol, encoding, body, &mut buffer, &mut memory, &store);
        self.messages.give(buffer);
        let lease = memory.into_unsynced(decoded_bytes);
        let complete = move |outcome| {
            drop(lease);
            complete(outcome);
        };
        match begun {
            Ok(pending) => {
                let write = UnsyncedWrite { store, pending, decoded_bytes, complete: Box::new(complete) };
                self.committer.submit(write, expected);
            }
            Err(error) => complete(Err(error)),
        }
    }

    fn begin(
        &self,
        protocol: &impl Protocol,
        encoding: Encoding,
        body: Vec<u8>,
        buffer: &mut Vec<u8>,
        memory: &mut WriteMemory,
        store: &Store,
    ) -> Result<PendingWrite, Error> {
        let message = self.decompress(encoding, &body, buffer, memory)?;
        protocol.count_body_bytes(body.len());
        self.bodies.give(body);
        store.appender().begin_write(&memory.decode(protocol, message, self.limit.bytes)?)
    }

    /// Decompresses a body within the write's lease. The lease for a body that declares no size grows as needed.
    fn decompress<'a>(
        &self,
        encoding: Encoding,
        body: &[u8],
        buffer: &'a mut Vec<u8>,
        memory: &mut WriteMemory,
    ) -> Result<&'a [u8], Error> {
        let mut room_bytes = encoding.declared_len(body)?.unwrap_or(body.len().saturating_mul(USUAL_RATIO));
        while room_bytes < self.limit.bytes {
            memory.reserve_for_message(room_bytes)?;
            if let Some(len) = encoding.decode(body, room_bytes, buffer)?.map(<[u8]>::len) {
                return Ok(&buffer[..len]);
            }
            room_bytes = room_bytes.max(1).saturating_mul(4);
        }
        memory.reserve_for_message(self.limit.bytes)?;
        self.limit.decompress(encoding, body, buffer)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use super::*;
    use crate::error::ErrorKind;
    use crate::io::ManualClock;
    use crate::io::sim_disk::SimDisk;
    use crate::model::Sample;
    use crate::model::labels::put_label;
    use crate::store::{Options, WriteBatch};

    /// A protocol in which each byte is the time of a sample, and zero is malformed.
    struct SamplePerByte;

    impl Protocol for SamplePerByte {
        fn decode<'a>(&self, message: &'a [u8], _: usize) -> Result<WriteBatch<'a>, Error> {
            if message.contains(&0) {
                return Err(Error::invalid("a zero"));
            }
            let mut batch = WriteBatch::new();
            batch.begin_series_with(|out| put_label(out, b"__name__", b"m"));
            message.iter().for_each(|&time_ms| batch.push(Sample::new(time_ms.into(), 1.0)));
            Ok(batch)
        }

        fn count_body_bytes(&self, _: usize) {}
    }

    #[test]
    fn a_small_write_needs_little_memory_even_if_it_is_malformed_or_declares_no_size() {
        let pool = MemoryPool::unmetered(256 << 20);
        let mut others = pool.lease(crate::runtime::memory::Part::Heads);
        others.set(210 << 20);
        let pipeline = Pipeline::start(32 << 20, 100, &pool).unwrap();
        let decode = |message: &[u8]| {
            let (first, rest) = message.split_at(1);
            let body = [first, rest].map(|frame| zstd::stream::encode_all(frame, 1).unwrap()).concat();
            assert_eq!(Encoding::Zstd.declared_len(&body).unwrap(), None);
            let mut memory = WriteMemory::new(&pool);
            let mut buffer = Vec::new();
            let message = pipeline.decompress(Encoding::Zstd, &body, &mut buffer, &mut memory)?;
            memory.decode(&SamplePerByte, message, 32 << 20).map(|batch| batch.samples())
        };
        assert_eq!(decode(&[1; 50_000]).unwrap(), 50_000);
        assert_eq!(decode(&[1, 0]).unwrap_err().kind(), ErrorKind::Invalid);
    }

    #[test]
    fn one_pipeline_completes_the_writes_of_any_protocol_to_several_stores() {
        let pipeline = Pipeline::start(4, 100, &MemoryPool::unlimited()).unwrap();
        let [first, second] = [1, 2].map(|seed| {
            let disk = Arc::new(SimDisk::new(seed));
            Arc::new(Store::open_on(disk, ManualClock::new(9), "".as_ref(), &Options::default()).unwrap())
        });
        let accept = |message: &[u8]| {
            let body = snap::raw::Encoder::new().compress_vec(message).unwrap();
            pipeline.accept(SamplePerByte, Encoding::Snappy, body)
        };
        let write = |message: &[u8], store: &Arc<Store>| {
            let (sender, receiver) = mpsc::channel();
            pipeline.write(accept(message).unwrap(), store.clone(), move |outcome| sender.send(outcome).unwrap());
            receiver
        };
        let receivers = [write(&[1], &first), write(&[1, 2, 3, 4], &second), write(&[5, 0], &first)];
        let outcomes = receivers.map(|receiver| {
            let outcome = receiver.recv_timeout(Duration::from_mins(1)).unwrap();
            outcome.map(|report| report.stored_samples).map_err(|error| error.kind())
        });
        assert_eq!(outcomes, [Ok(1), Ok(4), Err(ErrorKind::Invalid)]);
        assert_eq!([&first, &second].map(Arc::strong_count), [1, 1], "a completed write keeps no store open");
        assert!(accept(&[1; 5]).err().unwrap().to_string().contains("--max-write-size"));
    }
}
