//! Two replicas scrape one target, with their own offsets, jitter, latency, failed scrapes and delays. Whatever the
//! mode and the order of arrival, the stored series must be consistent with what the target exposed.

use std::collections::VecDeque;

use super::histograms::histogram_sample;
use super::*;

const INTERVAL_MS: i64 = 15_000;
const SCRAPES: i64 = 70;
/// So that the scrapes cross the borders of buckets of every tier.
const START_MS: i64 = NOW - HOUR_MS - SCRAPES / 2 * INTERVAL_MS;
const MAX_JITTER_MS: i64 = 40;
const MAX_LATENCY_MS: i64 = 3000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Dedup,
    Labelled,
    Cluster,
    Both,
}

impl Mode {
    fn rig(self, seed: u64) -> Rig {
        let mut rig = Rig::new(seed);
        rig.options.dedup_interval = age(INTERVAL_MS).filter(|_| matches!(self, Self::Dedup | Self::Both));
        rig.options.ha_replica_label = (self != Self::Dedup).then(|| "replica".into());
        rig.options.ha_cluster_label = (self == Self::Cluster).then(|| "instance".into());
        rig
    }

    /// Sends samples of series 0. A replica of a cluster also has another target, which never fails.
    fn send(
        self,
        store: &Store,
        replica: usize,
        samples: &[Sample],
        other_target: &[Sample],
    ) -> Result<WriteReport, Error> {
        let name = if self == Self::Dedup { "" } else { ["a", "b"][replica] };
        let [own, other] = [0, 2].map(|number| Labels::new(labels(number).iter().chain([("replica", name)])));
        let mut batch = WriteBatch::new();
        batch.add(&own, []);
        for &sample in samples {
            match histogram_of(sample) {
                Some(histogram) => batch.push_histogram(sample.time_ms, histogram),
                None => batch.push(sample),
            }
        }
        if self == Self::Cluster {
            batch.add(&other, other_target.iter().copied());
        }
        store.appender().write(&batch)
    }
}

/// A counter that grows by ten a second.
struct Target {
    is_histogram: bool,
    restart_ms: Option<i64>,
    /// When no replica can scrape the target. If this has no end, the series has ended.
    down: TimeRange,
}

impl Target {
    fn sample(&self, time_ms: i64, latency_ms: i64) -> Sample {
        let read_ms = time_ms + latency_ms;
        let since_ms = self.restart_ms.filter(|&restart_ms| restart_ms <= read_ms).unwrap_or(START_MS - 20 * MINUTE_MS);
        let level = ((read_ms - since_ms) / 100) as u16;
        if self.is_histogram { histogram_sample(time_ms, 0, level) } else { Sample::new(time_ms, level.into()) }
    }
}

/// One scrape: its time, and what the replica sends for it. Only the first of a run of failures leaves a marker.
type Scrape = (i64, Option<Sample>);

struct Scenario {
    target: Target,
    replicas: [Vec<Scrape>; 2],
}

