//! Folders that are lost before a start or under a running store, and mapped files that the disk cannot read.

use super::*;

const FOLDERS: [&str; 6] = ["tier0", "tier1", "tier2", "index", "wal", "ledgers"];
const INDEX_JOURNAL: &str = "tier0/journalfile-1-0000000001.njfv2";

fn samples() -> Vec<Sample> {
    noise(NOW - 2 * HOUR_MS, NOW)
}

/// A stopped store with a sealed datafile in its raw tier. The released format has no inventory.
fn filled(has_inventory: bool) -> Rig {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(DAY_MS)];
    let store = rig.open();
    write(&store, 0, &samples());
    store.flush().unwrap();
    rig.pass(&store, HOUR_MS);
    store.close().unwrap();
    if !has_inventory {
        rig.remove("inventory");
    }
    rig.disk.folder().sync().unwrap();
    rig
}

/// Moves a folder away, as if its volume were not mounted.
fn unmount(rig: &Rig, folder: &str, leaves_mount_point: bool) {
    rig.disk.folder().rename(folder, "volume").unwrap();
    if leaves_mount_point {
        rig.disk.folder().child(folder).unwrap();
    }
}

fn mount(rig: &Rig, folder: &str) {
    rig.disk.folder().rename("volume", folder).unwrap();
}

fn damage_at(rig: &Rig, path: &str) -> Vec<String> {
    Audit::on(Arc::new(rig.disk.clone()), Path::new(path), &rig.options).unwrap().findings.damage
}

#[track_caller]
fn assert_lost(lines: &[String], folder: &str) {
    let words = format!("{folder}: is empty or missing");
    assert!(lines.iter().any(|line| line.starts_with(&words)), "expected {words:?} in {lines:?}");
}

/// Opens the store, which must find no damage.
#[track_caller]
fn open_sound(rig: &Rig) -> Store {
    let (store, findings) = rig.reporter.gather(|| rig.open());
    assert_eq!(findings.damage, [""; 0]);
    store
}

#[test]
fn a_folder_that_is_not_mounted_fails_the_check_and_stops_a_start_that_changes_nothing() {
    for (has_inventory, leaves_mount_point) in [(true, true), (true, false), (false, true), (false, false)] {
        // Without an inventory, the last tier's folder cannot be told from that of a tier that is being added.
        for folder in FOLDERS.into_iter().filter(|&folder| has_inventory || leaves_mount_point || folder != "tier2") {
            let rig = filled(has_inventory);
            unmount(&rig, folder, leaves_mount_point);
            assert_lost(&damage_at(&rig, ""), folder);
            let export = open_read_only_on(Arc::new(rig.disk.clone()), Path::new(""), &rig.options, &rig.reporter);
            assert_lost(&[export.err().unwrap().to_string()], folder);

            rig.disk.fail_after(0, Fault::Lasting);
            let refusal = rig.try_open().err().unwrap().to_string();
            assert_eq!(rig.disk.crash_points(), 0, "the start has tried to change something: {refusal}");
            assert!(refusal.contains(&format!("create the empty file accept-loss-of-{folder}")), "{refusal}");
            assert_lost(&[refusal], folder);
            rig.disk.heal();

            mount(&rig, folder);
            assert_eq!(read(&open_sound(&rig), 0), samples());
        }
    }
}

#[test]
fn an_accepted_loss_is_reported_and_the_acceptance_counts_once() {
    for (folder, has_inventory) in FOLDERS.into_iter().flat_map(|folder| [(folder, true), (folder, false)]) {
        let rig = filled(has_inventory);
        unmount(&rig, folder, true);
        rig.disk.folder().create(&format!("accept-loss-of-{folder}")).unwrap();
        let (store, findings) = rig.reporter.gather(|| rig.open());
        assert_lost(&findings.damage, folder);
        if folder != "index" {
            rig.pass(&store, 5 * MINUTE_MS);
            let whole =
                store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, None).aggregate(TimeRange::ALL);
            assert_aggregates(&whole.unwrap().bucket, &samples(), folder);
        }
        drop(store);
        rig.disk.cut_power();
        drop(rig.open());
        unmount(&rig, folder, true);
        assert_lost(&[rig.try_open().err().unwrap().to_string()], folder);
    }
}

#[test]
fn a_tier_is_given_up_by_moving_it_away_and_dropping_its_step_and_may_be_added_again() {
    for (position, has_inventory) in [(0, true), (1, true), (0, false), (1, false)] {
        let mut rig = filled(has_inventory);
        unmount(&rig, &format!("tier{}", position + 1), false);
        let step = rig.options.tiers.remove(position);
        drop(open_sound(&rig));
        assert_eq!(damage_at(&rig, ""), [""; 0]);
        rig.options.tiers.insert(position, step);
        assert_eq!(read(&open_sound(&rig), 0), samples());
    }
}

