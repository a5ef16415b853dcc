//! The heads behind one lock, with a running account of their memory.

use std::ops::{AddAssign, Range, SubAssign};

use hashbrown::HashTable;

use super::blocks::BlockCoder;
use super::hot_page::HotPage;
use super::series::Head;
use super::shared_bytes::{self, ALLOCATION_BYTES, LOOSE_FRACTION};
use crate::engine::dedup::Dedup;
use crate::model::{Placement, Plateau, Sample, SampleRun, Samples, SeriesId, TimeRange, prefetch};

/// How many heads ahead of an append are prefetched: about as many appends as one wait for memory takes.
const SLOTS_AHEAD: usize = 16;
/// How many heads are prefetched after a jump. Fewer, since prefetches are wasted where series come in no order.
const SLOTS_ON_A_JUMP: usize = 4;

#[inline]
fn prefetch_head(head: *const Head) {
    prefetch(head);
    prefetch(head.wrapping_byte_add(64));
    prefetch(head.wrapping_byte_add(128));
}

/// Counts and sizes of the pages in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub series: usize,
    pub hot_pages: usize,
    /// Includes the heads themselves.
    pub hot_bytes: usize,
    pub dirty_pages: usize,
    pub dirty_bytes: usize,
    /// Each bucket of a histogram counts as one.
    pub dirty_samples: usize,
}

impl Usage {
    fn of(head: &Head) -> Self {
        Self {
            series: 1,
            hot_pages: usize::from(!head.hot.is_empty()) + head.rollups.len(),
            hot_bytes: size_of::<Head>() + head.hot.heap_bytes() + head.rollups.size(),
            dirty_pages: head.dirty().len(),
            dirty_bytes: head.dirty().iter().map(|page| size_of::<HotPage>() + page.heap_bytes()).sum(),
            dirty_samples: head.dirty().iter().map(HotPage::flush_cost).sum(),
        }
    }

    fn combine(&mut self, other: Self, operation: fn(usize, usize) -> usize) {
        self.series = operation(self.series, other.series);
        self.hot_pages = operation(self.hot_pages, other.hot_pages);
        self.hot_bytes = operation(self.hot_bytes, other.hot_bytes);
        self.dirty_pages = operation(self.dirty_pages, other.dirty_pages);
        self.dirty_bytes = operation(self.dirty_bytes, other.dirty_bytes);
        self.dirty_samples = operation(self.dirty_samples, other.dirty_samples);
    }

    /// The work that waits for a flush. Samples count as well as bytes, since constant samples take no room but do take
    /// time.
    pub fn backlog(self) -> usize {
        self.dirty_bytes + self.dirty_samples / 4
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.combine(other, |a, b| a + b);
    }
}

impl SubAssign for Usage {
    fn sub_assign(&mut self, other: Self) {
        self.combine(other, |a, b| a - b);
    }
}

/// The hash for a shard's table. The index assigns the ids, so no client can choose them to collide. Eight neighbouring
/// ids lie side by side in the table, since a lookup of one is soon followed by the others. The table takes a position
/// from the low bits, and distinguishes entries by the high bits.
fn hash(series: SeriesId) -> u64 {
    let product = (series.0 / 8).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let remainder = series.0 % 8;
    (product ^ product >> 32).wrapping_add(remainder << 61 | remainder)
}

/// The heads that share one lock. A *slot* is a head's position in `heads`.
pub struct Shard {
    pub dedup: Dedup,
    /// In the order of their first samples, which is the order in which later scrapes touch them.
    heads: Vec<Head>,
    slots: HashTable<u32>,
    /// The slot after the one last appended to: most often the next to be asked for.
    next_slot: usize,
    /// The series whose heads are `queued`.
    queue: Vec<SeriesId>,
    usage: Usage,
    /// About how many bytes of blocks and rollup pages have been added or dropped since the shard was last packed.
    pub replaced_bytes: usize,
    coder: BlockCoder,
    /// The samples of the block that is being coded.
    scratch: Samples,
}

