//! Derives label sets from others, and groups series by their labels. Both work on the labels' wire form.

use hashbrown::HashMap;

use super::syntax::Grouping;
use crate::model::labels::{NAME, name_in, split};
use crate::model::{Labels, MatchKind, Matcher, is_named_like_counter};

const TYPE: &str = "__type__";
const UNIT: &str = "__unit__";

/// Whether the metric's name or `__type__` label marks it as a counter.
pub fn is_counter(labels: &Labels) -> bool {
    is_named_like_counter(labels.name()) || matches!(labels.get(TYPE), Some("counter" | "histogram"))
}

/// Whether the matchers pick one metric, whose name marks it as a counter.
pub fn names_counter(matchers: &[Matcher]) -> bool {
    let is_name = |matcher: &&Matcher| matcher.name() == NAME && matcher.kind() == MatchKind::Equal;
    matchers.iter().filter(is_name).any(|matcher| is_named_like_counter(matcher.text()))
}

/// Whether a label identifies the metric: its name, type or unit. Arithmetic drops these, as its result is another
/// quantity.
pub fn is_identity(name: &[u8]) -> bool {
    [NAME, TYPE, UNIT].iter().any(|other| other.as_bytes() == name)
}

/// Removes the labels that identify the metric, and appends them to `lost`.
pub fn drop_identity(labels: &mut Labels, lost: &mut Vec<u8>) {
    let lost_before = lost.len();
    // The names are sorted, and so the rest of a set begins with a later byte than `_`.
    let candidates = split(labels.wire()).take_while(|label| name_in(label).first() <= Some(&b'_'));
    candidates.filter(|label| is_identity(name_in(label))).for_each(|label| lost.extend_from_slice(label));
    if labels.wire().starts_with(&lost[lost_before..]) {
        labels.drop_first(lost.len() - lost_before);
    } else {
        *labels = filtered(labels, |name| !is_identity(name));
    }
}

/// Replaces `out` with the labels whose names pass the test.
pub fn put_filtered(out: &mut Vec<u8>, labels: &Labels, keeps: impl Fn(&[u8]) -> bool) {
    out.clear();
    split(labels.wire()).filter(|label| keeps(name_in(label))).for_each(|label| out.extend_from_slice(label));
}

pub fn filtered(labels: &Labels, keeps: impl Fn(&[u8]) -> bool) -> Labels {
    let mut wire = Vec::with_capacity(labels.wire().len());
    put_filtered(&mut wire, labels, keeps);
    Labels::from_canonical(wire)
}

/// The set with one label changed. An empty value removes it.
pub fn with(labels: &Labels, name: &str, value: &str) -> Labels {
    Labels::new(labels.iter().filter(|&(other, _)| other != name).chain([(name, value)]))
}

/// A set of label names, sorted for binary search.
pub struct NameSet<'a>(Vec<&'a [u8]>);

impl<'a> NameSet<'a> {
    pub fn new(names: &'a [String]) -> Self {
        let mut names = Vec::from_iter(names.iter().map(String::as_bytes));
        names.sort_unstable_by_key(|name| (name.len(), *name));
        Self(names)
    }

    #[inline]
    pub fn has(&self, name: &[u8]) -> bool {
        self.0.binary_search_by_key(&(name.len(), name), |other| (other.len(), other)).is_ok()
    }
}

/// A test of whether a label, given by name, is part of a group's key under `grouping`.
pub fn key_filter(grouping: &Grouping) -> impl Fn(&[u8]) -> bool + Sync {
    let listed = NameSet::new(&grouping.labels);
    move |name| if grouping.keeps_listed { listed.has(name) } else { name != NAME.as_bytes() && !listed.has(name) }
}

/// As [`key_filter`], for `and`, `or` and `unless`. There a series still matches after arithmetic has dropped its type
/// and unit.
pub fn set_key_filter(grouping: &Grouping) -> impl Fn(&[u8]) -> bool + Sync {
    let in_key = key_filter(grouping);
    move |name| in_key(name) && (grouping.keeps_listed || !is_identity(name))
}

/// Series grouped by the values of some labels. Groups are in the order of their first members.
#[derive(Default)]
pub struct SeriesGroups {
    by_key: HashMap<Box<[u8]>, usize>,
    /// The positions of each group's series.
    pub members: Vec<Vec<usize>>,
}

impl SeriesGroups {
    /// Groups by the labels whose names pass the test.
    pub fn of<'a>(series: impl IntoIterator<Item = &'a Labels>, in_key: impl Fn(&[u8]) -> bool) -> Self {
        let mut groups = Self::default();
        let mut key = Vec::new();
        for (at, labels) in series.into_iter().enumerate() {
            put_filtered(&mut key, labels, &in_key);
            let group = *groups.by_key.entry_ref(&key[..]).or_insert(groups.members.len());
            match groups.members.get_mut(group) {
                Some(members) => members.push(at),
                None => groups.members.push(vec![at]),
            }
        }
        groups
    }

    /// The group that each of some other series would belong to. `in_key` must be the test that made the groups.
    pub fn find<'a>(
        &self,
        series: impl IntoIterator<Item = &'a Labels>,
        in_key: impl Fn(&[u8]) -> bool,
    ) -> Vec<Option<usize>> {
        let mut key = Vec::new();
        let find = |labels| {
            put_filtered(&mut key, labels, &in_key);
            self.by_key.get(&key[..]).copied()
        };
        series.into_iter().map(find).collect()
    }
}
