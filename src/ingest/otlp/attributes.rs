//! The labels of one point: gathered from attributes, sorted once, and then shared by all the point's series.

use std::ops::Range;

use super::fields::Result;
use super::{Strategy, values};
use crate::model::LabelError;
use crate::model::labels::{self, MAX_LABELS, MAX_SET_BYTES};

/// The most attributes that are gathered. Several may become one label, and the store checks the labels' own limit.
pub const MAX_ATTRIBUTES: usize = 2 * MAX_LABELS;

/// Where a label comes from. Of those with one name, the earliest source wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// `job` and `instance`.
    Identity,
    Own,
    Promoted,
}

#[derive(Clone, Copy)]
struct Attribute<'a> {
    key: &'a [u8],
    source: Source,
    /// The position among all attributes that were added, with those that gave no label.
    number: usize,
    /// In the texts, the label's name runs from the first position to the second, and its value on to the third.
    borders: [usize; 3],
}

/// Labels in the order in which they came.
#[derive(Default)]
pub struct Attributes<'a> {
    all: Vec<Attribute<'a>>,
    texts: Vec<u8>,
    added: usize,
    /// Set once an attribute has not fitted. The fault shows only when the labels are needed.
    fault: Option<LabelError>,
}

/// Canonical labels without a metric's name, and the places for the two labels in which a point's series differ.
#[derive(Default)]
pub struct SharedLabels {
    wire: Vec<u8>,
    name_at: usize,
    /// The label `le` or `quantile` if an attribute has that name, or else the empty range where it belongs.
    bound: Range<usize>,
    bound_name: &'static str,
    /// For each attribute by its number, where its label starts, if the label has that attribute's value alone.
    starts: Vec<Option<usize>>,
}

impl<'a> Attributes<'a> {
    /// Starts over with a copy of `other`, without allocating.
    #[inline]
    pub fn reset_to(&mut self, other: &Self) {
        self.all.clone_from(&other.all);
        self.texts.clone_from(&other.texts);
        (self.added, self.fault) = (other.added, other.fault);
    }

    /// Adds an attribute whose value is an `AnyValue`.
    #[inline]
    pub fn add(&mut self, key: &'a [u8], value: &[u8], source: Source, strategy: Strategy) -> Result {
        self.add_with(key, value.len(), source, strategy, |out| values::put_text(out, value))
    }

    pub fn add_identity(&mut self, name: &'static str, value: &[u8]) -> Result {
        self.add_with(name.as_bytes(), value.len(), Source::Identity, Strategy::default(), |out| {
            out.extend_from_slice(value);
            Ok(())
        })
    }

    #[inline]
    fn add_with(
        &mut self,
        key: &'a [u8],
        value_bytes: usize,
        source: Source,
        strategy: Strategy,
        put_value: impl FnOnce(&mut Vec<u8>) -> Result,
    ) -> Result {
        let (start, number) = (self.texts.len(), self.added);
        self.added += 1;
        if self.all.len() == MAX_ATTRIBUTES || start + key.len() + value_bytes > 2 * MAX_SET_BYTES {
            self.fault = Some(if self.all.len() == MAX_ATTRIBUTES { LabelError::TooMany } else { LabelError::LongSet });
            return Ok(());
        }
        strategy.put_label_name(&mut self.texts, key);
        let middle = self.texts.len();
        put_value(&mut self.texts)?;
        if self.texts.len() == middle {
            self.texts.truncate(start);
        } else {
            self.all.push(Attribute { key, source, number, borders: [start, middle, self.texts.len()] });
        }
        Ok(())
    }

    /// How many attributes have been added, which is also the number of the next one.
    pub fn added(&self) -> usize {
        self.added
    }

    pub fn size_bytes(&self) -> usize {
        self.texts.len()
    }

