//! Plays the history on a simulated disk and clock, with the maintenance that leaves each stage where its name says.

use super::history::{self, Event, Stage, at};
use super::*;
use crate::engine::WalRecord;
use crate::model::{Metadata, Placement, SampleRun, SentMetadata};

pub fn generate() -> Files {
    let rig = Rig { clock: ManualClock::new(history::START_MS), options: history::options(), ..Rig::new(1) };
    let tenant = rig.try_open_tenant().unwrap();
    let store = tenant.store();
    let wait_until = |scrape| rig.clock.advance(at(scrape) - rig.clock.now_ms());
    let play = |stage: Stage| stage.events().into_iter().for_each(|event| apply(store, event).unwrap());
    let metadata = history::metadata();
    let detector = tenant.detector().unwrap();

    // A ledger's first write has no fixed order, so it gets one entry.
    describe(store, &metadata[..1]);
    play(Stage::Snapshot);
    store.flush().and_then(|()| store.compact()).and_then(|()| store.snapshot()).unwrap();
    describe(store, &metadata[1..history::FORGOTTEN]);
    wait_until(1);
    describe(store, &metadata[history::FORGOTTEN..metadata.len() - 1]);
    play(Stage::Filtered);
    store.flush().and_then(|()| store.compact()).unwrap();

    wait_until(720);
    play(Stage::Compacted);
    store.flush().and_then(|()| store.maintain()).and_then(|()| store.compact()).unwrap();

    wait_until(840);
    play(Stage::Sealed);
    store.flush().unwrap();
    // The files with tombstones are sealed early.
    wait_until(900);
    store.maintain().unwrap();

    play(Stage::Open);
    detector.tick_with(store, &|| 0.0).unwrap();
    store.flush().unwrap();

    play(Stage::HotRollups);
    wait_until(1000);
    store.maintain().unwrap();

    // The disk fails later and later, until the delete is cut short just after its note is in place.
    for calls in 0.. {
        rig.disk.fail_after(calls, Fault::Lasting);
        Stage::Note.events().into_iter().for_each(|event| assert!(apply(store, event).is_err()));
        rig.disk.heal();
        if rig.files("", "").contains(&"deleting".into()) {
            break;
        }
    }

    wait_until(1100);
    play(Stage::Checkpoint);
    store.engine.maintenance().checkpoint_if_changed().unwrap();
    detector.save(rig.clock.now_ms()).unwrap();

    play(Stage::Log);
    describe(store, &metadata[metadata.len() - 1..]);
    for (series, exemplars) in history::exemplars() {
        let mut batch = WriteBatch::new();
        batch.add(&series, []);
        exemplars.iter().for_each(|one| batch.push_exemplar(one.sample, |out| out.extend(one.labels.wire())));
        store.appender().write(&batch).unwrap();
    }
    log_together(store, Stage::SharedRecord.events());
    let mut files = after_kill(&rig, tenant);
    // A segment gets such padding only when it is busier.
    files.iter_mut().rfind(|(path, _)| path.starts_with("wal/segment-")).unwrap().1.extend([0; 4096]);
    files
}

fn apply(store: &Store, event: Event) -> Result<(), Error> {
    let write = match event {
        Event::Write(write) => write,
        Event::WriteAs(replica, (labels, samples)) => vec![(history::sent_by(replica, &labels), samples)],
        Event::Delete(name, range) => {
            return store
                .delete(&[vec![Matcher::new("__name__", MatchKind::Equal, name)?]], range, &Budget::default())
                .map(drop);
        }
    };
    let mut batch = WriteBatch::new();
    for (labels, samples) in &write {
        batch.add(labels, []);
        for nth in 0..samples.len() {
            match samples.histogram(nth) {
                Some(histogram) => batch.push_histogram(samples.times[nth], histogram.clone()),
                None => batch.push(samples.get(nth)),
            }
        }
    }
    store.appender().write(&batch).map(|report| assert_eq!(report.stored_samples, batch.samples() as u64))
}

/// Logs writes of floats to known series as if they had come at once, and so shared an fsync.
fn log_together(store: &Store, events: Vec<Event>) {
    for event in events {
        let Event::Write(write) = event else { panic!("expected a write") };
        let all = Vec::from_iter(write.iter().map(|(labels, samples)| (labels, Vec::from_iter(samples.iter()))));
        let runs = all.iter().map(|(labels, samples)| {
            let series = store.index.find(labels).unwrap();
            SampleRun { series, placement: Placement::default(), samples, histogram: None }
        });
        _ = store.engine.wal().append(WalRecord::of(&Vec::from_iter(runs)));
    }
    store.engine.wal().commit_all().unwrap();
}

fn describe(store: &Store, families: &[(String, Metadata)]) {
    let mut batch = WriteBatch::new();
    batch.metadata.extend(families.iter().map(|(family, Metadata { kind, help, unit })| SentMetadata {
        family: family.as_bytes(),
        kind: *kind,
        help: help.as_bytes(),
        unit: unit.as_bytes(),
    }));
    assert_eq!(store.appender().write(&batch).unwrap().refusal, None);
}
