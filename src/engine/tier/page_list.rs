//! The pages of one series, searchable by time.
//!
//! A datafile's index finds a series, and then goes through all its pages. That is quick for a query, but quadratic for
//! work that looks up each of many pages, as compaction does for a series with one sample a day.

use crate::engine::format::index::ExtentSpan;
use crate::model::{SeriesId, TimeRange};

/// An interval tree, laid out in a list that is sorted by start. The root of each stretch of the list is its middle.
#[derive(Clone)]
pub(super) struct PageList {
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
    /// Takes the pages in the order of writing.
    pub fn new(series: SeriesId, range: TimeRange, pages: Vec<PageLocation>) -> Self {
        let node = |(order, page)| Node { page, order, latest_end_ms: i64::MIN };
        let mut nodes = Vec::from_iter(pages.into_iter().enumerate().map(node));
        nodes.sort_unstable_by_key(|node| node.page.span.range.start_ms);
        set_latest_ends(&mut nodes);
        Self { series, range, nodes }
    }

    /// The pages that overlap `range`, in the order of writing.
    pub fn overlapping(&self, range: TimeRange) -> impl Iterator<Item = PageLocation> {
        let mut found = Vec::new();
        search(&self.nodes, range, &mut found);
        found.sort_unstable_by_key(|node| node.order);
        found.into_iter().map(|node| node.page)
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
            let list = PageList::new(SeriesId(0), TimeRange::ALL, pages.clone());
            for range in (0..50).map(|_| any_range()) {
                let scanned = pages.iter().copied().filter(|page| page.span.range.overlaps(range));
                assert!(list.overlapping(range).eq(scanned), "{range:?} in {pages:?}");
            }
        }
    }
}
