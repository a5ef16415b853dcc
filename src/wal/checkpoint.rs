//! Checkpoints: images of the pages in memory, which take the place of the segments before them.
//!
//! Checkpoint `n` holds all that is in the segments below `n` and in no datafile. Its records are the engine's, and an
//! empty one closes it. Segment `n` is in place before it, if only as a header.

use std::time::Instant;

use parking_lot::MutexGuard;

use super::{SEGMENT, SEGMENT_NAME, Segment, Wal, Writer, file_name};
use crate::system::format::{FileKind, HEADER_BYTES};
use crate::system::{Capture, Content, Folder, Result, records};

pub(super) const CHECKPOINT: FileKind = FileKind { magic: *b"PTIERCKP", version: 1 };
pub(super) const CHECKPOINT_NAME: (&str, &str) = ("checkpoint-", ".ckp");

impl Wal {
    /// Writes a checkpoint and deletes what it replaces. One thread at a time may call this.
    ///
    /// `dump` hands over the image in parts that are not empty. The image must hold every record that was appended
    /// before the call, and may hold later ones.
    pub fn checkpoint(&self, dump: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>) -> Result<()> {
        let started = Instant::now();
        self.commit_all()?;
        let (number, replaced_bytes) = self.end_segment();
        let size = self.folder.replace_with(&file_name(CHECKPOINT_NAME, number), |file| {
            let (mut size, mut bytes) = (0, CHECKPOINT.header());
            let mut write = |part: &[u8]| {
                records::put(&mut bytes, size, part);
                file.write_at(size, &bytes)?;
                size += bytes.len() as u64;
                bytes.clear();
                Ok(())
            };
            dump(&mut write)?;
            write(&[])?;
            // First, so that tries on a full disk leave no trail of segments.
            file.sync()?;
            self.with_writer(|writer| writer.provide(&self.folder, number))?;
            Ok(size)
        })?;
        remove_replaced(&self.folder, number)?;
        let mut state = self.state.lock();
        (state.segment_bytes, state.checkpoint_bytes) = (state.segment_bytes - replaced_bytes, size);
        metrics::histogram!("promtier_checkpoint_duration_seconds").record(started.elapsed());
        Ok(())
    }

    /// Runs `work` between two commits.
    fn with_writer<T>(&self, work: impl FnOnce(&mut Writer) -> T) -> T {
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

    /// Captures the newest checkpoint, and none of the writes after it. No checkpoint may be under way.
    pub fn snapshot(&self, to: &Folder, capture: &mut Capture) -> Result<()> {
        let newest = self.folder.numbered(CHECKPOINT_NAME.0, CHECKPOINT_NAME.1)?.pop();
        let newest = newest.ok_or_else(|| self.folder.refusal("has lost its checkpoint"))?;
        capture.add(to, &file_name(SEGMENT_NAME, newest), Content::Bytes(SEGMENT.header()));
        capture.share(&self.folder, &file_name(CHECKPOINT_NAME, newest), to)
    }
}

impl Writer {
    /// Makes sure that the segment after a checkpoint exists. On a busy server a write has made it by now.
    fn provide(&mut self, folder: &Folder, number: u64) -> Result<()> {
        if self.next_number == number {
            self.segment = Some(Segment::begin(folder, number)?);
            self.next_number += 1;
        } else if self.segment.as_ref().is_none_or(|open| open.name != file_name(SEGMENT_NAME, number)) {
            // That write may have failed, and taken the file away or left its name unsynced.
            match folder.numbered(SEGMENT_NAME.0, SEGMENT_NAME.1)?.contains(&number) {
                true => folder.sync()?,
                false => drop(Segment::begin(folder, number)?),
            }
        }
        Ok(())
    }
}

impl Segment {
    /// Puts a segment without records in place. Unlike one that a write makes, it stays if the first write fails.
    pub(super) fn begin(folder: &Folder, number: u64) -> Result<Self> {
        let name = file_name(SEGMENT_NAME, number);
        folder.replace(&name, &SEGMENT.header())?;
        Ok(Self { file: folder.open_writable(&name)?, name, size: HEADER_BYTES as u64, padded_size: 0 })
    }
}

/// Removes the segments and checkpoints that checkpoint `number` has made needless.
pub(super) fn remove_replaced(folder: &Folder, number: u64) -> Result<()> {
    for name in [SEGMENT_NAME, CHECKPOINT_NAME] {
        for old in folder.numbered(name.0, name.1)?.into_iter().filter(|&old| old < number) {
            folder.remove(&file_name(name, old))?;
        }
    }
    Ok(())
}
