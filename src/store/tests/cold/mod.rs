//! The store with a simulated cold store. This file has the helpers that those tests share.

mod backfill;
mod cooling;
mod damage;
mod increments;
mod meddling;
mod outages;
mod ownership;
mod predecessors;
mod restores;
mod unreadable;
mod volumes;

use std::io;

use super::*;
use crate::io::objects::simulated::{ObjectFault, SimObjects};

const OLD: TimeRange = TimeRange::new(NOW - 5 * DAY_MS, NOW - 5 * DAY_MS + 2 * HOUR_MS);

impl Rig {
    pub(super) fn add_cold_store(&mut self, seed: u64, part_bytes: u32) -> SimObjects {
        self.options.cold_store = Some("sim://cold".into());
        self.options.simulated_cold_store.insert(SimObjects::new(seed, part_bytes)).clone()
    }

    /// Another machine with the same settings.
    fn other(&self) -> Self {
        Self {
            disk: SimDisk::new(1),
            clock: self.clock.clone(),
            options: self.options.clone(),
            reporter: self.reporter.clone(),
        }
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

/// A rig whose tiers store all their buckets of `noise`, so that each tier has datafiles.
fn rig_without_virtual_buckets() -> Rig {
    let mut rig = Rig::new(0);
    rig.options.tiers = vec![Duration::from_mins(10), Duration::from_hours(1)];
    rig
}

/// A store whose series 0 is in datafiles that are sealed, and not yet uploaded or old.
fn sealed() -> (Rig, SimObjects, Store) {
    let mut rig = rig_without_virtual_buckets();
    let objects = rig.add_cold_store(0, 2000);
    rig.options.cold_after = vec![age(10 * DAY_MS)];
    let store = rig.open();
    write(&store, 0, &old_samples());
    seal(&store);
    (rig, objects, store)
}

/// A store whose series 0 and 1 are in one cold datafile of each tier.
fn cooled() -> (Rig, SimObjects, Store) {
    let mut rig = rig_without_virtual_buckets();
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

fn names(objects: &SimObjects, folder: &str) -> Vec<String> {
    objects.with_objects(|all| all.keys().filter(|name| name.starts_with(folder)).cloned().collect())
}

fn points(objects: &SimObjects) -> Vec<u64> {
    names(objects, "points/").iter().filter_map(|name| name["points/".len()..].parse().ok()).collect()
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

fn garble(objects: &SimObjects, name: &str) {
    objects.with_objects(|all| all.insert(name.into(), "rubbish".into())).unwrap();
}

fn break_reads(objects: &SimObjects, prefix: String) {
    objects
        .before_read(move |name| if name.starts_with(&prefix) { Err(io::ErrorKind::TimedOut.into()) } else { Ok(()) });
}

/// Series 0, as a restore has it.
fn restored(rig: &Rig, point: Option<u64>) -> Vec<Sample> {
    let mut guest = rig.other();
    guest.options.cold_read_only = true;
    guest.takeover().restore(point).unwrap();
    read(&guest.open(), 0)
}

fn delete(store: &Store, number: usize, range: TimeRange) -> Result<(), Error> {
    store
        .delete(&[vec![Matcher::new("n", MatchKind::Equal, &number.to_string()).unwrap()]], range, &Budget::default())
        .map(drop)
}

#[track_caller]
fn assert_unavailable<T: std::fmt::Debug>(outcome: Result<T, Error>) {
    let error = outcome.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("the cold store sim://"), "{error}");
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(outcome: Result<T, Error>, words: &str) {
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}

/// Makes the owner replace its restore point just before each of the first `times` reads of an object in `folder`.
fn overtake(objects: &SimObjects, owner: Store, folder: &'static str, times: usize) {
    let cycles = Mutex::new(0..times);
    objects.before_read(move |name| {
        // The lock keeps the owner's own reads out.
        if name.starts_with(folder)
            && !name.ends_with(".copy")
            && let Some(mut cycles) = cycles.try_lock()
            && let Some(cycle) = cycles.next()
        {
            write(&owner, 2 + cycle, &[Sample::new(NOW, 1.0)]);
            owner.sync_cold().unwrap();
        }
        Ok(())
    });
}
