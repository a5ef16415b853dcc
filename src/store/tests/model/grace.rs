//! Mistyped settings amid the other operations. What they must hide and keep is worked out from the settings and the
//! map, and never taken from the store.

use super::*;

/// Longer than any run under mistyped settings.
const GRACE_MS: i64 = DAY_MS;
/// Stricter than any retention, filter or interval of the world's own.
const MISTYPED_AGE_MS: i64 = 2 * MINUTE_MS;
const MISTYPED_INTERVAL_MS: i64 = 10_000;
/// Under the world's own settings, the raw tier has every sample of this age, and the rest of its bucket.
const RAW_AGE_MS: i64 = 8 * MINUTE_MS;

impl World {
    /// Runs for a while under mistyped settings, and then undoes them. That must cost nothing.
    fn mistype_and_undo(&mut self) {
        self.heal();
        // The map follows a wider interval only once the files do.
        self.store().compact().unwrap();
        let whole_before_ms = Vec::from_iter((0..SERIES).map(|number| self.whole_since_ms(number)));
        let mut mistyped = Options { grace_period: age(GRACE_MS).unwrap(), ..self.rig.options.clone() };
        for _ in 0..self.rng.usize(1..=2) {
            match self.rng.u8(..3) {
                0 => mistyped.retention = vec![age(MISTYPED_AGE_MS)],
                1 => mistyped.dedup_interval = age(MISTYPED_INTERVAL_MS),
                _ => {
                    let even = vec![Matcher::new("instance", MatchKind::Equal, "0").unwrap()];
                    mistyped.retention_filters.push(RetentionFilter::new(even, vec![age(MISTYPED_AGE_MS)]));
                }
            }
            self.restart_with(&mistyped);
            for _ in 0..10 {
                self.step_under(&mistyped);
            }
            self.heal();
            self.check_hidden(&mistyped);
        }
        self.restart_with(&self.rig.options.clone());
        self.heal();
        for (number, whole_before_ms) in whole_before_ms.iter().enumerate() {
            for (tier, whole_ms) in self.whole_since_ms(number).into_iter().enumerate() {
                let age_ms = age_limit_ms(&self.rig.options, number, tier);
                let expired_ms = age_ms.map_or(i64::MIN, |age_ms| self.rig.clock.now_ms() - age_ms);
                assert!(whole_ms <= expired_ms.max(whole_before_ms[tier]), "series {number} has lost tier {tier}");
            }
        }
        self.check();
    }

    fn step_under(&mut self, mistyped: &Options) {
        self.heal();
        self.arm_fault_with_space();
        match self.rng.u8(..10) {
            0 | 1 => {
                let batch = self.scrapes();
                self.write_under(mistyped, &batch);
            }
            2 | 3 => {
                let number = self.rng.usize(..SERIES);
                let time_ms = self.rig.clock.now_ms() - self.rng.i64(0..RAW_AGE_MS);
                let batch = vec![(number, vec![self.value(number, time_ms)])];
                self.write_under(mistyped, &batch);
            }
            4 | 5 => {
                self.rig.clock.advance(5 * MINUTE_MS);
                self.excused(self.store().maintain());
            }
            6 => drop(self.excused(self.store().flush().and_then(|()| self.store().compact()))),
            7 => self.restart_with(mistyped),
            // Snapshots and restore points are opened under the world's own settings, and must have everything too.
            _ if mistyped.cold_store.is_some() => self.cold_step(),
            _ => self.snapshot(),
        }
    }

    /// Any fault but a full disk, which would end the grace period.
    fn arm_fault_with_space(&mut self) {
        if self.has_faults && self.rng.bool() {
            self.rig.disk.fail_after(self.rng.u64(..40), self.rng.choice([Fault::Once, Fault::Lasting]).unwrap());
            self.is_faulty = true;
        }
    }

    fn write_under(&mut self, mistyped: &Options, batch: &Batch) {
        while self.excused(try_write(self.store(), batch)).map(|report| assert_eq!(report.refusal, None)).is_none() {
            self.restart_with(mistyped);
            self.heal();
        }
        self.note_written(batch);
    }

    /// Kills the store, and starts it under `options` through faults and power cuts.
    fn restart_with(&mut self, options: &Options) {
        self.rig.kill(self.store.take().unwrap());
        let own = std::mem::replace(&mut self.rig.options, options.clone());
        while self.store.is_none() {
            self.heal();
            if self.rng.bool() {
                self.rig.disk.cut_power();
            }
            self.arm_fault_with_space();
            self.store = self.excused(self.rig.try_open());
        }
        self.rig.options = own;
    }

