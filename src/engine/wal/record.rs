//! The samples of one write, as a WAL record. `docs/format.md` has the layout, under "WAL segment".
//!
//! A scrape sends its series in the same order each time, all at one time, and most values are round numbers whose low
//! bytes are zero. So the usual sample takes one to five bytes.

use std::sync::Arc;

use crate::model::histogram::Histogram;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Placement, Sample, SampleRun, SeriesId};

const NEW_TIME: u8 = 1 << 4;
const NEXT_SERIES: u8 = 1 << 5;
const OTHER_SERIES: u8 = 2 << 5;
const HISTOGRAM: u8 = 1 << 7;

/// The coded samples of one write.
pub struct WalRecord(Vec<u8>);

impl WalRecord {
    /// The most memory that a record's histograms may take. It bounds what replay allocates, even for corrupt bytes.
    pub const MAX_HISTOGRAM_BYTES: usize = 1 << 30;

    pub fn of(runs: &[SampleRun<'_>]) -> Self {
        let mut out = Vec::with_capacity(6 * runs.iter().map(|run| run.samples.len()).sum::<usize>() + 32);
        let mut series = 0u64;
        let mut time_ms = 0i64;
        let mut last_histogram = None;
        for run in runs {
            let tag_at = out.len();
            for sample in run.samples {
                let bits = sample.value.to_bits();
                let zero_bytes = bits.trailing_zeros() as usize / 8;
                let series_change = run.series.0.wrapping_sub(series);
                let time_change = sample.time_ms.wrapping_sub(time_ms);
                let series_tag = series_change.min(2) as u8 * NEXT_SERIES;
                out.push((8 - zero_bytes as u8) | series_tag | if time_change == 0 { 0 } else { NEW_TIME });
                if series_tag == OTHER_SERIES {
                    varint::put_signed(&mut out, series_change as i64);
                }
                if time_change != 0 {
                    varint::put_signed(&mut out, time_change);
                }
                out.extend_from_slice(&bits.to_be_bytes());
                out.truncate(out.len() - zero_bytes);
                series = run.series.0;
                time_ms = sample.time_ms;
            }
            if let Some(histogram) = run.histogram {
                out[tag_at] |= HISTOGRAM;
                histogram.put_row(last_histogram.replace(&**histogram), &mut out);
            }
        }
        Self(out)
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// What the runs of a decoded record point into.
#[derive(Default)]
pub struct DecodeBuffers {
    samples: Vec<Sample>,
    histograms: Vec<Arc<Histogram>>,
}

/// Where a run begins among a record's samples.
struct RunStart {
    series: SeriesId,
    first_sample: usize,
    is_histogram: bool,
}

/// Reads a record's runs. They have no placement.
pub fn decode<'a>(bytes: &[u8], buffers: &'a mut DecodeBuffers) -> Result<Vec<SampleRun<'a>>, Malformed> {
    let mut reader = Reader(bytes);
    let mut series = 0u64;
    let mut time_ms = 0i64;
    let mut starts: Vec<RunStart> = Vec::with_capacity(bytes.len() / 4);
    let DecodeBuffers { samples, histograms } = buffers;
    let mut room = WalRecord::MAX_HISTOGRAM_BYTES;
    samples.clear();
    histograms.clear();
    while let Ok(tag) = reader.byte() {
        let series_change = match tag & (NEXT_SERIES | OTHER_SERIES) {
            0 => 0,
            NEXT_SERIES => 1,
            OTHER_SERIES => reader.signed()? as u64,
            _ => return Err(Malformed),
        };
        series = series.wrapping_add(series_change);
        let is_histogram = tag & HISTOGRAM != 0;
        if series_change != 0 || is_histogram || starts.last().is_none_or(|last| last.is_histogram) {
            starts.push(RunStart { series: SeriesId(series), first_sample: samples.len(), is_histogram });
        }
        if tag & NEW_TIME != 0 {
            time_ms = time_ms.wrapping_add(reader.signed()?);
        }
        let bits = reader.little_endian(usize::from(tag & 0x0f))?.swap_bytes();
        samples.push(Sample::new(time_ms, f64::from_bits(bits)));
        if is_histogram {
            let last = histograms.last().map(|last| &**last);
            let histogram = Histogram::read_row(&mut reader, last, f64::from_bits(bits))?;
            room = room.checked_sub(histogram.size_after(last)).ok_or(Malformed)?;
            histograms.push(Arc::new(histogram));
        }
    }
    let mut histograms = histograms.iter();
    let ends = starts.iter().skip(1).map(|start| start.first_sample).chain([samples.len()]);
    let run = |(&RunStart { series, first_sample, is_histogram }, end)| {
        let histogram = if is_histogram { histograms.next() } else { None };
        SampleRun { series, placement: Placement::default(), samples: &samples[first_sample..end], histogram }
    };
    Ok(starts.iter().zip(ends).map(run).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn flat(runs: &[SampleRun<'_>]) -> Vec<(SeriesId, Sample)> {
        runs.iter().flat_map(|run| run.samples.iter().map(|&sample| (run.series, sample))).collect()
    }

    proptest! {
        #[test]
        fn any_samples_round_trip_through_a_wal_record(
            rows in prop::collection::vec((prop_oneof![0..4u64, any::<u64>()], prop_oneof![0..2i64, any::<i64>()], any::<u64>(), 0..64), 0..40),
        ) {
            let samples = Vec::from_iter(rows.iter().map(|row| [Sample::new(row.1, f64::from_bits(row.2 << row.3))]));
            let placement = Placement::default();
            let runs = Vec::from_iter(rows.iter().zip(&samples).map(|(row, samples)| SampleRun { series: SeriesId(row.0), placement, samples, histogram: None }));
            prop_assert_eq!(flat(&decode(WalRecord::of(&runs).bytes(), &mut DecodeBuffers::default()).unwrap()), flat(&runs));
        }
    }

    #[test]
    fn wal_record_bytes_are_pinned() {
        let run = |series, samples| SampleRun {
            series: SeriesId(series),
            placement: Placement::default(),
            samples,
            histogram: None,
        };
        let samples = [Sample::new(3, 1.0), Sample::new(3, 0.0)];
        assert_eq!(
            WalRecord::of(&[run(7, &samples[..1]), run(8, &samples[1..])]).bytes(),
            [0x52, 14, 6, 0x3f, 0xf0, 0x20]
        );
    }
}
