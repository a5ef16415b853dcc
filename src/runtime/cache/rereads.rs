//! Measures how much more room the page cache could use.
//!
//! A dashboard asks for the same pages at each refresh, and decoding them is most of its cost. A query that runs once
//! would only fill memory. So the cache gets further room for a page only when queries have to decode it a second time.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::sync::Mutex;

/// How many decoded pages are remembered, in four bytes each: several times as many as the most room holds.
const REMEMBERED_PAGES: usize = 1 << 16;
/// The room shrinks by half in this time. Pages that are still in use then earn their room again.
const HALF_LIFE: Duration = Duration::from_secs(300);

/// The room that repeated queries have earned.
#[derive(Default)]
pub struct Rereads {
    /// Parts of the hashes of decoded pages. A page replaces whichever had its slot.
    decoded: OnceLock<Box<[AtomicU32]>>,
    room_bytes: AtomicU64,
    last_decay: Mutex<Option<Instant>>,
}

impl Rereads {
    pub fn room_bytes(&self) -> u64 {
        self.room_bytes.load(Relaxed)
    }

    /// Records that a query has decoded a page. If one did so before, the room grows by the page, up to `max_bytes`.
    pub fn note_decoded(&self, hash: u64, size_bytes: u64, max_bytes: u64) {
        let decoded = self.decoded.get_or_init(|| (0..REMEMBERED_PAGES).map(|_| AtomicU32::new(0)).collect());
        let mark = (hash >> 32) as u32 | 1;
        if decoded[hash as usize % REMEMBERED_PAGES].swap(mark, Relaxed) == mark {
            _ = self.room_bytes.fetch_update(Relaxed, Relaxed, |bytes| Some((bytes + size_bytes).min(max_bytes)));
        }
    }

    /// Shrinks the room for the time since the last call.
    pub fn decay(&self, now: Instant) {
        let passed = self.last_decay.lock().replace(now).map_or(Duration::ZERO, |last| now.duration_since(last));
        let share = 0.5f64.powf(passed.div_duration_f64(HALF_LIFE));
        _ = self.room_bytes.fetch_update(Relaxed, Relaxed, |bytes| Some((bytes as f64 * share) as u64));
    }
}
