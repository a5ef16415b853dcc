//! What goes to the cold store, leaves the disk, comes back and is deleted, and in how many requests it is read.

use super::*;

#[test]
fn cold_datafiles_need_the_flag_and_come_back_when_they_no_longer_count_as_old() {
    let (mut rig, _, store) = cooled();
    drop(store);
    let url = rig.options.cold_store.take();
    assert!(rig.refusal().contains("name it with --cold-store") && rig.damage()[0].contains("--cold-store"));
    rig.options.cold_store = url;
    rig.options.cold_after = vec![None];
    rig.open().sync_cold().unwrap();
    rig.options.cold_store = None;
    assert_eq!((rig.local_datafiles(), read(&rig.open(), 1)), (3, old_samples()));
}

#[test]
fn a_slow_tier_is_sealed_and_evicted_in_the_background() {
    let mut rig = rig_without_virtual_buckets();
    rig.add_cold_store(0, 2000);
    rig.options.cold_after = vec![age(2 * HOUR_MS)];
    let store = rig.open();
    write(&store, 0, &noise(NOW - HOUR_MS, NOW));
    store.flush().unwrap();
    let local = [(); 4].map(|()| {
        rig.pass(&store, 35 * MINUTE_MS);
        store.tick_compaction().unwrap();
        store.backup.as_ref().unwrap().tick().unwrap();
        rig.local_datafiles()
    });
    assert_eq!((local, read(&store, 0)), ([3, 3, 3, 0], noise(NOW - HOUR_MS, NOW)));
}

#[test]
fn sealed_datafiles_have_a_folder_of_their_own() {
    let (_, objects, store) = cooled();
    let before = names(&objects, "sealed/");
    write(&store, 2, &[Sample::new(NOW, 1.0)]);
    store.flush().and_then(|()| store.sync_cold()).unwrap();
    assert!(before.len() > 3 && names(&objects, "sealed/") == before);
}

#[test]
fn a_backup_cycle_uploads_only_what_has_changed() {
    let mut rig = Rig::new(0);
    let objects = rig.add_cold_store(0, 2000);
    let store = rig.open();
    write(&store, 0, &noise(NOW - 2 * DAY_MS, NOW - HOUR_MS));
    store.flush().and_then(|()| store.sync_cold()).unwrap();
    let first = objects.take_written_bytes();
    drop(store);
    let store = rig.open();
    write(&store, 0, &noise(NOW - HOUR_MS, NOW));
    store.flush().and_then(|()| store.sync_cold()).unwrap();
    assert!(objects.take_written_bytes() < first / 5 && size(&objects) < first as usize * 11 / 10);
}

#[test]
fn a_month_of_many_series_takes_a_request_for_each_datafile() {
    let mut rig = Rig::new(0);
    let objects = rig.add_cold_store(0, 8 << 20);
    rig.options.cold_after = vec![age(0)];
    rig.options.page_cache_bytes = 0;
    let store = rig.open();
    let month = TimeRange::new(NOW - 30 * DAY_MS + 1, NOW);
    let hourly =
        |number| Vec::from_iter((0..720).map(|at| Sample::new(NOW - (719 - at) * HOUR_MS, (at * number) as f64)));
    (0..150).for_each(|number| write(&store, number as usize, &hourly(number)));
    seal(&store);
    store.sync_cold().unwrap();
    let select = || store.querier().select(&[Matcher::new("__name__", MatchKind::Equal, "m").unwrap()], month).unwrap();

    objects.take_reads();
    let count = |series: &Series| store.querier().planner(series, month, None).aggregate(month).unwrap().bucket.count;
    assert_eq!((select().iter().map(count).sum::<u64>(), objects.take_reads()), (150 * 720, 1));
    let count = |series: &Series| store.querier().read(series, month).unwrap().len();
    assert_eq!((select().iter().map(count).sum::<usize>(), objects.take_reads()), (150 * 720, 1));
}

