//! Random writes, selects, expiry, faults, restarts and power cuts, against a plain map.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;

/// What has been acknowledged.
#[derive(Default)]
struct Model {
    /// The series that have unexpired samples, with the times of those.
    live: BTreeMap<Labels, (SeriesId, BTreeSet<i64>)>,
    owners: BTreeMap<SeriesId, Labels>,
}

impl Model {
    fn acknowledge(&mut self, labels: &Labels, id: SeriesId, range: TimeRange) {
        assert_eq!(self.owners.entry(id).or_insert_with(|| labels.clone()), labels, "{id:?} was given out twice");
        let (held, times) = self.live.entry(labels.clone()).or_insert((id, BTreeSet::new()));
        assert_eq!(*held, id, "{labels} changed its id");
        times.extend([range.start_ms, range.end_ms]);
    }

    fn expire(&mut self, before_ms: i64) {
        self.live.retain(|_, (_, times)| {
            *times = times.split_off(&before_ms);
            !times.is_empty()
        });
    }

    fn check(&self, index: &SeriesIndex, matchers: &[Matcher], range: TimeRange) {
        let accepts =
            |labels: &Labels| matchers.iter().all(|m| m.matches(labels.get(m.name()).unwrap_or_default().as_bytes()));
        let found = index.select(matchers, range, usize::MAX).unwrap().unwrap();
        assert!(found.is_sorted_by(|a, b| a.0 < b.0));
        for (labels, id) in &found {
            assert!(accepts(labels), "{labels} does not match {matchers:?}");
            assert!(self.owners.get(id).is_none_or(|owner| owner == labels));
        }
        let found = BTreeMap::from_iter(found);
        for (labels, (id, times)) in &self.live {
            if accepts(labels) && times.iter().any(|&time| range.contains(time)) {
                assert_eq!(found.get(labels), Some(id), "{labels} in {range:?} by {matchers:?}");
            }
        }
    }

    /// With a filter that knows the samples, lookups are exact.
    fn check_lookups(&self, index: &SeriesIndex, selectors: &[Vec<Matcher>], range: TimeRange, count: usize) {
        let meets = |labels: &Labels, m: &Matcher| m.matches(labels.get(m.name()).unwrap_or_default().as_bytes());
        let series = Vec::from_iter(self.live.iter().filter_map(|(labels, (_, times))| {
            let is_selected = selectors.iter().any(|all| all.iter().all(|matcher| meets(labels, matcher)));
            (is_selected && times.iter().any(|&time| range.contains(time))).then_some(labels)
        }));
        let meter = &Meter::unlimited();
        let scope = || LookupScope { selectors, range, filter: self, meter };
        let some = index.series_up_to(scope(), count).unwrap();
        assert!(some.is_sorted_by(|a, b| a < b) && some.iter().all(|labels| series.contains(&labels)));
        assert_eq!(some.len(), series.len().min(count), "{selectors:?}");

        let mut pairs = BTreeMap::new();
        series.iter().flat_map(|labels| labels.iter()).for_each(|pair| *pairs.entry(pair).or_insert(0) += 1);
        for only in [None, Some("__name__"), Some("pod"), Some("zone"), Some("absent")] {
            let named = || pairs.iter().filter(|((name, _), _)| only.is_none_or(|only| only == *name));
            let texts = BTreeSet::from_iter(named().map(|(pair, _)| if only.is_some() { pair.1 } else { pair.0 }));
            let found = index.texts(scope(), only.map_or(LabelQuery::Names, LabelQuery::ValuesOf), count).unwrap();
            assert_eq!(found, Vec::from_iter(texts.into_iter().take(count)), "{only:?} by {selectors:?}");

            let cardinality = index.cardinality(scope(), only).unwrap();
            let counts = named().map(|((name, value), &count)| (name.as_bytes(), value.as_bytes(), count));
            assert_eq!(
                (cardinality.series(), BTreeSet::from_iter(cardinality.pairs())),
                (series.len() as u64, counts.collect())
            );
        }
    }
}

impl SeriesFilter for &Model {
    type Error = crate::io::StorageError;

    fn has_samples(&mut self, series: SeriesId, labels: impl FnOnce() -> Labels, range: TimeRange) -> Result<bool> {
        let live = self.live.get(&labels());
        Ok(live.is_some_and(|(id, times)| *id == series && times.iter().any(|&time| range.contains(time))))
    }

    fn allow(&mut self, _: usize) -> Result<()> {
        Ok(())
    }
}

fn random_labels(rng: &mut Rng, variety: u32) -> Labels {
    let number = rng.u32(..variety);
    let name = format!("m{}", number % 3);
    let pod = format!("p{}", number / 3);
    let zone = ["", "a", "ab", "é"][number as usize / 7 % 4];
    Labels::new([
        ("__name__", &*name),
        ("pod", &*pod),
        ("zone", zone),
        ("A", if number.is_multiple_of(11) { "a" } else { "" }),
    ])
}

