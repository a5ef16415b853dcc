//! The pages of one series, searchable by time.
//!
//! A datafile's index finds a series, and then goes through all its pages. That is quadratic for work that looks up
//! each of many pages, as a long query does, or compaction for a series with one sample a day.

use crate::engine::format::index::ExtentSpan;
use crate::model::{SeriesId, TimeRange};

/// Up to this many pages stay in the order of writing, and are searched one by one.
const MAX_SCANNED: usize = 16;

/// An interval tree, laid out in a list that is sorted by start. The root of each stretch of the list is its middle.
#[derive(Clone)]
pub struct PageList {
    pub series: SeriesId,
    /// The list has every page that overlaps this range.
    pub range: TimeRange,
    nodes: Vec<Node>,
}

/// Where a page is within a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PageLocation {
    /// The position of the page's file in the view.
    pub file_index: usize,
    pub span: ExtentSpan,
}

#[derive(Clone)]
struct Node {
    page: PageLocation,
    /// The page's position in the order of writing.
    order: usize,
    /// The latest end of any page in the stretch that this node is the root of.
    latest_end_ms: i64,
}

impl PageList {
    pub(super) fn new(series: SeriesId, range: TimeRange) -> Self {
        Self { series, range, nodes: Vec::new() }
    }

    /// Takes the next page in the order of writing.
    pub(super) fn push(&mut self, page: PageLocation) {
        self.nodes.push(Node { page, order: self.nodes.len(), latest_end_ms: i64::MIN });
    }

    /// The list, ready to be searched.
    pub(super) fn finished(mut self) -> Self {
        if self.nodes.len() > MAX_SCANNED {
            self.nodes.sort_unstable_by_key(|node| node.page.span.range.start_ms);
            set_latest_ends(&mut self.nodes);
        }
        self
    }

    /// Visits the pages that overlap `range`, in the order of writing.
    pub(super) fn overlapping(&self, range: TimeRange, visit: impl FnMut(PageLocation)) {
        if self.nodes.len() <= MAX_SCANNED {
            return self
                .nodes
                .iter()
                .map(|node| node.page)
                .filter(|page| page.span.range.overlaps(range))
                .for_each(visit);
        }
        let mut found = Vec::new();
        search(&self.nodes, range, &mut found);
        found.sort_unstable_by_key(|node| node.order);
        found.into_iter().map(|node| node.page).for_each(visit);
    }
}

fn set_latest_ends(nodes: &mut [Node]) -> i64 {
    let (left, rest) = nodes.split_at_mut(nodes.len() / 2);
    let Some((root, right)) = rest.split_first_mut() else { return i64::MIN };
    root.latest_end_ms = root.page.span.range.end_ms.max(set_latest_ends(left)).max(set_latest_ends(right));
    root.latest_end_ms
}

fn search<'a>(nodes: &'a [Node], range: TimeRange, found: &mut Vec<&'a Node>) {
    let (left, rest) = nodes.split_at(nodes.len() / 2);
    let Some((root, right)) = rest.split_first().filter(|(root, _)| root.latest_end_ms >= range.start_ms) else {
        return;
    };
    search(left, range, found);
    let own = root.page.span.range;
    if own.overlaps(range) {
        found.push(root);
    }
    if own.start_ms <= range.end_ms {
        search(right, range, found);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_finds_what_a_scan_finds_and_in_the_same_order() {
        let mut dice = fastrand::Rng::with_seed(1);
        let mut any_range = || {
            let start_ms = dice.i64(-500..500);
            let most_ms = dice.choice([1, 20, 1000]).unwrap();
            TimeRange::new(start_ms, start_ms + dice.i64(0..most_ms))
        };
        for len in 0..70 {
            let page =
                |file_index| PageLocation { file_index, span: ExtentSpan { offset: 0, len: 1, range: any_range() } };
            let pages = Vec::from_iter((0..len).map(page));
            let mut list = PageList::new(SeriesId(0), TimeRange::ALL);
            pages.iter().for_each(|&page| list.push(page));
            let list = list.finished();
            for range in (0..50).map(|_| any_range()) {
                let scanned = pages.iter().copied().filter(|page| page.span.range.overlaps(range));
                let mut found = Vec::new();
                list.overlapping(range, |page| found.push(page));
                assert!(found.into_iter().eq(scanned), "{range:?} in {pages:?}");
            }
        }
    }
}
