//! A block's `meta.json`, with the section that Thanos, Mimir and Cortex add.

use serde_json::Value;

use crate::io::text_file;
use crate::model::TimeRange;

/// The external labels by which Mimir and Cortex track their blocks. Their queries never show them.
const BOOKKEEPING_LABELS: [&str; 5] =
    ["__org_id__", "__ingester_id__", "__shard_id__", "__compactor_shard_id__", "__out_of_order__"];

/// What an import needs to know of a block before it opens the index.
#[derive(Debug, PartialEq, Eq)]
pub struct Meta {
    pub range: TimeRange,
    /// The labels that all series have, but that the index leaves out. Sorted by name.
    pub external_labels: Vec<(String, String)>,
    /// The step of a downsampled block. 0 for raw samples.
    pub resolution_ms: i64,
    /// Hashes of the names of the first blocks that this one was compacted or downsampled from.
    pub sources: Vec<u64>,
    /// Whether Prometheus has marked the block for removal.
    pub is_deletable: bool,
}

impl Meta {
    /// An error says what is wrong with the file.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let meta: Value =
            serde_json::from_str(&text_file::decode(bytes)?).map_err(|error| format!("it is not JSON: {error}"))?;
        let number = |name: &str| meta[name].as_i64().ok_or_else(|| format!("it has no whole number {name}"));
        let (start_ms, end_ms) = (number("minTime")?, number("maxTime")?);
        if number("version")? != 1 {
            return Err(format!("it has the version {}, and only 1 is known", meta["version"]));
        } else if end_ms < start_ms {
            return Err("its maxTime is before its minTime".into());
        }
        let resolution_ms = match &meta["thanos"]["downsample"]["resolution"] {
            Value::Null => 0,
            value => value.as_i64().filter(|&ms| ms >= 0).ok_or("its resolution is no duration")?,
        };
        let sources = meta["compaction"]["sources"].as_array().into_iter().flatten().filter_map(Value::as_str);
        Ok(Self {
            // `maxTime` is the first time after the block.
            range: TimeRange::new(start_ms, start_ms.max(end_ms.saturating_sub(1))),
            external_labels: external_labels(&meta["thanos"]["labels"])
                .ok_or("its external labels are not all text")?,
            resolution_ms,
            sources: sources.map(|name| xxhash_rust::xxh3::xxh3_64(name.as_bytes())).collect(),
            is_deletable: meta["compaction"]["deletable"] == true,
        })
    }
}

fn external_labels(labels: &Value) -> Option<Vec<(String, String)>> {
    let mut pairs = Vec::new();
    if !labels.is_null() {
        for (name, value) in labels.as_object()? {
            pairs.push((name.clone(), value.as_str()?.to_owned()));
        }
    }
    pairs.retain(|(name, value)| !value.is_empty() && !BOOKKEEPING_LABELS.contains(&name.as_str()));
    pairs.sort_unstable();
    Some(pairs)
}
