//! Deriving label sets from others, and sorting series into groups by them. All of it works on the wire form.

use hashbrown::HashMap;

use super::syntax::Grouping;
use crate::model::labels::{NAME, name_in, split};
use crate::model::{Labels, is_named_like_counter};

const TYPE: &str = "__type__";
const UNIT: &str = "__unit__";

/// Whether the metric's name or type says that it is a counter.
pub fn is_counter(labels: &Labels) -> bool {
    is_named_like_counter(labels.name()) || labels.get(TYPE) == Some("counter")
}

/// Whether a label says what a metric is, and so goes when arithmetic turns it into something else.
pub fn is_identity(name: &[u8]) -> bool {
    [NAME, TYPE, UNIT].iter().any(|own| own.as_bytes() == name)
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
    Labels::new(labels.iter().filter(|&(own, _)| own != name).chain([(name, value)]))
}

/// A list of label names, to look names up in.
pub struct Names<'a>(Vec<&'a [u8]>);

impl<'a> Names<'a> {
    pub fn new(names: &'a [String]) -> Self {
        let mut names = Vec::from_iter(names.iter().map(String::as_bytes));
        names.sort_unstable_by_key(|name| (name.len(), *name));
        Self(names)
    }

    #[inline]
    pub fn has(&self, name: &[u8]) -> bool {
        self.0.binary_search_by_key(&(name.len(), name), |own| (own.len(), own)).is_ok()
    }
}

impl Grouping {
    /// Whether a label tells groups apart.
    pub(super) fn test(&self) -> impl Fn(&[u8]) -> bool + Sync {
        let listed = Names::new(&self.labels);
        move |name| if self.keeps_listed { listed.has(name) } else { name != NAME.as_bytes() && !listed.has(name) }
    }

    /// The same for `and`, `or` and `unless`, where a series still matches after arithmetic has dropped its type and unit.
    pub(super) fn set_test(&self) -> impl Fn(&[u8]) -> bool + Sync {
        let test = self.test();
        move |name| test(name) && (self.keeps_listed || !is_identity(name))
    }
}

/// Series, by their positions, in groups that agree in some labels. Groups are in the order of their first members.
#[derive(Default)]
pub struct Groups {
    by_key: HashMap<Box<[u8]>, usize>,
    pub members: Vec<Vec<usize>>,
}

impl Groups {
    /// Groups by the labels whose names pass the test.
    pub fn of<'a>(series: impl IntoIterator<Item = &'a Labels>, counts: impl Fn(&[u8]) -> bool) -> Self {
        let (mut groups, mut key) = (Self::default(), Vec::new());
        for (at, labels) in series.into_iter().enumerate() {
            put_filtered(&mut key, labels, &counts);
            let group = *groups.by_key.entry_ref(&key[..]).or_insert(groups.members.len());
            match groups.members.get_mut(group) {
                Some(members) => members.push(at),
                None => groups.members.push(vec![at]),
            }
        }
        groups
    }

    /// The group that each of some other series would fall in, under the same test.
    pub fn find<'a>(
        &self,
        series: impl IntoIterator<Item = &'a Labels>,
        counts: impl Fn(&[u8]) -> bool,
    ) -> Vec<Option<usize>> {
        let mut key = Vec::new();
        let find = |labels| {
            put_filtered(&mut key, labels, &counts);
            self.by_key.get(&key[..]).copied()
        };
        series.into_iter().map(find).collect()
    }
}
