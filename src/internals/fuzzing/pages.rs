//! Fuzzes the page codecs. An input is a byte that picks raw or rollup, the length of the time column, and the two
//! columns.

use std::path::Path;

use super::messages;
use crate::engine::{PageMaker, Points};
use crate::ingest::remote_write::{DecodeLimits, Version};
use crate::model::{Bucket, MINUTE_MS, Sample, Samples, Step, TimeRange};

fn step() -> Step {
    Step::from_ms(5 * MINUTE_MS).unwrap()
}

/// Pages of both kinds, of floats, of histograms, and of the two mixed.
pub fn seeds(_: &Path) -> Vec<Vec<u8>> {
    let shapes: [fn(i64) -> f64; 4] =
        [|_| 1.0, |nth| (nth / 40) as f64, |nth| (nth * nth % 7) as f64 / 100.0, |nth| (nth as f64).sqrt()];
    let floats =
        shapes.map(|shape| Samples::from_iter((0..200).map(|nth| Sample::new(15_000 * nth + nth % 3 / 2, shape(nth)))));
    let message = messages::write_v1(12, 0);
    let batch = Version::V1.decode(&message, DecodeLimits::for_message_bytes(1 << 20)).unwrap();
    let sent = batch.series().map(|(_, sent)| {
        let mut samples = Samples::default();
        for sample in sent {
            match batch.histogram(sample) {
                Some(histogram) => samples.push_histogram(sample.time_ms, histogram.clone()),
                None => samples.push(*sample),
            }
        }
        samples.sort_and_dedup();
        samples
    });
    let mut maker = PageMaker::default();
    let mut seeds = Vec::new();
    for samples in floats.into_iter().chain(sent) {
        let buckets = Vec::from_iter(Bucket::on_grid(&samples, TimeRange::ALL, step()));
        let kept = (!samples.has_histograms()).then(|| (1, maker.kept(&samples, 0..samples.len())));
        for (kind, page) in
            [(0, maker.raw(&samples, 0..samples.len())), (1, maker.rollup(step(), &buckets))].into_iter().chain(kept)
        {
            seeds.push([&[kind, page.times().len().try_into().unwrap()], page.times(), page.values()].concat());
        }
    }
    seeds
}

/// Decodes a page. If that works, encoding it again must give the same points, and merging them must not panic.
pub fn run(input: &[u8], _: &Path) {
    let [kind, times_len, ref columns @ ..] = *input else { return };
    let Some((times, values)) = columns.split_at_checked(times_len.into()) else { return };
    let tier = (kind & 1 == 1).then(step);
    let mut maker = PageMaker::default();
    let Ok(Points { samples, buckets, .. }) = Points::decode(tier, times, values) else { return };
    let page = if tier.is_some() { maker.rollup(step(), &buckets) } else { maker.raw(&samples, 0..samples.len()) };
    let again = Points::decode(tier, page.times(), page.values()).unwrap();
    assert_eq!(again.samples, samples);
    assert!(again.buckets.iter().map(Bucket::range).eq(buckets.iter().map(Bucket::range)));
    for whole in [Bucket::of_range(&samples, TimeRange::ALL), Bucket::joined(&buckets)] {
        _ = whole.histograms.map(|run| (run.increase(), run.last.value.falls_after(&run.first.value)));
    }
}
