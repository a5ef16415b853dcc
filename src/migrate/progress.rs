//! What an import shows on standard error: a bar on a terminal, and a line now and then anywhere else.

use std::io::Write;
use std::time::{Duration, Instant};

use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::model::TimeRange;

const LINE_INTERVAL: Duration = Duration::from_secs(30);

/// Shows progress through a time range, and prints messages without garbling the bar.
pub struct ProgressDisplay {
    bar: ProgressBar,
    range: TimeRange,
    last_line: Instant,
}

impl ProgressDisplay {
    pub fn new() -> Self {
        Self { bar: ProgressBar::hidden(), range: TimeRange::EMPTY, last_line: Instant::now() }
    }

    pub fn begin(&mut self, range: TimeRange) {
        let style = ProgressStyle::with_template("{wide_bar} {percent:>3}% {msg}, {eta} left");
        self.bar.set_style(style.expect("the template is valid"));
        self.bar.set_length(range.end_ms.abs_diff(range.start_ms));
        self.bar.reset();
        self.bar.set_draw_target(ProgressDrawTarget::stderr());
        self.range = range;
    }

    /// Reports that everything before `time_ms` has been copied, and that the total so far is `samples`.
    pub fn show(&mut self, time_ms: i64, samples: u64) {
        self.bar.set_position(time_ms.abs_diff(self.range.start_ms));
        self.bar.set_message(format!("at {}, {}", TimeRange::print_time(time_ms), print_samples(samples)));
        if self.bar.is_hidden() && self.last_line.elapsed() >= LINE_INTERVAL {
            self.last_line = Instant::now();
            let percent = 100.0 * self.bar.position() as f64 / self.bar.length().unwrap_or_default().max(1) as f64;
            self.print(&format!("{percent:.0}% {}", self.bar.message()));
        }
    }

    pub fn print(&self, line: &str) {
        self.printer().print(line);
    }

    pub fn printer(&self) -> Printer {
        Printer(self.bar.clone())
    }
}

/// Prints messages above the bar, from any thread.
#[derive(Clone)]
pub struct Printer(ProgressBar);

impl Default for Printer {
    fn default() -> Self {
        Self(ProgressBar::hidden())
    }
}

impl Printer {
    pub fn print(&self, line: &str) {
        self.0.suspend(|| _ = writeln!(std::io::stderr(), "{line}"));
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// Such as `1 sample` or `12,000 samples`.
pub fn print_samples(count: u64) -> String {
    format!("{} {}", HumanCount(count), if count == 1 { "sample" } else { "samples" })
}
