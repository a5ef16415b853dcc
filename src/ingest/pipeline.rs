//! The steps that every write takes, from its compressed body to its completion.

use std::io;
use std::sync::Arc;

use super::buffers::BufferPool;
use super::committer::{Committer, ExpectedWrite, UnsyncedWrite};
use super::intake::Admission;
use super::memory::{MESSAGE_SHARE, WriteMemory};
use super::{Confinement, Intake, IntakeSettings, Protocol, SizeLimit};
use crate::error::Error;
use crate::prom::Encoding;
use crate::runtime::Limit;
use crate::runtime::memory::MemoryPool;
use crate::store::{PendingWrite, Store, WriteReport};

/// A message is usually at most this many times as large as its compressed body.
const USUAL_RATIO: usize = 16;
/// The labels that relabelling and a proxy's labels make of a write may take this many times the limit on its size,
/// over all passes.
const RELABELED_RATIO: usize = 32;
/// The largest buffer for a body that is reused: room for an OpenTelemetry Collector's batch without compression.
const MAX_POOLED_BODY_BYTES: usize = 2 << 20;

/// The ingest pipeline, with the buffers and the commit threads that all protocols and stores share.
///
/// A write takes two calls: [`Pipeline::accept`], which is cheap and yields the write's size for admission control, and
/// then [`Pipeline::write`] on a thread that may block.
pub struct Pipeline {
    memory: Arc<MemoryPool>,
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
    limit: SizeLimit,
    decoded_bytes: usize,
    expected: ExpectedWrite,
}

/// Where a write goes, and what happens to it on the way.
pub struct Destination {
    pub store: Arc<Store>,
    pub intake: Arc<Intake>,
    pub settings: IntakeSettings,
    pub confinement: Confinement,
}

impl<P> AcceptedWrite<P> {
    /// The size after decompression, or the limit if the body gives no hint of its size.
    pub fn decoded_bytes(&self) -> usize {
        self.decoded_bytes
    }

    /// Decompresses the body within the write's lease. The lease for a body that declares no size grows as needed.
    fn decompress<'a>(&self, buffer: &'a mut Vec<u8>, memory: &mut WriteMemory) -> Result<&'a [u8], Error> {
        let Self { encoding, body, limit, .. } = self;
        let mut room_bytes = encoding
            .declared_len(body)?
            .or(encoding.likely_len(body))
            .unwrap_or(body.len().saturating_mul(USUAL_RATIO));
        while room_bytes < limit.bytes {
            memory.reserve_for_message(room_bytes)?;
            if let Some(len) = encoding.decode(body, room_bytes, buffer)?.map(<[u8]>::len) {
                return Ok(&buffer[..len]);
            }
            room_bytes = room_bytes.max(1).saturating_mul(4);
        }
        memory.reserve_for_message(limit.bytes)?;
        limit.decompress(*encoding, body, buffer)
    }
}

impl Pipeline {
    /// Starts the commit threads.
    pub fn start(commit_threads: usize, memory: &Arc<MemoryPool>) -> io::Result<Self> {
        Ok(Self {
            memory: memory.clone(),
            bodies: BufferPool::new(MAX_POOLED_BODY_BYTES, memory),
            messages: BufferPool::new(usize::MAX, memory),
            committer: Committer::start(commit_threads)?,
        })
    }

    /// The limit on a body, both as sent and decompressed. A small limit on memory lowers the one in the settings.
    pub fn size_limit(&self, settings: &IntakeSettings) -> SizeLimit {
        let (bytes, advice, limit) = match self.memory.share(MESSAGE_SHARE) {
            bytes if bytes < settings.write_bytes => {
                (bytes, "send less at once, or raise --memory-limit", Limit::Memory)
            }
            _ => (settings.write_bytes, "send less at once, or raise --max-write-size", Limit::WriteSize),
        };
        SizeLimit { bytes, advice, counted_as: Some(limit) }
    }

    /// A buffer to receive a body in, with a capacity of at most twice `declared_bytes`. It may hold old bytes.
    pub fn body_buffer(&self, declared_bytes: usize) -> Vec<u8> {
        self.bodies.take(2 * declared_bytes)
    }

    /// Checks the size that a body declares, without decompressing the body.
    pub fn accept<P>(
        &self,
        protocol: P,
        encoding: Encoding,
        body: Vec<u8>,
        limit: SizeLimit,
    ) -> Result<AcceptedWrite<P>, Error> {
        let likely_bytes = encoding.likely_len(&body).map_or(limit.bytes, |bytes| bytes.min(limit.bytes));
        let decoded_bytes = limit.check(encoding.declared_len(&body)?.unwrap_or(likely_bytes))?;
        Ok(AcceptedWrite { protocol, encoding, body, limit, decoded_bytes, expected: self.committer.expect() })
    }

    /// Decodes a write without storing it, and returns whether it holds anything. Fails if all its series are malformed.
    pub fn has_contents(&self, write: &AcceptedWrite<impl Protocol>) -> Result<bool, Error> {
        let mut memory = WriteMemory::new(&self.memory);
        let mut buffer = Vec::new();
        let message = match write.encoding {
            Encoding::Identity => memory.reserve_for_message(write.body.len()).map(|()| &write.body[..])?,
            _ => write.decompress(&mut buffer, &mut memory)?,
        };
        let batch = memory.decode(&write.protocol, message, write.limit.bytes)?;
        match batch.malformed.describe() {
            Some(faults) if batch.len() == 0 => Err(Error::invalid(format!("{faults}; nothing was stored"))),
            _ => Ok(batch.len() > 0 || !batch.all_metadata().is_empty()),
        }
    }

