//! A list of histograms, transposed: one column for each bucket, with its counts over time.
//!
//! A bucket's column skips the histograms that lack it, so a change of layout costs only its own description.

use std::sync::Arc;

use super::scratch::Scratch;
use super::{MAX_PAGE_HISTOGRAM_BYTES, floats, ints, require};
use crate::model::Samples;
use crate::model::histogram::{Histogram, Layout, ResetHint, Span};
use crate::model::varint::{self, Malformed, Reader};

/// The flags below a run's length.
const IS_FLOAT: u64 = 1;
const ONLY_SPANS_CHANGE: u64 = 2;
const FLAG_BITS: u32 = 2;

/// A run of neighbouring histograms with one layout and one type of count, whose words therefore correspond.
struct LayoutRun {
    len: usize,
    is_float: bool,
    layout: Arc<Layout>,
}

impl LayoutRun {
    /// For each word, the sort key of its column. Columns are written in the order of their keys.
    fn columns(&self) -> impl Iterator<Item = (bool, u8, i32, i32)> + '_ {
        let Layout { schema, positive, negative, .. } = &*self.layout;
        let totals = (0..Histogram::TOTALS as i32).map(|nth| (self.is_float, 0, 0, nth));
        let side = move |side, spans| Span::indexes(spans).map(move |index| (self.is_float, side, *schema, index));
        totals.chain(side(1, positive)).chain(side(2, negative))
    }
}

/// Where the words of some runs lie when all columns are put end to end.
struct ColumnTable {
    /// Whether each column holds floats, and its length.
    columns: Vec<(bool, usize)>,
    /// For each run, where each word of its first histogram lies. The words of the next histogram lie one position
    /// further on.
    starts: Vec<Vec<usize>>,
    len: usize,
}

impl ColumnTable {
    fn of(runs: &[LayoutRun]) -> Self {
        let mut starts = Vec::from_iter(runs.iter().map(|_| Vec::new()));
        let mut parts = Vec::new();
        for (nth, run) in runs.iter().enumerate() {
            parts.extend(run.columns().map(|column| (column, nth)));
        }
        // The words of a histogram are in the order of their columns' keys too.
        parts.sort();
        let mut columns = Vec::new();
        let mut len = 0;
        for column in parts.chunk_by(|a, b| a.0 == b.0) {
            let column_start = len;
            for &(_, nth) in column {
                starts[nth].push(len);
                len += runs[nth].len;
            }
            columns.push((column[0].0.0, len - column_start));
        }
        Self { columns, starts, len }
    }
}

/// The total of the buckets, which predicts the count. An integer histogram stores only the count's difference from
/// this.
fn in_buckets(words: &[u64]) -> u64 {
    words[1..].iter().fold(0, |sum, &word| sum.wrapping_add(word))
}

/// Writes histograms, without their number. An empty list takes no bytes.
pub fn encode(scratch: &mut Scratch, histograms: &[&Histogram], out: &mut Vec<u8>) {
    if histograms.is_empty() {
        return;
    }
    let groups = || histograms.chunk_by(|a, b| a.is_shaped_like(b));
    let run = |group: &[&Histogram]| LayoutRun {
        len: group.len(),
        is_float: group[0].is_float(),
        layout: group[0].layout().clone(),
    };
    let runs = Vec::from_iter(groups().map(run));
    for (nth, run) in runs.iter().enumerate() {
        put_run(run, runs[..nth].last().map(|previous| &*previous.layout), out);
    }
    let hints = Vec::from_iter(histograms.iter().map(|histogram| histogram.hint() as i64));
    ints::encode(scratch, &hints, out);
    floats::encode(scratch, &Vec::from_iter(histograms.iter().map(|histogram| histogram.sum())), out);

    let table = ColumnTable::of(&runs);
    let mut cells = vec![0i64; table.len];
    for (group, starts) in groups().zip(&table.starts) {
        for (row, histogram) in group.iter().enumerate() {
            let words = histogram.words();
            starts.iter().zip(words).for_each(|(start, &word)| cells[start + row] = word as i64);
            if !histogram.is_float() {
                cells[starts[0] + row] = words[0].wrapping_sub(in_buckets(words)) as i64;
            }
        }
    }
    let mut start = 0;
    for (is_float, len) in table.columns {
        let column = &cells[start..start + len];
        if is_float {
            floats::encode(scratch, &Vec::from_iter(column.iter().map(|&bits| f64::from_bits(bits as u64))), out);
        } else {
            ints::encode(scratch, column, out);
        }
        start += len;
    }
}

