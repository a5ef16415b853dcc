//! Fuzzes a write through the store and back: every acknowledged sample must be found, bit for bit.
//!
//! An input is a byte that picks the version, and then the message.

use std::collections::BTreeMap;
use std::path::Path;

use super::{NOW_MS, answer_all, forever, messages, open, write};
use crate::ingest::remote_write::DecodeLimits;
use crate::model::{DAY_MS, Labels, Samples, TierId, TimeRange, labels};
use crate::store::{RollupFill, Store};

/// Both versions, with one scrape and with several.
pub fn seeds(_: &Path) -> Vec<Vec<u8>> {
    let both =
        |count| [[vec![0], messages::write_v1(count, 0)].concat(), [vec![1], messages::write_v2(count)].concat()];
    [1, 6].into_iter().flat_map(both).collect()
}

/// Writes a request, and reads it back after WAL replay and again from datafiles.
pub fn run(input: &[u8], folder: &Path) {
    let [choice, ref message @ ..] = *input else { return };
    let Ok(batch) = write::version(choice).decode(message, DecodeLimits::for_message_bytes(1 << 20)) else { return };
    let mut sent = BTreeMap::<Labels, Samples>::new();
    let mut valid_samples = 0;
    let mut canonical = Vec::new();
    for (wire, samples) in batch.series() {
        let is_named = labels::canonicalize(&wire, &mut canonical).is_ok();
        let labels = Labels::from_canonical(&canonical[..]);
        let is_allowed = is_named && labels.get(labels::COMPANION).is_none();
        for sample in samples.iter().filter(|sample| is_allowed && sample.time_ms <= NOW_MS + 2 * DAY_MS) {
            let kept = sent.entry(labels.clone()).or_default();
            match batch.histogram(sample) {
                Some(histogram) => kept.push_histogram(sample.time_ms, histogram.clone()),
                None => kept.push(*sample),
            }
            valid_samples += 1;
        }
    }
    sent.values_mut().for_each(Samples::sort_and_dedup);

    let report = open(folder, &forever()).unwrap().appender().write(&batch).unwrap();
    assert_eq!(report.stored_samples, valid_samples);
    assert!(valid_samples == batch.samples() as u64 || report.refusal.is_some(), "samples were dropped without a word");
    let store = open(folder, &forever()).unwrap();
    assert_holds(&store, &sent);
    store.flush().unwrap();
    assert_holds(&store, &sent);
    let count = sent.values().map(Samples::len).sum::<usize>() as u64;
    assert_eq!(answer_all(&store).map(Result::unwrap), [count; 2]);
}

fn assert_holds(store: &Store, sent: &BTreeMap<Labels, Samples>) {
    let selected = store.querier().select(&[], TimeRange::ALL).unwrap();
    assert!(selected.iter().map(|series| series.labels()).eq(sent.keys()), "{selected:?}");
    for (series, sent) in selected.iter().zip(sent.values()) {
        let mut found = Samples::default();
        let mut piece = Samples::default();
        let mut cursor = store.querier().cursor(series, TimeRange::ALL, &RollupFill::Ends);
        while cursor.next(&mut piece).unwrap() {
            found.extend_from(&piece, TimeRange::ALL);
        }
        assert_eq!(&found, sent);
        let measured = sent.iter().filter(|sample| !sample.is_stale()).count() as u64;
        for tier in [1, 2].map(TierId) {
            let whole =
                store.querier().planner(series, TimeRange::ALL, Some(tier)).aggregate(TimeRange::ALL).unwrap().bucket;
            assert_eq!(whole.measurements(), measured);
            _ = whole.histograms.map(|run| (run.increase(), run.last.value.falls_after(&run.first.value)));
        }
    }
}
