//! Fuzzes the way of another store's buckets into the tiers. An input is a message of rollups without its checksum.

use std::path::Path;
use std::sync::Arc;

use crate::io::framing::format;
use crate::io::{Folder, ManualClock, OsDisk, OverlayDisk};
use crate::model::{Bucket, DAY_MS, HOUR_MS, Labels, MINUTE_MS, Sample, Samples, Step, TimeRange};
use crate::runtime::Resources;
use crate::store::{BucketRun, Options, RollupFill, RollupMessage, SeriesRollups, Store};

/// More buckets than this only slow the fuzzer down.
const MAX_BYTES: usize = 1 << 16;

/// A slow series whose pages keep its samples, and a fast one with resets.
pub fn seeds(_: &Path) -> Vec<Vec<u8>> {
    let seed = |interval_ms: i64| {
        let kept = Samples::from_iter((1..60).map(|at| Sample::new(at * interval_ms, (at * at % 17) as f64)));
        let run = |step_ms| {
            let step = Step::from_ms(step_ms).unwrap();
            BucketRun {
                kept: kept.clone(),
                ..BucketRun::new(step, Bucket::on_grid(&kept, TimeRange::ALL, step).collect())
            }
        };
        let labels = Labels::new([("__name__", "m")]).wire().into();
        let series = vec![SeriesRollups { labels, runs: vec![run(5 * MINUTE_MS), run(HOUR_MS)] }];
        let mut bytes = RollupMessage { raw_floor_ms: DAY_MS, series, next: Vec::new() }.encode();
        bytes.truncate(bytes.len() - 4);
        bytes
    };
    vec![seed(15_000), seed(4 * MINUTE_MS)]
}

/// What a store takes must be readable, and merging it again must change nothing.
pub fn run(input: &[u8], scratch: &Path) {
    let mut bytes = input.to_vec();
    format::append_checksum(&mut bytes, 0);
    let Ok(message) = RollupMessage::decode(&bytes, |_| Ok(())) else { return };
    if message.series.iter().map(SeriesRollups::size_bytes).sum::<usize>() > MAX_BYTES {
        return;
    }
    let disk = Arc::new(OverlayDisk::new(Arc::new(OsDisk)));
    let options = Options { retention: vec![None], ..Options::default() };
    let resources = Resources::on(disk.clone(), ManualClock::new(DAY_MS), 1 << 20);
    let (store, _) = Store::open(Folder::new(disk, scratch.join("rollups")).unwrap(), &options, &resources).unwrap();
    if store.appender().merge_rollups(&message).is_ok() {
        assert_eq!(store.appender().merge_rollups(&message).unwrap().counts.changed, 0);
    }
    for series in store.querier().select(&[], TimeRange::ALL).unwrap() {
        let mut cursor = store.querier().cursor(&series, TimeRange::new(0, DAY_MS), &RollupFill::Estimates(None));
        cursor.next(&mut Samples::default()).unwrap();
    }
}
