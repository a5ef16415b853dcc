//! A tier's manifest: which datafiles the tier has, and what it has lost. `docs/format.md` has the layout, under
//! "Manifest".
//!
//! The manifest saves start-up from reading every file, shows which files were deleted by hand, and distinguishes
//! damage from a torn tail. No sample depends on it: without a manifest, the datafiles are scanned, and the tier counts
//! as incomplete up to its newest sample.

use std::collections::BTreeMap;

use super::journal::DatafileSummary;
use crate::io::framing::format::{self, FileKind};
use crate::io::{Folder, Result};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{SeriesId, TimeRange};

const MANIFEST: FileKind = FileKind { magic: *b"PTIERMAN", version: 2 };
pub const NAME: &str = "manifest";

/// The durable state of one tier.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// 0 for raw samples.
    pub step_ms: i64,
    /// The tier lacks nothing after this time, unless it is being backfilled.
    pub floor_ms: Option<i64>,
    /// The series from this one on are still to be backfilled.
    pub backfill_from: Option<SeriesId>,
    /// Whether that backfill only checks a tier that has lost nothing.
    pub is_recheck: bool,
    /// The number of the next datafile.
    pub next_number: u64,
    /// When the open datafile was created.
    pub open_since_ms: i64,
    /// The dedup interval that the files are thinned to, or are due to be.
    pub dedup_ms: i64,
    /// A hash of the retention filters that each file's `filtered_ms` refers to.
    pub filters_hash: u64,
    /// The floor for the series that each retention filter selects, by the filter's key.
    pub filter_floors: BTreeMap<u64, i64>,
    pub files: Vec<ManifestFile>,
    /// Files that are no longer part of the tier, but may still be on disk.
    pub dropped: Vec<u64>,
    /// After this time, which ends a bucket, the tier may leave out buckets whose samples the raw tier has. `None` if
    /// the tier stores all its buckets.
    pub virtual_after_ms: Option<i64>,
}

/// A datafile as the manifest lists it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ManifestFile {
    pub number: u64,
    pub sealed: bool,
    pub compaction: CompactionState,
    pub summary: DatafileSummary,
}

/// Where a datafile stands with compaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CompactionState {
    /// Whether the picker has examined the sealed file, and marked the older files that it overlaps.
    pub is_scored: bool,
    /// Whether the file needs no compaction, retention filters aside.
    pub is_compacted: bool,
    /// Whether the file on disk may be either the listed one or its compacted form.
    pub replacing: bool,
    /// Whether the file has been marked for compaction, as by a delete. A marked open file is sealed early.
    pub must_rewrite: bool,
    /// The value of `present_ms` when retention filters were last applied to this file.
    pub filtered_ms: i64,
}

impl CompactionState {
    pub const NEW: Self =
        Self { is_scored: false, is_compacted: false, replacing: false, must_rewrite: false, filtered_ms: i64::MIN };
}

impl Manifest {
    pub fn new(step_ms: i64) -> Self {
        Self {
            step_ms,
            floor_ms: None,
            backfill_from: None,
            is_recheck: false,
            next_number: 1,
            open_since_ms: 0,
            dedup_ms: 1,
            filters_hash: 0,
            filter_floors: BTreeMap::new(),
            files: Vec::new(),
            dropped: Vec::new(),
            virtual_after_ms: None,
        }
    }

    pub fn raise_filter_floors(&mut self, floors: &BTreeMap<u64, i64>) {
        for (&key, &floor_ms) in floors {
            let own = self.filter_floors.entry(key).or_insert(floor_ms);
            *own = floor_ms.max(*own);
        }
    }

    /// Loads the manifest. `None` if it is missing or damaged.
    pub fn load(folder: &Folder) -> Result<Option<Self>> {
        let outcome = "rebuilding it from the datafiles";
        MANIFEST.load_if_sound(folder, NAME, "manifest", outcome, |mut reader| Self::parse(&mut reader))
    }

