//! Where each tier is complete, and how finer tiers make up for what a tier lacks.
//!
//! Above its floor a tier has every sample of every series. At or below it, files have been dropped or samples have
//! expired, and what is left differs from series to series: a late page may outlive its neighbours. There the tiers are
//! compared bucket by bucket, and the fuller bucket is used. Joins therefore fall on bucket borders, and no sample
//! counts twice.

use crate::engine::SeriesReader;
use crate::io::Result;
use crate::model::{Bucket, PerTier, Samples, Step, TierId, TimeRange};

/// How many pages are decoded together: about 100,000 raw samples, and at most 4 MiB of floats or about 16 MiB
/// of histograms.
const PAGES_PER_CHUNK: usize = 64;

/// The first chunk of `range`: a prefix that lies in a bounded number of a tier's pages.
pub fn first_chunk(reader: &mut SeriesReader<'_>, tier: TierId, range: TimeRange) -> Result<TimeRange> {
    let mut starts_ms = Vec::from_iter(reader.page_ranges(tier, range)?.iter().map(|page| page.start_ms));
    starts_ms.retain(|&start_ms| start_ms > range.start_ms);
    Ok(if starts_ms.len() > PAGES_PER_CHUNK {
        range.before(*starts_ms.select_nth_unstable(PAGES_PER_CHUNK).1)
    } else {
        range
    })
}

/// The part of `range` in which a tier may lack samples, grown to whole buckets of `step`.
pub fn incomplete_range(reader: &SeriesReader<'_>, tier: TierId, range: TimeRange, step: Step) -> TimeRange {
    reader.floor_ms(tier).map_or(TimeRange::EMPTY, |floor_ms| step.widen(range).until(step.span_at(floor_ms).end_ms))
}

/// Merges into a tier's `buckets` those buckets computed from finer tiers that are fuller.
pub fn merge_fuller(buckets: &mut Vec<Bucket>, finer: &[Bucket], step: Step) {
    let is_fuller = |finer: &&Bucket| {
        let stored = Bucket::in_span(buckets, step.span_at(finer.end_ms()));
        finer.covers(&stored) && !stored.covers(finer)
    };
    let fuller = Vec::from_iter(finer.iter().filter(is_fuller).cloned());
    Bucket::overlay(buckets, &fuller, step);
}

/// The fullest buckets that a rollup tier and the finer ones can give for the spans that overlap `range`. Adds the
/// points that it reads to `points_read`.
pub fn best_buckets(
    reader: &mut SeriesReader<'_>,
    tier: TierId,
    range: TimeRange,
    points_read: &mut PerTier<u64>,
) -> Result<Vec<Bucket>> {
    let step = reader.steps().step(tier);
    let mut buckets = reader.buckets(tier, range)?;
    points_read[tier] += buckets.len() as u64;
    let incomplete = incomplete_range(reader, tier, range, step);
    if !incomplete.is_empty() {
        let finer = if tier.finer().is_raw() {
            let mut samples = Samples::default();
            reader.real_samples(incomplete, &mut samples)?;
            points_read[TierId::RAW] += samples.len() as u64;
            Vec::from_iter(Bucket::on_grid(&samples, TimeRange::ALL, step))
        } else {
            Vec::from_iter(Bucket::regrouped(&best_buckets(reader, tier.finer(), incomplete, points_read)?, step))
        };
        merge_fuller(&mut buckets, &finer, step);
    }
    Ok(buckets)
}
