//! The file that names the queries which were running when the process died.
//!
//! ```text
//! slot, every 4 KiB: length u16 | description | checksum of both
//! ```
//!
//! A query writes a slot before it runs, and zeroes the length afterwards. Nothing is synced: the kernel keeps the
//! bytes of a process that has died. The file is no part of the data, so no fault of the file is more than a warning.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Description;
use crate::io::framing::format;
use crate::io::{File, Folder, Result, StorageError};
use crate::model::varint::Reader;
use crate::sync::Mutex;

const NAME: &str = "active-queries";
/// One page of the kernel's cache, so a kill cannot tear a write.
const SLOT_BYTES: usize = 4096;
/// More than there can be threads that run queries.
const MAX_SLOTS: usize = 512;
const LENGTH_BYTES: usize = 2;
const CHECKSUM_BYTES: usize = 4;

pub struct CrashFile {
    root: Folder,
    /// `None` if the file could not be created.
    file: Option<File>,
    /// The lowest last, so that the file stays short.
    free_slots: Mutex<Vec<usize>>,
    has_warned: AtomicBool,
}

/// A slot that is in use until it is dropped.
pub struct Slot<'a> {
    crash_file: &'a CrashFile,
    number: usize,
}

impl CrashFile {
    /// Replaces the file in a folder that this process has locked. Returns the queries that the old file names.
    pub fn open(root: Folder) -> (Self, Vec<Description>) {
        let bytes = root.open(NAME).and_then(|file| file.read_up_to(0, MAX_SLOTS * SLOT_BYTES)).unwrap_or_default();
        let interrupted = bytes.chunks(SLOT_BYTES).filter_map(decode).collect();
        let created = root.remove(NAME).and_then(|()| root.create(NAME));
        let free_slots = Mutex::new((0..MAX_SLOTS).rev().collect());
        let mut crash_file = Self { root, file: None, free_slots, has_warned: false.into() };
        crash_file.file = created.map_err(|error| crash_file.warn(&error)).ok();
        (crash_file, interrupted)
    }

    pub fn take_slot(&self) -> Option<Slot<'_>> {
        let number = self.free_slots.lock().pop()?;
        Some(Slot { crash_file: self, number })
    }

    /// Removes the file, for a stop that is no crash.
    pub fn remove(&self) {
        // A file that stays names at most the queries which the stop has cut short.
        _ = self.root.remove(NAME);
    }

    fn write(&self, slot: usize, bytes: &[u8]) {
        let written: Option<Result<()>> =
            self.file.as_ref().map(|file| file.write_at((slot * SLOT_BYTES) as u64, bytes));
        if let Some(Err(error)) = written {
            self.warn(&error);
        }
    }

    fn warn(&self, error: &StorageError) {
        if !self.has_warned.swap(true, Relaxed) {
            tracing::warn!("{error}; the queries that run at a crash may go unnamed");
        }
    }
}

impl Slot<'_> {
    /// Stores a record that [`encode`] has made.
    pub fn write(&self, record: &[u8]) {
        self.crash_file.write(self.number, record);
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.write(&[0; LENGTH_BYTES]);
        self.crash_file.free_slots.lock().push(self.number);
    }
}

pub fn encode(description: &Description) -> Vec<u8> {
    let mut record = Vec::with_capacity(256 + description.text.len());
    record.extend([0; LENGTH_BYTES]);
    description.put(&mut record);
    let length = (record.len() + CHECKSUM_BYTES) as u16;
    debug_assert!(usize::from(length) <= SLOT_BYTES);
    record[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
    format::append_checksum(&mut record, 0);
    record
}

fn decode(slot: &[u8]) -> Option<Description> {
    let length = u16::from_le_bytes(*slot.first_chunk()?);
    let record = format::verified(slot.get(..length.into())?)?;
    Description::read(&mut Reader(record.get(LENGTH_BYTES..)?))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::io::{OsDisk, pinned};
    use crate::model::TimeRange;

    /// Runs three queries, of which the second ends, and then "crashes".
    fn crash(root: &Folder) -> [Description; 2] {
        let long = Description::of_text(&"é\n".repeat(5000));
        let ranged = Description { range: TimeRange::new(-5, 7), step_ms: Some(3), ..Description::of_text("up") };
        let (file, _) = CrashFile::open(root.clone());
        let [first, second, third] = [&long, &long, &ranged].map(|description| {
            let slot = file.take_slot().unwrap();
            slot.write(&encode(description));
            slot
        });
        drop(second);
        std::mem::forget((first, third));
        [long, ranged]
    }

    #[test]
    fn the_running_queries_are_named_once_and_damage_costs_only_its_slot() {
        let home = tempfile::tempdir().unwrap();
        let root = Folder::new(Arc::new(OsDisk), home.path()).unwrap();
        let path = home.path().join(NAME);
        let named = || CrashFile::open(root.clone()).1;
        let running = crash(&root);
        let bytes = std::fs::read(&path).unwrap();
        assert_eq!(named(), running);
        assert_eq!(named(), []);
        for at in 0..64 {
            let mut damaged = bytes.clone();
            damaged[at] ^= 0x55;
            std::fs::write(&path, damaged).unwrap();
            assert_eq!(named(), running[1..]);
            std::fs::write(&path, &bytes[..bytes.len() - 1 - at]).unwrap();
            assert_eq!(named(), running[..1]);
        }
    }

    #[test]
    fn the_queries_of_a_crash_in_format_2_are_named() {
        let root = |home: &tempfile::TempDir| Folder::new(Arc::new(OsDisk), home.path()).unwrap();
        let home = tempfile::tempdir().unwrap();
        let running = crash(&root(&home));
        pinned::check("format-2-parts/crash", &pinned::load(home.path()), |files| {
            assert_eq!(CrashFile::open(root(&pinned::copy_of(files))).1, running);
        });
    }

    #[test]
    fn queries_run_without_a_file_and_when_writes_fail() {
        let home = tempfile::tempdir().unwrap();
        let root = Folder::new(Arc::new(OsDisk), home.path()).unwrap();
        let (mut read_only, _) = CrashFile::open(root.clone());
        read_only.file = root.open(NAME).ok();
        read_only.remove();
        std::fs::create_dir(home.path().join(NAME)).unwrap();
        for file in [read_only, CrashFile::open(root).0] {
            file.take_slot().unwrap().write(&encode(&Description::of_text("up")));
            assert!(file.has_warned.load(Relaxed) && file.free_slots.lock().len() == MAX_SLOTS);
        }
    }
}
