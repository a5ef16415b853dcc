//! The registry's manifest: which segments must exist, so that a start can tell when one is gone and say what it held.
//!
//! ```text
//! header | next id varint | purged before, signed hour | count varint | segments | checksum u32
//! segment: number varint | series varint | first hour, signed | last hour, signed
//! ```
//!
//! A segment is listed after it is in place and struck off before it is removed, so a crash leaves at worst one that is
//! not listed. No entry depends on the manifest: without it, only the warning is lost.

use std::sync::atomic::Ordering::SeqCst;

use super::hours::{Hour, Hours};
use super::{Registry, segment};
use crate::model::varint::{self, Malformed, Reader};
use crate::system::format::{self, FileKind};
use crate::system::{Folder, Result};

const KIND: FileKind = FileKind { magic: *b"PTIXMAN\0", version: 1 };
pub const NAME: &str = "manifest";

#[derive(Clone, PartialEq, Eq)]
pub struct Manifest {
    pub next_id: u64,
    /// Samples before this hour may have outlived their series' entry.
    pub purged_before: Hour,
    pub segments: Vec<Listed>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Listed {
    pub number: u64,
    pub series: u64,
    pub hours: Hours,
}

impl Manifest {
    pub const EMPTY: Self = Self { next_id: 0, purged_before: Hour::MIN, segments: Vec::new() };

    /// An empty one stands in for one that is missing or damaged.
    pub fn load(folder: &Folder) -> Result<Self> {
        let manifest = KIND.load(folder, NAME, "index manifest", |mut reader| Self::parse(&mut reader))?;
        Ok(manifest.unwrap_or(Ok(Self::EMPTY)).unwrap_or_else(|damage| {
            damage.report("rebuilding it from the segments that are there");
            Self::EMPTY
        }))
    }

    fn parse(reader: &mut Reader<'_>) -> std::result::Result<Self, Malformed> {
        let hour = |reader: &mut Reader<'_>| Hour::try_from(reader.signed()?).map_err(|_| Malformed);
        let mut manifest = Self { next_id: reader.varint()?, purged_before: hour(reader)?, segments: Vec::new() };
        for _ in 0..reader.varint()? {
            let (number, series) = (reader.narrow::<u32>()?.into(), reader.varint()?);
            manifest.segments.push(Listed {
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
        for Listed { number, series, hours } in &self.segments {
            [number, series].into_iter().for_each(|&count| varint::put(&mut out, count));
            [hours.first, hours.last].into_iter().for_each(|hour| varint::put_signed(&mut out, hour.into()));
        }
        format::append_checksum(&mut out, 0);
        out
    }

    pub fn listed(&self, number: u64) -> Option<&Listed> {
        self.segments.iter().find(|listed| listed.number == number)
    }

    /// Reports the segments with entries that are not among `found`.
    pub fn report_missing(&self, folder: &Folder, found: &[u64]) {
        for gone in self.segments.iter().filter(|listed| listed.series > 0 && !found.contains(&listed.number)) {
            folder.existing(&segment::file_name(gone.number)).refusal("is missing").report(&format!(
                "it had the labels of {} series from {}; those that no other file has lose their samples until it is \
                 restored, and all others are kept",
                gone.series,
                gone.hours.range()
            ));
        }
    }
}

impl Registry {
    /// Brings the manifest up to date, durably.
    pub(super) fn save_manifest(&self) -> Result<()> {
        let saved = &mut *self.manifest.lock();
        let current = {
            let state = self.state.read();
            let kept = state.segments.iter().filter(|segment| !segment.is_retired.load(SeqCst));
            let segments = Vec::from_iter(kept.map(|segment| {
                let (number, summary) = (segment.number, &segment.summary);
                Listed { number, series: summary.series as u64, hours: summary.hours }
            }));
            Manifest {
                next_id: state.tally.next_id,
                purged_before: state.purged_before.max(saved.purged_before),
                segments,
            }
        };
        if (&current.segments, current.purged_before) != (&saved.segments, saved.purged_before) {
            // After a failure the file is either of the two, so the next call must write whatever it finds.
            saved.segments = vec![Listed { number: 0, series: 0, hours: Hours::NONE }];
            self.folder.replace(NAME, &current.to_bytes())?;
            *saved = current;
        }
        Ok(())
    }
}
