//! Writes an answer in the JSON format of Prometheus's HTTP API, straight into the response.

use super::column::{ABSENT, Column, Grid, is_present};
use super::{Answer, AnswerSeries, Result, Value, memory, windows};
use crate::model::histogram::FloatHistogram;
use crate::model::{Labels, Samples, float, json};
use crate::runtime::{Budget, WorkerPool};

/// Series are written in in runs of about this many points. A run takes some tens of microseconds.
const RUN_POINTS: usize = 1024;
/// The number of runs that are written before they are appended to the response and its size is checked. They take some
/// megabytes.
const RUNS_PER_ROUND: usize = 128;
/// The text of a run may take this many times the memory of its points and labels, while its buffer grows.
const TEXT_BYTES_PER_BYTE: usize = 8;
/// Room for the statistics and annotations that follow the result, so that they do not make the response grow.
const TAIL_BYTES: usize = 8 << 10;

/// The response that an answer is appended to, and what bounds its size.
struct Response<'a> {
    out: &'a mut Vec<u8>,
    limit_bytes: u64,
    budget: &'a Budget,
}

impl Answer {
    /// Appends the fields `resultType` and `result`. Fails if `out` grows past the limit, or past the memory that
    /// `budget` can get.
    pub fn put_json(&self, out: &mut Vec<u8>, limit_bytes: u64, budget: &Budget) -> Result<()> {
        let time_ms = self.grid.start_ms;
        let grid = self.grid;
        let kind = match self.value {
            Value::String(_) => "string",
            Value::Scalar(_) => "scalar",
            Value::Vector(_) => "vector",
            Value::Matrix(_) | Value::RangeVector(_) => "matrix",
        };
        out.extend_from_slice(format!(r#""resultType":"{kind}","result":"#).as_bytes());
        let mut put_text = |text: &str| {
            open_pair(out, time_ms);
            json::put_string(out, text);
            out.push(b']');
            Ok(())
        };
        match &self.value {
            Value::String(text) => put_text(text),
            Value::Scalar(value) => put_text(&float::print_plain(*value)),
            Value::Vector(series) => put_series(
                &self.pool,
                Response { out, limit_bytes, budget },
                series,
                1,
                Column::size_bytes,
                |out, column| {
                    out.extend_from_slice(if column.has_histograms() { br#","histogram":"# } else { br#","value":"# });
                    open_pair(out, time_ms);
                    match column.histogram(0) {
                        Some(histogram) => close_with_histogram(out, histogram),
                        None => close_with_float(out, column.floats[0]),
                    }
                },
            ),
            Value::Matrix(series) => {
                let prefixes = step_prefixes(grid);
                put_series(
                    &self.pool,
                    Response { out, limit_bytes, budget },
                    series,
                    grid.len,
                    Column::size_bytes,
                    |out, column| put_steps(out, column, &prefixes),
                )
            }
            Value::RangeVector(series) => {
                let size_bytes = |samples: &Samples| windows::size_bytes(samples, 0..samples.len());
                put_series(
                    &self.pool,
                    Response { out, limit_bytes, budget },
                    series,
                    RUN_POINTS / 16,
                    size_bytes,
                    put_samples,
                )
            }
        }
    }
}

/// Appends a list of series that have about `points` points each. `put_points` appends the fields after `metric`.
fn put_series<T: Sync>(
    pool: &WorkerPool,
    Response { out, limit_bytes, budget }: Response<'_>,
    series: &[AnswerSeries<T>],
    points: usize,
    size_bytes: impl Fn(&T) -> usize + Sync,
    put_points: impl Fn(&mut Vec<u8>, &T) + Sync,
) -> Result<()> {
    // Labels take about as long as this many points.
    let runs = Vec::from_iter(series.chunks(RUN_POINTS.div_ceil(points + 8)));
    out.push(b'[');
    for round in runs.chunks(RUNS_PER_ROUND) {
        let texts = pool.map(round.len(), |run| {
            let run_bytes = round[run].iter().map(|series| series.labels.wire().len() + size_bytes(&series.points));
            let while_writing = budget.scratch(TEXT_BYTES_PER_BYTE * run_bytes.sum::<usize>())?;
            let mut text = Vec::with_capacity(32 * RUN_POINTS);
            for AnswerSeries { labels, points } in round[run] {
                text.extend_from_slice(br#"{"metric":"#);
                put_labels(&mut text, labels);
                put_points(&mut text, points);
                text.extend_from_slice(b"},");
            }
            drop(while_writing);
            Ok((budget.scratch(text.capacity())?, text))
        })?;
        let round_bytes: usize = texts.iter().map(|(_, text)| text.len()).sum();
        memory::check((out.len() + round_bytes) as u64, limit_bytes)?;
        budget.make_room(out, round_bytes + TAIL_BYTES)?;
        texts.iter().for_each(|(_, text)| out.extend_from_slice(text));
    }
    close_list(out, b']');
    Ok(())
}

/// Ends a list whose items each end in a comma.
fn close_list(out: &mut Vec<u8>, bracket: u8) {
    out.pop_if(|last| *last == b',');
    out.push(bracket);
}

/// Appends labels as an object.
pub fn put_labels(out: &mut Vec<u8>, labels: &Labels) {
    out.push(b'{');
    for (name, value) in labels.iter() {
        json::put_string(out, name);
        out.push(b':');
        json::put_string(out, value);
        out.push(b',');
    }
    close_list(out, b'}');
}

/// A short text in an array of fixed size, which is copied without a call or a loop.
#[derive(Clone, Copy)]
struct ShortText {
    bytes: [u8; Self::ROOM],
    len: u8,
}

impl ShortText {
    /// More than a time or a float takes, with the punctuation around it.
    const ROOM: usize = 31;

    /// The text that `out` has from `start` on.
    #[inline]
    fn copied(out: &mut Vec<u8>, start: usize) -> Self {
        let len = out.len() - start;
        out.extend_from_slice(&[0; Self::ROOM]);
        let bytes = *out[start..].first_chunk().unwrap_or(&[0; Self::ROOM]);
        out.truncate(start + len);
        Self { bytes, len: len as u8 }
    }

    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>) {
        let len = out.len() + usize::from(self.len);
        out.extend_from_slice(&self.bytes);
        out.truncate(len);
    }
}

/// The text `[time,` for each step. All series share it, so it is formatted once.
fn step_prefixes(grid: Grid) -> Vec<ShortText> {
    let mut text = Vec::new();
    let prefix = |step| {
        text.clear();
        open_pair(&mut text, grid.time_ms(step));
        ShortText::copied(&mut text, 0)
    };
    (0..grid.len).map(prefix).collect()
}

fn put_steps(out: &mut Vec<u8>, column: &Column, prefixes: &[ShortText]) {
    let floats = column.floats.iter().zip(prefixes).filter(|(value, _)| is_present(**value));
    // The last value, and its text once the value has come twice.
    let mut last = (ABSENT.to_bits(), None);
    put_field(out, "values", floats, |out, (&value, prefix)| {
        prefix.put(out);
        match &mut last {
            (bits, Some(text)) if *bits == value.to_bits() => ShortText::put(text, out),
            (bits, text) => {
                let start = out.len();
                close_with_float(out, value);
                *text = (*bits == value.to_bits()).then(|| ShortText::copied(out, start));
                *bits = value.to_bits();
            }
        }
    });
    put_field(out, "histograms", column.each_histogram(), |out, (step, histogram)| {
        prefixes[step].put(out);
        close_with_histogram(out, histogram);
    });
}

fn put_samples(out: &mut Vec<u8>, samples: &Samples) {
    put_field(out, "values", (0..samples.len()).filter(|&at| samples.histogram(at).is_none()), |out, at| {
        open_pair(out, samples.times[at]);
        close_with_float(out, samples.values[at]);
    });
    let histograms =
        samples.times.iter().zip(&samples.histograms).filter_map(|(time, histogram)| Some((time, histogram.as_ref()?)));
    put_field(out, "histograms", histograms, |out, (&time_ms, histogram)| {
        open_pair(out, time_ms);
        close_with_histogram(out, &histogram.to_float());
    });
}

/// Appends a comma and a field that holds a list, unless the list is empty.
#[inline]
fn put_field<T>(out: &mut Vec<u8>, name: &str, items: impl Iterator<Item = T>, mut put: impl FnMut(&mut Vec<u8>, T)) {
    let mut items = items.peekable();
    if items.peek().is_some() {
        [",\"", name, "\":["].iter().for_each(|piece| out.extend_from_slice(piece.as_bytes()));
        for item in items {
            put(out, item);
            out.push(b',');
        }
        close_list(out, b']');
    }
}

/// Appends `[`, the time in seconds with three decimals unless it is whole, and a comma.
fn open_pair(out: &mut Vec<u8>, time_ms: i64) {
    out.extend_from_slice(if time_ms < 0 { b"[-" } else { b"[" });
    let seconds = time_ms.unsigned_abs() / 1000;
    let rest_ms = time_ms.unsigned_abs() % 1000;
    out.extend_from_slice(itoa::Buffer::new().format(seconds).as_bytes());
    if rest_ms > 0 {
        out.push(b'.');
        out.extend([100, 10, 1].map(|unit| b'0' + (rest_ms / unit % 10) as u8));
    }
    out.push(b',');
}

#[inline]
fn put_quoted(out: &mut Vec<u8>, value: f64) {
    out.push(b'"');
    float::put(out, value);
    out.push(b'"');
}

#[inline]
fn close_with_float(out: &mut Vec<u8>, value: f64) {
    put_quoted(out, value);
    out.push(b']');
}

fn close_with_histogram(out: &mut Vec<u8>, histogram: &FloatHistogram) {
    out.extend_from_slice(br#"{"count":"#);
    put_quoted(out, histogram.count);
    out.extend_from_slice(br#","sum":"#);
    put_quoted(out, histogram.sum);
    put_field(out, "buckets", histogram.bins().filter(|bin| bin.count != 0.0), |out, bin| {
        let rule = match (bin.includes_lower, bin.includes_upper) {
            (false, true) => b'0',
            (true, false) => b'1',
            (false, false) => b'2',
            (true, true) => b'3',
        };
        out.extend([b'[', rule]);
        for number in [bin.lower, bin.upper, bin.count] {
            out.push(b',');
            put_quoted(out, number);
        }
        out.push(b']');
    });
    out.extend_from_slice(b"}]");
}
