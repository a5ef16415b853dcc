//! The cold store: what leaves the disk, what an outage costs, who owns it, and what is deleted from it.

mod faults;

use super::*;
use crate::model::{MetricType, SentMetadata};
use crate::system::cold::simulated::{Mishap, SimObjects};

const OLD: TimeRange = TimeRange::new(NOW - 5 * DAY_MS, NOW - 5 * DAY_MS + 2 * HOUR_MS);

impl Rig {
    pub(super) fn add_cold_store(&mut self, seed: u64, part_bytes: u32) -> SimObjects {
        self.options.cold_store = Some("sim://cold".into());
        self.options.simulated_cold_store.insert(SimObjects::new(seed, part_bytes)).clone()
    }

    /// Another machine with the same settings.
    fn other(&self) -> Self {
        Self { disk: SimDisk::new(1), clock: self.clock.clone(), options: self.options.clone() }
    }

    fn takeover(&self) -> Takeover<'_> {
        Takeover::on(Arc::new(self.disk.clone()), self.clock.now_ms(), Path::new(""), &self.options).unwrap()
    }

    fn refusal(&self) -> String {
        self.try_open().err().expect("it opens").to_string()
    }

    fn damage(&self) -> Vec<String> {
        Audit::on(Arc::new(self.disk.clone()), Path::new(""), &self.options).unwrap().findings.damage
    }

    fn local_datafiles(&self) -> usize {
        ["tier0", "tier1", "tier2"].iter().map(|tier| self.files(tier, ".ndf").len()).sum()
    }
}

fn old_samples() -> Vec<Sample> {
    noise(OLD.start_ms, OLD.end_ms)
}

fn seal(store: &Store) {
    store.flush().and_then(|()| store.compact()).unwrap();
}

/// A store whose series 0 and 1 are in one cold datafile of each tier.
fn cooled() -> (Rig, SimObjects, Store) {
    let mut rig = Rig::new(0);
    let objects = rig.add_cold_store(0, 2000);
    rig.options.cold_after = vec![age(DAY_MS)];
    let store = rig.open();
    (0..2).for_each(|number| write(&store, number, &old_samples()));
    seal(&store);
    store.sync_cold().unwrap();
    assert_eq!(rig.local_datafiles(), 0);
    (rig, objects, store)
}

fn size(objects: &SimObjects) -> usize {
    objects.with_objects(|all| all.values().map(|bytes| bytes.len()).sum())
}

/// The object with the start of the raw datafile, which is the only one with that header and a step of 0.
fn raw_start(objects: &SimObjects) -> Option<String> {
    let is_raw = |bytes: &[u8]| bytes.starts_with(b"PTIERNDF") && bytes[28..36] == [0; 8];
    objects.with_objects(|all| all.iter().find(|(_, bytes)| is_raw(bytes)).map(|(name, _)| name.clone()))
}

fn spoil(objects: &SimObjects, name: &str) {
    objects.with_objects(|all| {
        let mut bytes = all[name].to_vec();
        bytes[1000] ^= 1;
        all.insert(name.into(), bytes.into());
    });
}

fn delete(store: &Store, number: usize, range: TimeRange) -> Result<(), Error> {
    store.delete(&[vec![Matcher::new("n", MatchKind::Equal, &number.to_string()).unwrap()]], range)
}

#[track_caller]
fn assert_unavailable<T: std::fmt::Debug>(outcome: Result<T, Error>) {
    let error = outcome.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("the cold store sim://"), "{error}");
}

#[test]
fn cold_datafiles_need_the_flag_and_come_back_when_they_no_longer_count_as_old() {
    let (mut rig, _, store) = cooled();
    drop(store);
    let url = rig.options.cold_store.take();
    assert!(rig.refusal().contains("name it with --cold-store") && rig.damage()[0].contains("--cold-store"));
    (rig.options.cold_store, rig.options.cold_after) = (url, vec![None]);
    rig.open().sync_cold().unwrap();
    rig.options.cold_store = None;
    assert_eq!((rig.local_datafiles(), read(&rig.open(), 1)), (3, old_samples()));
}

