//! The heads as bytes, for checkpoints. `docs/format.md` has the layout, under "Checkpoint".
//!
//! A rollup page names its tier by step, since tiers may be added or removed between two runs.

use super::{Head, HeadExtra, Heads, HotPage, shard_of};
use crate::engine::codec::MAX_PAGE_POINTS;
use crate::engine::format::page::Page;
use crate::io::Result;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Placement, SeriesId, Step, TimeRange};

impl Heads {
    /// Hands all heads to `put`, in parts that `restore` takes one at a time.
    pub fn dump(&self, steps: &[Step], put: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.each_slot(
            &mut Vec::new(),
            |part, shard, slot| put_head(part, &shard.heads()[slot], steps),
            |part| put(part).map(|()| part.clear()),
        )
    }

    /// Adds the heads in one part of a checkpoint.
    pub fn restore(&self, steps: &[Step], part: &[u8], now_ms: i64) -> std::result::Result<(), Malformed> {
        let mut reader = Reader(part);
        while !reader.is_empty() {
            let mut restored = read_head(&mut reader, steps)?;
            restored.resume(now_ms);
            self.note_seen(restored.range());
            self.with_accounting(&mut self.shards[shard_of(restored.series)].lock(), |shard| {
                restored.plan_cut(shard.dedup);
                let slot = shard.slot_or_new(restored.series, restored.placement);
                shard.change(slot, |head| *head = restored);
            });
        }
        Ok(())
    }
}

fn put_head(out: &mut Vec<u8>, head: &Head, steps: &[Step]) {
    varint::put(out, head.series.0);
    out.extend_from_slice(&head.placement.target.to_le_bytes());
    out.extend_from_slice(&head.placement.family.to_le_bytes());
    varint::put(out, head.dirty().len() as u64);
    head.dirty().iter().chain([&head.hot]).for_each(|page| page.put(out));
    let rollups = steps.iter().zip(head.rollups()).filter_map(|(step, page)| Some((step, page.as_ref()?)));
    out.push(rollups.clone().count() as u8);
    for (step, page) in rollups {
        varint::put(out, step.ms() as u64);
        page.range.put(out, 0);
        varint::put_bytes(out, page.times());
        varint::put_bytes(out, page.values());
    }
}

fn read_head(reader: &mut Reader<'_>, steps: &[Step]) -> std::result::Result<Head, Malformed> {
    let series = SeriesId(reader.varint()?);
    let mut head = Head::new(series, Placement { target: reader.u32()?, family: reader.u32()? });
    let mut extra = HeadExtra::default();
    for _ in 0..reader.varint()? {
        extra.dirty.push(HotPage::read(reader, MAX_PAGE_POINTS)?);
    }
    head.hot = HotPage::read(reader, MAX_PAGE_POINTS)?;
    for _ in 0..reader.byte()? {
        let step_ms = reader.narrow::<i64>()?;
        let page = Page::new(TimeRange::read(reader, 0)?, reader.bytes()?, reader.bytes()?);
        if let Some(tier) = steps.iter().position(|step| step.ms() == step_ms) {
            extra.rollups.reserve_exact(steps.len() - extra.rollups.len());
            extra.rollups.resize(steps.len(), None);
            extra.rollups[tier] = Some(page);
        }
    }
    head.extra = (!extra.dirty.is_empty() || !extra.rollups.is_empty()).then(|| Box::new(extra));
    Ok(head)
}