impl Shard {
    pub fn new(dedup: Dedup) -> Self {
        Self {
            dedup,
            heads: Vec::new(),
            slots: HashTable::new(),
            next_slot: 0,
            queue: Vec::new(),
            usage: Usage::default(),
            replaced_bytes: 0,
            coder: BlockCoder::default(),
            scratch: Samples::default(),
        }
    }

    pub fn usage(&self) -> Usage {
        self.usage
    }

    pub fn heads(&self) -> &[Head] {
        &self.heads
    }

    pub fn slot(&self, series: SeriesId) -> Option<usize> {
        self.slots.find(hash(series), |&slot| self.heads[slot as usize].series == series).map(|&slot| slot as usize)
    }

    /// Hints that a series' head is about to be read.
    #[inline]
    pub fn prefetch(&self, series: SeriesId) {
        // The first slot with a fitting hash is nearly always the series' own.
        if let Some(&slot) = self.slots.find(hash(series), |_| true) {
            prefetch_head(self.heads.as_ptr().wrapping_add(slot as usize));
        }
    }

    /// The [`Head::plateau`] of a series.
    pub fn plateau(&mut self, series: SeriesId, range: TimeRange) -> Option<Plateau> {
        self.slot(series).and_then(|slot| self.heads[slot].plateau(range))
    }

    /// Finds a series' head, or makes one.
    pub fn slot_or_new(&mut self, series: SeriesId, placement: Placement) -> usize {
        self.slot(series).unwrap_or_else(|| {
            let slot = self.heads.len();
            let head = Head::new(series, placement);
            self.usage += Usage::of(&head);
            self.heads.push(head);
            self.slots.insert_unique(hash(series), slot as u32, |&slot| hash(self.heads[slot as usize].series));
            slot
        })
    }

