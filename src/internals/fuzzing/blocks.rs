//! Fuzzes the reader of TSDB blocks, with every chunk encoding. An input is the parts of a block, which get valid
//! checksums.

use std::path::Path;

use super::block_writer::{BlockParts, Collector, aggregate_chunk, float_chunk, histogram_aggregate_chunk};
use crate::migrate::blocks::{BlockSource, BlockStore};
use crate::migrate::{LabelEdits, Selection};
use crate::model::{Labels, Sample, TimeRange};
use crate::prom::chunkenc::examples::chunk_pairs;
use crate::store::RollupMessage;

/// A block for each pair of example chunks, with external labels and a tombstone.
pub fn seeds(_: &Path) -> Vec<Vec<u8>> {
    let meta = serde_json::json!({"version": 1, "minTime": 0, "maxTime": 9, "thanos": {"labels": {"site": "eu"}}});
    let floats = Vec::from_iter((0..9).map(|time_ms| Sample::new(time_ms, time_ms as f64)));
    let seed = |(_, pair): (_, [(_, Vec<u8>); 2])| {
        let examples = pair.map(|(encoding, data)| (TimeRange::at(0), [&[encoding as u8], &data[..]].concat()));
        let series = [
            (Labels::new([("__name__", "a")]), floats.chunks(5).map(float_chunk).collect()),
            (Labels::new([("__name__", "b"), ("site", "us")]), examples.into()),
        ];
        let mut parts = BlockParts::new(&meta, &series);
        parts.delete(0, TimeRange::new(2, 3));
        parts.to_bytes()
    };
    let meta =
        serde_json::json!({"version": 1, "minTime": 0, "maxTime": 90, "thanos": {"downsample": {"resolution": 40}}});
    let spaced = Vec::from_iter(floats[1..].iter().map(|own| Sample::new(10 * own.time_ms, own.value)));
    let downsampled =
        ["a_total", "b"].map(|name| (Labels::new([("__name__", name)]), vec![aggregate_chunk(&spaced, 40)]));
    let histograms = [("a", false), ("b", true)].map(|(name, is_gauge)| {
        let chunks = spaced.chunks(5).map(|part| histogram_aggregate_chunk(part, 40, is_gauge));
        (Labels::new([("__name__", name)]), chunks.collect())
    });
    chunk_pairs()
        .map(seed)
        .chain([downsampled, histograms].map(|all| BlockParts::new(&meta, &all).to_bytes()))
        .collect()
}

/// Writes the block twice, so that it is also merged, and reads both.
pub(super) fn read(input: &[u8], folder: &Path) -> Collector {
    let parts = BlockParts::from_bytes(input);
    (0..2).for_each(|number| parts.write(&folder.join(format!("{number:026}"))));
    let source = BlockSource {
        store: &BlockStore::folder(folder.to_str().unwrap()).unwrap(),
        selection: &Selection::new(Vec::new(), TimeRange::ALL),
        label_edits: &LabelEdits::default(),
        window_ms: None,
        retrier: Default::default(),
        resumed: None,
    };
    let mut found = Collector::default();
    source.copy(&mut found).unwrap();
    found
}

/// No damage may end the import, and each of the two blocks must be named for it once.
pub fn run(input: &[u8], folder: &Path) {
    let Collector { damage, rollups, .. } = read(input, folder);
    RollupMessage { series: rollups, ..RollupMessage::default() }.encode();
    assert!([0, 2].contains(&damage.len()), "{damage:?}");
}
