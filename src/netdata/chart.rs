//! A chart: the series that a selector finds, each with a summary of its samples.
//!
//! Years of churn can leave a chart with far more series than any window has. So a chart is searched only over the
//! times that a request turns out to need. Of the series outside the window, it holds only the few that mark its ends.
//!
//! A chart ends at the server's clock. Otherwise one sample from the future would move every relative window to a time
//! at which the other series have nothing.

use std::cell::Cell;
use std::collections::BTreeMap;

use super::args::{Args, quote};
use super::pattern::SimplePattern;
use super::window::{ChartTiming, Edge, WindowSpec, frame_range};
use super::{Error, ReadScope, Result};
use crate::model::{Bucket, HOUR_MS, Labels, Matcher, Meter, TierId, TimeRange, calendar, labels};
use crate::store::{ScopedSeries, SeriesProbe, SeriesSummary};

/// The times that rows can have: the years 1 to 9999. Samples outside them are ignored.
pub const ALL_TIMES: TimeRange = TimeRange::new(-62_135_596_800_000, calendar::LAST_MS);

/// Remote write may be this far behind, and a sender's clock this far ahead, without anything being wrong.
const MAX_DELAY_S: i64 = 60;
/// What a series takes in a chart and as a dimension, besides its labels, and how often both repeat those labels.
const MEMBER_BYTES: usize = 768;
const MEMBER_LABEL_COPIES: usize = 6;

/// Which series a request is about.
pub struct ChartSelector {
    pub(super) text: String,
    matchers: Vec<Matcher>,
    names: Option<SimplePattern>,
    label_keys: Vec<String>,
    label_filter: Option<SimplePattern>,
}

impl ChartSelector {
    /// Parses `chart` or `context`. The value is a pattern of metric names or, if it has braces, a PromQL selector for
    /// `parse_selector`.
    pub fn new<E: ToString>(
        args: Args<'_>,
        parse_selector: impl Fn(&str) -> std::result::Result<Vec<Matcher>, E>,
    ) -> Result<Self> {
        let text = args.get("chart").or(args.get("context")).map(str::trim).filter(|&text| text != "*");
        let text = text.ok_or_else(|| {
            Error::Invalid("no chart or context is given; name a metric or a selector, as /api/v1/charts lists".into())
        })?;
        let mut selector = if text.contains('{') {
            let invalid =
                |error: E| Error::Invalid(format!("the chart {} is no selector: {}", quote(text), error.to_string()));
            let matchers = parse_selector(text).map_err(invalid)?;
            Self { text: text.into(), matchers, names: None, label_keys: Vec::new(), label_filter: None }
        } else {
            Self::of_names(text)?
        };
        selector.label_keys = args.words("chart_label_key").into_iter().map(String::from).collect();
        selector.label_filter = SimplePattern::parse(args.all(&["chart_labels_filter"]))?;
        Ok(selector)
    }

    pub(super) fn of_names(text: &str) -> Result<Self> {
        let names =
            SimplePattern::parse([text])?.ok_or_else(|| Error::Invalid(format!("{} names no metric", quote(text))))?;
        let matchers = vec![names.name_matcher()?];
        Ok(Self { text: text.into(), matchers, names: Some(names), label_keys: Vec::new(), label_filter: None })
    }

    pub(super) fn select(&self, scope: &ReadScope<'_>, range: TimeRange) -> Result<Vec<ScopedSeries>> {
        let mut found = scope.stores.select(&self.matchers, range, scope.budget)?;
        let selected = found.len();
        scope
            .budget
            .metered(|meter| found.retain(|series| !meter.has_stopped() && self.accepts(series.labels(), meter)))?;
        scope.budget.check()?;
        scope.budget.refund_series(selected - found.len());
        Ok(found)
    }

    /// Tests the conditions that the index cannot.
    fn accepts(&self, labels: &Labels, meter: &Meter<'_>) -> bool {
        let has_pair = |filter: &SimplePattern| {
            labels.iter().any(|(name, value)| filter.accepts(&format!("{name}:{value}"), meter))
        };
        self.names.as_ref().is_none_or(|names| names.accepts(labels.name(), meter))
            && meter.spend(self.label_keys.len())
            && self.label_keys.iter().all(|key| labels.get(key).is_some())
            && self.label_filter.as_ref().is_none_or(has_pair)
    }
}

/// A series of a chart, with a summary of its visible samples.
pub struct ChartSeries {
    pub series: ScopedSeries,
    pub summary: SeriesSummary,
    pub is_counter: bool,
}

impl ChartSeries {
    /// Summarises the series within `visible`. `None` if it has no samples there, or if they are histograms.
    pub fn new(scope: &ReadScope<'_>, series: ScopedSeries, visible: TimeRange) -> Result<Option<Self>> {
        scope.budget.check()?;
        let summary = scope.stores.querier_of(&series).summary(&series.stored, visible)?;
        Ok(summary.map(|summary| Self::with_summary(scope, series, summary)))
    }

