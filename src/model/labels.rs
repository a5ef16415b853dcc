//! Label sets, held in the bytes that remote write and remote read use for them.
//!
//! The canonical form is a run of protobuf `Label` messages in field 1, sorted by name, with no empty value. Prometheus
//! sends exactly that, so a known series is found from a request's bytes as they are, and a response copies them back.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::varint::{self, Malformed, Reader};

/// How much of each label an error message quotes.
pub const QUOTED_BYTES: usize = 100;
/// The label that holds the metric's name.
pub const NAME: &str = "__name__";
/// The label that marks a series which promtier keeps about another. No sender may use it.
pub const COMPANION: &str = "__promtier__";

/// The most labels in a set: three times what VictoriaMetrics takes by default, and twice a very wide Kubernetes
/// series.
pub const MAX_LABELS: usize = 128;
/// The longest label name.
pub const MAX_NAME_BYTES: usize = 1024;
/// The longest label value. It leaves room for a SQL statement or a stack trace, which some exporters put in a label.
pub const MAX_VALUE_BYTES: usize = 16 * 1024;
/// The most bytes in a set's names and values together.
pub const MAX_SET_BYTES: usize = 64 * 1024;

const FIELD_1: u8 = 0x0a;
const FIELD_2: u8 = 0x12;

/// Why a label set cannot name a series.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LabelError {
    #[error("its labels are not valid protobuf")]
    Malformed,
    #[error("it has no metric name")]
    NoName,
    #[error("a label has an empty name")]
    EmptyName,
    #[error("a label name is repeated")]
    Repeated,
    #[error("a label is not valid UTF-8")]
    NotUtf8,
    #[error("it has over {MAX_LABELS} labels")]
    TooMany,
    #[error("a label name is over {MAX_NAME_BYTES} bytes")]
    LongName,
    #[error("a label value is over {MAX_VALUE_BYTES} bytes")]
    LongValue,
    #[error("its labels are over {MAX_SET_BYTES} bytes together")]
    LongSet,
    #[error("the label name {COMPANION} is reserved for promtier's own use")]
    Reserved,
}

impl From<Malformed> for LabelError {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// The labels of a series, sorted by name. Sets are ordered as in Prometheus: label by label, the shorter one first.
#[derive(Clone, Default)]
pub struct Labels {
    /// Shared by clones, since a query holds each series' labels in several lists.
    bytes: Arc<[u8]>,
    /// Where the set begins in `bytes`. The metric's name mostly comes first, so dropping it copies nothing.
    start: usize,
}

impl Labels {
    /// A set of the given names and values, in any order. Labels with empty values are left out, as in Prometheus.
    pub fn new<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut pairs = Vec::from_iter(pairs.into_iter().filter(|(_, value)| !value.is_empty()));
        pairs.sort_unstable();
        let mut wire = Vec::new();
        for (name, value) in pairs {
            put_label(&mut wire, name.as_bytes(), value.as_bytes());
        }
        Self::from_canonical(wire)
    }

    /// Wraps bytes that are in canonical form already.
    pub(crate) fn from_canonical(wire: impl Into<Arc<[u8]>>) -> Self {
        Self { bytes: wire.into(), start: 0 }
    }

    #[inline]
    pub(crate) fn wire(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// Removes the labels that take the first `len` bytes of [`Self::wire`].
    pub(crate) fn drop_first(&mut self, len: usize) {
        self.start += len;
    }

    /// The metric's name. Empty if the set has none.
    pub(crate) fn name(&self) -> &str {
        self.get(NAME).unwrap_or_default()
    }

    /// The names and values, sorted by name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(self.wire()).map(|(name, value)| (text(name), text(value)))
    }

    /// The value of a label, if the set has it.
    pub fn get(&self, name: &str) -> Option<&str> {
        pairs(self.wire()).find(|(own, _)| *own == name.as_bytes()).map(|(_, value)| text(value))
    }
}

/// Converts a name or value to text. Every source of a set checks for UTF-8, so the fallback is never taken.
fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap_or_default()
}

impl PartialEq for Labels {
    fn eq(&self, other: &Self) -> bool {
        self.wire() == other.wire()
    }
}

impl Eq for Labels {}

impl Hash for Labels {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.wire().hash(state);
    }
}

