//! Every operation of the store at random, with I/O faults, full disks, kills and power cuts at any call, and in the
//! recovery too, against a plain map.
//!
//! `MODEL_SEEDS=100..5000 cargo test --lib model` runs other seeds than the few that every test run takes.

mod checks;
mod cold;
mod grace;
mod quota;
mod removals;
mod snapshots;

use std::collections::BTreeMap;

use super::histograms::{KINDS, histogram_sample};
use super::*;
use crate::model::Step;
use crate::store::filters::RetentionFilters;

/// Four of floats, one of histograms, and one that switches between floats and all kinds of histograms.
const SERIES: usize = 6;
const OPERATIONS: usize = 140;
/// Short steps and retentions, so that a few thousand samples see many buckets, files and expiries.
const FINE: Duration = Duration::from_secs(10);
const COARSE: Duration = Duration::from_mins(1);

type Batch = Vec<(usize, Vec<Sample>)>;

struct World {
    rig: Rig,
    /// The settings at the start. Later ones only add tiers, drop filters or widen the dedup interval.
    first_options: Options,
    rng: fastrand::Rng,
    store: Option<Store>,
    /// What has been acknowledged, by series and time.
    model: Vec<BTreeMap<i64, Sample>>,
    has_faults: bool,
    /// Whether each operation meets a fault of its own, which may strike a read too.
    is_hostile: bool,
    /// Whether a fault may be pending, which excuses an error.
    is_faulty: bool,
    /// Whether the dedup interval has grown, and the files may not be thinned to it yet.
    is_thinning: bool,
    /// Each with its name, and the world as it was.
    snapshots: Vec<(String, World)>,
    /// The world at each moment at which a restore point may have been taken.
    moments: Vec<World>,
}

