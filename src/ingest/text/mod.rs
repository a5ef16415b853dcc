//! Prometheus's text format and OpenMetrics, as scripts write them.
//!
//! One parser reads both formats, which differ only in the unit of a timestamp. Each line stands alone: a bad line is
//! reported with its number, and the other lines are stored.

mod cursor;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use cursor::{Cursor, Fault};

use super::Protocol;
use super::room::Room;
use crate::error::Error;
use crate::model::{MetricType, Sample, SentMetadata, labels};
use crate::store::{Origin, WriteBatch};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// The first words of the comments that are metadata.
const KEYWORDS: [&str; 3] = ["TYPE", "HELP", "UNIT"];
/// A timestamp of unknown unit is in seconds below this number. As milliseconds it would lie before May 1970, and a
/// larger one as seconds after the year 2286.
const SECONDS_BELOW: f64 = 1e10;
/// Up to here a float holds every millisecond.
const MAX_TIME_MS: f64 = (1u64 << 53) as f64;

/// The format that a request's `Content-Type` names. A body that ends in `# EOF` is OpenMetrics in any case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextFormat {
    /// Timestamps are whole milliseconds.
    Prometheus,
    /// Timestamps are seconds.
    OpenMetrics,
    /// The size of each timestamp shows its unit.
    Unnamed,
}

/// Samples as lines of text.
pub struct Text {
    pub format: TextFormat,
    /// Names and values that every series gets in place of its own. An empty value removes the label.
    pub labels: Vec<(String, String)>,
    /// The time of the samples that have no timestamp.
    pub now_ms: i64,
}

impl Protocol for Text {
    fn decode<'a>(&self, message: &'a [u8], max_message_bytes: usize) -> Result<WriteBatch<'a>, Error> {
        let message = without_mark(message);
        let mut parser = Parser {
            request: self,
            format: self.format_of(message)?,
            batch: WriteBatch::new(),
            room: Room::for_message_bytes(max_message_bytes),
            line_number: 0,
            last_series: "",
            family: None,
            sent_labels: Vec::new(),
            labels: Vec::new(),
        };
        parser.batch.has_lines = true;
        // A carriage return alone is text, as in a label's value, unless nothing else ends a line.
        let line_end = if message.contains(&b'\n') { b'\n' } else { b'\r' };
        for (number, line) in (1u64..).zip(message.split(|&byte| byte == line_end)) {
            parser.line_number = number;
            match parser.add_line(without_mark(line).trim_ascii()) {
                Ok(()) => {}
                Err(LineError::Bad(fault)) => parser.batch.malformed.add(|| format!("line {number}: {fault}")),
                Err(LineError::Fatal(error)) => return Err(error),
            }
        }
        parser.end_family()?;
        Ok(parser.batch)
    }

    fn count_body_bytes(&self, bytes: usize) {
        metrics::counter!("promtier_text_import_bytes_total").increment(bytes as u64);
    }
}

impl Text {
    /// The format of a body. Fails for a body whose lines cannot be trusted one by one.
    fn format_of(&self, message: &[u8]) -> Result<TextFormat, Error> {
        let refuse = |cause| Err(Error::invalid(format!("{cause}; nothing was stored")));
        let trimmed = message.trim_ascii();
        let last_line = trimmed.rsplit(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
        match message {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => refuse("the body is UTF-16, and must be saved as UTF-8"),
            [0x1f, 0x8b, ..] => refuse("the body is gzip, and needs the header Content-Encoding: gzip"),
            _ if last_line.trim_ascii() == b"# EOF" => Ok(TextFormat::OpenMetrics),
            _ if self.format == TextFormat::OpenMetrics => {
                refuse("the body is cut short: OpenMetrics ends in a line # EOF")
            }
            [b'#', ..] if last_line.len() == message.len() => {
                refuse("line 1: the whole body is one comment; curl's --data removes line ends, so use --data-binary")
            }
            _ => Ok(self.format),
        }
    }
}

/// Files that were joined may have a byte-order mark at the start of any line.
fn without_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text)
}

enum LineError {
    /// Costs the line.
    Bad(Fault),
    /// Costs the request.
    Fatal(Error),
}

impl From<Fault> for LineError {
    fn from(fault: Fault) -> Self {
        Self::Bad(fault)
    }
}

impl From<Error> for LineError {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

/// What the latest `# TYPE`, `# HELP` and `# UNIT` lines have said of one metric family.
#[derive(Default)]
struct Family<'a> {
    name: Cow<'a, str>,
    kind: MetricType,
    help: Cow<'a, str>,
    unit: &'a str,
}

struct Parser<'r, 'a> {
    request: &'r Text,
    format: TextFormat,
    batch: WriteBatch<'a>,
    room: Room,
    line_number: u64,
    /// The text of the series that the batch began last, with the blank after it. An export repeats that text.
    last_series: &'a str,
    family: Option<Family<'a>>,
    /// Buffers for labels in wire form: as on the line, and canonical.
    sent_labels: Vec<u8>,
    labels: Vec<u8>,
}

