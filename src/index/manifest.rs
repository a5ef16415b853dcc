//! The index's manifest: which segments must exist, so that start-up can detect a missing one and report what it held.
//!
//! ```text
//! header | next id varint | purged before, signed hour | count varint | segments | checksum u32
//! segment: number varint | series varint | first hour, signed | last hour, signed
//! ```
//!
//! A segment is listed after its file is durable, and unlisted before the file is removed, so a crash leaves at worst
//! an unlisted segment. No entry depends on the manifest: without it, only the report of a missing segment is lost.

use std::sync::atomic::Ordering::SeqCst;

use super::hours::{Hour, Hours};
use super::{SeriesIndex, segment};
use crate::io::framing::format::{self, FileKind};
use crate::io::{Folder, Result};
use crate::model::varint::{self, Malformed, Reader};

const KIND: FileKind = FileKind { magic: *b"PTIXMAN\0", version: 1 };
pub const NAME: &str = "manifest";

/// The contents of the manifest file.
#[derive(Clone, PartialEq, Eq)]
pub struct IndexManifest {
    pub next_id: u64,
    /// Samples before this hour may have outlived their series' entry.
    pub purged_before: Hour,
    pub segments: Vec<ListedSegment>,
}

/// The manifest's record of one segment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ListedSegment {
    pub number: u64,
    pub series: u64,
    pub hours: Hours,
}

impl IndexManifest {
    pub const EMPTY: Self = Self { next_id: 0, purged_before: Hour::MIN, segments: Vec::new() };

    /// Reads the manifest. A missing or damaged one reads as empty.
    pub fn load(folder: &Folder) -> Result<Self> {
        let outcome = "rebuilding it from the segments that are there";
        let manifest =
            KIND.load_if_sound(folder, NAME, "index manifest", outcome, |mut reader| Self::parse(&mut reader))?;
        Ok(manifest.unwrap_or(Self::EMPTY))
    }

    fn parse(reader: &mut Reader<'_>) -> std::result::Result<Self, Malformed> {
        let hour = |reader: &mut Reader<'_>| Hour::try_from(reader.signed()?).map_err(|_| Malformed);
        let mut manifest = Self { next_id: reader.varint()?, purged_before: hour(reader)?, segments: Vec::new() };
        for _ in 0..reader.varint()? {
            let number = reader.narrow::<u32>()?.into();
            let series = reader.varint()?;
            manifest.segments.push(ListedSegment {
                number,
                series,
                hours: Hours { first: hour(reader)?, last: hour(reader)? },
            });
        }
        Ok(manifest)
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = KIND.header();
        varint::put(&mut out, self.next_id);
        varint::put_signed(&mut out, self.purged_before.into());
        varint::put(&mut out, self.segments.len() as u64);
        for ListedSegment { number, series, hours } in &self.segments {
            [number, series].into_iter().for_each(|&count| varint::put(&mut out, count));
            [hours.first, hours.last].into_iter().for_each(|hour| varint::put_signed(&mut out, hour.into()));
        }
        format::append_checksum(&mut out, 0);
        out
    }

    pub fn listed(&self, number: u64) -> Option<&ListedSegment> {
        self.segments.iter().find(|listed| listed.number == number)
    }

    /// Reports the listed segments that have entries and are not among `on_disk`.
    pub fn report_missing(&self, folder: &Folder, on_disk: &[u64]) {
        for missing in self.segments.iter().filter(|listed| listed.series > 0 && !on_disk.contains(&listed.number)) {
            folder.existing(&segment::file_name(missing.number)).report_fault("is missing", &format!(
                "it had the labels of {} series from {}; those that no other file has lose their samples until it is \
                 restored, and all others are kept",
                missing.series,
                missing.hours.range()
            ));
        }
    }
}

impl SeriesIndex {
    /// Brings the manifest up to date, durably.
    pub(super) fn save_manifest(&self) -> Result<()> {
        let saved = &mut *self.manifest.lock();
        let current = {
            let state = self.state.read();
            let kept = state.segments.iter().filter(|segment| !segment.is_retired.load(SeqCst));
            let segments = Vec::from_iter(kept.map(|segment| {
                let number = segment.number;
                let summary = &segment.summary;
                ListedSegment { number, series: summary.series as u64, hours: summary.hours }
            }));
            IndexManifest {
                next_id: state.counters.next_id,
                purged_before: state.purged_before.max(saved.purged_before),
                segments,
            }
        };
        if (&current.segments, current.purged_before) != (&saved.segments, saved.purged_before) {
            // After a failure the file may be either version. This impossible list makes the next call write the
            // manifest again.
            saved.segments = vec![ListedSegment { number: 0, series: 0, hours: Hours::NONE }];
            self.folder.replace(NAME, &current.to_bytes())?;
            *saved = current;
        }
        Ok(())
    }
}
