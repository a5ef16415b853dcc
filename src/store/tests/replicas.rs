//! Replicas that label themselves. A sample's value says who sent it, and its time is in seconds from an hour ago.

use std::collections::VecDeque;

use super::*;

const START_MS: i64 = NOW - HOUR_MS;
const A: u8 = b'a';
const B: u8 = b'b';

fn rig(seed: u64) -> Rig {
    let mut rig = Rig::new(seed);
    rig.options.ha_replica_label = Some("replica".into());
    rig
}

fn samples(replica: u8, seconds: impl IntoIterator<Item = i64>) -> Vec<Sample> {
    seconds.into_iter().map(|second| Sample::new(START_MS + 1000 * second, replica.into())).collect()
}

fn labelled(series: &Labels, replica: u8) -> Labels {
    let name = char::from(replica).to_string();
    Labels::new(series.iter().chain([("replica", &*name)]))
}

fn try_send(store: &Store, series: &Labels, replica: u8, samples: &[Sample]) -> Result<WriteReport, Error> {
    let labels = labelled(series, replica);
    let mut batch = WriteBatch::new();
    batch.add(&labels, samples.iter().copied());
    store.appender().write(&batch)
}

/// Sends samples as a replica, and returns how many were stored.
fn send_as(store: &Store, series: &Labels, replica: u8, seconds: impl IntoIterator<Item = i64>) -> u64 {
    let samples = samples(replica, seconds);
    let report = try_send(store, series, replica, &samples).unwrap();
    assert_eq!((report.stored_samples + report.standby_samples, report.refusal), (samples.len() as u64, None));
    report.stored_samples
}

fn send(store: &Store, replica: u8, seconds: impl IntoIterator<Item = i64>) -> u64 {
    send_as(store, &labels(0), replica, seconds)
}

#[test]
fn the_standby_takes_over_after_the_timeout_and_keeps_the_lead() {
    let store = rig(0).open();
    send(&store, A, [0, 15, 30]);
    // A backlog that overlaps the leader's samples, and then what the old leader had still queued.
    assert_eq!(send(&store, B, [-8, 7, 22, 37, 52, 67, 82]), 2);
    assert_eq!(send(&store, A, [30, 45, 60, 75, 90, 105]), 2);
    assert_eq!(send(&store, B, [37, 52, 67, 82, 97]), 3);
    assert_eq!(find(&store, 0).unwrap().labels(), &labels(0));
    assert_eq!(read(&store, 0), [samples(A, [0, 15, 30, 45]), samples(B, [67, 82, 97])].concat());
}

#[test]
fn a_standbys_stale_marker_causes_no_failover() {
    let store = rig(0).open();
    let mark = |replica, second: i64| {
        try_send(&store, &labels(0), replica, &[Sample::stale(START_MS + 1000 * second)]).unwrap().stored_samples
    };
    send(&store, A, [0, 15]);
    assert_eq!((mark(B, 37), mark(A, 30)), (0, 1));
    assert_eq!(send(&store, B, [67, 82]), 2);
    assert_eq!((mark(A, 75), mark(A, 200)), (0, 0));
}

#[test]
fn a_scrape_interval_above_the_timeout_does_not_make_replicas_alternate() {
    for offset in [1, 40, 150, 299] {
        let store = rig(0).open();
        for second in (0..3000).step_by(300) {
            send(&store, A, [second]);
            send(&store, B, [second + offset]);
        }
        let stored = read(&store, 0);
        assert!(stored.len() >= 10 && stored[3..].iter().all(|one| one.value == stored[3].value), "{stored:?}");
    }
}

#[test]
fn the_standby_fills_in_what_the_leader_missed() {
    let store = rig(0).open();
    send(&store, A, [0, 15, 150, 165]);
    send(&store, B, (7..180).step_by(15));
    assert_eq!(
        read(&store, 0),
        [samples(A, [0, 15]), samples(B, (52..=127).step_by(15)), samples(A, [150, 165])].concat()
    );
}

#[test]
fn old_failovers_do_not_keep_the_standby_from_filling_a_new_gap() {
    let store = rig(0).open();
    for (replica, second) in [(B, -90_000), (A, -80_000), (B, -70_000), (A, 0), (A, 15), (A, 300), (A, 315)] {
        assert_eq!(send(&store, replica, [second]), 1);
    }
    assert_eq!(send(&store, B, (7..330).step_by(15)), 16);
}

#[test]
fn a_rejected_sample_wins_its_replica_no_term() {
    let store = rig(0).open();
    let report = try_send(&store, &labels(0), B, &[Sample::new(NOW + 3 * DAY_MS, 0.0)]).unwrap();
    assert_eq!(report.refused_samples, 1);
    send(&store, A, [0, 15]);
    let labels = labelled(&labels(0), A);
    let mut batch = WriteBatch::new();
    batch.add(&labels, []);
    batch.push_exemplar(Sample::new(NOW, 0.0), |_| ());
    assert_eq!(store.appender().write(&batch).unwrap().stored_exemplars, 1);
}

