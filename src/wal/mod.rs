//! The write-ahead log: samples that no datafile holds yet.
//!
//! The log is a checkpoint, which is an image of all that was in memory, and the segments written since. A segment is
//! deleted only once a newer checkpoint is durable. Replay may repeat samples that are stored already, which is
//! harmless because a resent sample changes nothing.
//!
//! Writers queue their records, and whoever waits first writes and syncs for all: a group commit. After a failed write
//! or sync that segment is never used again, and the queued records go to a new one.

mod checkpoint;
mod record;
mod replay;
#[cfg(test)]
mod tests;

use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};

pub use record::Record;
pub use replay::Entry;

use crate::model::varint;
use crate::system::format::FileKind;
use crate::system::{File, Folder, Result, records};

const SEGMENT: FileKind = FileKind { magic: *b"PTIERWAL", version: 1 };
const SEGMENT_NAME: (&str, &str) = ("segment-", ".wal");
/// Keeps a segment's offsets far below 4 GiB, and its removal quick.
const SEGMENT_BYTES: u64 = 64 << 20;
/// More than the writes of one sync usually take, and with the largest of them still far below a frame's 4 GiB.
const FULL_FRAME_BYTES: usize = 16 << 20;
/// A sync that makes a file longer takes twice the time and CPU, as the file system must commit its own journal. So a
/// segment grows by zeros ahead of its records: an eighth of its size at a time, up to this.
const MAX_PADDING_BYTES: u64 = 1 << 20;
/// Less would be used up by a request or two. So a quiet server's segment has none for a while.
const MIN_PADDING_BYTES: u64 = 64 << 10;
/// Written bytes are dropped from the system's page cache in runs of this size, as nothing reads them again.
const UNCACHE_BYTES: u64 = 4 << 20;

fn file_name((prefix, suffix): (&str, &str), number: u64) -> String {
    format!("{prefix}{number:010}{suffix}")
}

/// Stands for a record and all before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

pub struct Wal {
    folder: Folder,
    state: Mutex<State>,
    committed: Condvar,
}

struct State {
    queue: Vec<Record>,
    queued: Ticket,
    durable: Ticket,
    /// Taken by the thread that commits.
    writer: Option<Writer>,
    /// Whether the last commit failed.
    failing: bool,
    segment_bytes: u64,
    checkpoint_bytes: u64,
}

struct Writer {
    segment: Option<Segment>,
    next_number: u64,
}

struct Segment {
    file: File,
    name: String,
    /// Where the records end, and where the zeros behind them do.
    size: u64,
    padded_size: u64,
}

/// The bytes in the log's files.
#[derive(Clone, Copy, Debug)]
pub struct WalSize {
    pub segment_bytes: u64,
    pub checkpoint_bytes: u64,
}

impl Wal {
    /// Queues a record. It is durable once `commit` has returned for its ticket.
    pub fn append(&self, record: Record) -> Ticket {
        let mut state = self.state.lock();
        state.queue.push(record);
        state.queued.0 += 1;
        state.queued
    }

    /// Fails if the disk still refuses what is queued. Writers ask first, so that the queue cannot grow meanwhile.
    pub fn check(&self) -> Result<()> {
        let failing = self.state.lock().failing;
        if failing { self.commit_all() } else { Ok(()) }
    }

    /// Returns when every record queued so far is synced.
    pub fn commit_all(&self) -> Result<()> {
        let ticket = self.state.lock().queued;
        self.commit(ticket)
    }

    /// Returns when the ticket's record is synced.
    pub fn commit(&self, ticket: Ticket) -> Result<()> {
        let mut state = self.state.lock();
        while state.durable < ticket {
            let Some(mut writer) = state.writer.take() else {
                self.committed.wait(&mut state);
                continue;
            };
            let (mut group, last) = (std::mem::take(&mut state.queue), state.queued);
            let result = MutexGuard::unlocked(&mut state, || writer.write(&self.folder, &group));
            (state.writer, state.failing) = (Some(writer), result.is_err());
            self.committed.notify_all();
            match result {
                Ok(bytes) => (state.durable, state.segment_bytes) = (last, state.segment_bytes + bytes),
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

impl Writer {
    /// Writes and syncs the records, and returns how many bytes that took.
    fn write(&mut self, folder: &Folder, group: &[Record]) -> Result<u64> {
        let started = Instant::now();
        let mut segment = match self.segment.take().filter(|segment| segment.size < SEGMENT_BYTES) {
            Some(segment) => segment,
            None => {
                let name = file_name(SEGMENT_NAME, self.next_number);
                self.next_number += 1;
                Segment { file: folder.create(&name)?, name, size: 0, padded_size: 0 }
            }
        };
        let is_new = segment.size == 0;
        let mut bytes = if is_new { SEGMENT.header() } else { Vec::new() };
        // A power cut may keep any of the blocks. In one frame, that is always a torn end and never a hole.
        let (mut payload, mut rest) = (Vec::new(), group);
        while let Some(record) = rest.split_off_first() {
            varint::put_bytes(&mut payload, record.bytes());
            if rest.is_empty() || payload.len() >= FULL_FRAME_BYTES {
                records::put(&mut bytes, segment.size, &std::mem::take(&mut payload));
            }
        }
        let (len, padding) = (bytes.len() as u64, (segment.size / 8).min(MAX_PADDING_BYTES));
        // Large writes would use the zeros up at once, and so only write everything twice.
        if segment.size + len > segment.padded_size && padding >= MIN_PADDING_BYTES.max(4 * len) {
            bytes.resize((len + padding) as usize, 0);
            segment.padded_size = segment.size + len + padding;
        }
        let written = segment.file.write_at(segment.size, &bytes).and_then(|()| segment.file.sync());
        if let Err(error) = written.and_then(|()| if is_new { folder.sync() } else { Ok(()) }) {
            // Only tidies up, so that retries on a full disk leave no trail of files. Replay copes with what stays.
            let _ = if is_new { folder.remove(&segment.name) } else { segment.file.truncate(segment.size) };
            return Err(error);
        }
        let old_runs = segment.size / UNCACHE_BYTES;
        segment.size += len;
        if segment.size / UNCACHE_BYTES > old_runs {
            segment.file.uncache(0, segment.size / UNCACHE_BYTES * UNCACHE_BYTES);
        }
        self.segment = Some(segment);
        metrics::histogram!("promtier_wal_sync_duration_seconds").record(started.elapsed());
        metrics::counter!("promtier_wal_written_bytes_total").increment(len);
        Ok(len)
    }
}