#[test]
fn a_lost_tier_is_known_by_its_step_when_a_finer_one_is_added() {
    let mut rig = filled(true);
    unmount(&rig, "tier2", true);
    rig.options.tiers.insert(0, Duration::from_mins(1));
    let refusal = rig.try_open().err().unwrap().to_string();
    assert!(refusal.starts_with("tier2: is empty or missing, but should hold the tier with the step 1h"), "{refusal}");
}

#[test]
fn a_new_tier_may_begin_on_an_empty_volume() {
    let mut rig = filled(true);
    rig.disk.mount("tier3");
    rig.options.tiers.push(Duration::from_hours(24));
    assert_eq!(read(&open_sound(&rig), 0), samples());
}

#[test]
fn no_crash_in_a_first_start_or_while_tiers_are_added_looks_like_a_loss() {
    let fresh: fn(u64) -> Rig = Rig::new;
    for make in [fresh, |_| filled(true), |_| filled(false)] {
        for calls in 0.. {
            let mut rig = make(calls);
            rig.options.tiers = [1, 5, 60, 1440].map(Duration::from_mins).into();
            rig.disk.fail_after(calls, Fault::Lasting);
            drop(rig.try_open());
            rig.disk.heal();
            if calls % 2 == 0 {
                rig.disk.cut_power();
            }
            drop(open_sound(&rig));
            if rig.disk.crash_points() == 0 {
                break;
            }
        }
    }
}

#[test]
fn no_crash_while_an_unused_tier_is_dropped_looks_like_a_loss_when_its_step_is_back() {
    for calls in 0.. {
        let mut rig = Rig::new(calls);
        write(&rig.open(), 0, &samples());
        let step = rig.options.tiers.remove(0);
        rig.disk.fail_after(calls, Fault::Lasting);
        drop(rig.try_open());
        rig.disk.heal();
        rig.disk.cut_power();
        rig.options.tiers.insert(0, step);
        assert_eq!(read(&open_sound(&rig), 0), samples());
        if rig.disk.crash_points() == 0 {
            break;
        }
    }
}

#[test]
fn a_store_that_is_new_or_has_expired_whole_is_sound_and_so_is_its_snapshot() {
    for rig in [Rig::new(1), filled(true)] {
        let store = rig.open();
        if rig.options.retention != [None] {
            rig.clock.advance(9 * DAY_MS);
            store
                .delete(&[vec![Matcher::new("n", MatchKind::Equal, "0").unwrap()]], TimeRange::ALL, &Budget::default())
                .unwrap();
            rig.pass(&store, HOUR_MS);
        }
        let snapshot = format!("snapshots/{}", store.snapshot().unwrap());
        drop(store);
        assert_eq!([damage_at(&rig, ""), damage_at(&rig, &snapshot)].concat(), [""; 0]);
        drop(open_sound(&rig));
    }
}

#[test]
fn a_damaged_inventory_is_reported_and_rebuilt() {
    let rig = filled(true);
    rig.disk.corrupt("inventory", |bytes| *bytes.last_mut().unwrap() ^= 1);
    assert!(damage_at(&rig, "").concat().starts_with("inventory: "));
    drop(rig.open());
    assert_eq!(damage_at(&rig, ""), [""; 0]);
    unmount(&rig, "tier2", false);
    assert_lost(&damage_at(&rig, ""), "tier2");
}

#[test]
fn a_snapshot_that_lacks_its_last_tier_is_damaged() {
    let rig = filled(true);
    let snapshot = format!("snapshots/{}", rig.open().snapshot().unwrap());
    assert_eq!(damage_at(&rig, &snapshot), [""; 0]);
    rig.disk.folder().existing(&snapshot).remove_tree("tier2").unwrap();
    assert_lost(&damage_at(&rig, &snapshot), &format!("{snapshot}/tier2"));
}

#[test]
fn writes_are_refused_while_a_folder_is_gone_and_nothing_is_written_into_its_replacement() {
    for (folder, is_replaced) in FOLDERS.into_iter().flat_map(|folder| [(folder, true), (folder, false)]) {
        let rig = filled(true);
        let store = rig.open();
        let late = Sample::new(NOW + 1, 1.0);
        write(&store, 1, &[late]);
        unmount(&rig, folder, is_replaced);
        for outcome in [store.maintain(), try_write(&store, &[(2, vec![late])]).map(drop), store.close()] {
            let error = outcome.unwrap_err();
            let is_named =
                error.to_string().starts_with(&format!("{folder}: cannot write: the folder has been removed"));
            assert!(error.kind() == ErrorKind::Unavailable && is_named, "{error}");
        }
        assert_eq!(rig.files(folder, ""), [""; 0]);
        drop(store);
        mount(&rig, folder);
        assert_eq!(read(&open_sound(&rig), 1), [late]);
    }
}

