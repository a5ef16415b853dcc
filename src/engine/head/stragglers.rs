//! Samples that came just after the page for their time was cut, as they do from a sender with several connections.
//!
//! A flush takes them along from the next page. Pages on disk then do not overlap, and keep their target's time column.

use super::hot_page::HotPage;
use crate::model::varint::Malformed;
use crate::model::{Samples, TimeRange};

/// Identifies the samples of a page that belong with the pages before it.
#[derive(Clone, Copy)]
pub struct Stragglers {
    until_ms: i64,
    /// The stragglers are among this many samples at the page's start. The page may grow while the flush runs.
    among: usize,
}

impl Stragglers {
    /// The page's samples up to a time, if it has any.
    pub fn until(until_ms: i64, page: &HotPage) -> Option<Self> {
        (page.range().start_ms <= until_ms).then_some(Self { until_ms, among: page.len() })
    }

    /// Appends the stragglers to `out`. `page` must be as it was when they were found.
    pub fn decode(self, page: &HotPage, out: &mut Samples) -> Result<(), Malformed> {
        page.decode_within(TimeRange::new(i64::MIN, self.until_ms), out)
    }

    pub fn remove_from(self, page: &mut HotPage) {
        let mut samples = Samples::default();
        // Counted from the end, since the page may start with an undecodable block.
        let later = page.len() - self.among;
        _ = std::mem::take(page).decode(&mut samples);
        let stays = |&at: &usize| at + later >= samples.len() || samples.times[at] > self.until_ms;
        for at in (0..samples.len()).filter(stays) {
            match samples.histogram(at) {
                Some(histogram) => page.push_histogram(samples.times[at], histogram),
                None => _ = page.push(samples.get(at)),
            }
        }
    }
}