#[test]
fn a_new_tier_is_filled_from_cold_datafiles_in_few_requests() {
    let mut rig = Rig::new(0);
    let objects = rig.add_cold_store(0, 8 << 20);
    rig.options.tiers = vec![];
    rig.options.cold_after = vec![age(0)];
    rig.options.page_cache_bytes = 0;
    let store = rig.open();
    (0..20).for_each(|number| write(&store, number, &old_samples()));
    seal(&store);
    store.sync_cold().unwrap();
    drop(store);
    rig.options.tiers = vec![Duration::from_hours(1)];
    let store = rig.open();
    objects.take_reads();
    store.maintain().unwrap();
    let whole = store.querier().planner(&find(&store, 19).unwrap(), OLD, Some(TierId(1))).aggregate(OLD).unwrap();
    assert_aggregates(&whole.bucket, &old_samples(), ());
    assert_eq!(objects.take_reads(), 1);
}

#[test]
fn a_tick_of_backfill_ends_when_it_has_taken_long() {
    let mut rig = Rig::new(0);
    rig.options.tiers = vec![];
    let store = rig.open();
    (0..2).for_each(|number| write(&store, number, &old_samples()));
    seal(&store);
    drop(store);
    rig.options.tiers = vec![Duration::from_hours(1)];
    let store = rig.open_slow();
    let is_done = [(); 2].map(|()| store.maintain().map(|()| store.engine.tiers().backfill_from().is_none()).unwrap());
    assert_eq!(is_done, [false, true]);
    let whole = store.querier().planner(&find(&store, 1).unwrap(), OLD, Some(TierId(1))).aggregate(OLD).unwrap();
    assert_aggregates(&whole.bucket, &old_samples(), ());
}

#[test]
fn fetching_cold_datafiles_leaves_a_fifth_of_the_room() {
    let (mut rig, _, store) = cooled();
    drop(store);
    rig.options.cold_after = vec![None];
    let store = rig.open();
    let fetch = |spare_bytes| {
        store
            .engine
            .tiers()
            .fetch_next(spare_bytes, rig.clock.now_ms(), &mut Default::default(), crate::io::CancelToken::NEVER)
            .unwrap()
    };
    assert!(fetch(1 << 30));
    let raw_bytes = rig.disk.folder().existing("tier0").open("datafile-1-0000000001.ndf").unwrap().size().unwrap();
    assert!(!fetch(raw_bytes / 4) && fetch(raw_bytes));
}

#[test]
fn deletes_and_retention_reach_the_store_but_spare_snapshots_and_readers() {
    let (mut rig, objects, store) = cooled();
    let first = raw_start(&objects).unwrap();
    let has_first = || objects.with_objects(|all| all.contains_key(&first));
    let snapshot = store.snapshot().unwrap();
    delete(&store, 0, TimeRange::ALL).and_then(|()| store.compact()).and_then(|()| store.sync_cold()).unwrap();
    assert!(has_first() && rig.local_datafiles() == 0);
    rig.disk.folder().existing("snapshots").remove_tree(&snapshot).unwrap();
    store.sync_cold().unwrap();
    assert!(!has_first());
    assert_eq!([read(&store, 0), read(&store, 1)], [vec![], old_samples()]);

    drop(store);
    rig.options.retention = vec![age(2 * DAY_MS), None];
    let store = rig.open();
    let mut reader = store.querier().reader(&find(&store, 1).unwrap(), TimeRange::ALL);
    let mut samples = Samples::default();
    write(&store, 1, &[Sample::new(NOW, 1.0)]);
    store.maintain().and_then(|()| store.sync_cold()).unwrap();
    reader.samples(TimeRange::ALL, &mut samples).unwrap();
    assert_eq!(samples.len(), old_samples().len());
    drop(reader);
    store.sync_cold().unwrap();
    assert_eq!((raw_start(&objects), rig.files("tier0", ".stub")), (None, vec![]));
}

#[test]
fn a_quota_counts_cold_datafiles_too() {
    let mut rig = Rig::new(0);
    let objects = rig.add_cold_store(0, 1 << 20);
    rig.options.tiers = vec![];
    rig.options.disk_quota = vec![Some(1 << 20)];
    rig.options.cold_after = vec![age(0)];
    let store = rig.open();
    for week in (0..8).rev() {
        write(&store, 0, &noise(NOW - (week + 1) * 7 * DAY_MS, NOW - week * 7 * DAY_MS));
        seal(&store);
        store.maintain().and_then(|()| store.sync_cold()).unwrap();
    }
    assert!(rig.files("tier0", ".ndf").is_empty() && (500 << 10..1100 << 10).contains(&size(&objects)));
}