#[test]
fn a_group_is_a_series_with_its_family_or_else_a_cluster() {
    let series = |name, le, cluster| Labels::new([("__name__", name), ("le", le), ("cluster", cluster)]);
    for (cluster_label, other_metric_is_stored) in [(None, 1), (Some("cluster".into()), 0)] {
        let mut rig = rig(0);
        rig.options.ha_cluster_label = cluster_label;
        let store = rig.open();
        send_as(&store, &series("h_bucket", "1", "x"), A, [0]);
        assert_eq!(send_as(&store, &series("h_bucket", "2", "x"), B, [1]), 0);
        assert_eq!(send_as(&store, &series("h_count", "", "x"), B, [1]), 0);
        assert_eq!(send_as(&store, &series("other", "", "x"), B, [1]), other_metric_is_stored);
        assert_eq!(send_as(&store, &series("h_bucket", "1", "y"), B, [1]), 1);
        assert_eq!(send_as(&store, &series("h_bucket", "1", "y"), A, [2]), 0);
        write(&store, 1, &samples(B, [1]));
        assert_eq!(read(&store, 1), samples(B, [1]), "a series without the label is nobody's");
    }
}

#[test]
fn only_the_leaders_exemplars_are_stored() {
    let store = rig(0).open();
    send(&store, A, [0]);
    for (replica, stored) in [(A, 1), (B, 0)] {
        let labels = labelled(&labels(0), replica);
        let mut batch = WriteBatch::new();
        batch.add(&labels, []);
        batch.push_exemplar(Sample::new(NOW, replica.into()), |_| ());
        assert_eq!(store.appender().write(&batch).unwrap().stored_exemplars, stored);
    }
    assert_eq!(
        store.querier().exemplars().select(&[vec![]], TimeRange::ALL, &Budget::default()).unwrap()[0].0,
        labels(0)
    );
}

#[test]
fn idle_groups_are_forgotten_but_not_through_an_outage() {
    let rig = rig(0);
    let store = rig.open();
    let pass = |sweeps, each_ms| {
        for _ in 0..sweeps {
            rig.clock.advance(each_ms);
            send_as(&store, &labels(1), A, [0]);
        }
        store.appender().ha_groups()
    };
    send(&store, A, [0]);
    assert_eq!((pass(2, DAY_MS), pass(20, 10 * MINUTE_MS), pass(5, 10 * MINUTE_MS)), (2, 2, 1));
}

/// Two or three replicas with gaps of their own send in bursts, a little out of order and with retries, while the
/// server fails and restarts.
#[test]
fn replicas_never_interleave_whatever_the_order_of_arrival() {
    for seed in 0..200 {
        let rig = rig(seed);
        let mut dice = fastrand::Rng::with_seed(seed);
        let mut queues = Vec::from_iter((A..=dice.u8(B..=B + 1)).map(|replica| {
            let offset = dice.i64(0..15);
            let outage = dice.i64(0..1200);
            let is_up = |second: &i64| replica == A || !(outage..outage + 200).contains(second);
            (replica, VecDeque::from(samples(replica, (offset..1200).step_by(15).filter(is_up))))
        }));
        let mut store = rig.open();
        let mut acknowledged = 0;
        while !queues.is_empty() {
            let at = dice.usize(..queues.len());
            let (replica, queue) = &mut queues[at];
            let mut burst = Vec::from_iter(queue.drain(..dice.usize(1..6).min(queue.len())));
            if dice.u8(..8) == 0 {
                dice.shuffle(&mut burst);
            }
            rig.disk.fail_after(dice.u64(..60), Fault::Lasting);
            let report = try_send(&store, &labels(0), *replica, &burst);
            if report.is_err() || dice.u8(..16) == 0 {
                rig.kill(store);
                rig.disk.cut_power();
                store = rig.open();
            }
            rig.disk.heal();
            acknowledged += report.or_else(|_| try_send(&store, &labels(0), *replica, &burst)).unwrap().stored_samples;
            queues.retain(|(_, queue)| !queue.is_empty());
        }
        let stored = read(&store, 0);
        assert_eq!(stored.len() as u64, acknowledged, "seed {seed}");
        for pair in stored.windows(2) {
            let gap_ms = pair[1].time_ms - pair[0].time_ms;
            assert!(gap_ms >= 10_000, "seed {seed}: {pair:?}");
        }
        assert!(stored.len() >= 55, "seed {seed}: only {} of 80 scrapes are stored", stored.len());
    }
}

#[test]
fn replica_election_handles_extreme_timestamps() {
    let rig = rig(0);
    let store = rig.open();
    for (replica, time_ms) in [(A, i64::MAX), (B, i64::MIN), (A, i64::MIN + 1), (B, i64::MAX - 1)] {
        try_send(&store, &labels(0), replica, &[Sample::new(time_ms, 0.0)]).unwrap();
    }
    rig.kill(store);
    let store = rig.open();
    assert_eq!((send(&store, A, [0, 15]), send(&store, B, [7])), (2, 0));
}
