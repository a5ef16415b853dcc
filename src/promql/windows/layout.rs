//! Where a batch's windows lie among its samples. That depends on the samples' times alone, and the series of a scrape
//! target share those. So a query works each layout out once, and keeps the last ones.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::rates::RatePlan;
use super::{Windows, bounds};
use crate::promql::Result;
use crate::runtime::Budget;
use crate::sync::Mutex;

/// There are 512 slots: enough for the pages of some targets over a month, or for some hundred targets over an hour.
const SLOT_BITS: u32 = 9;
/// The cache starts anew when its layouts take this much memory.
const MAX_BYTES: usize = 1 << 20;
/// A batch of fewer windows is quicker to lay out than to look up, and one of more would crowd the others out.
const CACHED_WINDOWS: Range<usize> = 8..2048;
/// Times are compared one by one only if there are at most this many for each window.
const MAX_COMPARED_PER_WINDOW: usize = 16;
/// The cache takes no more layouts once it has taken this many and none has been of use.
const MAX_UNUSED: usize = 256;

/// What follows from the times of a batch's samples.
pub struct Layout {
    /// The positions of each window's samples.
    pub bounds: Vec<Range<usize>>,
    /// The plan for a change, and that for a change per second. Each is made on first use.
    pub rates: [OnceLock<RatePlan>; 2],
}

impl Layout {
    pub fn new(bounds: Vec<Range<usize>>) -> Self {
        Self { bounds, rates: Default::default() }
    }
}

/// The times of the samples that a layout is asked for.
#[derive(Clone, Copy)]
pub struct SampleTimes<'a> {
    pub all: &'a [i64],
    /// Bytes that stand for `all`, or nothing.
    pub coded: &'a [u8],
    /// The positions that the windows may hold.
    pub positions: &'a Range<usize>,
}

impl SampleTimes<'_> {
    /// The times that have to be compared, besides the coded ones.
    fn compared(&self) -> &[i64] {
        if self.coded.is_empty() { &self.all[self.positions.clone()] } else { &[] }
    }
}

/// A layout with all that it depends on.
struct KeyedLayout {
    windows: Windows,
    positions: Range<usize>,
    coded_times: Box<[u8]>,
    times: Box<[i64]>,
    layout: Layout,
}

impl KeyedLayout {
    fn is_for(&self, times: SampleTimes<'_>, windows: Windows) -> bool {
        self.windows == windows
            && self.positions == *times.positions
            && *self.coded_times == *times.coded
            && *self.times == *times.compared()
    }

    /// The memory that the layout takes, with one plan.
    fn size_bytes(&self) -> usize {
        let window_bytes = size_of::<Range<usize>>() + size_of::<([u32; 2], f64)>();
        size_of::<Self>() + self.coded_times.len() + size_of_val(&*self.times) + self.windows.ends.len * window_bytes
    }
}

type Slot = Mutex<Option<Arc<KeyedLayout>>>;

/// The layouts that one query has worked out last, each in the slot of its hash.
#[derive(Default)]
pub struct LayoutCache {
    slots: OnceLock<Box<[Slot]>>,
    /// The memory of the layouts taken since the cache started anew, and the most that has been charged for it.
    held_bytes: AtomicUsize,
    charged_bytes: AtomicUsize,
    taken: AtomicUsize,
    has_hit: AtomicBool,
}

impl LayoutCache {
    /// Runs `evaluate` with the layout of all these windows.
    #[inline]
    pub fn with_layout(
        &self,
        budget: &Budget,
        times: SampleTimes<'_>,
        windows: Windows,
        evaluate: impl FnOnce(&Layout) -> Result<()>,
    ) -> Result<()> {
        let count = windows.ends.len;
        let lay_out = || Layout::new(bounds(times.all, times.positions, windows, 0..count));
        let is_worthwhile = CACHED_WINDOWS.contains(&count)
            && times.compared().len() <= MAX_COMPARED_PER_WINDOW * count
            && (self.has_hit.load(Relaxed) || self.taken.load(Relaxed) < MAX_UNUSED);
        let Some(&first_ms) = times.all.get(times.positions.start).filter(|_| is_worthwhile) else {
            return evaluate(&lay_out());
        };
        let slots = self.slots.get_or_init(|| (0..1 << SLOT_BITS).map(|_| Slot::default()).collect());
        let parts = [first_ms, windows.ends.start_ms, windows.range_ms, times.positions.len() as i64];
        let mix = |hash: u64, part: i64| (hash.rotate_left(32) ^ part as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let slot = &slots[(parts.into_iter().fold(0, mix) >> (u64::BITS - SLOT_BITS)) as usize];
        let known = slot.lock().clone();
        if let Some(known) = known.filter(|known| known.is_for(times, windows)) {
            if !self.has_hit.load(Relaxed) {
                self.has_hit.store(true, Relaxed);
            }
            return evaluate(&known.layout);
        }
        let new = Arc::new(KeyedLayout {
            windows,
            positions: times.positions.clone(),
            coded_times: times.coded.into(),
            times: times.compared().into(),
            layout: lay_out(),
        });
        let size_bytes = new.size_bytes();
        let held_bytes = self.held_bytes.fetch_add(size_bytes, Relaxed) + size_bytes;
        if held_bytes > MAX_BYTES {
            self.held_bytes.store(size_bytes, Relaxed);
            slots.iter().for_each(|slot| *slot.lock() = None);
        }
        budget.reserve(held_bytes.saturating_sub(self.charged_bytes.fetch_max(held_bytes, Relaxed)))?;
        self.taken.fetch_add(1, Relaxed);
        evaluate(&new.layout)?;
        *slot.lock() = Some(new);
        Ok(())
    }
}