    fn with_summary(scope: &ReadScope<'_>, series: ScopedSeries, summary: SeriesSummary) -> Self {
        scope.record_damage(summary.skipped_damage);
        Self { is_counter: scope.stores.querier_of(&series).metadata().is_counter(series.labels()), series, summary }
    }

    pub fn name(&self) -> &str {
        self.series.labels().name()
    }

    /// The series' scrape interval, to the nearest second.
    pub fn interval_s(&self) -> Option<i64> {
        self.summary.interval_ms.map(|interval_ms| ((interval_ms + 500) / 1000).max(1))
    }

    /// Whether samples still arrive: the series has no closing stale marker, and has missed at most three scrapes. A
    /// series with a single sample is taken to be scraped every `default_interval_s`.
    pub fn is_live(&self, now_ms: i64, default_interval_s: i64) -> bool {
        let age_s = (now_ms - self.summary.range.end_ms) / 1000;
        let max_age_s = MAX_DELAY_S.max(3 * self.interval_s().unwrap_or(default_interval_s));
        !self.summary.has_ended && (-MAX_DELAY_S..=max_age_s).contains(&age_s)
    }

    /// The newest value, or with `as_rate` the newest rate. NaN if there is none.
    pub fn latest(&self, as_rate: bool) -> f64 {
        if as_rate { rate(&self.summary.tail) } else { self.summary.tail.last.value }
    }
}

/// The increase per second from a bucket's first number to its last. As in PromQL, a counter that drops restarted at 0.
pub fn rate(bucket: &Bucket) -> f64 {
    (bucket.last.value - bucket.first.value + bucket.reset_loss)
        / ((bucket.last.time_ms - bucket.first.time_ms) as f64 / 1000.0)
}

/// A dimension's name: `k=v` for each label. The metric's name comes first if `with_metric` is set or there are no
/// other labels.
pub fn dimension_name(labels: &Labels, with_metric: bool) -> String {
    let pairs = labels.iter().filter(|&(name, _)| name != labels::NAME).map(|(name, value)| format!("{name}={value}"));
    let mut words = Vec::from_iter(pairs);
    if with_metric || words.is_empty() {
        words.splice(..0, labels.get(labels::NAME).map(String::from));
    }
    words.join(" ")
}

/// The shortest scrape interval among series. A second if none has two samples.
pub fn interval_s<'a>(members: impl IntoIterator<Item = &'a ChartSeries>) -> i64 {
    members.into_iter().filter_map(ChartSeries::interval_s).min().unwrap_or(1)
}

/// The range from the oldest sample of these series to the newest.
pub fn time_span<'a>(members: impl IntoIterator<Item = &'a ChartSeries>) -> TimeRange {
    members.into_iter().fold(TimeRange::EMPTY, |time_span, member| time_span.hull(member.summary.range))
}

/// The series of one selector that a request has needed so far.
pub struct Chart<'a> {
    scope: &'a ReadScope<'a>,
    selector: &'a ChartSelector,
    /// The times whose samples count.
    visible: TimeRange,
    /// The series found so far. `None` for a series that has no visible floats, and so is not a member.
    found: BTreeMap<Labels, Option<ChartSeries>>,
    /// The range of the last selection, and how many series the budget was charged for it.
    selected: TimeRange,
    charged_series: usize,
    /// Whether the selector has matched any series, even one that is not a member.
    has_matched: Cell<bool>,
}

impl<'a> Chart<'a> {
    /// Opens a chart that holds at least the series of the window's frame. Fails if the selector finds no member at
    /// all.
    pub fn open(scope: &'a ReadScope<'a>, selector: &'a ChartSelector, window: &WindowSpec) -> Result<Self> {
        let mut visible = scope.past();
        if let Edge::At(_) = window.before {
            // A request may name a time in the future.
            visible = visible.hull(frame_range(window.frame(ALL_TIMES, 1))).intersect(ALL_TIMES);
        }
        let mut chart = Self::within(scope, selector, window, visible)?;
        // A chart whose only samples are from the future shows those rather than nothing.
        if chart.stored().is_empty() && scope.stores.has_future_samples() {
            scope.budget.refund_series(chart.charged_series);
            chart = Self::within(scope, selector, window, ALL_TIMES)?;
        }
        if chart.stored().is_empty() {
            let hint = if chart.has_matched.get() { " with numbers; native histograms are left out" } else { "" };
            return Err(Error::NotFound(format!("the chart {} has no series{hint}", quote(&selector.text))));
        }
        Ok(chart)
    }

