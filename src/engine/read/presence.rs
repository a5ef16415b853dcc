//! Checks whether a series has any sample in a range, decoding as little as possible.
//!
//! A page ends on a sample, so a page that ends in the range proves that there is one, and nothing is decoded. A page
//! is read only if the range lies inside the page or across the page's start.

use super::SeriesReader;
use crate::io::Result;
use crate::model::{Samples, TierId, TimeRange};

impl SeriesReader<'_> {
    /// Whether a sample in `range` can be read, or a bucket that stands for one. Damage counts as a sample, so that the
    /// series stays listed and a read reports the damage.
    pub fn has_samples(&mut self, range: TimeRange) -> Result<bool> {
        Ok(has_samples(self, range)? || !self.take_damage().is_empty())
    }
}

fn has_samples(reader: &mut SeriesReader<'_>, range: TimeRange) -> Result<bool> {
    // Each tier is checked only for the times at which the finer tiers may lack samples.
    let mut incomplete = range;
    for tier in reader.steps().tiers() {
        let retained = reader.retained(tier, incomplete);
        if !retained.is_empty() && (reader.has_page_ending_in(tier, retained)? || has_points(reader, tier, retained)?) {
            return Ok(true);
        }
        incomplete = reader.floor_ms(tier).map_or(TimeRange::EMPTY, |floor_ms| incomplete.until(floor_ms));
    }
    Ok(false)
}

fn has_points(reader: &mut SeriesReader<'_>, tier: TierId, range: TimeRange) -> Result<bool> {
    if !tier.is_raw() {
        return Ok(reader.buckets(tier, range)?.iter().any(|bucket| bucket.range().overlaps(range)));
    }
    let mut samples = Samples::default();
    reader.samples(range, &mut samples)?;
    Ok(!samples.is_empty())
}
