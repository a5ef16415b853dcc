//! The cost of a lookup, measured in calls of its filter.

use std::cell::Cell;

use super::*;

/// Passes every series, and counts them.
impl SeriesFilter for &Cell<usize> {
    type Error = crate::io::StorageError;

    fn has_samples(&mut self, _: SeriesId, _: impl FnOnce() -> Labels, _: TimeRange) -> Result<bool> {
        self.update(|calls| calls + 1);
        Ok(true)
    }

    fn allow(&mut self, _: usize) -> Result<()> {
        Ok(())
    }
}

#[test]
fn a_lookup_calls_its_filter_once_for_each_result() {
    let index = Fixture::new(1, IndexLimits::DEFAULT).open();
    let series = Vec::from_iter((0..6000).map(|number| {
        let name = format!("m{}", number % 3);
        let pod = format!("p{:04}", number / 3);
        Labels::new([("__name__", &*name), ("pod", &*pod), ("node", &pod[..3])])
    }));
    write(&index, &series, NOW_MS);
    index.flush().unwrap();
    let all = [Vec::new()];
    let one_node = [vec![matcher("node", MatchKind::Equal, "p17")]];
    let calls = Cell::new(0);
    let meter = &Meter::unlimited();
    let scope = |selectors| LookupScope { selectors, range: TimeRange::ALL, filter: &calls, meter };
    for (selectors, query, count, len, last) in [
        (&all, LabelQuery::Names, usize::MAX, 3, "pod"),
        (&all, LabelQuery::ValuesOf("node"), usize::MAX, 20, "p19"),
        (&all, LabelQuery::ValuesOf("pod"), 1500, 1500, "p1499"),
        (&one_node, LabelQuery::Names, usize::MAX, 3, "pod"),
        (&one_node, LabelQuery::ValuesOf("pod"), usize::MAX, 100, "p1799"),
    ] {
        let texts = index.texts(scope(selectors), query, count).unwrap();
        assert_eq!((texts.len(), calls.take(), &*texts[len - 1]), (len, len, last), "{query:?}");
    }
    assert_eq!((index.series_up_to(scope(&all), 10).unwrap().len(), calls.take()), (10, 10));
}

#[test]
fn matching_holds_no_lock_and_ends_when_its_meter_stops() {
    // The first matcher goes by postings. The second accepts a missing label, and so filters rows.
    let kinds = [MatchKind::Regex, MatchKind::NotRegex];
    for (kind, is_flushed) in kinds.into_iter().flat_map(|kind| [(kind, false), (kind, true)]) {
        let index = Fixture::new(1, IndexLimits::DEFAULT).open();
        write(&index, &pods(0..1000), NOW_MS);
        if is_flushed {
            index.flush().unwrap();
        }
        let selectors = [vec![matcher("pod", kind, ".{0,100}[0-4]")]];
        let rejected = if kind == MatchKind::Regex { "5" } else { "0" };
        let count = |is_lookup: bool, meter: &Meter<'_>| {
            let scope = LookupScope { selectors: &selectors, range: TimeRange::ALL, filter: &Cell::new(0), meter };
            if is_lookup {
                return index.series_up_to(scope, usize::MAX).unwrap().len();
            }
            index.select_within(&selectors[0], TimeRange::ALL, usize::MAX, meter).unwrap().unwrap().len()
        };
        for is_lookup in [false, true] {
            let polls = Cell::new(0);
            let add_series = || {
                assert!(index.state.try_write().is_some() && index.cache.try_write().is_some());
                polls.update(|polls| polls + 1);
                let number = polls.get().to_string();
                write(&index, &[Labels::new([("__name__", "new"), ("pod", rejected), ("n", &number)])], NOW_MS);
                false
            };
            assert_eq!(count(is_lookup, &Meter::new(&add_series)), 500);
            assert!(polls.get() > 10);
            assert!(count(is_lookup, &Meter::new(&|| true)) < 50);
        }
    }
}
