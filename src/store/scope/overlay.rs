//! Labels that a read lays over those of a store's series: Thanos's external labels, less those of replicas.
//!
//! Unlike the label of a tenant, an overlay can give two series the same labels. Such series are replicas of one.

use crate::model::{Labels, Matcher, labels};

/// Labels that every series gets in place of its own of the same name, and names that no series shows.
pub struct Overlay<'a> {
    added: Labels,
    hidden: &'a [String],
}

impl<'a> Overlay<'a> {
    pub fn new(added: Labels, hidden: &'a [String]) -> Self {
        Self { added, hidden }
    }

    pub(super) fn hides(&self, name: &[u8]) -> bool {
        self.hidden.iter().any(|hidden| hidden.as_bytes() == name)
    }

    /// Whether a series loses a label, be that its own or an added one.
    pub(super) fn hides_any(&self, stored: &Labels) -> bool {
        stored.iter().chain(self.added.iter()).any(|(name, _)| self.hides(name.as_bytes()))
    }

    pub(super) fn added(&self) -> &Labels {
        &self.added
    }

    pub(super) fn shown(&self, stored: &Labels) -> Labels {
        let mut wire = Vec::with_capacity(stored.wire().len() + self.added.wire().len());
        let mut put = |label| wire.extend_from_slice(if self.hides(labels::name_in(label)) { &[] } else { label });
        let mut added = labels::split(self.added.wire()).peekable();
        for own in labels::split(stored.wire()) {
            let name = labels::name_in(own);
            while let Some(label) = added.next_if(|label| labels::name_in(label) < name) {
                put(label);
            }
            put(added.next_if(|label| labels::name_in(label) == name).unwrap_or(own));
        }
        added.for_each(put);
        Labels::from_canonical(wire)
    }

    /// The matchers for the stored labels. `None` if an added label fails its matcher. A hidden label still matches.
    pub fn stored_selector(&self, shown: &[Matcher]) -> Option<Vec<Matcher>> {
        let mut matchers = Vec::new();
        for matcher in shown {
            match self.added.get(matcher.name()) {
                None => matchers.push(matcher.clone()),
                Some(value) if matcher.matches(value.as_bytes()) => {}
                Some(_) => return None,
            }
        }
        Some(matchers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn added_labels_win_and_hidden_ones_go_whoever_has_them() {
        let hidden = ["d".to_owned(), "e".to_owned()];
        let overlay = Overlay::new(Labels::new([("a", "1"), ("c", "1"), ("d", "1"), ("z", "1")]), &hidden);
        let shown = overlay.shown(&Labels::new([("b", "0"), ("c", "0"), ("e", "0"), ("f", "0")]));
        assert_eq!(shown, Labels::new([("a", "1"), ("b", "0"), ("c", "1"), ("f", "0"), ("z", "1")]));
    }
}
