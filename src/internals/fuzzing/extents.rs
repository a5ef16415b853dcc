//! Fuzzes the reader of extents, with their linked columns. An input is a byte that picks raw or rollup, and an extent.

use std::path::Path;

use crate::engine::{Compressor, Extent, PageMaker, Points, put_extent};
use crate::model::{MINUTE_MS, Sample, Samples, SeriesId, Step, TimeRange};

const LEN: i64 = 40;
const INTERVAL_MS: i64 = MINUTE_MS;
/// The range of every page in the seeds.
const RANGE: TimeRange = TimeRange::new(0, (LEN - 1) * INTERVAL_MS);
const SERIES: u64 = 5;

/// Extents whose series are linked in a chain: alike, opposed, and with corrections.
pub fn seeds(_: &Path) -> Vec<Vec<u8>> {
    let shapes: [fn(f64) -> f64; SERIES as usize] = [|x| x, |x| x + 1.0, |x| 1e6 - x, |x| x * 0.1, |x| x * 0.1 + 0.7];
    let seed = |(kind, make): (u8, fn(&mut PageMaker, &Samples, _) -> _)| {
        let page = |shape: fn(f64) -> f64| {
            let samples = (0..LEN).map(|nth| Sample::new(nth * INTERVAL_MS, shape((nth.pow(5) % 9973) as f64)));
            make(&mut PageMaker::default(), &samples.collect(), 0..LEN as usize)
        };
        let pages = Vec::from_iter((0..).map(SeriesId).zip(shapes.map(page)));
        let mut bytes = Vec::new();
        put_extent(&mut bytes, 0, &pages, &mut Compressor::thorough());
        [&[kind], &bytes[..]].concat()
    };
    vec![seed((0, PageMaker::raw)), seed((1, PageMaker::kept))]
}

/// Decodes an extent's pages. A page that decodes must give the same points once it is coded to stand alone.
pub fn run(input: &[u8], _: &Path) {
    let [kind, ref bytes @ ..] = *input else { return };
    let Ok(extent) = Extent::parse(bytes, 0) else { return };
    let step = Step::from_ms(5 * MINUTE_MS).filter(|_| kind & 1 == 1);
    for series in (0..SERIES).map(SeriesId) {
        let Ok(points) = extent.points(step, series, RANGE) else { continue };
        let page = extent.page(step, series, RANGE).unwrap();
        let again = Points::decode(step, page.times(), page.values()).unwrap();
        assert!(again.samples == points.samples && again.kept == points.kept);
    }
}