#[test]
fn a_slow_tier_is_sealed_and_evicted_in_the_background() {
    let mut rig = Rig::new(0);
    rig.add_cold_store(0, 2000);
    rig.options.cold_after = vec![age(2 * HOUR_MS)];
    let store = rig.open();
    write(&store, 0, &noise(NOW - HOUR_MS, NOW));
    store.flush().unwrap();
    let local = [(); 4].map(|()| {
        rig.pass(&store, 35 * MINUTE_MS);
        store.compact_if_due().unwrap();
        store.core.tend_cold().unwrap();
        rig.local_datafiles()
    });
    assert_eq!((local, read(&store, 0)), ([3, 3, 3, 0], noise(NOW - HOUR_MS, NOW)));
}

#[test]
fn a_round_sends_only_what_has_changed() {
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
    (rig.options.cold_after, rig.options.page_cache_bytes) = (vec![age(0)], 0);
    let (store, month) = (rig.open(), TimeRange::new(NOW - 30 * DAY_MS + 1, NOW));
    let hourly =
        |number| Vec::from_iter((0..720).map(|at| Sample::new(NOW - (719 - at) * HOUR_MS, (at * number) as f64)));
    (0..150).for_each(|number| write(&store, number as usize, &hourly(number)));
    seal(&store);
    store.sync_cold().unwrap();
    let select = || store.select(&[Matcher::new("__name__", MatchKind::Equal, "m").unwrap()], month).unwrap();

    objects.take_reads();
    let count = |series: &Series| store.planner(series, month, None).aggregate(month).unwrap().bucket.count;
    assert_eq!((select().iter().map(count).sum::<u64>(), objects.take_reads()), (150 * 720, 1));
    let count = |series: &Series| store.read(series, month).unwrap().len();
    assert_eq!((select().iter().map(count).sum::<usize>(), objects.take_reads()), (150 * 720, 1));
}

#[test]
fn an_outage_stops_only_what_needs_old_data() {
    let (mut rig, objects, store) = cooled();
    drop(store);
    objects.fail_after(0, Mishap::Outage);
    rig.options.skip_damaged = true;
    let (store, recent) = (rig.open(), noise(NOW - HOUR_MS, NOW));
    write(&store, 0, &recent);
    seal(&store);
    assert_eq!(store.read(&find(&store, 0).unwrap(), TimeRange::ALL.since(NOW - DAY_MS)).unwrap(), recent);
    assert_unavailable(try_read(&store, 0));
    assert_unavailable(store.sync_cold());
    assert_unavailable(delete(&store, 1, OLD.until(OLD.start_ms + MINUTE_MS)));
    store.flush().unwrap();

    // A late sample waits in memory and in the log, and holds up no other series.
    let late = Sample::new(OLD.start_ms + 1, 7.0);
    write(&store, 1, &[late]);
    write(&store, 2, &recent);
    assert_unavailable(store.flush());
    assert_eq!(store.core.engine.active_series(), 1);
    store.close().unwrap();
    drop(store);
    let store = rig.open();
    assert!(store.core.tend_cold().is_err());

    objects.heal();
    store.core.tend_cold().unwrap();
    store.flush().unwrap();
    assert_eq!(read(&store, 0), [old_samples(), recent].concat());
    assert_eq!(read(&store, 1), [vec![late], old_samples()].concat());
}

#[test]
fn a_delete_that_an_outage_interrupts_holds_up_its_own_series_alone() {
    let mut interrupted = 0;
    for calls in 0.. {
        let (mut rig, objects, store) = cooled();
        drop(store);
        rig.options.page_cache_bytes = 0;
        let store = rig.open();
        objects.fail_after(calls, Mishap::Outage);
        if delete(&store, 1, OLD.until(OLD.start_ms + MINUTE_MS)).is_ok() {
            break;
        }
        let later = Sample::new(NOW, 1.0);
        (0..2).for_each(|number| write(&store, number, &[later]));
        let has_begun = store.flush().is_err();
        assert_eq!(store.core.engine.active_series(), usize::from(has_begun));
        interrupted += usize::from(has_begun);
        objects.heal();
        store.sync_cold().and_then(|()| store.flush()).unwrap();
        assert_eq!(read(&store, 1), [&old_samples()[if has_begun { 4 } else { 0 }..], &[later]].concat());
    }
    assert!(interrupted > 0);
}

