//! A segment's summary, the only part that start-up reads.

use crate::index::hours::{Hour, Hours};
use crate::io::framing::format::{self, HEADER_BYTES};
use crate::model::varint::{Malformed, Reader};

/// Where the summary and its checksum end.
pub const END: usize = HEADER_BYTES + 60;
/// Far more series than a merge produces. It bounds the work on a file that is wrong despite its checksums.
const MAX_SERIES: usize = 1 << 24;

/// Counters over the index's whole life. They only rise, so the highest value in any segment is the latest.
#[derive(Clone, Copy, Debug, Default)]
pub struct SeriesCounters {
    pub next_id: u64,
    pub created: u64,
    pub expired: u64,
}

impl SeriesCounters {
    pub fn max(self, other: Self) -> Self {
        Self {
            next_id: self.next_id.max(other.next_id),
            created: self.created.max(other.created),
            expired: self.expired.max(other.expired),
        }
    }
}

/// The fixed-size description at the start of a segment.
#[derive(Clone, Copy, Debug)]
pub struct SegmentSummary {
    pub series: usize,
    /// The hull of all entries.
    pub hours: Hours,
    /// The last hour of the entry that expires first.
    pub earliest_end: Hour,
    pub counters: SeriesCounters,
    /// About how many bytes of memory it takes to merge the segment.
    pub weight: u64,
    pub body_offset: usize,
}

impl SegmentSummary {
    /// The placeholder for a damaged summary.
    pub const UNKNOWN: Self = Self {
        series: 0,
        hours: Hours::ALL,
        earliest_end: Hour::MAX,
        counters: SeriesCounters { next_id: 0, created: 0, expired: 0 },
        weight: 0,
        body_offset: END,
    };

    /// The bytes from the end of the file header to `END`.
    pub fn to_bytes(self) -> Vec<u8> {
        let Self { series, hours, earliest_end, counters, weight, body_offset } = self;
        let narrow = [series as i32, hours.first, hours.last, earliest_end].map(i32::to_le_bytes);
        let wide =
            [counters.next_id, counters.created, counters.expired, weight, body_offset as u64].map(u64::to_le_bytes);
        let mut bytes = [narrow.as_flattened(), wide.as_flattened()].concat();
        format::append_checksum(&mut bytes, 0);
        bytes
    }

    pub fn read(file: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(file.get(HEADER_BYTES..END).and_then(format::verified).ok_or(Malformed)?);
        let summary = Self {
            series: reader.u32()? as usize,
            hours: Hours { first: reader.u32()? as Hour, last: reader.u32()? as Hour },
            earliest_end: reader.u32()? as Hour,
            counters: SeriesCounters { next_id: reader.u64()?, created: reader.u64()?, expired: reader.u64()? },
            weight: reader.u64()?,
            body_offset: reader.u64()? as usize,
        };
        if summary.series <= MAX_SERIES { Ok(summary) } else { Err(Malformed) }
    }
}