impl Scenario {
    /// The replicas take turns at being in trouble, so that the lead changes in both directions. While one fails or is
    /// stopped, the other misses no scrape.
    fn new(dice: &mut fastrand::Rng) -> Self {
        let at = |scrape: i64| START_MS + scrape * INTERVAL_MS;
        let end_ms = at(SCRAPES - 4) + dice.i64(0..INTERVAL_MS);
        let down =
            dice.choice([TimeRange::EMPTY, TimeRange::ALL.since(end_ms), TimeRange::new(at(60), at(65))]).unwrap();
        let target =
            Target { is_histogram: dice.bool(), restart_ms: dice.bool().then(|| dice.i64(at(12)..at(50))), down };
        // Often near the border of a dedup interval, and often close to each other.
        let first_offset_ms = if dice.bool() { dice.i64(-100..100) } else { dice.i64(0..INTERVAL_MS) };
        let lag_ms = if dice.bool() { dice.i64(-200..200) } else { dice.i64(0..INTERVAL_MS) };
        let offsets_ms = [first_offset_ms, first_offset_ms + lag_ms];
        // Markers are ambiguous under deduplication if jitter takes both replicas across a border.
        let is_at_border = |offset_ms: &i64| (offset_ms + MAX_JITTER_MS).rem_euclid(INTERVAL_MS) <= 2 * MAX_JITTER_MS;
        let jitter_ms = if offsets_ms.iter().all(is_at_border) { 0 } else { dice.choice([0, MAX_JITTER_MS]).unwrap() };
        let first_in_trouble = dice.usize(..2);
        let replicas = [0, 1].map(|replica| {
            let mut scrapes = Vec::new();
            let mut is_visible = true;
            let troubles = [4, 32].map(|first_scrape| {
                let start = first_scrape + if replica == first_in_trouble { 0 } else { 14 } + dice.i64(0..3);
                (start..start + dice.choice([0, 1, 1, 2, 6]).unwrap(), dice.u8(..3) == 0)
            });
            for scrape in 0..SCRAPES {
                let time_ms = at(scrape) + offsets_ms[replica] + dice.i64(-jitter_ms..=jitter_ms);
                // Of two samples for one time the later write wins, even if it is a resend.
                let time_ms = time_ms / 2 * 2 + replica as i64;
                let trouble = troubles.iter().find(|(scrapes, _)| scrapes.contains(&scrape));
                if trouble.is_some_and(|&(_, is_stopped)| is_stopped) {
                    continue;
                }
                let was_visible = std::mem::replace(&mut is_visible, trouble.is_none() && !down.contains(time_ms));
                let number = target.sample(time_ms, dice.i64(0..MAX_LATENCY_MS));
                scrapes.push((
                    time_ms,
                    if is_visible { Some(number) } else { was_visible.then(|| Sample::stale(time_ms)) },
                ));
            }
            scrapes
        });
        Self { target, replicas }
    }

    fn check(&self, store: &Store, context: impl std::fmt::Debug) {
        let stored = read(store, 0);
        let context =
            format!("{context:?}: {:?}", Vec::from_iter(stored.iter().map(|one| (one.time_ms - START_MS, one.value))));
        let sent = Vec::from_iter(self.replicas.iter().flatten().filter_map(|&(_, sample)| sample));
        assert!(stored.iter().all(|sample| sent.contains(sample)), "a sample is made up: {context}");

        let down = self.target.down;
        let numbers = Vec::from_iter(stored.iter().filter(|sample| !sample.is_stale()));
        let resets = numbers.windows(2).filter(|pair| pair[1].value < pair[0].value).count();
        assert_eq!(resets, usize::from(self.target.restart_ms.is_some()), "resets: {context}");
        for pair in numbers.windows(2) {
            let gap = TimeRange::new(pair[0].time_ms, pair[1].time_ms);
            assert!(gap.overlaps(down) || gap.end_ms - gap.start_ms <= 5 * INTERVAL_MS, "a long gap: {context}");
        }
        assert!(stored.iter().all(|one| !one.is_stale() || down.contains(one.time_ms)), "a false marker: {context}");
        if !down.is_empty() {
            let last = stored.iter().rfind(|sample| sample.time_ms <= down.start_ms + 2 * INTERVAL_MS);
            assert!(last.is_some_and(|last| last.is_stale()), "the series does not go stale: {context}");
        }
        assert_rollups_agree(store, &stored, &context);
    }
}

#[track_caller]
fn assert_rollups_agree(store: &Store, samples: &[Sample], context: &str) {
    let mut reader = store.querier().reader(&find(store, 0).unwrap(), TimeRange::ALL);
    for (tier, step) in reader.steps().rollups() {
        let buckets = reader.buckets(tier, TimeRange::ALL).unwrap();
        let groups = Vec::from_iter(samples.chunk_by(|a, b| step.index(a.time_ms) == step.index(b.time_ms)));
        assert_eq!(buckets.len(), groups.len(), "tier {tier}: {context}");
        for (bucket, group) in buckets.iter().zip(groups) {
            assert_aggregates(bucket, group, (tier, context));
            let span = step.span_at(bucket.end_ms());
            let alone = store.querier().reader(&find(store, 0).unwrap(), span).buckets(tier, span).unwrap();
            assert!(alone.len() == 1 && alone[0].same_as(bucket), "tier {tier}, {span}: {context}");
        }
    }
}

