//! What the store must say at any moment, given the map.

use super::*;

impl World {
    pub fn check(&mut self) {
        let fails_reads = self.rig.disk.fail_reads(false);
        let pending = self.heal_cold_store();
        self.check_all();
        if let Some((objects, (calls, object_fault))) = self.rig.options.simulated_cold_store.as_ref().zip(pending) {
            objects.fail_after(calls, object_fault);
        }
        self.rig.disk.fail_reads(fails_reads);
    }

    fn check_all(&mut self) {
        for number in 0..SERIES {
            let whole_ms = self.whole_since_ms(number);
            let retained = self.samples(number, TimeRange::ALL.since(whole_ms.iter().copied().min().unwrap()));
            let Some(series) = find(self.store(), number) else {
                assert_eq!(retained, [], "series {number} is missing");
                continue;
            };
            self.check_samples(number, whole_ms[0]);
            self.check_buckets(number, &series);
            // Until they are worked out again, the rollups answer for the samples as they were.
            if !(self.is_thinning && self.store().engine.tiers().backfill_from().is_some()) {
                self.check_windows(number, &series);
            }
        }
    }

    fn check_samples(&self, number: usize, horizon_ms: i64) {
        let found = read(self.store(), number);
        let (old, raw) = found.split_at(found.partition_point(|sample| sample.time_ms < horizon_ms));
        let wanted = self.samples(number, TimeRange::ALL.since(horizon_ms));
        let difference = raw.iter().zip(&wanted).find(|(a, b)| a != b);
        assert!(raw == wanted, "series {number} has {} of {} samples; {difference:?}", raw.len(), wanted.len());
        let oldest_ms = self.horizons(number).into_iter().min().unwrap();
        assert!(found.first().is_none_or(|first| first.time_ms >= oldest_ms), "series {number} shows what has expired");
        assert!(found.is_sorted_by(|a, b| a.time_ms < b.time_ms));
        assert_eq!(old.iter().find(|&sample| self.model[number].get(&sample.time_ms) != Some(sample)), None, "made up");
    }

    fn check_buckets(&self, number: usize, series: &Series) {
        let mut reader = self.store().querier().reader(series, TimeRange::ALL);
        let found = read(self.store(), number);
        for (tier, step) in reader.steps().rollups() {
            let sure = reader
                .floor_ms(tier)
                .map_or(TimeRange::ALL, |floor_ms| TimeRange::ALL.after(step.span_at(floor_ms).end_ms));
            let buckets = reader.buckets(tier, sure).unwrap();
            let samples = self.samples(number, sure);
            let groups = Vec::from_iter(samples.chunk_by(|a, b| step.index(a.time_ms) == step.index(b.time_ms)));
            assert_eq!(buckets.len(), groups.len(), "series {number}, tier {tier}");
            for (bucket, group) in buckets.iter().zip(groups) {
                assert_aggregates(bucket, group, (number, tier, step.span_at(bucket.end_ms())));
                let is_read =
                    |sample: Sample| found.binary_search_by_key(&sample.time_ms, |found| found.time_ms).is_ok();
                assert!(bucket.count == 0 || (is_read(bucket.first) && is_read(bucket.last)));
                let ends = bucket.histograms.iter().flat_map(|run| [run.first.time_ms, run.last.time_ms]);
                assert!(ends.map(Sample::stale).all(is_read));
            }
        }
        assert!(reader.take_damage().is_empty());
    }

    fn check_windows(&mut self, number: usize, series: &Series) {
        let store = self.store.as_ref().unwrap();
        let now_ms = self.rig.clock.now_ms();
        let reader = store.querier().reader(series, TimeRange::ALL);
        let floors = Vec::from_iter(reader.steps().tiers().map(|tier| reader.floor_ms(tier)));
        let mut planner = store.querier().planner(series, TimeRange::ALL, None);
        for _ in 0..30 {
            let grain_ms = self.rng.choice([1, 1000, 10_000, MINUTE_MS]).unwrap();
            let end_ms = (now_ms - self.rng.i64(0..now_ms - NOW + HOUR_MS)) / grain_ms * grain_ms;
            let window = TimeRange::new(end_ms - grain_ms * self.rng.i64(1..200) + 1, end_ms);
            let is_above = |floor_ms: &Option<i64>| *floor_ms < Some(window.start_ms - MINUTE_MS);
            let aggregate = planner.aggregate(window).unwrap();
            assert!(aggregate.is_exact || !is_above(&floors[0]), "{window:?}");
            assert!(aggregate.is_exact || grain_ms < MINUTE_MS, "{window:?}");
            if aggregate.is_exact && floors.iter().any(is_above) {
                let mut samples = self.samples(number, window);
                // A window's aggregate may lack its closing stale marker.
                samples.retain(|sample| !sample.is_stale());
                assert_aggregates(&Bucket { stale_ms: None, ..aggregate.bucket }, &samples, (number, window));
            }
        }
    }

    /// Ends the run with an offline check of the folder. Returns how many faults have struck it.
    pub fn check_files(mut self) -> u64 {
        self.rig.kill(self.store.take().unwrap());
        let audit = Audit::on(Arc::new(self.rig.disk.clone()), Path::new(""), &self.rig.options).unwrap();
        assert_eq!(audit.findings.damage, [""; 0]);
        self.rig.disk.crash_points()
    }
}