#[test]
fn no_snapshot_is_taken_of_a_folder_that_has_replaced_one_of_the_stores() {
    for folder in FOLDERS {
        let rig = filled(true);
        let store = rig.open();
        unmount(&rig, folder, true);
        assert!(store.snapshot().unwrap_err().to_string().contains("removed or replaced"), "{folder}");
        assert_eq!(rig.files(folder, ""), [""; 0]);
    }
}

#[test]
fn writes_are_taken_again_once_a_folder_is_moved_back() {
    for folder in FOLDERS {
        let rig = filled(true);
        let store = rig.open();
        let late = Sample::new(NOW + 1, 1.0);
        unmount(&rig, folder, false);
        assert!(store.maintain().is_err() && try_write(&store, &[(1, vec![late])]).is_err());
        mount(&rig, folder);
        write(&store, 1, &[late]);
        rig.kill(store);
        rig.disk.cut_power();
        assert_eq!(read(&open_sound(&rig), 1), [late]);
    }
}

#[test]
fn a_segment_that_is_removed_under_a_running_store_costs_no_acknowledged_sample() {
    let rig = Rig::new(1);
    let store = rig.open();
    let samples = [1, 2, 3].map(|time_ms| Sample::new(NOW + time_ms, 1.0));
    write(&store, 0, &samples[..1]);
    rig.remove("wal/segment-0000000001.wal");
    for _ in 0..2 {
        assert_eq!(try_write(&store, &[(0, samples[1..].into())]).unwrap_err().kind(), ErrorKind::Unavailable);
    }
    store.maintain().unwrap();
    write(&store, 0, &samples[1..]);
    rig.kill(store);
    rig.disk.cut_power();
    assert_eq!(read(&open_sound(&rig), 0), samples);
}

fn size_of_file(rig: &Rig, path: &str) -> u64 {
    rig.disk.open(Path::new(path), false).unwrap().size().unwrap()
}

#[test]
fn an_index_journal_with_a_bad_sector_is_rebuilt() {
    for is_at_end in [false, true] {
        let rig = filled(true);
        rig.disk.break_sector(INDEX_JOURNAL, if is_at_end { size_of_file(&rig, INDEX_JOURNAL) - 1 } else { 0 });
        let (found, findings) = rig.reporter.gather(|| read(&rig.open(), 0));
        assert_eq!(found, samples());
        assert!(findings.damage.concat().starts_with(INDEX_JOURNAL), "{findings:?}");
        assert_eq!(damage_at(&rig, ""), [""; 0]);
    }
}

fn index_segment(rig: &Rig) -> String {
    format!("index/{}", rig.files("index", ".idx")[0])
}

#[test]
fn a_bad_sector_in_an_index_segment_is_damage_to_the_part_that_has_it() {
    for (offset, part) in [(Some(0), "segment header"), (Some(76), "hash table"), (None, "segment body")] {
        let rig = filled(true);
        let path = index_segment(&rig);
        rig.disk.break_sector(&path, offset.unwrap_or(size_of_file(&rig, &path) - 1));
        let (found, findings) = rig.reporter.gather(|| {
            let store = rig.open();
            write(&store, 0, &samples());
            store.querier().select(&[], TimeRange::ALL).map(|found| found.len())
        });
        assert!(findings.damage.concat().contains(&format!("{path}: the index {part}")), "{findings:?}");
        assert_eq!(found.ok(), (part == "hash table").then_some(1));
    }
}

#[test]
fn a_file_that_has_raised_sigbus_is_damage_at_the_next_start_and_is_copied() {
    let rig = filled(true);
    for path in [index_segment(&rig), INDEX_JOURNAL.into()] {
        let identity = rig.disk.identity(Path::new(&path)).unwrap();
        rig.disk.create(Path::new(&format!("{path}.unreadable"))).unwrap();
        let words = format!("{path}: could not be read through its mapping");
        assert!(damage_at(&rig, "").concat().starts_with(&words));
        let (found, findings) = rig.reporter.gather(|| read(&rig.open(), 0));
        assert!(found == samples() && findings.damage.concat().starts_with(&words), "{findings:?}");
        assert_ne!(rig.disk.identity(Path::new(&path)).unwrap(), identity);
        assert_eq!(damage_at(&rig, ""), [""; 0]);
    }
}