impl World {
    fn new(seed: u64, ignored_syncs: fn(&str) -> bool) -> Self {
        let mut rig = Rig::new(seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        rig.disk.ignore_syncs(ignored_syncs);
        rig.options.tiers =
            rng.choice([vec![FINE, COARSE], vec![FINE, COARSE], vec![FINE], vec![COARSE], vec![]]).unwrap();
        let retentions =
            [vec![None], vec![age(20 * MINUTE_MS), None], vec![age(20 * MINUTE_MS), age(HOUR_MS), age(2 * HOUR_MS)]];
        rig.options.retention =
            retentions[if rig.options.tiers.len() == 2 { rng.usize(..3) } else { rng.usize(..2) }].clone();
        rig.options.page_cache_bytes = rng.choice([0, 1 << 20]).unwrap();
        rig.options.dedup_interval = rng.choice([None, None, None, age(1000), age(5000)]).unwrap();
        if !rig.options.tiers.is_empty() && rng.u8(..4) == 0 {
            let odd = vec![Matcher::new("instance", MatchKind::Equal, "1").unwrap()];
            let ages = vec![age(10 * MINUTE_MS), age(30 * MINUTE_MS), rng.choice([age(HOUR_MS), None]).unwrap()];
            rig.options.retention_filters = vec![RetentionFilter::new(odd, ages)];
        }
        let store = Some(rig.open());
        let has_faults = rng.u8(..8) > 0;
        let is_hostile = has_faults && rng.u8(..3) > 0;
        rig.disk.fail_reads(is_hostile && rng.bool());
        let model = vec![BTreeMap::new(); SERIES];
        Self {
            first_options: rig.options.clone(),
            rig,
            rng,
            store,
            model,
            has_faults,
            is_hostile,
            is_faulty: false,
            is_thinning: false,
            snapshots: Vec::new(),
            moments: Vec::new(),
        }
    }

    fn store(&self) -> &Store {
        self.store.as_ref().unwrap()
    }

    /// Whether nothing ever expires, or has.
    fn keeps_all(&self) -> bool {
        let options = &self.rig.options;
        let has_quota = options.disk_quota.iter().any(Option::is_some);
        let has_age_limit = options.retention != [None] || !options.retention_filters.is_empty();
        !has_quota && !has_age_limit && self.whole_since_ms(1)[0] == i64::MIN
    }

    /// By tier, the time before which a series has expired.
    fn horizons(&self, number: usize) -> Vec<i64> {
        let filters = RetentionFilters::new(self.rig.options.retention_filters.clone());
        self.store()
            .engine
            .retention()
            .horizons_of(filters.of_series(labels(number).wire()))
            .iter()
            .map(|horizon| horizon.ms())
            .collect()
    }

    /// By tier, the time from which the store claims to have all of a series.
    fn whole_since_ms(&self, number: usize) -> Vec<i64> {
        let series = Series::new(labels(number), SeriesId(u64::MAX));
        let reader = self.store().querier().reader(&series, TimeRange::ALL);
        let since_ms = |tier| reader.floor_ms(TierId(tier)).map_or(i64::MIN, |floor_ms| floor_ms.saturating_add(1));
        let whole_ms = Vec::from_iter((0..=reader.steps().len()).map(since_ms));
        for (tier, &since_ms) in whole_ms.iter().enumerate() {
            let latest_ms = self.latest_floor_ms(number, tier);
            assert!(since_ms <= latest_ms, "tier {tier} has lost series {number} until {since_ms}, past {latest_ms}");
        }
        whole_ms
    }

    /// The latest time from which a tier must have all of a series, worked out from the settings alone. The checks
    /// leave out what lies under a tier's floor, so a floor that is too high would hide a loss from them.
    fn latest_floor_ms(&self, number: usize, tier: usize) -> i64 {
        let first = &self.first_options;
        let now_ms = self.rig.clock.now_ms();
        let has_added_tiers = first.tiers != self.rig.options.tiers;
        if tier > 0 && self.store().engine.tiers().backfill_from().is_some() {
            assert!(has_added_tiers || first.dedup_interval != self.rig.options.dedup_interval, "a needless backfill");
            return i64::MAX;
        }
        if tier == 0 && first.disk_quota.iter().any(Option::is_some) {
            // `quota` has a tighter check.
            return now_ms - 10 * MINUTE_MS;
        }
        // A tier that is added has only what the raw tier had. What a filter has taken counts for all series once the
        // filter is gone, and the filter is for odd series.
        let source_tier = if has_added_tiers { 0 } else { tier };
        let filtered_as = if self.rig.options.retention_filters.is_empty() { 1 } else { number };
        age_limit_ms(first, filtered_as, source_tier).map_or(i64::MIN, |age_ms| now_ms - age_ms)
    }

    /// How far a limit of age may move on while an operation is retried: in read-only mode, up to the clock.
    fn at_the_latest(&self, limit_ms: i64) -> i64 {
        limit_ms.saturating_add(self.rig.clock.now_ms() - self.store().engine.retention().present_ms())
    }

    fn excused<T>(&self, result: Result<T, Error>) -> Option<T> {
        result.inspect_err(|error| assert!(self.is_faulty && error.kind() == ErrorKind::Unavailable, "{error}")).ok()
    }

    fn step(&mut self) {
        if self.is_hostile {
            self.heal();
            self.arm_fault();
        }
        if self.rig.options.cold_store.is_some() && self.rng.u8(..4) == 0 {
            return self.cold_step();
        }
        match self.rng.u8(..25) {
            0..=5 => {
                let batch = self.scrapes();
                self.write(&batch);
            }
            6..=9 => {
                let batch = self.late_samples();
                self.write(&batch);
            }
            10..=13 => {
                self.rig.clock.advance(self.rng.choice([0, MINUTE_MS, 5 * MINUTE_MS]).unwrap());
                self.excused(self.store().maintain());
            }
            14 => drop(self.excused(self.store().flush())),
            15 | 16 => self.restart(),
            17..=19 => self.arm_fault(),
            20 => self.delete(),
            21 => drop(self.store().tick_compaction().inspect_err(|error| assert!(self.has_faults, "{error}"))),
            22 if self.rng.bool() => drop(self.excused(self.store().compact())),
            22 => self.compact_amid_other_work(),
            23 if self.rng.u8(..4) == 0 => self.snapshot(),
            _ => self.check(),
        }
    }

    fn arm_fault(&mut self) {
        if self.has_faults && self.rig.options.cold_store.is_some() && self.rng.bool() {
            self.arm_object_fault();
            self.is_faulty = true;
        } else if self.has_faults {
            let calls = self.rng.choice(if self.is_hostile { [2, 8, 30, 100] } else { [4, 20, 80, 200] }).unwrap();
            self.rig.disk.fail_after(
                self.rng.u64(..calls),
                self.rng.choice([Fault::Once, Fault::Lasting, Fault::Full]).unwrap(),
            );
            self.is_faulty = true;
        }
    }

    fn heal(&mut self) {
        self.rig.disk.heal();
        self.heal_cold_store();
        self.is_faulty = false;
        if self.store.as_ref().is_some_and(|store| store.disk_space.spare_bytes() == 0) {
            self.store().maintain().unwrap();
        }
    }

    fn restart(&mut self) {
        let thins = self.rng.u8(..16) == 0 && self.keeps_all();
        let store = self.store.take().unwrap();
        if self.rng.u8(..4) == 0 {
            self.excused(store.close());
        }
        self.rig.kill(store);
        if self.rng.u8(..8) == 0 {
            self.rig.options.tiers = vec![FINE, COARSE];
        }
        if self.rng.u8(..16) == 0 {
            self.rig.options.retention_filters.clear();
        }
        if self.rig.options.cold_store.is_some() && self.rng.u8(..4) == 0 {
            self.choose_cold_after();
        }
        if thins {
            self.widen_dedup();
        }
        while self.store.is_none() {
            self.heal();
            if self.rng.bool() {
                self.rig.disk.cut_power();
            }
            if self.rng.u8(..3) < 1 + u8::from(self.is_hostile) {
                self.arm_fault();
            }
            self.store = self.excused(self.rig.try_open());
        }
    }

    fn value(&mut self, series: usize, time_ms: i64) -> Sample {
        match (self.rng.u16(..400), series) {
            (0..4, _) => Sample::stale(time_ms),
            (4, _) => Sample::new(time_ms, f64::NAN),
            (5, _) => Sample::new(time_ms, f64::INFINITY),
            (_, 0) => Sample::new(time_ms, 0.1),
            (_, 1) => Sample::new(time_ms, (time_ms / 100 % 777) as f64),
            (6..20, 4) => histogram_sample(time_ms, 0, self.rng.u16(..777)),
            (_, 4) => histogram_sample(time_ms, 0, (time_ms / 100 % 777) as u16),
            (6..20, 5) => histogram_sample(time_ms, self.rng.u32(..KINDS), self.rng.u16(..)),
            (_, 5) if time_ms / 70_000 % 3 > 0 => {
                histogram_sample(time_ms, (time_ms / 100_000) as u32 % KINDS, (time_ms / 100 % 1777) as u16)
            }
            _ => Sample::new(time_ms, f64::from(self.rng.u16(..)) / 100.0),
        }
    }

    /// Moves the clock on, and scrapes some of the series meanwhile.
    fn scrapes(&mut self) -> Batch {
        let start_ms = self.rig.clock.now_ms();
        let most_ms = self.rng.choice([3000, MINUTE_MS, 15 * MINUTE_MS]).unwrap();
        self.rig.clock.advance(self.rng.i64(1..most_ms));
        let mut batch = Batch::new();
        for series in self.rng.usize(..SERIES)..SERIES {
            // A burst is dense enough for the fine tier to store its buckets, which are virtual otherwise.
            let is_burst = series % 3 == 0 && most_ms == MINUTE_MS && self.rng.bool();
            let interval_ms = if is_burst { 230 } else { [2500, 7001, 15_000, 900, 4000, 6007][series] };
            let times = (start_ms..self.rig.clock.now_ms()).step_by(interval_ms);
            batch.push((series, times.map(|time_ms| self.value(series, time_ms)).collect()));
        }
        batch
    }

    /// Late, replaced and resent samples. Where raw samples may be gone, only those whose fate does not depend on that.
    fn late_samples(&mut self) -> Batch {
        let series = self.rng.usize(..SERIES);
        let now_ms = self.rig.clock.now_ms();
        let horizons = self.horizons(series);
        let raw_since_ms = self.whole_since_ms(series)[0];
        let oldest_ms = self.rng.choice([2 * MINUTE_MS, 30 * MINUTE_MS, 3 * HOUR_MS]).unwrap();
        let mut time_ms = now_ms - self.rng.i64(0..oldest_ms);
        let mut samples = Vec::new();
        for _ in 0..self.rng.usize(1..20) {
            time_ms = (time_ms + self.rng.i64(-5000..15_000)).min(now_ms);
            let old = self.model[series].range(time_ms..).next().map(|(_, &old)| old);
            let sample = match (self.rng.u8(..3), old) {
                (0, Some(old)) => old,
                (1, Some(old)) => self.value(series, old.time_ms),
                _ => self.value(series, time_ms),
            };
            let span = Step::from_ms(MINUTE_MS).unwrap().span_at(sample.time_ms);
            let neighbours = self.stored(series, span);
            let extends = !Sample::hull(&neighbours).overlaps(self.interval_at(sample.time_ms));
            let is_certain =
                span.start_ms >= self.at_the_latest(raw_since_ms) || extends || neighbours.contains(&sample);
            let may_lack_neighbours = self.context_at(sample.time_ms).start_ms < self.at_the_latest(raw_since_ms);
            let is_certain = is_certain && !(may_lack_neighbours && self.changes_what_is_shown(series, sample));
            if is_certain && span.start_ms >= self.at_the_latest(horizons.iter().copied().min().unwrap()) {
                samples.push(sample);
            }
        }
        vec![(series, samples)]
    }

    fn context_at(&self, time_ms: i64) -> TimeRange {
        self.rig.options.dedup().unwrap().context(TimeRange::at(time_ms))
    }

    /// Whether a sample would hide or reveal one of another interval, which takes that one's raw samples.
    fn changes_what_is_shown(&self, series: usize, sample: Sample) -> bool {
        let dedup = self.rig.options.dedup().unwrap();
        let near = self.context_at(sample.time_ms);
        let before = self.columns(series, dedup.context(near));
        let mut after = before.clone();
        push_sample(&mut after, sample);
        after.sort_and_dedup();
        let [before_ms, after_ms] = [before, after].map(|samples| {
            let mut samples = self.shown(samples);
            samples.retain_from(0, |time_ms| {
                near.contains(time_ms) && !self.interval_at(sample.time_ms).contains(time_ms)
            });
            samples.times
        });
        before_ms != after_ms
    }

    fn write(&mut self, batch: &Batch) {
        while self.excused(try_write(self.store(), batch)).map(|report| assert_eq!(report.refusal, None)).is_none() {
            if self.keeps_all() && self.rng.bool() {
                return self.give_up(batch);
            }
            if self.rng.bool() { self.restart() } else { self.heal() }
        }
        self.note_written(batch);
    }

    fn note_written(&mut self, batch: &Batch) {
        for (series, samples) in batch {
            for &sample in samples {
                let kept = self.model[*series].entry(sample.time_ms).or_insert(sample);
                if !sample.is_stale() {
                    *kept = sample;
                }
                self.deduplicate(*series, sample.time_ms);
            }
        }
    }

    /// The interval in which deduplication keeps one sample.
    fn interval_at(&self, time_ms: i64) -> TimeRange {
        self.rig.options.dedup().unwrap().widen(TimeRange::at(time_ms))
    }

    fn deduplicate(&mut self, series: usize, time_ms: i64) {
        let rivals = self.stored(series, self.interval_at(time_ms));
        let kept = [rivals.last(), rivals.iter().rfind(|rival| !rival.is_stale())];
        rivals
            .iter()
            .filter(|&rival| !kept.contains(&Some(rival)))
            .for_each(|rival| _ = self.model[series].remove(&rival.time_ms));
    }

    /// Leaves a failed write unsent. Its samples may be stored or not, but the tiers must agree on which.
    fn give_up(&mut self, batch: &Batch) {
        self.rig.clock.advance(MINUTE_MS);
        self.heal();
        self.arm_fault();
        let upkeep = self.rng.choice([Store::flush, Store::maintain]).unwrap();
        self.excused(upkeep(self.store()));
        let store = self.store.take().unwrap();
        self.rig.kill(store);
        self.rig.disk.cut_power();
        self.store = Some(self.rig.open());
        // A write is stored whole or not at all. Deduplication may hide its samples, so any change counts as a sign.
        if batch.iter().any(|&(series, _)| read(self.store(), series) != self.samples(series, TimeRange::ALL)) {
            self.note_written(batch);
        }
    }

    /// The samples that reads see. Which of them deduplication hides is tested in `pairs`.
    fn samples(&self, series: usize, range: TimeRange) -> Vec<Sample> {
        let dedup = self.rig.options.dedup().unwrap();
        let shown = self.shown(self.columns(series, dedup.context(range)));
        shown.iter().filter(|sample| range.contains(sample.time_ms)).collect()
    }

    fn shown(&self, mut samples: Samples) -> Samples {
        let dedup = self.rig.options.dedup().unwrap();
        dedup.thin(&mut samples);
        samples.remove(&dedup.hidden_times(&samples));
        samples
    }

    fn columns(&self, series: usize, range: TimeRange) -> Samples {
        let mut samples = Samples::default();
        self.stored(series, range).into_iter().for_each(|sample| push_sample(&mut samples, sample));
        samples
    }

    fn stored(&self, series: usize, range: TimeRange) -> Vec<Sample> {
        self.model[series]
            .range(range.start_ms..)
            .map(|(_, &sample)| sample)
            .take_while(|sample| range.contains(sample.time_ms))
            .collect()
    }
}

fn push_sample(samples: &mut Samples, sample: Sample) {
    match histogram_of(sample) {
        Some(histogram) => samples.push_histogram(sample.time_ms, histogram),
        None => samples.push(sample),
    }
}

/// How long the settings keep a series in a tier. The world's filter is for odd series, and a mistyped one for even
/// ones.
fn age_limit_ms(options: &Options, number: usize, tier: usize) -> Option<i64> {
    let for_tier = |ages: &[Option<Duration>]| ages[tier.min(ages.len() - 1)];
    let selects = |filter: &&RetentionFilter| filter.selector[0].text() == (number % 2).to_string();
    let filtered = options.retention_filters.iter().filter(selects).filter_map(|filter| for_tier(&filter.retention));
    filtered.chain(for_tier(&options.retention)).min().map(|age| age.as_millis() as i64)
}

/// Returns how many faults have struck, or `None` if the store has failed the test.
fn run(seed: u64, is_cold: bool, ignored_syncs: fn(&str) -> bool) -> Option<u64> {
    let run = || {
        let mut world = World::new(seed, ignored_syncs);
        if is_cold {
            world.add_cold_store();
        }
        (0..OPERATIONS).for_each(|_| world.step());
        world.check();
        world.heal();
        world.store().maintain().and_then(|()| world.store().flush()).unwrap();
        world.restart();
        world.check();
        world.heal();
        world.store().compact().unwrap();
        world.check();
        if is_cold {
            world.check_restore();
            world.store().sync_cold().unwrap();
        }
        world.check_snapshots();
        world.check_files()
    };
    std::panic::catch_unwind(run).inspect_err(|_| println!("seed {seed} fails")).ok()
}

#[test]
fn the_store_agrees_with_a_plain_map() {
    run_seeds("0..100", false);
}

#[test]
fn the_store_agrees_with_the_map_with_a_cold_store() {
    run_seeds("0..40", true);
}

/// The seeds that `MODEL_SEEDS` names, or else the usual ones.
pub fn seeds(usual: &str) -> std::ops::Range<u64> {
    let chosen = std::env::var("MODEL_SEEDS").unwrap_or(usual.into());
    let (first, end) = chosen.split_once("..").expect("MODEL_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn assert_seeds_pass(usual: &str, run: fn(u64)) {
    let failed = Vec::from_iter(seeds(usual).filter(|&seed| std::panic::catch_unwind(|| run(seed)).is_err()));
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}

fn run_seeds(usual: &str, is_cold: bool) {
    let outcomes = Vec::from_iter(seeds(usual).map(|seed| (seed, run(seed, is_cold, |_| false))));
    println!("{} crash points", outcomes.iter().filter_map(|(_, crash_points)| *crash_points).sum::<u64>());
    let failed = Vec::from_iter(outcomes.iter().filter(|(_, outcome)| outcome.is_none()).map(|(seed, _)| seed));
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}

#[test]
fn the_model_notices_each_kind_of_fsync_that_is_left_out() {
    let kinds: [fn(&str) -> bool; 10] = [
        |path| path.ends_with(".wal"),
        |path| path.ends_with(".ckp.tmp"),
        |path| path.ends_with(".ndf"),
        |path| path.ends_with("/compacted.tmp"),
        |path| path.starts_with("tier") && path.ends_with("/manifest.tmp"),
        |path| path.starts_with("index/recent"),
        |path| path.starts_with("index/") && path.ends_with(".tmp"),
        |path| path == "wal",
        |path| path == "tier0",
        |path| path == "index",
    ];
    for (kind, ignored_syncs) in kinds.into_iter().enumerate() {
        let caught = (0..100).find(|&seed| run(seed, false, ignored_syncs).is_none());
        println!("kind {kind} is caught by seed {caught:?}");
        assert!(caught.is_some(), "kind {kind}");
    }
}