fn run(mode: Mode, seed: u64) {
    let mut dice = fastrand::Rng::with_seed(seed);
    let mut rig = mode.rig(seed);
    let scenario = Scenario::new(&mut dice);
    // With buckets of one interval, hiding a sample empties a bucket.
    if dice.bool() {
        rig.options.tiers = vec![Duration::from_secs(15), Duration::from_mins(1)];
    }
    let send = |store: &Store, replica: usize, scrapes: &[Scrape]| {
        let samples = Vec::from_iter(scrapes.iter().filter_map(|&(_, sample)| sample));
        let other_target = Vec::from_iter(scrapes.iter().map(|&(time_ms, _)| Sample::new(time_ms, 1.0)));
        mode.send(store, replica, &samples, &other_target)
    };
    let mut queues = scenario.replicas.clone().map(VecDeque::from);
    // How far each replica's requests lag: from not at all to a backlog of the whole run.
    let delays_ms = [(); 2].map(|()| dice.choice([0, 0, 5000, 20_000, 2 * MINUTE_MS, HOUR_MS]).unwrap());
    let longest_request = dice.choice([1, 1, 3]).unwrap();
    let mut store = rig.open();
    let mut requests = Vec::new();
    while let Some(replica) = (0..2)
        .filter(|&replica| !queues[replica].is_empty())
        .min_by_key(|&replica| queues[replica][0].0 + delays_ms[replica])
    {
        let queue = &mut queues[replica];
        let mut request = Vec::from_iter(queue.drain(..dice.usize(1..=longest_request).min(queue.len())));
        if mode == Mode::Dedup {
            dice.shuffle(&mut request);
        }
        if dice.u8(..24) == 0 {
            rig.disk.fail_after(dice.u64(..12), Fault::Lasting);
        }
        let is_written = send(&store, replica, &request).is_ok();
        let is_flushed = dice.u8(..12) > 0 || store.flush().is_ok();
        if !is_written || !is_flushed || dice.u8(..60) == 0 {
            rig.kill(store);
            rig.disk.cut_power();
            store = rig.open();
        }
        rig.disk.heal();
        if !is_written {
            send(&store, replica, &request).unwrap();
        }
        requests.push((replica, request));
        if dice.u8(..16) == 0 {
            assert_rollups_agree(&store, &read(&store, 0), &format!("{mode:?}, seed {seed}, midway"));
        }
    }
    scenario.check(&store, (mode, seed));

    let before = read(&store, 0);
    dice.shuffle(&mut requests);
    for (replica, request) in &requests {
        send(&store, *replica, request).unwrap();
    }
    assert_eq!(read(&store, 0), before, "{mode:?}, seed {seed}: resent");
    store.flush().and_then(|()| store.compact()).unwrap();
    assert_eq!(read(&store, 0), before, "{mode:?}, seed {seed}: compacted");
    scenario.check(&store, (mode, seed, "compacted"));
}

/// `PAIR_SEEDS` sets how many seeds each mode runs.
fn run_all(mode: Mode) {
    let seeds = std::env::var("PAIR_SEEDS").map_or(100, |count| count.parse().unwrap());
    let fails = |&seed: &u64| std::panic::catch_unwind(|| run(mode, seed)).is_err();
    assert_eq!(Vec::from_iter((0..seeds).filter(fails)), [0; 0], "these seeds fail");
}

#[test]
fn a_deduplicated_pair_is_stored_as_one_consistent_series() {
    run_all(Mode::Dedup);
}

#[test]
fn a_labelled_pair_is_stored_as_one_consistent_series() {
    run_all(Mode::Labelled);
}

#[test]
fn a_labelled_cluster_is_stored_as_one_consistent_series() {
    run_all(Mode::Cluster);
}

#[test]
fn a_labelled_and_deduplicated_pair_is_stored_as_one_consistent_series() {
    run_all(Mode::Both);
}

