//! A series' hot rollup pages, in the bytes that a checkpoint has for them. `docs/format.md` has the layout, under
//! "Checkpoint".
//!
//! A page names its tier by step, since tiers may be added or removed between two runs.

use super::shared_bytes::SharedBytes;
use crate::engine::format::page::Page;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Step, TimeRange};

/// At most one page for each rollup tier. Without pages there are no bytes, not even their count.
#[derive(Clone, Default)]
pub struct HotRollups(pub(super) SharedBytes);

/// One page, where it lies.
struct Entry<'a> {
    step_ms: i64,
    range: TimeRange,
    times: &'a [u8],
    values: &'a [u8],
}

impl<'a> Entry<'a> {
    fn read(reader: &mut Reader<'a>) -> Result<Self, Malformed> {
        let step_ms = reader.narrow()?;
        Ok(Self { step_ms, range: TimeRange::read(reader, 0)?, times: reader.bytes()?, values: reader.bytes()? })
    }
}

impl HotRollups {
    /// `pages` go by rollup tier, and may be fewer than the tiers.
    pub fn new(steps: &[Step], pages: &[Option<Page>]) -> Self {
        let mut bytes = vec![0];
        for (step, page) in steps.iter().zip(pages).filter_map(|(step, page)| Some((step, page.as_ref()?))) {
            bytes[0] += 1;
            varint::put(&mut bytes, step.ms() as u64);
            page.range.put(&mut bytes, 0);
            varint::put_bytes(&mut bytes, page.times());
            varint::put_bytes(&mut bytes, page.values());
        }
        if bytes[0] == 0 { Self::default() } else { Self(SharedBytes::new(&bytes)) }
    }

    /// Reads what `put` wrote, and leaves out the pages of tiers that are gone. `reader` goes through `record`.
    pub fn read(reader: &mut Reader<'_>, record: &SharedBytes, steps: &[Step]) -> Result<Self, Malformed> {
        let start = reader.0;
        let count = reader.byte()?;
        let mut are_known = true;
        for _ in 0..count {
            let entry = Entry::read(reader)?;
            are_known &= steps.iter().any(|step| step.ms() == entry.step_ms);
        }
        let rollups = Self(record.share(if count == 0 { &[] } else { &start[..start.len() - reader.0.len()] }));
        Ok(if are_known { rollups } else { Self::new(steps, &rollups.pages(steps)) })
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(if self.is_empty() { &[0] } else { &self.0 });
    }

    pub fn is_empty(&self) -> bool {
        self.size() == 0
    }

    /// The number of pages.
    pub fn len(&self) -> usize {
        self.0.first().map_or(0, |&count| count.into())
    }

    pub fn size(&self) -> usize {
        self.0.size()
    }

    fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut reader = Reader(self.0.get(1..).unwrap_or_default());
        std::iter::from_fn(move || Entry::read(&mut reader).ok())
    }

    pub fn ranges(&self) -> impl Iterator<Item = TimeRange> {
        self.entries().map(|entry| entry.range)
    }

    /// Copies of the pages, by rollup tier. Empty if there are none.
    pub fn pages(&self, steps: &[Step]) -> Vec<Option<Page>> {
        let page = |step: &Step| {
            let entry = self.entries().find(|entry| entry.step_ms == step.ms())?;
            Some(Page::new(entry.range, entry.times, entry.values))
        };
        if self.is_empty() { Vec::new() } else { steps.iter().map(page).collect() }
    }
}
