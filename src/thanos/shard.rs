//! The share of the series that one part of a sharded query reads. All stores must hash alike, Thanos's own included.

use xxhash_rust::xxh64::Xxh64;

use super::proto;
use super::subject::check_names;
use crate::error::Error;
use crate::model::Labels;

/// Follows each name and each value in what is hashed. No UTF-8 text has this byte.
const SEPARATOR: &[u8] = &[0xff];

/// One shard, or all series if the request is not sharded.
pub struct Shard(Option<proto::Shard>);

impl Shard {
    pub fn new(shard: Option<proto::Shard>) -> Result<Self, Error> {
        let shard = shard.filter(|shard| shard.count > 0);
        if let Some(proto::Shard { index, count, labels, .. }) = &shard {
            check_names(labels, "labels to shard by")?;
            if !(0..*count).contains(index) {
                return Err(Error::invalid(format!("there is no shard {index} among {count}")));
            }
        }
        Ok(Self(shard))
    }

    pub fn has(&self, labels: &Labels) -> bool {
        let Some(shard) = &self.0 else { return true };
        let mut hash = Xxh64::new(0);
        for (name, value) in labels.iter().filter(|(name, _)| shard.labels.iter().any(|own| own == name) == shard.by) {
            [name.as_bytes(), SEPARATOR, value.as_bytes(), SEPARATOR].iter().for_each(|part| hash.update(part));
        }
        hash.digest() % shard.count as u64 == shard.index as u64
    }
}
