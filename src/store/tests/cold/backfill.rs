//! A backfill that must wait for the cold store.

use super::*;

#[test]
fn a_backfill_that_waits_for_the_cold_store_cuts_no_page_short_and_ends_afterwards() {
    for is_outage in [true, false] {
        let (mut rig, objects, store) = cooled();
        drop(store);
        rig.options.tiers.push(Duration::from_hours(2));
        let all = objects.with_objects(|all| all.clone());
        if is_outage {
            objects.fail_after(0, ObjectFault::Outage);
        } else {
            objects.with_objects(|all| all.retain(|name, _| !name.starts_with("sealed/")));
        }
        let store = rig.open();
        let late = Sample::new(OLD.start_ms + 1, 7.0);
        let scrapes = noise(NOW, NOW + 5 * MINUTE_MS);
        write(&store, 1, &[late]);
        assert_unavailable(store.maintain());
        let datafiles = rig.local_datafiles();
        for &sample in &scrapes {
            rig.clock.advance(15_000);
            write(&store, 2, &[sample]);
            assert_unavailable(store.maintain());
        }
        assert_eq!(rig.local_datafiles(), datafiles, "nothing has been flushed");
        assert!(store.engine.tiers().backfill_from().is_some());
        assert_unavailable(store.compact());

        objects.heal();
        objects.with_objects(|own| *own = all);
        store.backup.as_ref().unwrap().tick().and_then(|()| store.maintainer.tick()).unwrap();
        assert_eq!(store.engine.tiers().backfill_from(), None);
        for (number, samples) in [(1, [vec![late], old_samples()].concat()), (2, scrapes)] {
            let range = TimeRange::new(NOW - 6 * DAY_MS, NOW + DAY_MS);
            let whole = store
                .querier()
                .planner(&find(&store, number).unwrap(), range, Some(TierId(3)))
                .aggregate(range)
                .unwrap();
            assert_aggregates(&whole.bucket, &samples, (is_outage, number));
        }
    }
}
