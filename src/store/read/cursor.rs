//! Reading a series as samples, a bounded piece at a time: raw ones wherever they exist, and stand-ins from the rollups
//! where they do not.
//!
//! Each piece is read from a fresh look at the series, so a slow client holds neither memory nor files.

use super::stand_ins::{self, Fill};
use super::{Series, tiers};
use crate::engine::{FilterSet, Place, SeriesReader, widest_step};
use crate::model::{Bucket, Samples, SeriesId, TimeRange};
use crate::store::{Core, Error, Store};
use crate::system::Result;

pub struct SampleCursor<'a> {
    core: &'a Core,
    series: SeriesId,
    place: Place,
    filters: FilterSet,
    rest: TimeRange,
    fill: Fill,
    used_rollups: bool,
    skipped_damage: bool,
}

impl Store {
    pub(crate) fn cursor<'a>(&'a self, series: &Series, range: TimeRange, fill: Fill) -> SampleCursor<'a> {
        SampleCursor {
            core: &self.core,
            series: series.id,
            place: series.place.clone(),
            filters: self.core.filters_of(series.labels.wire()),
            rest: range,
            fill,
            used_rollups: false,
            skipped_damage: false,
        }
    }
}

impl SampleCursor<'_> {
    /// Replaces `out` with the next samples, at least one. False at the end.
    pub fn next(&mut self, out: &mut Samples) -> std::result::Result<bool, Error> {
        out.clear();
        while out.is_empty() && !self.rest.is_empty() {
            let mut reader =
                self.core.engine.reader(self.series, self.filters, self.rest).expecting(&self.place, self.rest);
            let doubtful = tiers::doubtful(&reader, 0, self.rest, widest_step(reader.steps()));
            let piece = if doubtful.is_empty() || reader.steps().is_empty() {
                let piece = tiers::first_piece(&mut reader, 0, self.rest)?;
                reader.samples(piece, out)?;
                piece
            } else {
                self.read_from_all_tiers(&mut reader, doubtful, out)?
            };
            self.skipped_damage |= self.core.excuse_damage(reader.take_damage())?;
            self.rest = self.rest.after(piece.end_ms);
        }
        Ok(!out.is_empty())
    }

    /// Reads the start of `doubtful`, which is whole buckets of every tier, and returns how far it came.
    fn read_from_all_tiers(
        &mut self,
        reader: &mut SeriesReader<'_>,
        doubtful: TimeRange,
        out: &mut Samples,
    ) -> Result<TimeRange> {
        let steps = reader.steps();
        let mut piece = doubtful;
        for tier in 0..=steps.len() {
            piece = tiers::first_piece(reader, tier, piece)?;
        }
        let (piece, mut raw) = (widest_step(steps).widen(piece), Samples::default());
        reader.samples(piece, &mut raw)?;
        // The fullest buckets that the tiers so far can give.
        let mut finer = Vec::from_iter(Bucket::on_grid(&raw, TimeRange::ALL, steps[0]));
        for (tier, &step) in (1..).zip(steps) {
            finer = Vec::from_iter(Bucket::regrouped(&finer, step));
            let mut buckets = reader.buckets(tier, piece)?;
            for bucket in &buckets {
                let known = Bucket::in_span(&finer, step.span_at(bucket.end_ms()));
                if !known.covers(bucket) {
                    self.used_rollups |= bucket.range().overlaps(self.rest);
                    stand_ins::put(out, bucket, &known, self.fill);
                }
            }
            tiers::mend(&mut buckets, &finer, step);
            finer = buckets;
        }
        // A bucket stays while its last sample does, but its first may have expired from every tier.
        let wanted = (0..=steps.len()).fold(TimeRange::EMPTY, |all, tier| all.hull(reader.retained(tier, self.rest)));
        out.retain_from(0, |time_ms| wanted.contains(time_ms));
        out.extend_from(&raw, self.rest);
        out.settle();
        Ok(piece)
    }

    /// Whether rollups have stood in for raw samples so far.
    #[expect(clippy::wrong_self_convention, reason = "it tells where the samples came from, and converts nothing")]
    pub fn from_rollups(&self) -> bool {
        self.used_rollups
    }

    /// Whether a damaged extent has been passed over so far.
    pub fn skipped_damage(&self) -> bool {
        self.skipped_damage
    }
}