impl Ord for Labels {
    fn cmp(&self, other: &Self) -> Ordering {
        let (own, other) = (self.wire(), other.wire());
        let (own_words, other_words) = (own.as_chunks::<8>().0, other.as_chunks::<8>().0);
        let mut shared = 8 * own_words.iter().zip(other_words).take_while(|(own, other)| own == other).count();
        shared += own[shared..].iter().zip(&other[shared..]).take_while(|(own, other)| own == other).count();
        if shared == own.len().min(other.len()) {
            return own.len().cmp(&other.len());
        }
        // Both sets have the same labels up to the one with the first byte that differs.
        let ends = split(own).scan(0, |end, label| {
            *end += label.len();
            Some(*end)
        });
        let start = ends.take_while(|&end| end <= shared).last().unwrap_or(0);
        match own[start..] {
            // The label's lengths are the same too, so that byte is one of its name or its value.
            [_, ..0x80, ..] if shared >= start + 4 => own[shared].cmp(&other[shared]),
            _ => pairs(&own[start..]).next().cmp(&pairs(&other[start..]).next()),
        }
    }
}

impl PartialOrd for Labels {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&describe(self.wire(), usize::MAX))
    }
}

impl fmt::Debug for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Appends one label in wire form.
#[inline]
pub fn put_label(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    // In nearly all labels each length takes one byte.
    if let Ok(len @ ..0x80) = u8::try_from(4 + name.len() + value.len()) {
        out.extend_from_slice(&[FIELD_1, len, FIELD_1, name.len() as u8]);
        out.extend_from_slice(name);
        out.extend_from_slice(&[FIELD_2, value.len() as u8]);
        return out.extend_from_slice(value);
    }
    out.push(FIELD_1);
    varint::put(out, (field_size(name.len()) + field_size(value.len())) as u64);
    out.push(FIELD_1);
    varint::put_bytes(out, name);
    out.push(FIELD_2);
    varint::put_bytes(out, value);
}

/// Compares two labels, or parts of labels. Most are too short to be worth a call of `memcmp`.
#[inline(always)]
pub fn is_same(a: &[u8], b: &[u8]) -> bool {
    #[inline(always)]
    fn same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        (a.first_chunk::<N>() == b.first_chunk()) & (a.last_chunk::<N>() == b.last_chunk())
    }

    a.len() == b.len()
        && match a.len() {
            8..16 => same_ends::<8>(a, b),
            16..=32 => same_ends::<16>(a, b),
            33..=64 => same_ends::<32>(a, b),
            _ => a == b,
        }
}

/// How many bytes `put_label` writes.
pub fn label_size(name: &[u8], value: &[u8]) -> usize {
    field_size(field_size(name.len()) + field_size(value.len()))
}

fn field_size(content_bytes: usize) -> usize {
    1 + varint::size(content_bytes as u64) + content_bytes
}

/// Appends a run of labels in wire form, less the first that has this name and a value. All else stays as it is.
pub fn put_without(out: &mut Vec<u8>, wire: &[u8], unwanted: &[u8]) {
    let mut reader = Reader(wire);
    let mut start = 0;
    while let Ok((name, value)) = read_label(&mut reader) {
        if name == unwanted && !value.is_empty() {
            out.extend_from_slice(&wire[..start]);
            return out.extend_from_slice(reader.0);
        }
        start = wire.len() - reader.0.len();
    }
    out.extend_from_slice(wire);
}

/// The labels of a canonical set, each in wire form.
#[inline]
pub fn split(mut canonical: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let mut reader = Reader(canonical.get(1..)?);
        reader.bytes().ok()?;
        canonical.split_off(..canonical.len() - reader.0.len())
    })
}

/// The name in one of the labels that `split` gives.
#[inline]
pub fn name_in(label: &[u8]) -> &[u8] {
    let mut reader = Reader(label);
    let name = reader.byte().and_then(|_| reader.varint()).and_then(|_| reader.byte()).and_then(|_| reader.bytes());
    name.unwrap_or_default()
}

/// The names and values in a run of labels in wire form, up to the first that is malformed.
pub fn pairs(wire: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut reader = Reader(wire);
    std::iter::from_fn(move || read_label(&mut reader).ok())
}