impl<'a> Parser<'_, 'a> {
    fn add_line(&mut self, line: &'a [u8]) -> Result<(), LineError> {
        match (str::from_utf8(line), line.first()) {
            (_, None) => Ok(()),
            (Ok(line), Some(b'#')) => self.add_comment(Cursor(&line[1..])),
            (Ok(line), _) => self.add_sample(line),
            (Err(_), Some(b'#')) if !KEYWORDS.contains(&Cursor(&String::from_utf8_lossy(&line[1..])).word()) => Ok(()),
            (Err(_), _) => Err(Fault::Other("it is not valid UTF-8").into()),
        }
    }

    fn add_comment(&mut self, mut line: Cursor<'a>) -> Result<(), LineError> {
        let keyword = line.word();
        if !KEYWORDS.contains(&keyword) {
            return Ok(());
        }
        let name = line.name("a metric's name")?;
        let rest = line.rest();
        if self.family.as_ref().is_some_and(|family| family.name != name) {
            self.end_family()?;
        }
        let family = self.family.get_or_insert_with(|| Family { name, ..Family::default() });
        match keyword {
            "TYPE" => family.kind = metric_type(rest)?,
            "HELP" => family.help = cursor::unescaped(rest),
            _ => family.unit = rest,
        }
        Ok(())
    }

    fn end_family(&mut self) -> Result<(), Error> {
        let Some(Family { name, kind, help, unit }) = self.family.take() else { return Ok(()) };
        self.room.take_entry(name.len() + help.len() + unit.len())?;
        let [family, help, unit] = [&*name, &*help, unit].map(str::as_bytes);
        self.batch.push_metadata_copy(SentMetadata { family, kind, help, unit });
        Ok(())
    }

    /// Adds nothing unless the whole line is sound.
    fn add_sample(&mut self, text: &'a str) -> Result<(), LineError> {
        let same_series = text
            .strip_prefix(self.last_series)
            .filter(|rest| self.last_series.ends_with([' ', '\t']) && !rest.trim_ascii_start().starts_with('{'));
        let mut line = Cursor(same_series.unwrap_or(text));
        if same_series.is_none() {
            self.read_series(&mut line)?;
            line.skip_blanks();
        }
        let series = &text[..text.len() - line.0.len()];
        let sample = self.read_sample(&mut line, self.request.now_ms)?;
        let exemplar = self.read_exemplar(&mut line, sample.time_ms)?;

        if same_series.is_none() {
            self.room.take_entry(self.labels.len())?;
            self.batch.begin_series_with(|out| out.extend_from_slice(&self.labels));
            self.batch.set_origin(Origin { point: self.line_number.try_into().ok(), is_delta: false });
            self.last_series = series;
        }
        self.room.take_sample()?;
        self.batch.push(sample);
        if let Some(exemplar) = exemplar {
            // The store copies the series' labels for each exemplar.
            self.room.take_entry(self.sent_labels.len() + self.batch.labels(self.batch.len() - 1).len())?;
            self.batch.push_exemplar(exemplar, |out| out.extend_from_slice(&self.sent_labels));
        }
        Ok(())
    }

    /// Reads a metric's name and its labels into `labels`.
    fn read_series(&mut self, line: &mut Cursor<'a>) -> Result<(), Fault> {
        let (given, wire) = (&self.request.labels, &mut self.sent_labels);
        wire.clear();
        let mut put = |name: &str, value: &str| {
            if given.iter().all(|(given, _)| given != name) {
                labels::put_label(wire, name.as_bytes(), value.as_bytes());
            }
        };
        if !line.0.starts_with('{') {
            put(labels::NAME, line.metric_name()?);
        }
        if line.eat('{') {
            line.labels(put)?;
        }
        given.iter().for_each(|(name, value)| labels::put_label(wire, name.as_bytes(), value.as_bytes()));
        labels::canonicalize(wire, &mut self.labels).map_err(Fault::Labels)
    }

    /// Reads a value and perhaps a timestamp, up to the end of the line or a `#`.
    fn read_sample(&self, line: &mut Cursor<'a>, default_ms: i64) -> Result<Sample, Fault> {
        let value = line.number("a number as the value")?;
        let time_ms = if line.is_at_comment_or_end() { default_ms } else { self.read_time_ms(line)? };
        if !line.is_at_comment_or_end() {
            return Err(line.expected("the end of the line"));
        }
        Ok(Sample::new(time_ms, value))
    }

    fn read_time_ms(&self, line: &mut Cursor<'a>) -> Result<i64, Fault> {
        let start = *line;
        let number = line.number("a number as the timestamp")?;
        let time_ms = match self.format {
            TextFormat::Prometheus if number.fract() != 0.0 => return Err(start.expected("whole milliseconds")),
            TextFormat::OpenMetrics => 1000.0 * number,
            TextFormat::Unnamed if number.abs() < SECONDS_BELOW => 1000.0 * number,
            TextFormat::Prometheus | TextFormat::Unnamed => number,
        };
        if time_ms.abs() <= MAX_TIME_MS {
            Ok(time_ms.round() as i64)
        } else {
            Err(start.expected("a timestamp in seconds or milliseconds"))
        }
    }

    /// Reads what follows a `#`. An exemplar's labels go to `sent_labels`, and any other text is a comment.
    fn read_exemplar(&mut self, line: &mut Cursor<'a>, default_ms: i64) -> Result<Option<Sample>, Fault> {
        if !(line.eat('#') && line.eat('{')) {
            return Ok(None);
        }
        let wire = &mut self.sent_labels;
        wire.clear();
        line.labels(|name, value| labels::put_label(wire, name.as_bytes(), value.as_bytes()))?;
        self.read_sample(line, default_ms).map(Some)
    }
}

fn metric_type(name: &str) -> Result<MetricType, Fault> {
    let name = if name.eq_ignore_ascii_case("untyped") { MetricType::Unknown.name() } else { name };
    let known = MetricType::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name));
    known.ok_or_else(|| Cursor(name).expected("a type such as counter, gauge, histogram or summary"))
}