#[test]
fn the_standby_stands_in_while_the_leader_cannot_scrape() {
    for mode in [Mode::Labelled, Mode::Cluster] {
        let store = mode.rig(0).open();
        let number = |second: i64| Sample::new(START_MS + 1000 * second, 1.0);
        for second in (0..=150).step_by(15) {
            let leader = match second {
                30 => vec![Sample::stale(number(30).time_ms)],
                45.. => vec![],
                _ => vec![number(second)],
            };
            mode.send(&store, 0, &leader, &[number(second)]).unwrap();
            mode.send(&store, 1, &[number(second + 7)], &[number(second + 7)]).unwrap();
        }
        assert_eq!(read(&store, 0), Vec::from_iter([0, 15].into_iter().chain((37..=157).step_by(15)).map(number)));
    }
}

#[test]
fn without_dedup_or_a_replica_label_every_sample_of_a_pair_is_kept() {
    let store = Rig::new(0).open();
    let sent = [
        Sample::new(NOW - 15_030, 9.0),
        Sample::new(NOW - 14_960, 8.0),
        Sample::stale(NOW - 30),
        Sample::new(NOW, 23.0),
    ];
    write(&store, 0, &sent);
    assert_eq!(read(&store, 0), sent);
}

fn delete_at(store: &Store, time_ms: i64) {
    let selector = vec![Matcher::new("n", MatchKind::Equal, "0").unwrap()];
    store.delete(&[selector], TimeRange::at(time_ms), &Budget::default()).unwrap();
}

#[test]
fn a_delete_reveals_no_sample_that_dedup_hides() {
    let at = |offset_ms| NOW - HOUR_MS + offset_ms;
    let sent =
        [Sample::new(at(-30), 9.0), Sample::new(at(40), 8.0), Sample::stale(at(7000)), Sample::new(at(15_040), 23.0)];
    for (deleted, left) in [(sent[0], sent[3]), (sent[3], sent[0])] {
        let store = Mode::Dedup.rig(0).open();
        write(&store, 0, &sent);
        assert_eq!(read(&store, 0), [sent[0], sent[3]]);
        delete_at(&store, deleted.time_ms);
        assert_eq!(read(&store, 0), [left]);
        assert_rollups_agree(&store, &[left], "after the delete");
    }
}

/// The border of a bucket of every tier.
const BORDER_MS: i64 = NOW - HOUR_MS;

/// Lets the raw tier's sealed files expire, and then keeps all that comes.
fn expire_raw_files(rig: &mut Rig, store: Store) -> Store {
    let files = rig.files("tier0", ".ndf");
    write(&store, 1, &[Sample::new(NOW, 1.0)]);
    drop(store);
    rig.options.retention = vec![age(10 * MINUTE_MS), None];
    rig.open().maintain().unwrap();
    assert!(!files.is_empty() && rig.files("tier0", ".ndf").iter().all(|file| !files.contains(file)));
    rig.options.retention = vec![None];
    rig.open()
}

fn write_and_seal(store: &Store, number: usize, samples: &[Sample]) {
    write(store, number, samples);
    store.flush().and_then(|()| store.compact()).unwrap();
}

#[test]
fn a_sample_stays_hidden_once_the_raw_sample_that_hides_it_is_gone() {
    let floats: fn(i64, u16) -> Sample = |time_ms, level| Sample::new(time_ms, level.into());
    for sample in [floats, |time_ms, level| histogram_sample(time_ms, 0, level)] {
        let [first, second_reading, next] =
            [(-2000, 90), (2000, 80), (17_000, 230)].map(|(offset_ms, level)| sample(BORDER_MS + offset_ms, level));
        let mut rig = Mode::Dedup.rig(0);
        let store = rig.open();
        write_and_seal(&store, 0, &[first]);
        let store = expire_raw_files(&mut rig, store);
        // The first write extends the buckets, and the resend has them worked out afresh.
        for context in ["sent", "resent"] {
            write(&store, 0, &[second_reading, next]);
            assert_rollups_agree(&store, &[first, next], context);
            store.flush().unwrap();
            assert_rollups_agree(&store, &[first, next], context);
            assert_eq!(read(&store, 0), [first, next], "{context}");
        }
    }
}