/// The value of a label in a run of labels in wire form, or the empty value. A label with an empty value counts as absent,
/// and so does not hide a second one of its name.
pub fn value_of<'a>(wire: &'a [u8], name: &str) -> &'a [u8] {
    pairs(wire).find(|(own, value)| *own == name.as_bytes() && !value.is_empty()).unwrap_or_default().1
}

/// As [`pairs`], with an error in place of a malformed label. Nothing after an error is of use.
pub fn checked_pairs(wire: &[u8]) -> impl Iterator<Item = Result<(&[u8], &[u8]), Malformed>> {
    let mut reader = Reader(wire);
    std::iter::from_fn(move || (!reader.is_empty()).then(|| read_label(&mut reader)))
}

#[inline]
fn read_label<'a>(reader: &mut Reader<'a>) -> Result<(&'a [u8], &'a [u8]), Malformed> {
    if reader.varint()? != u64::from(FIELD_1) {
        return Err(Malformed);
    }
    let mut fields = Reader(reader.bytes()?);
    let mut name: &[u8] = &[];
    let mut value: &[u8] = &[];
    while !fields.is_empty() {
        match fields.varint()? {
            tag if tag == u64::from(FIELD_1) => name = fields.bytes()?,
            tag if tag == u64::from(FIELD_2) => value = fields.bytes()?,
            tag if tag >> 3 > 2 => skip_field(&mut fields, tag)?,
            _ => return Err(Malformed),
        }
    }
    Ok((name, value))
}

/// Skips the value of a protobuf field whose tag has been read.
pub fn skip_field(reader: &mut Reader<'_>, tag: u64) -> Result<(), Malformed> {
    match tag & 7 {
        _ if tag >> 3 == 0 || tag > u64::from(u32::MAX) => Err(Malformed),
        0 => reader.varint().map(drop),
        1 => reader.take(8).map(drop),
        2 => reader.bytes().map(drop),
        5 => reader.take(4).map(drop),
        _ => Err(Malformed),
    }
}

/// Checks labels as a sender wrote them, and replaces `out` with their canonical form. Allocates only to grow `out`.
pub fn canonicalize(wire: &[u8], out: &mut Vec<u8>) -> Result<(), LabelError> {
    sort_and_check(wire, true, out)
}

/// Like `canonicalize`, for an exemplar's labels, which name no metric.
pub fn canonicalize_nameless(wire: &[u8], out: &mut Vec<u8>) -> Result<(), LabelError> {
    sort_and_check(wire, false, out)
}

/// The initial capacity for a set's labels. Few series have more.
const USUAL_LABELS: usize = 16;

fn sort_and_check(wire: &[u8], needs_name: bool, out: &mut Vec<u8>) -> Result<(), LabelError> {
    let mut kept = Vec::with_capacity(USUAL_LABELS);
    let mut reader = Reader(wire);
    let mut total_bytes = 0;
    while !reader.is_empty() {
        let (name, value) = read_label(&mut reader)?;
        if value.is_empty() {
            continue;
        }
        check_label(name, value)?;
        if kept.len() == MAX_LABELS {
            return Err(LabelError::TooMany);
        }
        kept.push((name, value));
        total_bytes += name.len() + value.len();
    }
    kept.sort_unstable_by_key(|&(name, _)| name);
    if total_bytes > MAX_SET_BYTES {
        return Err(LabelError::LongSet);
    } else if kept.windows(2).any(|pair| pair[0].0 == pair[1].0) {
        return Err(LabelError::Repeated);
    } else if needs_name && !kept.iter().any(|&(name, _)| name == NAME.as_bytes()) {
        return Err(LabelError::NoName);
    }
    out.clear();
    kept.iter().for_each(|(name, value)| put_label(out, name, value));
    Ok(())
}

fn check_label(name: &[u8], value: &[u8]) -> Result<(), LabelError> {
    let is_text = |bytes: &[u8]| bytes.is_ascii() || str::from_utf8(bytes).is_ok();
    match (name.len(), value.len()) {
        (0, _) => Err(LabelError::EmptyName),
        (len, _) if len > MAX_NAME_BYTES => Err(LabelError::LongName),
        (_, len) if len > MAX_VALUE_BYTES => Err(LabelError::LongValue),
        _ if is_text(name) && is_text(value) => Ok(()),
        _ => Err(LabelError::NotUtf8),
    }
}

