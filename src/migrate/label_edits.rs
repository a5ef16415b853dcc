//! The labels that an import adds to every series, and those that it takes off.

use crate::model::labels::{self, LabelError};

/// What `--add-label` and `--drop-label` ask for.
///
/// The `Debug` output is hashed into the name of an import's state file.
#[derive(Debug, Default)]
pub struct LabelEdits {
    added: Vec<(String, String)>,
    dropped: Vec<String>,
}

impl LabelEdits {
    /// `added` holds texts of the form `NAME=VALUE`, and `dropped` holds names.
    pub fn parse<'a>(
        added: impl Iterator<Item = &'a str>,
        dropped: impl Iterator<Item = &'a str>,
    ) -> Result<Self, String> {
        let mut edits = Self::default();
        let mut wire = Vec::new();
        for text in added {
            let pair = text.split_once('=').filter(|(name, value)| is_name(name) && !value.is_empty());
            let (name, value) = pair.ok_or_else(|| {
                format!("--add-label {text:?}: expected NAME=VALUE, for a label other than {}", labels::NAME)
            })?;
            labels::put_label(&mut wire, name.as_bytes(), value.as_bytes());
            let checked = match name {
                labels::COMPANION => Err(LabelError::Reserved),
                _ => labels::canonicalize_nameless(&wire, &mut Vec::new()),
            };
            checked.map_err(|error| format!("--add-label {name}: {error}"))?;
            edits.added.push((name.into(), value.into()));
        }
        for name in dropped {
            if !is_name(name) || name.contains(['=', ',']) {
                return Err(format!(
                    "--drop-label {name:?}: expected the name of one label other than {}",
                    labels::NAME
                ));
            }
            edits.dropped.push(name.into());
        }
        Ok(edits)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.added.is_empty() && self.dropped.is_empty()
    }

    /// Whether a series' own label of this name is dropped or replaced.
    pub(super) fn removes(&self, name: &[u8]) -> bool {
        self.drops(name) || self.added_value(name).is_some()
    }

    fn drops(&self, name: &[u8]) -> bool {
        self.dropped.iter().any(|dropped| dropped.as_bytes() == name)
    }

    fn added_value(&self, name: &[u8]) -> Option<&[u8]> {
        self.added.iter().find(|(added, _)| added.as_bytes() == name).map(|(_, value)| value.as_bytes())
    }

    /// Replaces `out` with the edited form of labels in wire form. Returns the name of a label whose value an added one
    /// has replaced, unless that label was to be dropped anyway.
    pub(super) fn apply<'a>(&self, wire: &'a [u8], out: &mut Vec<u8>) -> Option<&'a [u8]> {
        out.clear();
        // Malformed labels go on as they are, for the receiver to refuse.
        if self.is_empty() || labels::checked_pairs(wire).any(|pair| pair.is_err()) {
            out.extend_from_slice(wire);
            return None;
        }
        let mut pairs = Vec::from_iter(labels::pairs(wire).filter(|(name, _)| !self.removes(name)));
        pairs.extend(self.added.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())));
        pairs.sort_unstable();
        pairs.iter().for_each(|(name, value)| labels::put_label(out, name, value));
        let is_replaced = |name, value| !self.drops(name) && self.added_value(name).is_some_and(|added| added != value);
        labels::pairs(wire).find(|&(name, value)| is_replaced(name, value)).map(|(name, _)| name)
    }
}

/// Whether a flag may name this label. Spaces around a name are a slip of typing.
fn is_name(name: &str) -> bool {
    !name.is_empty() && name == name.trim() && name != labels::NAME
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Labels;

    fn parse(added: &[&str], dropped: &[&str]) -> Result<LabelEdits, String> {
        LabelEdits::parse(added.iter().copied(), dropped.iter().copied())
    }

    #[test]
    fn labels_are_added_in_order_replaced_and_dropped() {
        let before = Labels::new([("__name__", "m"), ("b", "old"), ("replica", "1")]);
        let mut out = Vec::new();
        let replaced = parse(&["z=x=y", "b=new", "A=é"], &["replica"]).unwrap().apply(before.wire(), &mut out);
        assert_eq!(out, Labels::new([("A", "é"), ("__name__", "m"), ("b", "new"), ("z", "x=y")]).wire());
        assert_eq!(replaced, Some(&b"b"[..]));
        assert_eq!(parse(&["b=old", "replica=2"], &["replica"]).unwrap().apply(before.wire(), &mut out), None);
    }

    #[test]
    fn a_flag_that_would_spoil_every_series_is_refused() {
        for added in [&["a"][..], &["=b"], &["a="], &["a =b"], &["__name__=m"], &["__promtier__=x"], &["a=1", "a=2"]] {
            assert!(parse(added, &[]).unwrap_err().starts_with("--add-label"), "{added:?}");
        }
        for dropped in ["", "__name__", "replica=a", "a,b"] {
            assert!(parse(&[], &[dropped]).unwrap_err().starts_with("--drop-label"), "{dropped}");
        }
    }
}
