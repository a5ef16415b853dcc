//! A restore point uploads about what is new, and holds nothing that has been deleted.

use super::*;
use crate::io::objects::Blob;
use crate::store::backup::RestorePoint;

const START_MS: i64 = NOW - 10 * MINUTE_MS;

/// A store whose series 0 to 9 are in memory and in a restore point.
fn uploaded() -> (Rig, SimObjects, Store, Vec<Sample>) {
    let mut rig = Rig::new(0);
    let objects = rig.add_cold_store(0, 1 << 20);
    let store = rig.open();
    (0..10).for_each(|number| write(&store, number, &samples(number, 0..500)));
    store.sync_cold().unwrap();
    (rig, objects, store, samples(0, 0..500))
}

fn samples(number: usize, seconds: std::ops::Range<i64>) -> Vec<Sample> {
    let value = |second: i64| fastrand::Rng::with_seed(1000 * number as u64 + second as u64).f64();
    seconds.map(|second| Sample::new(START_MS + 1000 * second, value(second))).collect()
}

fn layers(objects: &SimObjects) -> Vec<Blob> {
    let point = RestorePoint::newest(&objects.connect(&Default::default())).unwrap().unwrap();
    point.checkpoint.map_or(Vec::new(), |(_, layers)| layers.blobs().to_vec())
}

#[test]
fn a_point_after_a_few_samples_uploads_little_of_the_checkpoint_and_restores_all() {
    let (rig, objects, store, _) = uploaded();
    let first = objects.take_written_bytes();
    for second in 500..530 {
        (0..10).for_each(|number| write(&store, number, &samples(number, second..second + 1)));
        store.sync_cold().unwrap();
        assert_eq!(restored(&rig, None), samples(0, 0..second + 1));
    }
    assert!(objects.take_written_bytes() < 30 * first / 5 && size(&objects) < 2 * first as usize);
}

#[test]
fn the_layers_begin_anew_after_a_delete_a_day_or_a_start() {
    let (rig, objects, store, written) = uploaded();
    let sync = |store: &Store| store.sync_cold().map(|()| layers(&objects).len()).unwrap();
    assert_eq!(sync(&store), 2);
    delete(&store, 1, TimeRange::ALL).unwrap();
    assert_eq!([sync(&store), sync(&store)], [1, 2]);
    rig.clock.advance(DAY_MS);
    assert_eq!([sync(&store), sync(&store)], [1, 2]);
    drop(store);
    assert_eq!((sync(&rig.open()), restored(&rig, None)), (1, written));
}

#[test]
fn the_next_point_replaces_a_layer_that_is_damaged_missing_or_unreadable() {
    let faults: [fn(&SimObjects, &str); 3] = [
        spoil,
        |objects, name| _ = objects.with_objects(|all| all.remove(name)),
        |objects, name| break_reads(objects, name.into()),
    ];
    for (case, fault) in faults.into_iter().enumerate() {
        let (rig, objects, store, written) = uploaded();
        store.sync_cold().unwrap();
        fault(&objects, &layers(&objects)[0].0[0].name());
        assert!(rig.other().takeover().restore(None).is_err(), "{case}");
        store.sync_cold().unwrap();
        assert_eq!((layers(&objects).len(), restored(&rig, None)), (1, written), "{case}");
    }
}

#[test]
fn a_damaged_layer_is_found_by_verify_and_by_the_start_after_a_restore_that_skips_it() {
    let (rig, objects, store, _) = uploaded();
    drop(store);
    spoil(&objects, &layers(&objects)[0].0[0].name());
    assert!(rig.damage()[0].contains("a restore would lack wal/checkpoint-"), "{:?}", rig.damage());
    let mut successor = rig.other();
    successor.options.skip_damaged = true;
    assert_eq!(successor.takeover().restore(None).unwrap().damage.len(), 1);
    assert!(successor.damage().concat().contains("checkpoint record"), "{:?}", successor.damage());
}
