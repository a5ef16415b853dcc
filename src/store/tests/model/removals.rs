//! The operations that take samples away: deletes, a wider dedup interval, and the compaction that follows them.

use super::*;
use crate::io::CancelToken;

impl World {
    /// Where raw samples may be gone, it ends on the borders of buckets. It spares the newest, from which age counts.
    fn range_to_delete(&mut self, numbers: &[usize]) -> TimeRange {
        let now_ms = self.rig.clock.now_ms();
        if self.keeps_all() && self.rng.u8(..4) == 0 {
            return TimeRange::ALL;
        }
        let [ago_ms, length_ms] = [(); 2].map(|()| self.rng.choice([9000, 3 * MINUTE_MS, 2 * HOUR_MS]).unwrap());
        let newest_ms = self.model.iter().filter_map(|samples| samples.keys().last()).max().copied().unwrap_or(NOW);
        let end_ms = if self.keeps_all() { now_ms } else { newest_ms - 1 } - self.rng.i64(0..ago_ms);
        let raw_since_ms = numbers.iter().map(|&number| self.whole_since_ms(number)[0]).max().unwrap();
        let [before_ms, end_ms] = [end_ms - self.rng.i64(0..length_ms), end_ms].map(|time_ms| {
            let is_raw = time_ms.saturating_sub(2 * MINUTE_MS) >= self.at_the_latest(raw_since_ms);
            if is_raw { time_ms } else { time_ms - time_ms.rem_euclid(MINUTE_MS) }
        });
        TimeRange::new(before_ms + 1, end_ms)
    }

    pub fn delete(&mut self) {
        let numbers = [(); 2].map(|()| self.rng.usize(..SERIES));
        let selectors = numbers.map(|number| vec![Matcher::new("n", MatchKind::Equal, &number.to_string()).unwrap()]);
        let range = self.range_to_delete(&numbers);
        while self.excused(self.store().delete(&selectors, range, &Budget::default())).is_none() {
            if self.keeps_all() && self.rng.bool() {
                return self.give_up_deleting(&numbers, range);
            }
            self.heal();
            if self.rng.bool() {
                self.reopen();
            }
        }
        self.note_deleted(&numbers, range);
    }

    fn note_deleted(&mut self, numbers: &[usize], range: TimeRange) {
        for &number in numbers {
            let mut shown = self.samples(number, TimeRange::ALL);
            shown.retain(|sample| !range.contains(sample.time_ms));
            let dedup = self.rig.options.dedup().unwrap();
            let revealed = dedup.revealed_by_deleting(&self.columns(number, TimeRange::ALL), range);
            self.model[number]
                .retain(|&time_ms, _| !revealed.iter().chain([&range]).any(|gone| gone.contains(time_ms)));
            assert_eq!(self.samples(number, TimeRange::ALL), shown);
        }
    }

    /// Leaves a failed delete unrepeated. It must end up done whole or not at all, and spare a later write.
    fn give_up_deleting(&mut self, numbers: &[usize], range: TimeRange) {
        let time_ms = range.end_ms.min(self.rig.clock.now_ms());
        let later = vec![(numbers[0], vec![Sample::new(time_ms, 42.0)])];
        self.heal();
        try_write(self.store(), &later).unwrap();
        self.arm_fault();
        self.excused(self.store().flush());
        self.heal();
        if self.rng.bool() {
            self.reopen();
        }
        self.store().maintain().unwrap();

        let untouched = self.model.clone();
        self.note_deleted(numbers, range);
        self.note_written(&later);
        if numbers.iter().any(|&number| read(self.store(), number) != self.samples(number, TimeRange::ALL)) {
            self.model = untouched;
            self.note_written(&later);
        }
        self.check();
    }

    /// A kill, and perhaps a power cut, with no change of settings.
    fn reopen(&mut self) {
        self.rig.kill(self.store.take().unwrap());
        if self.rng.bool() {
            self.rig.disk.cut_power();
        }
        self.store = Some(self.rig.open());
    }

    /// For a store that is closed.
    pub fn widen_dedup(&mut self) {
        let interval = &mut self.rig.options.dedup_interval;
        *interval = if interval.is_none() { age(1000) } else { age(5000) };
        for series in 0..SERIES {
            for time_ms in Vec::from_iter(self.model[series].keys().copied()) {
                self.deduplicate(series, time_ms);
            }
        }
        self.is_thinning = true;
    }

    /// Compacts, with writes, deletes, flushes and rotation between the reading of the files and the swap.
    pub fn compact_amid_other_work(&mut self) {
        if self.is_thinning {
            return;
        }
        self.heal();
        let engine = self.store().engine.clone();
        let filters = RetentionFilters::new(self.rig.options.retention_filters.clone());
        engine.maintenance().open_all_to_compaction().unwrap();
        for _ in 0..3 {
            let spare_bytes = self.rng.choice([4 << 10, 16 << 10, u64::MAX]).unwrap();
            let Some(compaction) = engine.pick_compaction(|| spare_bytes, CancelToken::NEVER).unwrap() else {
                continue;
            };
            let filters = filters.by_series(&self.store().index, compaction.range()).unwrap();
            let Some(rewritten) = compaction.rewrite(&filters, CancelToken::NEVER).unwrap() else { continue };
            let batch = if self.rng.u8(..4) == 0 { self.scrapes() } else { self.late_samples() };
            self.write(&batch);
            match self.rng.u8(..3) {
                0 => self.delete(),
                1 => self.store().flush().unwrap(),
                _ => self.store().maintain().unwrap(),
            }
            engine.maintenance().commit_compaction(rewritten).unwrap();
        }
    }
}
