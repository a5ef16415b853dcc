//! Senders that are out of order or redundant must leave the same pages as one that is neither.

use super::*;

const REQUEST_SAMPLES: usize = 20;

/// Sends each request, with a maintenance tick after it, and returns the flushed store.
fn sent(rig: &Rig, requests: &[Vec<Sample>]) -> Store {
    let store = rig.open();
    for request in requests {
        write(&store, 0, request);
        rig.clock.advance(20_000);
        store.maintain().unwrap();
    }
    store.flush().unwrap();
    store
}

fn raw_pages(store: &Store) -> Vec<TimeRange> {
    store.querier().reader(&find(store, 0).unwrap(), TimeRange::ALL).page_ranges(TierId::RAW, TimeRange::ALL).unwrap()
}

fn in_order() -> Vec<Vec<Sample>> {
    noise(NOW - DAY_MS, NOW).chunks(REQUEST_SAMPLES).map(<[_]>::to_vec).collect()
}

#[test]
fn requests_that_overtake_each_other_leave_whole_pages() {
    let mut swapped = in_order();
    swapped.chunks_mut(3).for_each(<[_]>::reverse);
    let [plain, swapped] = [in_order(), swapped].map(|requests| sent(&Rig::new(1), &requests));
    assert_eq!(read(&swapped, 0), read(&plain, 0));
    let pages = raw_pages(&swapped);
    assert!(pages.is_sorted_by(|a, b| a.end_ms < b.start_ms) && pages.len() == raw_pages(&plain).len(), "{pages:?}");
}

#[test]
fn a_deduplicated_pair_leaves_only_the_later_senders_samples() {
    let earlier = |request: &Vec<Sample>| Vec::from_iter(request.iter().map(|own| Sample::new(own.time_ms - 900, 7.0)));
    let side_by_side = in_order().iter().flat_map(|request| [earlier(request), request.clone()]).collect();
    let one_after_the_other = in_order().iter().map(earlier).chain(in_order()).collect();
    for (requests, has_tombstones) in [(side_by_side, false), (one_after_the_other, true)] as [(Vec<_>, _); 2] {
        let mut rig = Rig::new(1);
        rig.options.dedup_interval = age(15_000);
        let store = sent(&rig, &requests);
        assert!(has_tombstones || raw_pages(&store).len() == raw_pages(&sent(&Rig::new(1), &in_order())).len());
        drop(store);
        rig.options.dedup_interval = None;
        let store = rig.open();
        assert_eq!(read(&store, 0), in_order().concat());
        let day = store
            .querier()
            .planner(&find(&store, 0).unwrap(), TimeRange::ALL, Some(TierId(2)))
            .aggregate(TimeRange::ALL)
            .unwrap();
        assert_aggregates(&day.bucket, &in_order().concat(), has_tombstones);
    }
}

#[test]
fn a_dedup_interval_that_would_cross_buckets_is_rejected() {
    let mut rig = Rig::new(1);
    rig.options.dedup_interval = age(2 * MINUTE_MS);
    assert!(rig.try_open().err().unwrap().to_string().contains("dedup-interval: expected a duration that divides 5m"));
}