#[test]
fn a_new_tier_is_filled_from_cold_datafiles_in_few_requests() {
    let mut rig = Rig::new(0);
    let objects = rig.add_cold_store(0, 8 << 20);
    (rig.options.tiers, rig.options.cold_after, rig.options.page_cache_bytes) = (vec![], vec![age(0)], 0);
    let store = rig.open();
    (0..20).for_each(|number| write(&store, number, &old_samples()));
    seal(&store);
    store.sync_cold().unwrap();
    drop(store);
    rig.options.tiers = vec![Duration::from_hours(1)];
    let store = rig.open();
    objects.take_reads();
    store.maintain().unwrap();
    let whole = store.planner(&find(&store, 19).unwrap(), OLD, Some(1)).aggregate(OLD).unwrap();
    assert_aggregates(&whole.bucket, &old_samples(), ());
    assert_eq!(objects.take_reads(), 1);
}

#[test]
fn a_missing_object_is_never_answered_around() {
    let (mut rig, objects, store) = cooled();
    drop(store);
    let name = raw_start(&objects).unwrap();
    objects.with_objects(|all| all.remove(&name));
    assert!(rig.damage()[0].contains("bring the object back, or remove its stub"));
    rig.options.skip_damaged = true;
    assert_unavailable(try_read(&rig.open(), 0));

    let mut successor = rig.other();
    successor.options.skip_damaged = false;
    assert!(successor.takeover().restore(None).unwrap_err().to_string().contains("--skip-damaged"));
    assert!(successor.refusal().contains("restored only in part"));
    successor.options.skip_damaged = true;
    assert_eq!(successor.takeover().restore(None).unwrap().damage.len(), 1);
    successor.remove("tier0/datafile-1-0000000001.stub");
    assert_eq!(read(&successor.open(), 0).last(), old_samples().last());
}

#[test]
fn damage_in_the_store_keeps_a_datafile_on_the_disk_and_is_found_later_too() {
    let mut rig = Rig::new(0);
    let objects = rig.add_cold_store(0, 2000);
    rig.options.cold_after = vec![age(10 * DAY_MS)];
    let store = rig.open();
    write(&store, 0, &old_samples());
    seal(&store);
    store.sync_cold().unwrap();
    spoil(&objects, &raw_start(&objects).unwrap());
    drop(store);
    assert!(rig.damage()[0].contains("no sample is lost"));

    rig.clock.advance(10 * DAY_MS);
    let store = rig.open();
    let local = [(); 2].map(|()| store.sync_cold().map(|()| rig.local_datafiles()).unwrap());
    assert_eq!((local, read(&store, 0)), ([1, 0], old_samples()));
    drop(store);
    assert_eq!(rig.damage(), [""; 0]);
    spoil(&objects, &raw_start(&objects).unwrap());
    assert!(rig.damage()[0].contains("datafile-1-0000000001.ndf: the extent at byte 36 is damaged"));
    assert_eq!(try_read(&rig.open(), 0).unwrap_err().kind(), ErrorKind::Damaged);
}

#[test]
fn a_stub_is_all_that_a_cold_datafile_needs() {
    let (rig, _, store) = cooled();
    drop(store);
    for name in ["manifest", "journalfile-1-0000000001.njf", "journalfile-1-0000000001.njfv2"] {
        rig.remove(&format!("tier0/{name}"));
    }
    let store = rig.open();
    store.sync_cold().unwrap();
    assert_eq!(read(&store, 0), old_samples());
    drop(store);
    rig.disk.corrupt("tier1/datafile-1-0000000001.stub", |bytes| bytes[30] ^= 1);
    assert!(rig.refusal().contains("datafile-1-0000000001.stub: is damaged"));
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
    let (mut reader, mut samples) = (store.core.reader(&find(&store, 1).unwrap(), TimeRange::ALL), Samples::default());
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
    (rig.options.tiers, rig.options.disk_quota, rig.options.cold_after) = (vec![], vec![Some(1 << 20)], vec![age(0)]);
    let store = rig.open();
    for week in (0..8).rev() {
        write(&store, 0, &noise(NOW - (week + 1) * 7 * DAY_MS, NOW - week * 7 * DAY_MS));
        seal(&store);
        store.maintain().and_then(|()| store.sync_cold()).unwrap();
    }
    assert!(rig.files("tier0", ".ndf").is_empty() && (500 << 10..1100 << 10).contains(&size(&objects)));
}