/// Labels in wire form, valid or not, as one printable line. Each text is cut after `max_text_bytes`.
pub fn describe(wire: &[u8], max_text_bytes: usize) -> String {
    let quoted = |bytes: &[u8]| {
        let shown = &bytes[..bytes.len().min(max_text_bytes)];
        format!("{:?}{}", String::from_utf8_lossy(shown), if shown.len() < bytes.len() { "..." } else { "" })
    };
    let is_word = |name: &[u8]| {
        (1..=max_text_bytes).contains(&name.len()) && name.iter().all(|&c| c.is_ascii_alphanumeric() || c == b'_')
    };
    let labels = pairs(wire).take(MAX_LABELS).map(|(name, value)| {
        format!("{}={}", if is_word(name) { text(name).to_owned() } else { quoted(name) }, quoted(value))
    });
    format!("{{{}}}", Vec::from_iter(labels).join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wire(pairs: &[(&[u8], &[u8])]) -> Vec<u8> {
        let mut out = Vec::new();
        pairs.iter().for_each(|(name, value)| put_label(&mut out, name, value));
        out
    }

    #[test]
    fn sets_are_ordered_as_their_lists_of_names_and_values_are() {
        let long = "a".repeat(130);
        let texts = ["a", "b", "aa", "ab", "ba", &long[..122], &long[..123], &long, &format!("{}b", &long[1..])];
        let mut rng = fastrand::Rng::with_seed(1);
        let mut any = || {
            let names =
                rng.choose_multiple(&texts[..5], 3).into_iter().take(rng.usize(..4)).copied().collect::<Vec<_>>();
            Labels::new(names.into_iter().map(|name| (name, rng.choice(texts).unwrap())))
        };
        let sets = Vec::from_iter((0..300).map(|_| any()));
        for (a, b) in sets.iter().flat_map(|a| sets.iter().map(move |b| (a, b))) {
            assert_eq!(a.cmp(b), a.iter().cmp(b.iter()), "{a} {b}");
        }
    }

    #[test]
    fn canonical_labels_are_sorted_and_drop_empty_values() {
        let mut out = Vec::new();
        canonicalize(&wire(&[(b"b", b"2"), (b"c", b""), (b"__name__", b"m"), (b"A", b"1")]), &mut out).unwrap();
        assert_eq!(out, Labels::new([("__name__", "m"), ("A", "1"), ("b", "2")]).wire());
    }

    #[test]
    fn each_invalid_label_set_gets_its_own_error() {
        let name: (&[u8], &[u8]) = (b"__name__", b"m");
        let long = [b'x'; MAX_VALUE_BYTES + 1];
        let names = Vec::from_iter((0..=MAX_LABELS).map(|i| i.to_string()));
        let with_values = |count, value| wire(&Vec::from_iter(names[..count].iter().map(|n| (n.as_bytes(), value))));
        for (bytes, error) in [
            (wire(&[(b"a", b"1"), (b"__name__", b"")]), LabelError::NoName),
            (wire(&[name, (b"", b"1")]), LabelError::EmptyName),
            (wire(&[(b"a", b"1"), name, (b"a", b"1")]), LabelError::Repeated),
            (wire(&[name, (b"a", b"\xff")]), LabelError::NotUtf8),
            (wire(&[name, (&long[..=MAX_NAME_BYTES], b"1")]), LabelError::LongName),
            (wire(&[name, (b"a", &long)]), LabelError::LongValue),
            (with_values(MAX_LABELS + 1, b"1"), LabelError::TooMany),
            (with_values(4, &long[1..]), LabelError::LongSet),
            (wire(&[name])[..5].to_vec(), LabelError::Malformed),
        ] {
            assert_eq!(canonicalize(&bytes, &mut Vec::new()), Err(error));
        }
    }

    #[test]
    fn sets_sort_by_text_and_not_by_encoded_length() {
        let sets = [vec![("a", "aa")], vec![("a", "aa"), ("b", "1")], vec![("a", "b")], vec![("b", "a")]];
        assert!(sets.map(Labels::new).is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn described_labels_are_escaped_and_truncated() {
        assert_eq!(describe(&wire(&[(b"a\n", b"\"x\xff"), (b"b", b"123456")]), 4), r#"{"a\n"="\"x�", b="1234"...}"#);
    }
}
