//! A store under a memory limit, by the pool's accounts alone.

use super::series_limits::offer;
use super::*;
use crate::runtime::memory::{MemoryPool, Part};

const LIMIT_BYTES: u64 = 4 << 20;

fn open_limited(rig: &Rig) -> Store {
    let memory = |_| MemoryPool::unmetered(LIMIT_BYTES);
    let resources = Resources::with_memory(Arc::new(rig.disk.clone()), rig.clock.clone(), 0, memory);
    Store::open(rig.root().unwrap(), &rig.options, &resources).unwrap().0
}

fn part_bytes(store: &Store, name: &str) -> u64 {
    store.resources().memory.stats().parts.into_iter().find(|&(part, _)| part == name).unwrap().1
}

#[test]
fn new_series_are_refused_until_stopped_ones_have_left_memory_and_a_restart_makes_no_room() {
    let rig = Rig::new(1);
    let store = open_limited(&rig);
    let (admitted, refusal) = offer(&rig, &store, 0..5000);
    assert!((2000..3100).contains(&admitted) && refusal.contains("--memory-limit"), "{admitted}: {refusal}");
    store.maintain().unwrap();
    rig.kill(store);

    let store = open_limited(&rig);
    assert!(part_bytes(&store, "heads") > 0, "the start reports what it has loaded");
    assert_eq!(offer(&rig, &store, 0..admitted as usize), (admitted, String::new()));
    assert_eq!(offer(&rig, &store, 10_000..11_000).0, 0);
    rig.pass(&store, 85 * MINUTE_MS);
    assert_eq!(offer(&rig, &store, 10_000..12_000), (2000, String::new()));
}

#[test]
fn heads_are_flushed_early_without_a_loss_and_a_replay_fits_the_limit() {
    let rig = Rig::new(1);
    let mut dice = fastrand::Rng::with_seed(1);
    let mut sent = vec![Vec::new(); 1000];
    let mut store = open_limited(&rig);
    let mut peak_bytes = 0;
    for round in 0..40 {
        let sample = |at: i64| Sample::new(NOW - DAY_MS + 15_000 * (15 * round + at), 0.0);
        let mut noise = || Vec::from_iter((0..15).map(sample).map(|sample| Sample { value: dice.f64(), ..sample }));
        let batch = Vec::from_iter((0..sent.len()).map(|number| (number, noise())));
        assert_eq!(try_write(&store, &batch).unwrap().refusal, None);
        batch.into_iter().for_each(|(number, samples)| sent[number].extend(samples));
        store.maintain().unwrap();
        if round % 7 == 6 {
            rig.kill(store);
            store = open_limited(&rig);
        }
        peak_bytes = peak_bytes.max(part_bytes(&store, "heads"));
    }
    assert!((LIMIT_BYTES / 3..LIMIT_BYTES * 6 / 10).contains(&peak_bytes), "{peak_bytes}");
    for (number, samples) in sent.iter().enumerate() {
        assert!(store.querier().read(&find(&store, number).unwrap(), TimeRange::ALL).unwrap() == *samples, "{number}");
    }
}

#[test]
fn a_merge_of_the_index_waits_for_memory() {
    let rig = Rig::new(1);
    let store = open_limited(&rig);
    for first in (0..800).step_by(200) {
        offer(&rig, &store, first..first + 200);
        rig.clock.advance(5 * MINUTE_MS);
        let mut query = store.resources().memory.lease(Part::Queries);
        query.set(LIMIT_BYTES as usize);
        store.tick_index().unwrap();
    }
    assert_eq!(rig.files("index", ".idx").len(), 4);
    store.tick_index().unwrap();
    assert_eq!(rig.files("index", ".idx").len(), 1);
}

#[test]
fn series_beyond_the_room_for_groups_of_replicas_are_refused_and_known_groups_go_on() {
    let mut rig = Rig::new(1);
    rig.options.ha_replica_label = Some("instance".into());
    let store = open_limited(&rig);
    let sample = vec![Sample::new(NOW, 1.0)];
    let report = try_write(&store, &Vec::from_iter((0..5000).map(|number| (number, sample.clone())))).unwrap();
    assert_eq!((report.stored_samples + report.refused_samples, report.standby_samples), (5000, 0));
    assert_eq!(store.stats().ha_groups, 3276);
    let (stored, refusal) = offer(&rig, &store, [0, 9000]);
    assert!(stored == 1 && refusal.contains("--memory-limit"), "{stored}: {refusal}");
}

#[test]
fn a_closed_store_gives_all_its_memory_back() {
    let rig = Rig::new(1);
    let store = open_limited(&rig);
    let memory = store.resources().memory.clone();
    let room_bytes = memory.series_room_bytes();
    offer(&rig, &store, 0..1000);
    store.maintain().unwrap();
    assert!(memory.series_room_bytes() < room_bytes - 700_000);
    drop(store);
    assert!(memory.series_room_bytes() >= room_bytes && memory.stats().parts.iter().all(|&(_, bytes)| bytes == 0));
}
