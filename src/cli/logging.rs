//! The server's log on standard error, as text or as one JSON object a line.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fmt;
use std::io::{IsTerminal, Write};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id};
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::io::{Clock, SystemClock};
use crate::model::{TimeRange, json};

/// The setting `--log-format`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

/// The level of the log, which a reload may change. It is set before any event.
static LEVEL: AtomicU8 = AtomicU8::new(0);
const LEVELS: [Level; 4] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG];

pub fn set_level(level: Level) {
    LEVEL.store(LEVELS.iter().rposition(|&known| known <= level).unwrap_or(0) as u8, Relaxed);
    // Each place that logs remembers whether it is on.
    tracing::callsite::rebuild_interest_cache();
}

fn is_on(metadata: &Metadata<'_>) -> bool {
    let level = LEVELS[usize::from(LEVEL.load(Relaxed))];
    // The cold store's client would log each retry, several times a second during an outage.
    *metadata.level() <= if metadata.target().starts_with("object_store") { level.min(Level::WARN) } else { level }
}

/// Installs the process's log.
pub fn start(level: Level, format: LogFormat) -> Result<(), String> {
    set_level(level);
    let filter = filter_fn(is_on);
    let started = match format {
        LogFormat::Text => tracing_subscriber::fmt()
            .with_max_level(Level::DEBUG)
            .with_target(false)
            .with_writer(std::io::stderr)
            .with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            // The subscriber would report a failed write with `eprintln!`, which panics when the log's disk is full.
            .log_internal_errors(false)
            .finish()
            .with(filter)
            .try_init(),
        LogFormat::Json => {
            std::panic::set_hook(Box::new(|panic| panic_line(&panic.to_string()).write()));
            crate::io::bus_error::log_as_json();
            tracing_subscriber::registry().with(JsonLayer).with(filter).try_init()
        }
    };
    started.map_err(|error| format!("cannot start logging: {error}"))
}

/// Writes the error that ends the program. The log need not have been started.
pub fn write_fatal(format: LogFormat, message: &str) {
    match format {
        LogFormat::Text => _ = writeln!(std::io::stderr(), "promtier: {message}"),
        LogFormat::Json => JsonLine::of_error(message).write(),
    }
}

fn panic_line(message: &str) -> JsonLine {
    let mut line = JsonLine::of_error(message);
    line.put_text("thread", std::thread::current().name().unwrap_or_default());
    let backtrace = Backtrace::capture();
    if backtrace.status() == BacktraceStatus::Captured {
        line.put_text("backtrace", &backtrace.to_string());
    }
    line
}

struct JsonLayer;

/// The fields of a span, which every line within the span gets.
struct SpanFields(Vec<u8>);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for JsonLayer {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let mut fields = JsonLine(Vec::new());
        attributes.record(&mut fields);
        if let Some(span) = context.span(id) {
            span.extensions_mut().insert(SpanFields(fields.0));
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut line = JsonLine::new(*event.metadata().level());
        event.record(&mut line);
        if let Some(span) = context.event_span(event) {
            line.0.extend(span.extensions().get::<SpanFields>().into_iter().flat_map(|fields| &fields.0));
        }
        line.write();
    }
}

/// A JSON object that still lacks its end.
struct JsonLine(Vec<u8>);

impl JsonLine {
    fn new(level: Level) -> Self {
        let time = TimeRange::print_time(SystemClock.now_ms());
        Self(format!(r#"{{"time":"{time}","level":"{}""#, level.as_str().to_ascii_lowercase()).into())
    }

    fn of_error(message: &str) -> Self {
        let mut line = Self::new(Level::ERROR);
        line.put_text("message", message);
        line
    }

    fn put_name(&mut self, name: &str) {
        self.0.push(b',');
        json::put_string(&mut self.0, name);
        self.0.push(b':');
    }

    fn put_text(&mut self, name: &str, text: &str) {
        self.put_name(name);
        // Some readers end a line at U+0085 too.
        let mut quoted = Vec::new();
        json::put_string(&mut quoted, text);
        self.0.extend(String::from_utf8_lossy(&quoted).replace('\u{85}', "\\u0085").bytes());
    }

    fn put_plain(&mut self, field: &Field, value: impl Into<Value>) {
        self.put_name(field.name());
        self.0.extend(value.into().to_string().bytes());
    }

    fn finish(mut self) -> Vec<u8> {
        self.0.extend(b"}\n");
        self.0
    }

    fn write(self) {
        // There is nowhere to report a failure.
        _ = std::io::stderr().write_all(&self.finish());
    }
}

impl Visit for JsonLine {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.put_text(field.name(), &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.put_text(field.name(), value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.put_plain(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.put_plain(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.put_plain(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.put_plain(field, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_is_one_line_of_json() {
        let message = "panicked at a.rs:1:2:\n\"quoted\"\r\u{85}\u{2028}";
        let line = String::from_utf8(panic_line(message).finish()).unwrap();
        assert_eq!(line.find(['\n', '\r', '\u{85}', '\u{2028}']), Some(line.len() - 1));
        let object: Value = serde_json::from_str(&line).unwrap();
        assert_eq!([&object["level"], &object["message"]], ["error", message]);
    }
}
