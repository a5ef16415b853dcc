//! The write-ahead log (WAL): samples that no datafile holds yet.
//!
//! The WAL is a checkpoint, which is an image of all that was in memory, and the segments written since. A segment is
//! deleted only once a newer checkpoint is durable. Replay may repeat samples that are stored already, which is
//! harmless because a resent sample changes nothing.
//!
//! Writers queue their records, and the first thread that waits writes and fsyncs for all: a group commit. After a
//! failed write or fsync that segment is never used again, and the queued records go to a new one. A commit also fails
//! if its segment has been removed, since an fsync succeeds even on a file that no start will find.

mod checkpoint;
mod receipt;
mod record;
mod replay;
#[cfg(test)]
mod tests;

use std::time::Instant;

pub use record::WalRecord;
pub use replay::ReplayEvent;

use crate::io::framing::format::FileKind;
use crate::io::framing::records;
use crate::io::{Anchor, File, Folder, Result};
use crate::model::varint;
use crate::sync::{Condvar, Mutex, MutexGuard, rank};

const SEGMENT: FileKind = FileKind { magic: *b"PTIERWAL", version: 1 };
const SEGMENT_NAME: (&str, &str) = ("segment-", ".wal");
/// The size at which a segment ends. It keeps offsets far below 4 GiB, and removal quick.
const SEGMENT_BYTES: u64 = 64 << 20;
/// The size at which a commit starts another frame. It is more than one commit usually writes, and with the largest
/// write added still far below a frame's limit of 4 GiB.
const FULL_FRAME_BYTES: usize = 16 << 20;
/// The most zeros by which a segment grows ahead of its records, an eighth of its size at a time. An fsync that makes a
/// file longer takes twice the time and CPU, since the file system must commit its own journal.
const MAX_PADDING_BYTES: u64 = 1 << 20;
/// The least padding worth writing: less would be used up by a request or two. So a small segment has none.
const MIN_PADDING_BYTES: u64 = 64 << 10;
/// Bytes that have been written are dropped from the system's page cache in runs of this size, since nothing reads them
/// again.
const UNCACHE_BYTES: u64 = 4 << 20;
/// Segments of this size are replayed in about a tenth of a second.
const QUICK_REPLAY_BYTES: u64 = 16 << 20;

fn file_name((prefix, suffix): (&str, &str), number: u64) -> String {
    format!("{prefix}{number:010}{suffix}")
}

/// A position in the WAL's queue. Committing a ticket makes its record and all earlier ones durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// The write-ahead log of one store. Many threads may append and commit at once.
pub struct Wal {
    folder: Folder,
    /// Detects that the folder has been removed or replaced.
    anchor: Anchor,
    state: Mutex<WalState, rank::Wal>,
    /// Signalled whenever the segment writer is returned to `state`.
    committed: Condvar,
}

/// The queue of records and the progress of commits.
struct WalState {
    queue: Vec<WalRecord>,
    /// The ticket of the last record that was queued.
    queued: Ticket,
    /// The ticket of the last record that was fsynced.
    durable: Ticket,
    /// `None` while a thread has taken the writer, to commit without holding the lock.
    writer: Option<SegmentWriter>,
    /// Whether the last commit failed.
    failing: bool,
    /// How many open segments have been found removed since the last checkpoint began.
    removed_segments: u64,
    segment_bytes: u64,
    checkpoint_bytes: u64,
}

/// Writes groups of records to the open segment, and starts new segments.
struct SegmentWriter {
    segment: Option<Segment>,
    next_number: u64,
}

/// The segment file that is open for writing.
struct Segment {
    file: File,
    number: u64,
    /// The file's identity on disk, which distinguishes it from another file under the same name.
    identity: u64,
    has_receipt: bool,
    /// Where the records end, and where the zeros behind them do.
    size: u64,
    padded_size: u64,
}

/// How a write to a segment ended, if the disk took it.
enum WriteOutcome {
    /// The write is durable, and took this many bytes.
    Bytes(u64),
    /// The segment with this number is no longer in the folder.
    ToRemovedSegment(u64),
}

/// The bytes in the WAL's files.
#[derive(Clone, Copy, Debug)]
pub struct WalSize {
    pub segment_bytes: u64,
    pub checkpoint_bytes: u64,
}

impl WalSize {
    /// Whether a start would spend most of its time on the segments. A byte of them takes several times as long as a
    /// byte of the checkpoint.
    pub fn has_slow_replay(self) -> bool {
        self.segment_bytes >= QUICK_REPLAY_BYTES.max(self.checkpoint_bytes / 2)
    }
}

impl Wal {
    /// Queues a record. It is durable once `commit` has returned for its ticket.
    pub fn append(&self, record: WalRecord) -> Ticket {
        let mut state = self.state.lock();
        state.queue.push(record);
        state.queued.0 += 1;
        state.queued
    }

    /// Fails if the disk still rejects the queued records, or a removed segment calls for a checkpoint. Writers check
    /// first, so that the queue cannot grow meanwhile.
    pub fn check(&self) -> Result<()> {
        if self.needs_checkpoint() {
            return Err(self.folder.unwritable("a log segment has been removed; writes wait for the next checkpoint"));
        }
        let failing = self.state.lock().failing;
        if failing { self.commit_all() } else { Ok(()) }
    }

    /// Whether acknowledged samples are in memory alone, because their segment has been removed.
    pub fn needs_checkpoint(&self) -> bool {
        self.state.lock().removed_segments > 0
    }

    /// Returns when every record queued so far is fsynced.
    pub fn commit_all(&self) -> Result<()> {
        let ticket = self.state.lock().queued;
        self.commit(ticket)
    }