#[test]
fn a_second_node_a_copy_and_a_snapshot_are_refused_and_change_nothing() {
    let (rig, objects, store) = cooled();
    let snapshot = Path::new("snapshots").join(store.snapshot().unwrap());
    let before = objects.with_objects(|all| all.clone());
    let mut second = rig.other();
    assert!(second.refusal().contains("belongs to another data folder"));

    // One that starts during an outage finds out later.
    objects.fail_after(0, Mishap::Outage);
    let late = second.open();
    write(&late, 5, &old_samples());
    objects.heal();
    assert!(late.sync_cold().unwrap_err().to_string().contains("belongs to another data folder"));

    second = rig.other();
    let copy = second.disk.folder().child("copy").unwrap();
    for (path, bytes) in rig.contents("") {
        let (folder, name) = path.split_once('/').unwrap();
        copy.child(folder).unwrap().replace(name, &bytes).unwrap();
    }
    for (disk, path) in [(&second.disk, copy.path()), (&rig.disk, &snapshot)] {
        let open = |cold_read_only| {
            Store::open_on(
                Arc::new(disk.clone()),
                rig.clock.clone(),
                path,
                &Options { cold_read_only, ..rig.options.clone() },
            )
        };
        assert!(open(false).err().unwrap().to_string().contains("belongs to another data folder"));
        let guest = open(true).unwrap();
        delete(&guest, 0, TimeRange::ALL).and_then(|()| guest.compact()).and_then(|()| guest.sync_cold()).unwrap();
        assert_eq!(read(&guest, 1), old_samples());
    }
    assert!(objects.with_objects(|all| *all == before));

    Takeover::on(Arc::new(second.disk.clone()), NOW, copy.path(), &rig.options).unwrap().adopt().unwrap();
    Store::open_on(Arc::new(second.disk.clone()), rig.clock.clone(), copy.path(), &rig.options)
        .unwrap()
        .sync_cold()
        .unwrap();
    assert!(store.sync_cold().is_err() && read(&store, 0) == old_samples());
}

#[test]
fn a_store_that_has_become_empty_is_not_taken_for_a_new_one() {
    let (rig, objects, store) = cooled();
    let all = objects.with_objects(std::mem::take);
    assert!(store.sync_cold().unwrap_err().to_string().contains("has no restore point") && size(&objects) == 0);
    drop(store);
    assert!(rig.takeover().adopt().unwrap_err().to_string().contains("lacks parts of 3"));
    objects.with_objects(|empty| *empty = all);
    rig.open().sync_cold().unwrap();
}

#[test]
fn a_restored_node_and_its_predecessor_leave_each_other_alone() {
    let (mut rig, objects, store) = cooled();
    let mut batch = WriteBatch::new();
    batch.metadata.push(SentMetadata { family: b"m", kind: MetricType::Gauge, help: b"Help.", unit: b"" });
    store.write(&batch).unwrap();
    write(&store, 2, &[Sample::new(NOW, 1.0)]);
    store.sync_cold().unwrap();
    write(&store, 3, &[Sample::new(NOW, 1.0)]);
    let mut former = objects.with_objects(|all| Vec::from_iter(all.keys().cloned()));
    former.retain(|name| name.starts_with("sealed/") || name.starts_with("points/"));

    let successor = rig.other();
    assert!(rig.takeover().restore(None).is_err());
    let restored = successor.takeover().restore(None).unwrap();
    let new = successor.open();
    assert_eq!([0, 2, 3].map(|number| read(&new, number).len()), [old_samples().len(), 1, 0]);
    assert_eq!((restored.taken_ms, new.list_metadata(Some("m"), 9, 9).len()), (NOW, 1));

    // Each gives up what the other still has.
    delete(&new, 0, TimeRange::ALL).and_then(|()| new.compact()).and_then(|()| new.sync_cold()).unwrap();
    let before = objects.with_objects(|all| all.clone());
    assert_eq!(read(&store, 0), old_samples());
    delete(&store, 1, TimeRange::ALL).and_then(|()| store.compact()).unwrap();
    assert!(store.sync_cold().is_err() && objects.with_objects(|all| *all == before));
    drop(store);
    assert!(rig.refusal().contains("belongs to another data folder"));
    assert!(rig.takeover().restore(None).unwrap_err().to_string().contains("is not empty"));

    rig = rig.other();
    rig.options.cold_read_only = true;
    rig.takeover().restore(Some(restored.point)).unwrap();
    assert_eq!([read(&rig.open(), 0), read(&new, 1)], [old_samples(), old_samples()]);
    let still_there = || objects.with_objects(|all| former.iter().filter(|name| all.contains_key(*name)).count());
    assert!(former.len() > 3 && still_there() == former.len());
    rig.clock.advance(31 * DAY_MS);
    new.sync_cold().unwrap();
    assert_eq!((still_there(), read(&new, 1)), (0, old_samples()));
}