    /// Reads obey the mistyped settings, in the raw tier and the rollups alike.
    fn check_hidden(&self, mistyped: &Options) {
        let now_ms = self.rig.clock.now_ms();
        let newest_ms = self.model.iter().filter_map(|samples| samples.keys().last()).max().copied().unwrap_or(NOW);
        let minute = Step::from_ms(MINUTE_MS).unwrap();
        for number in 0..SERIES {
            let found = read(self.store(), number);
            let mut shown_age_ms = RAW_AGE_MS;
            if age_limit_ms(mistyped, number, 0) == Some(MISTYPED_AGE_MS) {
                assert!(found.iter().all(|sample| sample.time_ms >= newest_ms - MISTYPED_AGE_MS), "series {number}");
                shown_age_ms = MISTYPED_AGE_MS;
            }
            let shown = TimeRange::ALL.after(minute.span_at(now_ms - shown_age_ms).end_ms);
            let found = Vec::from_iter(found.into_iter().filter(|sample| shown.contains(sample.time_ms)));
            if mistyped.dedup_interval == self.rig.options.dedup_interval {
                assert_eq!(found, self.samples(number, shown), "series {number}");
            } else {
                self.check_deduplicated(number, shown, &found);
            }
            let Some(series) = find(self.store(), number) else { continue };
            for tier in 1..=mistyped.tiers.len() {
                let buckets = self.store().querier().reader(&series, shown).buckets(TierId(tier), shown).unwrap();
                assert_aggregates(&Bucket::joined(&buckets), &found, (number, tier));
            }
        }
    }

    /// Each mistyped interval shows its last number, unless that passes for a second reading of the number before.
    fn check_deduplicated(&self, number: usize, shown: TimeRange, found: &[Sample]) {
        let interval = Step::from_ms(MISTYPED_INTERVAL_MS).unwrap();
        let mut numbers = self.stored(number, TimeRange::ALL);
        numbers.retain(|sample| !sample.is_stale());
        let groups = numbers.chunk_by(|a, b| interval.index(a.time_ms) == interval.index(b.time_ms));
        let lasts = Vec::from_iter(groups.map(|group| group[group.len() - 1]));
        assert!(found.iter().all(|sample| sample.is_stale() || lasts.contains(sample)), "series {number}");
        for (at, last) in lasts.iter().enumerate().filter(|(_, last)| shown.contains(last.time_ms)) {
            let may_be_hidden = at > 0 && last.time_ms - lasts[at - 1].time_ms < MISTYPED_INTERVAL_MS / 2;
            assert!(may_be_hidden || found.contains(last), "series {number} lacks {last:?}");
        }
    }

    /// Leaves a mistyped retention in place, with restarts. The raw samples must stay until the end, and no longer.
    fn let_the_grace_period_pass(&mut self) {
        self.heal();
        self.store().flush().and_then(|()| self.store().compact()).unwrap();
        let began_ms = self.rig.clock.now_ms();
        let keeps_all = self.keeps_all();
        let old_files = |world: &Self| {
            world.store().engine.maintenance().raw_files().iter().filter(|file| file.range.end_ms <= began_ms).count()
        };
        let files_before = old_files(self);
        let mistyped = Options {
            grace_period: Duration::from_hours(1),
            retention: vec![age(MISTYPED_AGE_MS)],
            ..self.rig.options.clone()
        };
        self.restart_with(&mistyped);
        for minutes in 1..=66 {
            self.heal();
            self.rig.clock.advance(MINUTE_MS);
            write(self.store(), 0, &[Sample::new(self.rig.clock.now_ms(), 1.0)]);
            self.store().maintain().unwrap();
            assert!(!keeps_all || minutes >= 60 || old_files(self) == files_before, "freed after {minutes} minutes");
            if self.rng.u8(..16) == 0 {
                self.restart_with(&mistyped);
            }
        }
        self.heal();
        assert_eq!(old_files(self), 0);
    }
}

fn run(seed: u64) {
    let mut world = World::new(seed, |_| false);
    if seed % 3 == 2 {
        world.add_cold_store();
    }
    for _ in 0..3 {
        (0..OPERATIONS / 7).for_each(|_| world.step());
        world.mistype_and_undo();
    }
    world.heal();
    world.check_snapshots();
    world.let_the_grace_period_pass();
    world.check_files();
}

#[test]
fn a_mistyped_setting_costs_nothing_until_its_grace_period_has_passed() {
    assert_seeds_pass("0..40", run);
}
