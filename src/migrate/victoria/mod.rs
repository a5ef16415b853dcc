//! Reads samples from VictoriaMetrics, which serves no remote read, by its route `/api/v1/export`.

pub mod line;

use self::line::Line;
use super::client::WireSample;
use super::endpoint::{Endpoint, RequestError, content_type};
use super::windows::{ServerReader, Visitor};
use crate::model::{Matcher, TimeRange};

/// The times that can be asked for. VictoriaMetrics stores none before 1970, and takes an end of 0 for the present.
const STORED_TIMES: TimeRange = TimeRange::new(0, i64::MAX);
/// How many samples a line is asked to hold at most.
const SAMPLES_PER_LINE: &str = "10000";
/// The longest line. One with that many of the longest numbers takes under 4 MiB.
const MAX_LINE_BYTES: usize = 64 << 20;

/// A client of the export route for a fixed list of selectors.
pub(super) struct ExportReader {
    endpoint: Endpoint,
    selectors: Vec<String>,
}

/// Whether VictoriaMetrics merges a series' samples before it answers.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    /// The samples are in the order of time and deduplicated, as queries see them.
    Merged,
    /// The answer starts at once, however long the range is.
    AsStored,
}

impl ExportReader {
    pub fn new(endpoint: Endpoint, selectors: &[Vec<Matcher>]) -> Self {
        Self { endpoint, selectors: selectors.iter().map(|matchers| print_selector(matchers)).collect() }
    }

    /// Whether the server has the export route. An error may go away on a retry.
    pub fn is_served(&self) -> Result<bool, RequestError> {
        match self.endpoint.post_form(form(&["up".into()], TimeRange::at(1), Order::AsStored)) {
            Ok(response) => Ok(is_export(&response)),
            Err(RequestError::Rejected(_) | RequestError::Permanent(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn walk(&self, range: TimeRange, order: Order, visit: &mut Visitor<'_>) -> Result<(), RequestError> {
        let range = range.intersect(STORED_TIMES);
        if range.is_empty() {
            return Ok(());
        }
        let uri = self.endpoint.uri();
        let mut response = self.endpoint.post_form(form(&self.selectors, range, order))?;
        if !is_export(&response) {
            let kind = content_type(&response);
            return Err(RequestError::Permanent(format!("{uri}: answers with {kind:?}, which is no export")));
        }
        let garbled = || RequestError::Transient(format!("{uri}: its answer is cut short or garbled"));
        let mut text = Vec::new();
        let mut line = Line::default();
        while let Some(piece) = self.endpoint.next_piece(&mut response)? {
            for part in piece.split_inclusive(|&byte| byte == b'\n') {
                if text.len() + part.len() > MAX_LINE_BYTES {
                    let limit = MAX_LINE_BYTES >> 20;
                    let message =
                        format!("{uri}: its answer has a line of over {limit} MiB; ask for a shorter --window");
                    return Err(RequestError::Permanent(message));
                }
                text.extend_from_slice(part);
                if text.ends_with(b"\n") {
                    line.parse(&text).map_err(|_| garbled())?;
                    let mut samples = line.samples().filter(|sample| range.contains(sample.time_ms));
                    if !samples.all(|sample| visit(line.labels(), WireSample::Float(sample))) {
                        return Ok(());
                    }
                    text.clear();
                }
            }
        }
        if text.is_empty() { Ok(()) } else { Err(garbled()) }
    }
}

impl ServerReader for ExportReader {
    fn read(&mut self, range: TimeRange, visit: &mut Visitor<'_>) -> Result<(), RequestError> {
        self.walk(range, Order::Merged, visit)
    }

    fn has_samples(&mut self, range: TimeRange) -> Result<bool, RequestError> {
        let mut is_found = false;
        let outcome = self.walk(range, Order::AsStored, &mut |_, _| {
            is_found = true;
            false
        });
        match outcome {
            // A long range may have more series than the server exports at once. Any other cause fails the first window.
            Err(RequestError::Rejected(_)) => Ok(true),
            outcome => outcome.map(|()| is_found),
        }
    }
}

fn is_export(response: &reqwest::Response) -> bool {
    content_type(response).starts_with("application/stream+json")
}

fn form(selectors: &[String], range: TimeRange, order: Order) -> String {
    let seconds = |time_ms: i64| format!("{}.{:03}", time_ms / 1000, time_ms % 1000);
    let mut form = form_urlencoded::Serializer::new(String::new());
    form.extend_pairs(selectors.iter().map(|selector| ("match[]", selector)));
    // The range is a millisecond wider, so that the server's rounding loses no sample at its ends.
    form.append_pair("start", &seconds((range.start_ms - 1).max(0)));
    form.append_pair("end", &seconds(range.end_ms.saturating_add(1)));
    form.append_pair("max_rows_per_line", SAMPLES_PER_LINE);
    if order == Order::AsStored {
        form.append_pair("reduce_mem_usage", "1");
    }
    form.finish()
}

/// A selector in PromQL's syntax. A name is quoted only if it must be, as older releases take no quoted names.
fn print_selector(matchers: &[Matcher]) -> String {
    let quote = |text: &str| serde_json::Value::from(text).to_string();
    let print = |matcher: &Matcher| {
        let name = matcher.name();
        let is_plain = name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let name = if is_plain { name.into() } else { quote(name) };
        format!("{name}{}{}", matcher.kind().symbol(), quote(matcher.text()))
    };
    format!("{{{}}}", Vec::from_iter(matchers.iter().map(print)).join(","))
}
