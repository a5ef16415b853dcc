//! The heads as bytes, for checkpoints. `docs/format.md` has the layout, under "Checkpoint".

use super::hot_rollups::HotRollups;
use super::shared_bytes::SharedBytes;
use super::{Head, Heads, HotPage, shard_of};
use crate::engine::codec::MAX_PAGE_POINTS;
use crate::io::Result;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Placement, SeriesId, Step};

impl Heads {
    /// Hands all heads to `put`, in parts that `restore` takes one at a time.
    pub fn dump(&self, put: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.each_slot(
            &mut Vec::new(),
            |part, shard, slot| put_head(part, &shard.heads()[slot]),
            |part| put(part).map(|()| part.clear()),
        )
    }

    /// Adds the heads in one part of a checkpoint. Their blocks and rollup pages share one copy of the part.
    pub fn restore(&self, steps: &[Step], part: &[u8], now_ms: i64) -> std::result::Result<(), Malformed> {
        let record = SharedBytes::new(part);
        let mut reader = Reader(&record);
        while !reader.is_empty() {
            let mut restored = read_head(&mut reader, &record, steps)?;
            restored.resume(now_ms);
            self.note_seen(restored.range());
            self.with_accounting(&mut self.shards[shard_of(restored.series)].lock(), |shard| {
                restored.plan_cut(shard.dedup);
                shard.replaced_bytes += restored.page_bytes();
                let slot = shard.slot_or_new(restored.series, restored.placement);
                shard.change(slot, |head| *head = restored);
            });
        }
        Ok(())
    }
}

fn put_head(out: &mut Vec<u8>, head: &Head) {
    varint::put(out, head.series.0);
    out.extend_from_slice(&head.placement.target.to_le_bytes());
    out.extend_from_slice(&head.placement.family.to_le_bytes());
    varint::put(out, head.dirty().len() as u64);
    head.dirty().iter().chain([&head.hot]).for_each(|page| page.put(out));
    head.rollups.put(out);
}

fn read_head(reader: &mut Reader<'_>, record: &SharedBytes, steps: &[Step]) -> std::result::Result<Head, Malformed> {
    let series = SeriesId(reader.varint()?);
    let mut head = Head::new(series, Placement { target: reader.u32()?, family: reader.u32()? });
    let dirty = (0..reader.varint()?).map(|_| HotPage::read(reader, record, MAX_PAGE_POINTS));
    head.set_dirty(dirty.collect::<std::result::Result<_, _>>()?);
    head.hot = HotPage::read(reader, record, MAX_PAGE_POINTS)?;
    head.rollups = HotRollups::read(reader, record, steps)?;
    Ok(head)
}