    /// Sorts the labels into `out`. The values of attributes that get one name are joined with `;` in the order of their
    /// keys. `bound_name` must sort after `__name__`.
    pub fn sort_into(
        &mut self,
        out: &mut SharedLabels,
        bound_name: &'static str,
    ) -> std::result::Result<(), LabelError> {
        let Self { all, texts, added, fault } = self;
        fault.map_or(Ok(()), Err)?;
        let name = |attribute: &Attribute<'_>| &texts[attribute.borders[0]..attribute.borders[1]];
        let value = |attribute: &Attribute<'_>| &texts[attribute.borders[1]..attribute.borders[2]];
        all.sort_by(|a, b| compare(name(a), name(b)).then_with(|| (a.source, a.key).cmp(&(b.source, b.key))));
        out.wire.clear();
        out.starts.clear();
        out.starts.resize((*added).min(MAX_ATTRIBUTES), None);
        (out.name_at, out.bound, out.bound_name) = (0, 0..0, bound_name);
        for same in all.chunk_by(|a, b| name(a) == name(b)) {
            let (label, source) = (name(&same[0]), same[0].source);
            let to_name = compare(label, labels::NAME.as_bytes());
            match same {
                _ if to_name.is_eq() => continue,
                [only] => {
                    if let Some(start) = out.starts.get_mut(only.number) {
                        *start = Some(out.wire.len());
                    }
                    labels::put_label(&mut out.wire, label, value(only));
                }
                _ => {
                    let values = Vec::from_iter(same.iter().filter(|other| other.source == source).map(value));
                    labels::put_label(&mut out.wire, label, &values.join(&b';'));
                }
            }
            let end = out.wire.len();
            if to_name.is_lt() {
                out.name_at = end;
            }
            match compare(label, bound_name.as_bytes()) {
                std::cmp::Ordering::Less => out.bound = end..end,
                std::cmp::Ordering::Equal => out.bound.end = end,
                std::cmp::Ordering::Greater => {}
            }
        }
        Ok(())
    }
}

/// The order of names. Most differ in their first byte, which spares a call of `memcmp`.
#[inline]
fn compare(a: &[u8], b: &[u8]) -> std::cmp::Ordering {
    a.first().cmp(&b.first()).then_with(|| a.cmp(b))
}

impl SharedLabels {
    pub fn size_bytes(&self) -> usize {
        self.wire.len()
    }

    /// Gives the label of the attribute with this number another value, if that changes nothing else and each of the
    /// label's lengths takes one byte before and after. Returns whether it has.
    #[inline]
    pub fn replace_value(&mut self, number: usize, value: &[u8]) -> bool {
        let Some(&Some(start)) = self.starts.get(number) else { return false };
        let [_, old_len @ ..0x80, _, name_len, ..] = self.wire[start..] else { return false };
        let Ok(len @ ..0x80) = u8::try_from(4 + usize::from(name_len) + value.len()) else { return false };
        if value.is_empty() {
            return false;
        }
        let value_at = start + 6 + usize::from(name_len);
        let (old_end, end) = (start + 2 + usize::from(old_len), value_at + value.len());
        if end != old_end {
            let old_bytes = self.wire.len();
            let bytes = old_bytes + end - old_end;
            self.wire.resize(bytes.max(old_bytes), 0);
            self.wire.copy_within(old_end..old_bytes, end);
            self.wire.truncate(bytes);
            (self.wire[start + 1], self.wire[value_at - 1]) = (len, value.len() as u8);
            let places = [&mut self.name_at, &mut self.bound.start, &mut self.bound.end];
            for place in self.starts.iter_mut().flatten().chain(places).filter(|place| **place > start) {
                *place = *place + end - old_end;
            }
        }
        self.wire[value_at..end].copy_from_slice(value);
        true
    }

    /// Appends the labels of one series, which has this name and perhaps a bound.
    #[inline]
    pub fn put(&self, out: &mut Vec<u8>, metric: &[u8], bound: Option<&[u8]>) {
        out.extend_from_slice(&self.wire[..self.name_at]);
        labels::put_label(out, labels::NAME.as_bytes(), metric);
        let mut rest = self.name_at;
        if let Some(bound) = bound {
            out.extend_from_slice(&self.wire[rest..self.bound.start]);
            labels::put_label(out, self.bound_name.as_bytes(), bound);
            rest = self.bound.end;
        }
        out.extend_from_slice(&self.wire[rest..]);
    }
}