    fn parse(reader: &mut Reader<'_>) -> std::result::Result<Self, Malformed> {
        let step_ms = reader.narrow()?;
        let floor_ms = Some(reader.signed()?).filter(|&floor| floor != i64::MIN);
        let backfill_from = reader.varint()?.checked_sub(1).map(SeriesId);
        let is_recheck = reader.byte()? != 0;
        let next_number = reader.narrow::<u32>()?.into();
        let open_since_ms = reader.signed()?;
        let dedup_ms = reader.narrow()?;
        let filters_hash = reader.varint()?;
        let mut filter_floors = BTreeMap::new();
        for _ in 0..reader.varint()? {
            filter_floors.insert(reader.varint()?, reader.signed()?);
        }
        let mut files = Vec::new();
        for _ in 0..reader.varint()? {
            let number = reader.varint()?;
            let flags = reader.byte()?;
            let filtered_ms = reader.signed()?;
            let [sealed, is_scored, is_compacted, replacing, must_rewrite] =
                [1, 2, 4, 8, 16].map(|bit| flags & bit != 0);
            let compaction = CompactionState { is_scored, is_compacted, replacing, must_rewrite, filtered_ms };
            let size = reader.narrow::<u32>()?.into();
            let summary = DatafileSummary {
                size,
                range: TimeRange::read(reader, 0)?,
                highest_series: SeriesId(reader.varint()?),
            };
            files.push(ManifestFile { number, sealed, compaction, summary });
        }
        let dropped = (0..reader.varint()?).map(|_| reader.varint()).collect::<std::result::Result<_, _>>()?;
        // Version 1 always ends here.
        let virtual_after_ms = (!reader.is_empty()).then(|| reader.signed()).transpose()?;
        // The raw tier has no buckets.
        if step_ms == 0 && virtual_after_ms.is_some() {
            return Err(Malformed);
        }
        Ok(Self {
            step_ms,
            floor_ms,
            backfill_from,
            is_recheck,
            next_number,
            open_since_ms,
            dedup_ms,
            filters_hash,
            filter_floors,
            files,
            dropped,
            virtual_after_ms,
        })
    }

    /// Replaces the manifest on disk, durably. Returns the size of the file.
    pub fn save(&self, folder: &Folder) -> Result<u64> {
        let mut out = MANIFEST.header();
        varint::put(&mut out, self.step_ms as u64);
        varint::put_signed(&mut out, self.floor_ms.map_or(i64::MIN, |floor| floor.max(i64::MIN + 1)));
        varint::put(&mut out, self.backfill_from.map_or(0, |series| series.0.saturating_add(1)));
        out.push(self.is_recheck.into());
        varint::put(&mut out, self.next_number);
        varint::put_signed(&mut out, self.open_since_ms);
        varint::put(&mut out, self.dedup_ms as u64);
        varint::put(&mut out, self.filters_hash);
        varint::put(&mut out, self.filter_floors.len() as u64);
        for (&key, &floor_ms) in &self.filter_floors {
            varint::put(&mut out, key);
            varint::put_signed(&mut out, floor_ms);
        }
        varint::put(&mut out, self.files.len() as u64);
        for file in &self.files {
            varint::put(&mut out, file.number);
            let CompactionState { is_scored, is_compacted, replacing, must_rewrite, filtered_ms } = file.compaction;
            out.push(
                [must_rewrite, replacing, is_compacted, is_scored, file.sealed]
                    .into_iter()
                    .fold(0, |flags, bit| flags << 1 | u8::from(bit)),
            );
            varint::put_signed(&mut out, filtered_ms);
            varint::put(&mut out, file.summary.size);
            file.summary.range.put(&mut out, 0);
            varint::put(&mut out, file.summary.highest_series.0);
        }
        varint::put(&mut out, self.dropped.len() as u64);
        self.dropped.iter().for_each(|&number| varint::put(&mut out, number));
        self.virtual_after_ms.into_iter().for_each(|time_ms| varint::put_signed(&mut out, time_ms));
        format::append_checksum(&mut out, 0);
        folder.replace(NAME, &out).map(|()| out.len() as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_rollup_tier_may_have_virtual_buckets() {
        // After the step: the fields of a tier without files, and the time 4.
        let parse = |step_ms: u8| Manifest::parse(&mut Reader(&[step_ms, 0, 0, 0, 1, 0, 1, 0, 0, 0, 0, 8]));
        assert_eq!(parse(2).map(|manifest| manifest.virtual_after_ms), Ok(Some(4)));
        assert_eq!(parse(0), Err(Malformed));
    }
}