    /// As `open`, with only the samples in `visible`. The chart is empty if it has none there.
    fn within(
        scope: &'a ReadScope<'a>,
        selector: &'a ChartSelector,
        window: &WindowSpec,
        visible: TimeRange,
    ) -> Result<Self> {
        let mut chart = Self {
            scope,
            selector,
            visible,
            found: BTreeMap::new(),
            selected: TimeRange::EMPTY,
            charged_series: 0,
            has_matched: Cell::new(false),
        };
        if let Edge::At(_) = window.before {
            chart.select(frame_range(window.frame(ALL_TIMES, 1)))?;
            if chart.stored().is_empty() {
                chart.add(SeriesProbe::Newest)?;
            }
        } else if window.after == Edge::Stored {
            chart.select(ALL_TIMES)?;
        } else {
            chart.add_newest()?;
            if !chart.stored().is_empty() {
                chart.select(frame_range(window.frame(chart.stored(), 1)))?;
            }
        }
        Ok(chart)
    }

    /// The series that have visible floats, in the order of their labels.
    pub fn members(&self) -> impl Iterator<Item = &ChartSeries> + Clone {
        self.found.values().flatten()
    }

    /// The range from the oldest sample of the series found so far to the newest.
    pub fn stored(&self) -> TimeRange {
        time_span(self.members())
    }

    /// Selects the series of `range`. If they do not reach an end of the range, also adds one series from beyond that
    /// end, which is enough to show that the chart continues there.
    pub fn select_around(&mut self, range: TimeRange) -> Result<()> {
        self.select(range)?;
        if self.stored().end_ms < range.end_ms {
            self.add(SeriesProbe::AnyIn(ALL_TIMES.since(range.end_ms)))?;
        }
        if self.stored().start_ms > range.start_ms {
            self.add(SeriesProbe::AnyIn(ALL_TIMES.until(range.start_ms)))?;
        }
        Ok(())
    }

    /// Adds the series that has the chart's oldest sample.
    pub fn add_oldest(&mut self) -> Result<()> {
        self.add(SeriesProbe::Oldest)
    }

    /// Adds the series that has the chart's newest sample. Usually that series has samples in the store's last hour.
    fn add_newest(&mut self) -> Result<()> {
        self.select(ALL_TIMES.since(self.scope.stores.present_ms().saturating_sub(HOUR_MS)))?;
        if !self.selected.contains(self.stored().end_ms) {
            self.add(SeriesProbe::Newest)?;
        }
        Ok(())
    }

    /// Adds the series that `probe` finds, if any.
    fn add(&mut self, probe: SeriesProbe) -> Result<()> {
        let accepts = |labels: &Labels, meter: &Meter<'_>| {
            let is_accepted = self.selector.accepts(labels, meter);
            self.has_matched.update(|before| before || is_accepted);
            is_accepted
        };
        let found =
            self.scope.stores.probe(probe, &self.selector.matchers, &accepts, self.visible, self.scope.budget)?;
        if let Some((series, summary)) = found {
            self.found.insert(series.labels().clone(), Some(ChartSeries::with_summary(self.scope, series, summary)));
        }
        Ok(())
    }

    /// Adds all series of `range`. The selections of one chart mostly overlap, so only the last is charged.
    fn select(&mut self, range: TimeRange) -> Result<()> {
        let range = range.intersect(self.visible);
        if range.is_empty() || self.selected.covers(range) {
            return Ok(());
        }
        self.scope.budget.refund_series(self.charged_series);
        let selection = self.selector.select(self.scope, range)?;
        self.selected = range;
        self.charged_series = selection.len();
        for series in selection {
            self.has_matched.set(true);
            if !self.found.contains_key(series.labels()) {
                self.scope.budget.reserve(MEMBER_BYTES + MEMBER_LABEL_COPIES * series.labels().wire().len())?;
                self.found.insert(series.labels().clone(), ChartSeries::new(self.scope, series, self.visible)?);
            }
        }
        Ok(())
    }

    /// The timing that rows are laid out by. `shown` are the members in the answer, whose scrapes the rows follow.
    pub fn timing(&self, shown: &[&ChartSeries], window: &WindowSpec, only_tier: Option<TierId>) -> ChartTiming<'a> {
        let shown = shown.iter().copied();
        let stores = self.scope.stores;
        let stored = self.stored();
        let frame = frame_range(window.frame(stored, 1));
        let present = shown.clone().filter(|member| member.summary.range.overlaps(frame));
        let interval_s = if present.clone().next().is_some() { interval_s(present) } else { interval_s(shown.clone()) };
        let tier_steps = stores.tier_steps();
        let tier_step = match only_tier {
            Some(tier) => tier_steps.step_if_rollup(tier),
            None => stores.finest_step_since(frame.start_ms.max(stored.start_ms)),
        };
        // A series whose next sample is overdue is not waited for.
        let due_ms = shown.filter_map(|member| Some(member.summary.range.end_ms + 1000 * member.interval_s()?));
        let complete_ms =
            due_ms.filter(|&due_ms| due_ms > stored.end_ms).min().map_or(stored.end_ms, |due_ms| due_ms - 1);
        ChartTiming {
            stored,
            complete_ms,
            grain_s: interval_s.max(tier_step.map_or(1, |step| step.ms() / 1000)),
            tier_steps,
        }
    }
}
