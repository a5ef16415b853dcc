//! A tier's manifest: which datafiles it has, and what it has lost.
//!
//! ```text
//! header | step in ms varint | floor, signed varint | next series to backfill + 1, varint | only rechecking u8
//! | next file number varint | when the open file was begun, signed varint | dedup interval in ms varint
//! | hash of the filters varint | filter count varint | filters | file count varint | files
//! | dropped count varint | numbers | checksum
//! filter: key varint | floor, signed varint
//! file:   number varint | flags u8 | last filtered, signed varint | size varint | start, signed varint
//!         | length in ms varint | highest series varint
//! ```
//!
//! It spares start-up a look into every file, shows which ones were deleted by hand, and tells damage from a torn tail.
//! No sample depends on it: without it, the tier is surveyed and taken to be incomplete up to its newest sample.

use std::collections::BTreeMap;

use super::journal::Summary;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{SeriesId, TimeRange};
use crate::system::format::{self, FileKind};
use crate::system::{Folder, Result};

const MANIFEST: FileKind = FileKind { magic: *b"PTIERMAN", version: 1 };
pub const NAME: &str = "manifest";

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
    pub next_number: u64,
    pub open_since_ms: i64,
    /// The interval that the files are thinned to, or due to be.
    pub dedup_ms: i64,
    /// Stands for the retention filters that each file's `filtered_ms` refers to.
    pub filters_hash: u64,
    /// By a retention filter's key: up to this time the tier has lost data of the series that it selects.
    pub filter_floors: BTreeMap<u64, i64>,
    pub files: Vec<Listed>,
    /// Files that are no longer part of the tier, but may still be on disk.
    pub dropped: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listed {
    pub number: u64,
    pub sealed: bool,
    pub condition: Condition,
    pub summary: Summary,
}

/// Where a datafile stands with compaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition {
    /// Whether the older files that it overlaps have been marked.
    pub surveyed: bool,
    /// Whether nothing calls for its compaction.
    pub tidy: bool,
    /// Whether the file on disk may be either the listed one or its compacted form.
    pub replacing: bool,
    /// Whether it has been marked, as by a delete. The open file is sealed early for that.
    pub must_rewrite: bool,
    /// The present from which the retention filters last counted for it.
    pub filtered_ms: i64,
}

impl Condition {
    pub const NEW: Self =
        Self { surveyed: false, tidy: false, replacing: false, must_rewrite: false, filtered_ms: i64::MIN };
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
        }
    }

    pub fn raise_filter_floors(&mut self, floors: &BTreeMap<u64, i64>) {
        for (&key, &floor_ms) in floors {
            let own = self.filter_floors.entry(key).or_insert(floor_ms);
            *own = floor_ms.max(*own);
        }
    }

    /// `None` if it is missing or damaged.
    pub fn load(folder: &Folder) -> Result<Option<Self>> {
        let manifest = MANIFEST.load(folder, NAME, "manifest", |mut reader| Self::parse(&mut reader))?;
        Ok(manifest
            .and_then(|manifest| manifest.inspect_err(|damage| damage.report("rebuilding it from the datafiles")).ok()))
    }

    fn parse(reader: &mut Reader<'_>) -> std::result::Result<Self, Malformed> {
        let (step_ms, floor_ms) = (reader.narrow()?, Some(reader.signed()?).filter(|&floor| floor != i64::MIN));
        let backfill_from = reader.varint()?.checked_sub(1).map(SeriesId);
        let is_recheck = reader.byte()? != 0;
        let (next_number, open_since_ms) = (reader.narrow::<u32>()?.into(), reader.signed()?);
        let (dedup_ms, filters_hash, mut filter_floors) = (reader.narrow()?, reader.varint()?, BTreeMap::new());
        for _ in 0..reader.varint()? {
            filter_floors.insert(reader.varint()?, reader.signed()?);
        }
        let mut files = Vec::new();
        for _ in 0..reader.varint()? {
            let (number, flags, filtered_ms) = (reader.varint()?, reader.byte()?, reader.signed()?);
            let [sealed, surveyed, tidy, replacing, must_rewrite] = [1, 2, 4, 8, 16].map(|bit| flags & bit != 0);
            let (condition, size) =
                (Condition { surveyed, tidy, replacing, must_rewrite, filtered_ms }, reader.narrow::<u32>()?.into());
            let summary =
                Summary { size, range: TimeRange::read(reader, 0)?, highest_series: SeriesId(reader.varint()?) };
            files.push(Listed { number, sealed, condition, summary });
        }
        let dropped = (0..reader.varint()?).map(|_| reader.varint()).collect::<std::result::Result<_, _>>()?;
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
        })
    }

    /// Returns the size of the file.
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
            let Condition { surveyed, tidy, replacing, must_rewrite, filtered_ms } = file.condition;
            out.push(
                [must_rewrite, replacing, tidy, surveyed, file.sealed]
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
        format::append_checksum(&mut out, 0);
        folder.replace(NAME, &out).map(|()| out.len() as u64)
    }
}