#[test]
fn a_delete_reveals_no_sample_that_only_the_end_of_a_bucket_hides() {
    // A histogram is never kept as a sample, so only its bucket is left.
    let sent = [(-2000, 90), (2000, 80), (17_000, 230), (32_000, 380)]
        .map(|(offset_ms, level)| histogram_sample(BORDER_MS + offset_ms, 0, level));
    for (deleted, left) in [(sent[3], [sent[0], sent[2]]), (sent[0], [sent[2], sent[3]])] {
        let mut rig = Mode::Dedup.rig(0);
        let store = rig.open();
        write_and_seal(&store, 0, &sent[..1]);
        let store = expire_raw_files(&mut rig, store);
        write(&store, 0, &sent[1..]);
        delete_at(&store, deleted.time_ms);
        assert_rollups_agree(&store, &left, "after the delete");
        assert_eq!(read(&store, 0), left);
    }
}

#[test]
fn a_sample_in_memory_hides_its_neighbour_before_the_raw_file_goes() {
    let sent =
        [Sample::new(BORDER_MS - 13_000, 1.0), Sample::stale(BORDER_MS - 7000), Sample::new(BORDER_MS + 2000, 2.0)];
    let mut rig = Mode::Dedup.rig(0);
    let store = rig.open();
    write_and_seal(&store, 0, &sent[..2]);
    write(&store, 0, &sent[2..]);
    let store = expire_raw_files(&mut rig, store);
    assert_rollups_agree(&store, &[sent[0], sent[2]], "the marker is bridged");
}

#[test]
fn a_flush_that_is_cut_short_is_made_good_under_the_floor_of_the_raw_tier() {
    let at = |offset_ms: &i64| Sample::new(BORDER_MS + offset_ms, *offset_ms as f64);
    let stored_ms = [-40_000, -25_000, 200, 20_000, 35_000];
    // The late sample displaces a bucket's last, displaces a bucket's first, and hides the first of the next bucket.
    for (late_ms, gone_ms) in [(36_000, 35_000), (-39_000, -40_000), (-200, 200)] {
        let mut shown_ms = stored_ms.map(|offset_ms| if offset_ms == gone_ms { late_ms } else { offset_ms });
        shown_ms.sort_unstable();
        for calls in 0.. {
            let mut rig = Mode::Dedup.rig(0);
            let store = rig.open();
            write_and_seal(&store, 2, &[Sample::new(NOW - 20 * MINUTE_MS, 1.0)]);
            let store = expire_raw_files(&mut rig, store);
            write(&store, 0, &stored_ms.each_ref().map(at));
            store.flush().unwrap();
            write(&store, 0, &[at(&late_ms)]);
            rig.disk.fail_after(calls, Fault::Lasting);
            let is_flushed = store.flush().is_ok();
            rig.kill(store);
            let store = rig.open();
            store.flush().unwrap();
            assert_rollups_agree(&store, &shown_ms.each_ref().map(at), &format!("{late_ms} after {calls} calls"));
            if is_flushed {
                break;
            }
        }
    }
}

#[test]
fn a_withdrawal_that_is_cut_short_is_made_good_under_the_floor_of_the_raw_tier() {
    let number = |offset_ms: i64| Sample::new(BORDER_MS + offset_ms, 1.0);
    for calls in 0.. {
        let mut rig = Mode::Labelled.rig(0);
        let store = rig.open();
        write_and_seal(&store, 2, &[Sample::new(NOW - 20 * MINUTE_MS, 1.0)]);
        let store = expire_raw_files(&mut rig, store);
        let send = |replica, samples: &[Sample]| Mode::Labelled.send(&store, replica, samples, &[]).unwrap();
        send(0, &[number(-32_000), number(-17_000), Sample::stale(BORDER_MS - 2000)]);
        store.flush().unwrap();
        send(1, &[number(-25_000), number(-10_000), number(5000)]);
        let shown = [-32_000, -17_000, 5000].map(number);
        assert_eq!(read(&store, 0), shown);
        rig.disk.fail_after(calls, Fault::Lasting);
        let is_flushed = store.flush().is_ok();
        rig.kill(store);
        let store = rig.open();
        store.flush().unwrap();
        assert_rollups_agree(&store, &shown, &format!("after {calls} calls"));
        if is_flushed {
            break;
        }
    }
}