fn random_matchers(rng: &mut Rng) -> Vec<Matcher> {
    let texts = ["", "a", "m1", "p1", "p17", "p1.*", ".*", ".+", "a|", "p1|p22|p3|m0|é", "p[12].", ".*2", "a.*", "zz"];
    let kinds = [MatchKind::Equal, MatchKind::NotEqual, MatchKind::Regex, MatchKind::Regex, MatchKind::NotRegex];
    let names = ["__name__", "pod", "pod", "zone", "A", "absent"];
    Vec::from_iter(
        (0..rng.u8(..4))
            .map(|_| matcher(rng.choice(names).unwrap(), rng.choice(kinds).unwrap(), rng.choice(texts).unwrap())),
    )
}

fn random_range(rng: &mut Rng, now_ms: i64) -> TimeRange {
    let start_ms = match rng.u8(..100) {
        0 => rng.choice([i64::MIN, -1, i64::MAX]).unwrap(),
        1..30 => now_ms - rng.i64(..=0).rem_euclid(10 * DAY_MS),
        _ => now_ms,
    };
    TimeRange::new(start_ms, start_ms.saturating_add(rng.choice([0, 0, HOUR_MS, DAY_MS]).unwrap()))
}

fn run(seed: u64) {
    let fixture = Fixture::new(seed, SMALL);
    let mut rng = Rng::with_seed(seed);
    let mut model = Model::default();
    let variety = rng.choice([12, 100, 400]).unwrap();
    let mut index = fixture.open();
    for _ in 0..250 {
        let now_ms = fixture.clock.now_ms();
        match rng.u8(..100) {
            0..35 => {
                let series = Vec::from_iter((0..rng.u8(1..12)).map(|_| random_labels(&mut rng, variety)));
                let range = random_range(&mut rng, now_ms);
                for (labels, id) in series.iter().zip(try_write(&index, &series, range).unwrap_or_default()) {
                    model.acknowledge(labels, id, range);
                }
            }
            35..37 => {
                let selectors = Vec::from_iter((0..rng.u8(1..3)).map(|_| random_matchers(&mut rng)));
                let range = if rng.bool() { TimeRange::ALL } else { random_range(&mut rng, now_ms) };
                model.check_lookups(&index, &selectors, range, rng.choice([1, 3, usize::MAX]).unwrap());
            }
            37..50 => model.check(&index, &random_matchers(&mut rng), random_range(&mut rng, now_ms)),
            50..65 => drop(index.maintain()),
            65..68 => drop(index.flush()),
            68..74 => fixture.clock.advance(rng.i64(-HOUR_MS..DAY_MS)),
            74..82 => {
                let before_ms = now_ms - rng.i64(-DAY_MS..5 * DAY_MS);
                model.expire(before_ms);
                index.expire(before_ms);
            }
            82..90 => fixture.disk.fail_after(rng.u64(..20), rng.choice([Fault::Once, Fault::Lasting]).unwrap()),
            90..94 => fixture.disk.heal(),
            _ => {
                drop(index);
                if rng.bool() {
                    fixture.disk.cut_power();
                }
                if rng.bool() {
                    fixture.disk.fail_after(rng.u64(..15), Fault::Once);
                }
                index = fixture.try_open().unwrap_or_else(|_| {
                    fixture.disk.cut_power();
                    fixture.open()
                });
                model.check(&index, &[], TimeRange::ALL);
            }
        }
    }
    drop(index);
    fixture.disk.cut_power();
    let index = fixture.open();
    for (labels, (id, times)) in &model.live {
        let own = Vec::from_iter(labels.iter().map(|(name, value)| matcher(name, MatchKind::Equal, value)));
        for &time_ms in times {
            let found = index.select(&own, TimeRange::at(time_ms), usize::MAX).unwrap().unwrap();
            assert!(found.contains(&(labels.clone(), *id)), "{labels} at {time_ms}");
        }
    }
}

/// Names the seed if its run panics.
fn run_seeds(seeds: Range<u64>) {
    for seed in seeds {
        assert!(std::panic::catch_unwind(|| run(seed)).is_ok(), "seed {seed} fails");
    }
}

#[test]
fn acknowledged_series_keep_their_ids_through_faults_and_power_cuts() {
    run_seeds(0..300);
}

#[test]
fn colliding_hashes_lose_and_confuse_no_series() {
    for kept_bits in [0, 1 << 63 | 1] {
        hash::KEPT_BITS.set(kept_bits);
        run_seeds(1000..1015);
    }
}
