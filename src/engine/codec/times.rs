//! A column of times: a grid with a start and a step, the slots that it skips, and each time's offset from its slot.
//!
//! A scraper aims at a fixed grid, so a late scrape is one offset, where differences would show it twice. Times that
//! drift instead have offsets that the integer codec then differences.

use super::scratch::{Column, Scratch};
use super::{ints, is_page_size, require};
use crate::model::rise;
use crate::model::simd::{accelerated, append};
use crate::model::varint::{self, Malformed, Reader};

const HAS_SKIPS: u64 = 1;
const HAS_OFFSETS: u64 = 2;
/// The flags lie below the count. The third is spare.
const FLAG_BITS: u32 = 3;

pub fn encode(scratch: &mut Scratch, times: &[i64], out: &mut Vec<u8>) {
    assert!(times.is_sorted_by(|a, b| a < b), "the times of a page must rise");
    let head = |flags: u64, step: i64, out: &mut Vec<u8>| {
        varint::put(out, (times.len() as u64) << FLAG_BITS | flags);
        varint::put_signed(out, times[0]);
        if times.len() > 1 {
            varint::put(out, step as u64);
        }
    };
    let first_gap = ints::differences(times).next().unwrap_or(0);
    if ints::differences(times).fold(0, |all, gap| all | (gap ^ first_gap)) == 0 {
        return head(0, first_gap, out);
    }

    let mut offsets = scratch.ints.collect(ints::differences(times));
    let mut step = ints::rough_median(&offsets).max(1);
    let skipped = |gap: i64| if gap.saturating_sub(step) > step / 2 { (gap - step / 2 - 1) / step } else { 0 };
    let mut skips = scratch.ints.collect(offsets.iter().map(|&gap| skipped(gap)));
    // Skips at this many positions mean that there is no grid.
    if 4 * skips.iter().filter(|&&skip| skip != 0).count() > skips.len() + 4 {
        skips.fill(0);
    }
    // When most scrapes jitter the median may be a little off, but the mean is not.
    if 2 * offsets.iter().filter(|&&gap| gap == step).count() < offsets.len() {
        let slots = skips.iter().fold(skips.len() as u64, |sum, &skip| sum.saturating_add(skip as u64));
        step = (times[times.len() - 1].abs_diff(times[0]).saturating_add(slots / 2) / slots) as i64;
    }
    let mut offset = 0i64;
    for (gap, skip) in offsets.iter_mut().zip(&skips) {
        offset = offset.wrapping_add(*gap).wrapping_sub(step.wrapping_mul(skip.wrapping_add(1)));
        *gap = offset;
    }

    let columns = [(HAS_SKIPS, &skips), (HAS_OFFSETS, &offsets)].map(|part| (!ints::is_zero(part.1)).then_some(part));
    head(columns.iter().flatten().map(|(flag, _)| flag).sum(), step, out);
    columns.iter().flatten().for_each(|(_, column)| ints::encode(scratch, column, out));
    scratch.ints.put_back([skips, offsets]);
}

/// Reads the number of times and the flags.
pub fn read_head(reader: &mut Reader) -> Result<(usize, u64), Malformed> {
    let head: u32 = reader.narrow()?;
    let count = (head >> FLAG_BITS) as usize;
    let flags = u64::from(head) % (1 << FLAG_BITS);
    require(is_page_size(count) && flags <= HAS_SKIPS | HAS_OFFSETS).map(|()| (count, flags))
}

pub fn decode(reader: &mut Reader, out: &mut Vec<i64>) -> Result<(), Malformed> {
    let (count, flags) = read_head(reader)?;
    let first = reader.signed()?;
    let step = if count > 1 { reader.varint()? as i64 } else { 0 };
    let mut read_column = |flag: u64| {
        let column = (flags & flag != 0).then(|| Column::new(count - 1));
        column.map(|mut column| ints::decode(reader, &mut column).map(|()| column)).transpose()
    };
    let skips = read_column(HAS_SKIPS)?;
    let offsets = read_column(HAS_OFFSETS)?;

    let start = out.len();
    out.reserve(count);
    out.push(first);
    accelerated(
        #[inline(always)]
        || {
            let mut slot = first;
            let mut next_slot = move |slots: i64| {
                slot = slot.wrapping_add(step.wrapping_mul(slots));
                slot
            };
            match (&skips, &offsets) {
                (None, None) => append(out, (1..count).map(move |_| next_slot(1))),
                (None, Some(offsets)) => append(out, offsets.iter().map(move |by| by.wrapping_add(next_slot(1)))),
                (Some(skips), _) => {
                    out.extend(skips.iter().map(move |skip| next_slot(skip.wrapping_add(1))));
                    let offsets = offsets.as_deref().unwrap_or_default();
                    out[start + 1..].iter_mut().zip(offsets).for_each(|(time, by)| *time = time.wrapping_add(*by));
                }
            }
        },
    );
    require(rise(&out[start..]))
}