    /// Returns when the ticket's record is fsynced.
    pub fn commit(&self, ticket: Ticket) -> Result<()> {
        let mut state = self.state.lock();
        while state.durable < ticket {
            let Some(mut writer) = state.writer.take() else {
                self.committed.wait(&mut state);
                continue;
            };
            let mut group = std::mem::take(&mut state.queue);
            let last = state.queued;
            let written = MutexGuard::unlocked(&mut state, || writer.write(&self.folder, &self.anchor, &group));
            let result = match written {
                Ok(WriteOutcome::Bytes(bytes)) => Ok(bytes),
                Ok(WriteOutcome::ToRemovedSegment(number)) => {
                    state.removed_segments += 1;
                    let segment = self.folder.existing(&file_name(SEGMENT_NAME, number));
                    segment.report_fault("was removed", "its samples are in memory, and a checkpoint saves them");
                    Err(segment.unwritable("the file has been removed while promtier was running"))
                }
                Err(error) => Err(error),
            };
            state.writer = Some(writer);
            state.failing = result.is_err();
            self.committed.notify_all();
            match result {
                Ok(bytes) => {
                    state.durable = last;
                    state.segment_bytes += bytes;
                }
                Err(error) => {
                    metrics::counter!("promtier_wal_failures_total").increment(1);
                    group.append(&mut state.queue);
                    state.queue = group;
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    pub fn size(&self) -> WalSize {
        let state = self.state.lock();
        WalSize { segment_bytes: state.segment_bytes, checkpoint_bytes: state.checkpoint_bytes }
    }

    /// Ends the current segment. Returns the next one's number and the bytes in those before it.
    fn end_segment(&self) -> (u64, u64) {
        let mut state = self.state.lock();
        loop {
            let bytes = state.segment_bytes;
            match &mut state.writer {
                Some(writer) => {
                    writer.segment = None;
                    return (writer.next_number, bytes);
                }
                None => self.committed.wait(&mut state),
            }
        }
    }
}

/// The source of the padding. A new buffer of this size would cost a page fault for each 4 KiB.
static ZEROS: [u8; MAX_PADDING_BYTES as usize] = [0; _];

impl SegmentWriter {
    /// Writes and fsyncs the records.
    fn write(&mut self, folder: &Folder, anchor: &Anchor, group: &[WalRecord]) -> Result<WriteOutcome> {
        let started = Instant::now();
        let mut segment = match self.segment.take().filter(|segment| segment.size < SEGMENT_BYTES) {
            Some(segment) => segment,
            None => {
                anchor.check()?;
                let number = self.next_number;
                self.next_number += 1;
                Segment::new(folder, number, folder.create(&file_name(SEGMENT_NAME, number))?, 0)?
            }
        };
        let name = file_name(SEGMENT_NAME, segment.number);
        let is_new = segment.size == 0;
        let mut bytes = if is_new { SEGMENT.header() } else { Vec::new() };
        // A power cut may keep any subset of the blocks. Within one frame, a loss is always a torn tail and never a
        // hole.
        let mut payload = Vec::new();
        let mut rest = group;
        while let Some(record) = rest.split_off_first() {
            varint::put_bytes(&mut payload, record.bytes());
            if rest.is_empty() || payload.len() >= FULL_FRAME_BYTES {
                records::put(&mut bytes, segment.size, &std::mem::take(&mut payload));
            }
        }
        let len = bytes.len() as u64;
        let padding = (segment.size / 8).min(MAX_PADDING_BYTES);
        // Large writes would use the zeros up at once, and so only write everything twice.
        let end = segment.size + len;
        let mut written = segment.file.write_at(segment.size, &bytes);
        if end > segment.padded_size && padding >= MIN_PADDING_BYTES.max(4 * len) {
            written = written.and_then(|()| segment.file.write_at(end, &ZEROS[..padding as usize]));
            segment.padded_size = end + padding;
        }
        let written = written.and_then(|()| segment.file.sync());
        if let Err(error) = written.and_then(|()| if is_new { folder.sync() } else { Ok(()) }) {
            // Best-effort cleanup, so that retries on a full disk leave no trail of files. Replay copes with what
            // stays.
            let _ = if is_new { folder.remove(&name) } else { segment.file.truncate(segment.size) };
            return Err(error);
        }
        // Checked after the fsync, so that no write is acknowledged once the segment is gone.
        if !folder.existing(&name).has_identity(segment.identity)? {
            return anchor.check().map(|()| WriteOutcome::ToRemovedSegment(segment.number));
        }
        // The records are durable without a receipt, so after a failure the next write tries again.
        segment.has_receipt = segment.has_receipt || receipt::create(folder, segment.number).is_ok();
        let old_runs = segment.size / UNCACHE_BYTES;
        segment.size += len;
        if segment.size / UNCACHE_BYTES > old_runs {
            segment.file.uncache(0, segment.size / UNCACHE_BYTES * UNCACHE_BYTES);
        }
        self.segment = Some(segment);
        metrics::histogram!("promtier_wal_sync_duration_seconds").record(started.elapsed());
        metrics::counter!("promtier_wal_written_bytes_total").increment(len);
        Ok(WriteOutcome::Bytes(len))
    }
}

impl Segment {
    fn new(folder: &Folder, number: u64, file: File, size: u64) -> Result<Self> {
        let identity = folder.existing(&file_name(SEGMENT_NAME, number)).identity()?;
        Ok(Self { file, number, identity, has_receipt: false, size, padded_size: 0 })
    }
}
