//! Checkpoints: images of the pages in memory, which replace the segments before them.
//!
//! Checkpoint `n` holds all that is in the segments below `n` and in no datafile. The heads supply its records, and an
//! empty record ends it. Segment `n` exists before the checkpoint does, if only as a header.

use std::time::Instant;

use super::receipt::RECEIPT_NAME;
use super::{SEGMENT, SEGMENT_NAME, Segment, SegmentWriter, Wal, file_name};
use crate::io::framing::format::{FileKind, HEADER_BYTES};
use crate::io::framing::records;
use crate::io::{Capture, Content, Folder, Result};
use crate::sync::MutexGuard;

pub(super) const CHECKPOINT: FileKind = FileKind { magic: *b"PTIERCKP", version: 2 };
pub(super) const CHECKPOINT_NAME: (&str, &str) = ("checkpoint-", ".ckp");

impl Wal {
    /// Writes a checkpoint and deletes what it replaces. One thread at a time may call this.
    ///
    /// `dump` hands over the image in parts that are not empty. The image must hold every record that was appended
    /// before the call, and may hold later ones.
    pub fn checkpoint(&self, dump: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>) -> Result<()> {
        let started = Instant::now();
        self.anchor.check()?;
        self.commit_all()?;
        let removed_segments = self.state.lock().removed_segments;
        let (number, replaced_bytes) = self.end_segment();
        let size = self.folder.replace_with(&file_name(CHECKPOINT_NAME, number), |file| {
            let mut size = 0;
            let mut bytes = CHECKPOINT.header();
            let mut write = |part: &[u8]| {
                records::put(&mut bytes, size, part);
                file.write_at(size, &bytes)?;
                size += bytes.len() as u64;
                bytes.clear();
                Ok(())
            };
            dump(&mut write)?;
            write(&[])?;
            // The fsync comes before the segment is created, so that retries on a full disk leave no trail of segments.
            file.sync()?;
            self.with_writer(|writer| writer.ensure_segment(&self.folder, number))?;
            Ok(size)
        })?;
        remove_replaced(&self.folder, number)?;
        let mut state = self.state.lock();
        state.segment_bytes -= replaced_bytes;
        state.checkpoint_bytes = size;
        state.removed_segments -= removed_segments;
        metrics::histogram!("promtier_checkpoint_duration_seconds").record(started.elapsed());
        Ok(())
    }

    /// Runs `work` with the segment writer, between two commits.
    fn with_writer<T>(&self, work: impl FnOnce(&mut SegmentWriter) -> T) -> T {
        let mut state = self.state.lock();
        loop {
            if let Some(mut writer) = state.writer.take() {
                let outcome = MutexGuard::unlocked(&mut state, || work(&mut writer));
                state.writer = Some(writer);
                self.committed.notify_all();
                return outcome;
            }
            self.committed.wait(&mut state);
        }
    }

    /// Whether a file in the WAL's folder is a checkpoint.
    pub fn is_checkpoint(name: &str) -> bool {
        name.starts_with(CHECKPOINT_NAME.0)
    }

    /// Captures the newest checkpoint, and none of the writes after it. No checkpoint may be under way.
    pub fn snapshot(&self, to: &Folder, capture: &mut Capture) -> Result<()> {
        let newest = self.folder.numbered(CHECKPOINT_NAME.0, CHECKPOINT_NAME.1)?.pop();
        let newest = newest.ok_or_else(|| self.folder.unusable("has lost its checkpoint"))?;
        capture.add(to, &file_name(SEGMENT_NAME, newest), Content::Bytes(SEGMENT.header()));
        capture.share(&self.folder, &file_name(CHECKPOINT_NAME, newest), to)
    }
}

impl SegmentWriter {
    /// Makes sure that the segment after a checkpoint exists. On a busy server a write has already created it.
    fn ensure_segment(&mut self, folder: &Folder, number: u64) -> Result<()> {
        if self.next_number == number {
            self.segment = Some(Segment::begin(folder, number)?);
            self.next_number += 1;
        } else if self.segment.as_ref().is_none_or(|open| open.number != number) {
            // The write that used this number may have failed, and removed the file or left its name without an fsync.
            match folder.numbered(SEGMENT_NAME.0, SEGMENT_NAME.1)?.contains(&number) {
                true => folder.sync()?,
                false => drop(Segment::begin(folder, number)?),
            }
        }
        Ok(())
    }
}

impl Segment {
    /// Creates a segment without records, durably. Unlike a segment that a write creates, it stays if the first write
    /// fails.
    pub(super) fn begin(folder: &Folder, number: u64) -> Result<Self> {
        let name = file_name(SEGMENT_NAME, number);
        folder.replace(&name, &SEGMENT.header())?;
        Self::new(folder, number, folder.open_writable(&name)?, HEADER_BYTES as u64)
    }
}

/// Removes the receipts, segments and checkpoints that checkpoint `number` has made needless.
pub(super) fn remove_replaced(folder: &Folder, number: u64) -> Result<()> {
    for name in [RECEIPT_NAME, SEGMENT_NAME, CHECKPOINT_NAME] {
        for old in folder.numbered(name.0, name.1)?.into_iter().filter(|&old| old < number) {
            folder.remove(&file_name(name, old))?;
        }
    }
    Ok(())
}
