//! Reading a hot page's log. A run of unchanged samples stays one item, so checking a log or skipping a part of it
//! costs no more than its bytes.

use super::pace::Pace;
use crate::model::varint::{Malformed, Reader};
use crate::model::{Sample, Samples, TimeRange};

pub const NOT_ON_TIME: u8 = 0x80;
const FIRST_RUN_CODE: u8 = 9;
pub const MAX_RUN: u8 = 16 * (16 - FIRST_RUN_CODE);

/// A reader writes this many samples for any run that is no longer, and then takes the excess back.
pub const SHORT_RUN: usize = 8;

/// The tag that stands for a run of up to `MAX_RUN` samples. An empty run has none.
#[inline]
pub fn run_tag(run: u8) -> Option<u8> {
    run.checked_sub(1).map(|run| (run << 4) | (FIRST_RUN_CODE + (run >> 4)))
}

/// One or more samples with one value, evenly spaced.
#[derive(Clone, Copy)]
pub struct Stretch {
    first: Sample,
    gap_ms: i64,
    len: u8,
    /// Whether the stretch is from a run, which may have just one sample.
    is_run: bool,
}

impl Stretch {
    #[inline]
    fn times(self) -> impl Iterator<Item = i64> {
        let mut next_ms = self.first.time_ms;
        (0..usize::from(self.len)).map(move |_| {
            let time_ms = next_ms;
            next_ms = next_ms.wrapping_add(self.gap_ms);
            time_ms
        })
    }

    /// From the oldest sample to the newest.
    #[inline(always)]
    pub fn range(self) -> TimeRange {
        let first_ms = self.first.time_ms;
        match self.gap_ms.checked_mul(i64::from(self.len) - 1).and_then(|span_ms| first_ms.checked_add(span_ms)) {
            Some(last_ms) => TimeRange::new(first_ms.min(last_ms), first_ms.max(last_ms)),
            None => self.times().map(TimeRange::at).fold(TimeRange::EMPTY, TimeRange::hull),
        }
    }

    /// Appends the samples that lie in `range`.
    #[inline(always)]
    pub fn append_within(self, range: TimeRange, out: &mut Samples) {
        if self.is_run {
            self.append_run_within(range, out);
        } else if range.contains(self.first.time_ms) {
            out.push(self.first);
        }
    }

    #[inline(always)]
    fn append_run_within(self, range: TimeRange, out: &mut Samples) {
        let own = self.range();
        if !range.overlaps(own) {
            return;
        } else if usize::from(self.len) > SHORT_RUN || !range.covers(own) || !out.histograms.is_empty() {
            return self.append_any_within(range, out);
        }
        // A run's length cannot be predicted. Writing past the end of a short run spares the branch.
        let len = out.len() + usize::from(self.len);
        let time_ms = |nth: usize| self.first.time_ms.wrapping_add(self.gap_ms.wrapping_mul(nth as i64));
        out.times.extend_from_slice(&std::array::from_fn::<_, SHORT_RUN, _>(time_ms));
        out.values.extend_from_slice(&[self.first.value; SHORT_RUN]);
        out.times.truncate(len);
        out.values.truncate(len);
    }

    #[inline(never)]
    fn append_any_within(self, range: TimeRange, out: &mut Samples) {
        match self.range() {
            own if range.covers(own) => out.times.extend(self.times()),
            own if range.overlaps(own) => out.times.extend(self.times().filter(|&time_ms| range.contains(time_ms))),
            _ => return,
        }
        out.values.resize(out.times.len(), self.first.value);
        if !out.histograms.is_empty() {
            out.histograms.resize(out.times.len(), None);
        }
    }
}

/// The state in which a log leaves its writer.
#[derive(Clone, Copy, Default)]
pub struct LogEnd {
    pub last: Sample,
    pub pace: Pace,
    pub len: usize,
}

/// Visits the samples of a log that comes in pieces of whole entries. Fails rather than visit more than `max_len`.
#[inline]
pub fn walk(pieces: &[&[u8]], max_len: usize, mut visit: impl FnMut(Stretch)) -> Result<LogEnd, Malformed> {
    let LogEnd { mut last, mut pace, mut len } = LogEnd::default();
    for &piece in pieces {
        let mut reader = Reader(piece);
        while let Ok(tag) = reader.byte() {
            let due_ms = pace.due_ms(last.time_ms, 1);
            if let Some(high) = (tag & 0x0f).checked_sub(FIRST_RUN_CODE) {
                let run = (high << 4 | tag >> 4) + 1;
                len += usize::from(run);
                if len > max_len {
                    return Err(Malformed);
                }
                visit(Stretch {
                    first: Sample::new(due_ms, last.value),
                    gap_ms: pace.gap_ms(),
                    len: run,
                    is_run: true,
                });
                last.time_ms = pace.due_ms(last.time_ms, run.into());
                pace = pace.after(0);
                continue;
            }
            let miss_ms = if tag & NOT_ON_TIME != 0 { reader.signed()? } else { 0 };
            let changed = reader.little_endian(usize::from(tag & 0x0f))? << (8 * (tag >> 4 & 7));
            last = Sample::new(due_ms.wrapping_add(miss_ms), f64::from_bits(last.value.to_bits() ^ changed));
            if len > 0 {
                pace = pace.after(miss_ms);
            }
            len += 1;
            if len > max_len {
                return Err(Malformed);
            }
            visit(Stretch { first: last, gap_ms: 0, len: 1, is_run: false });
        }
    }
    Ok(LogEnd { last, pace, len })
}