    /// Decodes a write, applies it to a store, and queues it for the next group commit.
    ///
    /// `complete` gets the report once the write is durable, or else the error. It usually runs on a commit thread
    /// after this call has returned, and so must not block. After a panic it is dropped without being called.
    pub fn write(
        &self,
        mut write: AcceptedWrite<impl Protocol>,
        to: Destination,
        complete: impl FnOnce(Result<WriteReport, Error>) + Send + 'static,
    ) {
        self.bodies.note_need(write.body.len());
        let mut memory = WriteMemory::new(&self.memory);
        let begun =
            self.with_message(&mut write, &mut memory, |write, message, memory| begin(write, message, &to, memory));
        let decoded_bytes = write.decoded_bytes;
        let lease = memory.into_unsynced(decoded_bytes);
        let Destination { store, intake, .. } = to;
        let (admission, pending) = match begun {
            Ok(begun) => begun,
            Err(error) => {
                drop((lease, store));
                return complete(Err(error));
            }
        };
        let is_part = admission.is_part;
        let clock = store.resources().clock.clone();
        let complete = move |outcome| {
            drop(lease);
            complete(intake.conclude(admission, outcome, clock.now_ms()));
        };
        match pending {
            Ok(pending) => {
                let unsynced = UnsyncedWrite { store, pending, decoded_bytes, is_part, complete: Box::new(complete) };
                self.committer.submit(unsynced, write.expected);
            }
            Err(error) => {
                drop(store);
                complete(Err(error));
            }
        }
    }

    /// Lends a write's message to `work`, and keeps the buffers for the next write.
    fn with_message<P: Protocol, T>(
        &self,
        write: &mut AcceptedWrite<P>,
        memory: &mut WriteMemory,
        work: impl FnOnce(&AcceptedWrite<P>, &[u8], &mut WriteMemory) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if write.encoding == Encoding::Identity {
            write.protocol.count_body_bytes(write.body.len());
            let outcome = memory.reserve_for_message(write.body.len()).and_then(|()| work(write, &write.body, memory));
            self.bodies.give(std::mem::take(&mut write.body));
            return outcome;
        }
        self.messages.note_need(write.decoded_bytes);
        let mut buffer = self.messages.take(usize::MAX);
        let outcome = write.decompress(&mut buffer, memory).and_then(|message| {
            write.decoded_bytes = write.decoded_bytes.max(message.len());
            write.protocol.count_body_bytes(write.body.len());
            self.bodies.give(std::mem::take(&mut write.body));
            work(write, message, memory)
        });
        self.messages.give(buffer);
        outcome
    }
}

/// Decodes a message and applies it to its store. The outer error comes before the intake has admitted the write, and
/// the inner one after.
fn begin(
    write: &AcceptedWrite<impl Protocol>,
    message: &[u8],
    Destination { store, intake, settings, confinement }: &Destination,
    memory: &mut WriteMemory,
) -> Result<(Admission, Result<PendingWrite, Error>), Error> {
    let mut batch = memory.decode(&write.protocol, message, write.limit.bytes)?;
    let mut label_bytes = 0;
    let reserve = |bytes| {
        label_bytes += bytes;
        if label_bytes / RELABELED_RATIO > write.limit.bytes {
            let advice = write.limit.advice;
            return Err(Error::invalid(format!("the series are too large once they are relabelled; {advice}")));
        }
        memory.grow_by(bytes)
    };
    let admission = intake.admit(&mut batch, settings, confinement, store.resources(), reserve)?;
    Ok((admission, store.appender().begin_write(&batch)))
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
        let pipeline = Pipeline::start(1, &pool).unwrap();
        let limit = pipeline.size_limit(&IntakeSettings { write_bytes: 32 << 20, ..IntakeSettings::default() });
        let decode = |message: &[u8]| {
            let (first, rest) = message.split_at(1);
            let body = [first, rest].map(|frame| zstd::stream::encode_all(frame, 1).unwrap()).concat();
            assert_eq!(Encoding::Zstd.declared_len(&body).unwrap(), None);
            let mut memory = WriteMemory::new(&pool);
            let mut buffer = Vec::new();
            let message = pipeline.accept((), Encoding::Zstd, body, limit)?.decompress(&mut buffer, &mut memory)?;
            memory.decode(&SamplePerByte, message, 32 << 20).map(|batch| batch.samples())
        };
        assert_eq!(decode(&[1; 50_000]).unwrap(), 50_000);
        assert_eq!(decode(&[1, 0]).unwrap_err().kind(), ErrorKind::Invalid);
    }

    #[test]
    fn one_pipeline_completes_the_writes_of_any_protocol_to_several_stores() {
        let pipeline = Pipeline::start(2, &MemoryPool::unlimited()).unwrap();
        let settings = IntakeSettings { write_bytes: 4, ..IntakeSettings::default() };
        let [first, second] = [1, 2].map(|seed| {
            let disk = Arc::new(SimDisk::new(seed));
            Arc::new(Store::open_on(disk, ManualClock::new(9), "".as_ref(), &Options::default()).unwrap())
        });
        let accept = |message: &[u8]| {
            let body = snap::raw::Encoder::new().compress_vec(message).unwrap();
            pipeline.accept(SamplePerByte, Encoding::Snappy, body, pipeline.size_limit(&settings))
        };
        let write = |message: &[u8], store: &Arc<Store>| {
            let (sender, receiver) = mpsc::channel();
            let (store, settings) = (store.clone(), settings.clone());
            let to = Destination { store, intake: Arc::default(), settings, confinement: Confinement::default() };
            pipeline.write(accept(message).unwrap(), to, move |outcome| sender.send(outcome).unwrap());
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