    /// Returns the range of the samples' times.
    pub fn append(&mut self, runs: &[SampleRun<'_>]) -> TimeRange {
        let mut range = TimeRange::EMPTY;
        for run in runs {
            range = range.hull(Sample::hull(run.samples));
            if !self.append_next(run) {
                self.append_any(run);
            }
        }
        range
    }

    /// The fast path: appends a single float to the hot page of the expected head. Returns false for any other run.
    #[inline(always)]
    fn append_next(&mut self, run: &SampleRun<'_>) -> bool {
        let slot = self.next_slot;
        prefetch_head(self.heads.as_ptr().wrapping_add(slot + SLOTS_AHEAD));
        let (Some(head), &[sample], None) = (self.heads.get_mut(slot), run.samples, run.histogram) else {
            return false;
        };
        let is_placed = run.placement == head.placement || run.placement == Placement::default();
        let has_room = !(head.is_full_for(sample) || head.is_due_for_block());
        if head.series != run.series || !is_placed || head.hot.is_empty() || !has_room {
            return false;
        }
        self.usage.hot_bytes += head.push(sample, self.dedup);
        self.next_slot = slot + 1;
        true
    }

    #[inline(never)]
    fn append_any(&mut self, run: &SampleRun<'_>) {
        let slot = match self.heads.get(self.next_slot) {
            Some(head) if head.series == run.series => self.next_slot,
            _ => {
                let slot = self.slot_or_new(run.series, run.placement);
                self.heads[slot..].iter().take(SLOTS_ON_A_JUMP).for_each(|head| prefetch_head(head));
                slot
            }
        };
        self.next_slot = slot + 1;
        // The WAL does not keep placements, so a head made by replay gets its placement from the next live sample.
        if run.placement != Placement::default() && self.heads[slot].placement != run.placement {
            self.heads[slot].placement = run.placement;
            self.heads[slot].plan_cut(self.dedup);
        }
        if let Some(histogram) = run.histogram {
            let dedup = self.dedup;
            return self.change(slot, |head| head.push_histogram(run.samples[0], histogram, dedup));
        }
        for &sample in run.samples {
            if self.heads[slot].is_full_for(sample) {
                self.change(slot, Head::cut);
            }
            let head = &mut self.heads[slot];
            if head.is_due_for_block() {
                self.usage.hot_bytes -= head.hot.heap_bytes();
                head.hot.seal_block(&mut self.coder, &mut self.scratch);
                self.usage.hot_bytes += head.hot.heap_bytes();
                self.replaced_bytes += head.hot.heap_bytes() + ALLOCATION_BYTES;
            }
            self.usage.hot_pages += usize::from(head.hot.is_empty());
            self.usage.hot_bytes += head.push(sample, self.dedup);
        }
    }

    /// Changes a head, updates `usage`, and queues the head if it has something to flush.
    pub fn change(&mut self, slot: usize, change: impl FnOnce(&mut Head)) {
        let head = &mut self.heads[slot];
        self.usage -= Usage::of(head);
        change(head);
        self.usage += Usage::of(head);
        if !head.queued && (head.draining || !head.dirty().is_empty()) {
            head.queued = true;
            self.queue.push(head.series);
        }
    }

    /// Freezes the logs of neighbouring heads, if their buffers are a good part of their memory.
    pub fn freeze_logs(&mut self, slots: Range<usize>) {
        let heads = &mut self.heads[slots];
        let unfrozen_bytes: usize = heads.iter().map(|head| head.hot.unfrozen_bytes()).sum();
        if unfrozen_bytes <= heads.iter().map(Head::page_bytes).sum::<usize>() / LOOSE_FRACTION {
            return;
        }
        for head in heads {
            self.usage.hot_bytes -= head.hot.heap_bytes();
            head.hot.freeze_log();
            self.usage.hot_bytes += head.hot.heap_bytes();
        }
    }

    /// Packs the frozen bytes and the rollup pages of neighbouring heads, if that frees enough.
    pub fn pack(&mut self, slots: Range<usize>) {
        let pieces = Vec::from_iter(self.heads[slots].iter_mut().flat_map(Head::shared_bytes));
        if shared_bytes::is_worth_packing(&pieces) {
            shared_bytes::pack(pieces);
        }
    }

    /// Counts a sweep, and returns whether the series has stopped.
    pub fn note_sweep(&mut self, slot: usize) -> bool {
        self.heads[slot].note_sweep()
    }

    /// An upper bound on the number of heads that wait for a flush.
    pub fn max_queued(&self) -> usize {
        self.queue.len()
    }

    /// The heads that wait for a flush.
    pub fn queued(&mut self) -> impl Iterator<Item = &Head> {
        let mut queue = std::mem::take(&mut self.queue);
        queue.sort_unstable();
        queue.dedup();
        queue.retain(|&series| self.slot(series).is_some_and(|slot| self.heads[slot].queued));
        queue.shrink_to_fit();
        self.queue = queue;
        self.queue.iter().filter_map(|&series| Some(&self.heads[self.slot(series)?]))
    }

    /// Removes a head. The last one takes its slot.
    pub fn remove(&mut self, slot: usize) {
        let is_slot = |wanted: usize| move |slot: &u32| *slot as usize == wanted;
        let head = self.heads.swap_remove(slot);
        self.usage -= Usage::of(&head);
        self.slots.find_entry(hash(head.series), is_slot(slot)).expect("every head has a slot").remove();
        if let Some(moved) = self.heads.get(slot) {
            *self.slots.find_mut(hash(moved.series), is_slot(self.heads.len())).expect("every head has a slot") =
                slot as u32;
        }
        if self.heads.len() < self.heads.capacity() / 4 {
            self.heads.shrink_to(2 * self.heads.len());
            self.slots.shrink_to_fit(|&slot| hash(self.heads[slot as usize].series));
        }
    }
}