pub fn decode(reader: &mut Reader, count: usize) -> Result<Vec<Arc<Histogram>>, Malformed> {
    if count == 0 {
        return Ok(Vec::new());
    }
    let mut runs = Vec::<LayoutRun>::new();
    let mut rows = 0;
    let mut bytes = 0;
    while rows < count {
        let run = read_run(reader, runs.last().map(|previous| &*previous.layout))?;
        require((1..=count - rows).contains(&run.len))?;
        rows += run.len;
        bytes += run.layout.size() + run.len * size_of::<u64>() * run.layout.buckets() as usize;
        require(bytes <= MAX_PAGE_HISTOGRAM_BYTES)?;
        runs.push(run);
    }
    let mut hints = vec![0; count];
    let mut sums = Vec::with_capacity(count);
    ints::decode(reader, &mut hints)?;
    floats::decode(reader, count, &mut sums)?;

    let table = ColumnTable::of(&runs);
    let mut cells = vec![0i64; table.len];
    let mut column = Vec::new();
    let mut start = 0;
    for (is_float, len) in table.columns {
        if is_float {
            column.clear();
            floats::decode(reader, len, &mut column)?;
            cells[start..].iter_mut().zip(&column).for_each(|(cell, value)| *cell = value.to_bits() as i64);
        } else {
            ints::decode(reader, &mut cells[start..start + len])?;
        }
        start += len;
    }
    let mut histograms = Vec::with_capacity(count);
    for (LayoutRun { len, is_float, layout }, starts) in runs.into_iter().zip(&table.starts) {
        for row in 0..len {
            let mut words: Box<[u64]> = starts.iter().map(|start| cells[start + row] as u64).collect();
            if !is_float {
                words[0] = words[0].wrapping_add(in_buckets(&words));
            }
            let sum = sums[histograms.len()];
            let hint = ResetHint::from_number(hints[histograms.len()] as u64);
            let histogram = Histogram::from_checked(layout.clone(), words, is_float, sum, hint.ok_or(Malformed)?);
            histograms.push(Arc::new(histogram));
        }
    }
    Ok(histograms)
}

fn put_run(run: &LayoutRun, previous: Option<&Layout>, out: &mut Vec<u8>) {
    let layout = &*run.layout;
    let previous = previous.filter(|previous| layout.has_bounds_of(previous));
    let flags = u64::from(run.is_float) * IS_FLOAT + u64::from(previous.is_some()) * ONLY_SPANS_CHANGE;
    varint::put(out, (run.len as u64) << FLAG_BITS | flags);
    let Some(previous) = previous else { return layout.put(out) };
    for (spans, old) in [(&layout.positive, &previous.positive), (&layout.negative, &previous.negative)] {
        let head = spans.iter().zip(old).take_while(|(a, b)| a == b).count();
        let tail = spans[head..].iter().rev().zip(old[head..].iter().rev()).take_while(|(a, b)| a == b).count();
        if !old.is_empty() {
            [head, tail].into_iter().for_each(|kept| varint::put(out, kept as u64));
        }
        Span::put_all(&spans[head..spans.len() - tail], out);
    }
}

fn read_run(reader: &mut Reader, previous: Option<&Layout>) -> Result<LayoutRun, Malformed> {
    let head = u64::from(reader.narrow::<u32>()?);
    let layout = if head & ONLY_SPANS_CHANGE == 0 {
        Layout::read(reader)?
    } else {
        let mut layout = previous.ok_or(Malformed)?.clone();
        for spans in [&mut layout.positive, &mut layout.negative] {
            let (head, tail): (u16, u16) = if spans.is_empty() { (0, 0) } else { (reader.narrow()?, reader.narrow()?) };
            let changed = usize::from(head)..spans.len().checked_sub(tail.into()).ok_or(Malformed)?;
            require(changed.start <= changed.end)?;
            spans.splice(changed, Span::read_all(reader)?);
        }
        layout.check().map(|()| layout).map_err(|_| Malformed)?
    };
    Ok(LayoutRun { len: (head >> FLAG_BITS) as usize, is_float: head & IS_FLOAT != 0, layout: Arc::new(layout) })
}

/// Writes the values of a raw page, some of which are histograms.
pub fn encode_page(scratch: &mut Scratch, values: &[f64], kinds: &[Option<Arc<Histogram>>], out: &mut Vec<u8>) {
    ints::encode(scratch, &Vec::from_iter(kinds.iter().map(|kind| i64::from(kind.is_none()))), out);
    let numbers = Vec::from_iter(values.iter().zip(kinds).filter(|(_, kind)| kind.is_none()).map(|(&value, _)| value));
    if !numbers.is_empty() {
        floats::encode(scratch, &numbers, out);
    }
    encode(scratch, &Vec::from_iter(kinds.iter().flatten().map(|histogram| &**histogram)), out);
}

/// Decodes the values and histograms of `samples`, whose times have been decoded already.
pub fn decode_page(reader: &mut Reader, samples: &mut Samples) -> Result<(), Malformed> {
    let mut is_number = vec![0; samples.times.len()];
    let mut numbers = Vec::new();
    ints::decode(reader, &mut is_number)?;
    let number_count = is_number.iter().filter(|&&flag| flag != 0).count();
    if number_count > 0 {
        floats::decode(reader, number_count, &mut numbers)?;
    }
    let mut numbers = numbers.into_iter();
    let mut histograms = decode(reader, is_number.len() - number_count)?.into_iter();
    samples.histograms = is_number.iter().map(|&flag| if flag == 0 { histograms.next() } else { None }).collect();
    let value =
        |kind: &Option<Arc<Histogram>>| kind.as_ref().map(|histogram| histogram.sum()).or_else(|| numbers.next());
    samples.values = samples.histograms.iter().map(value).collect::<Option<_>>().ok_or(Malformed)?;
    Ok(())
}
