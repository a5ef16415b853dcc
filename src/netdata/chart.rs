//! A chart: the series that a selector finds, each with its outline.
//!
//! Years of churn can leave a chart with far more series than any window has. So a chart is searched only as far in
//! time as a request turns out to need.

use std::collections::BTreeMap;

use super::args::{Args, quote};
use super::pattern::Pattern;
use super::window::{Edge, Shape, Window, frame_range};
use super::{Error, Result, Source};
use crate::model::{Bucket, DAY_MS, HOUR_MS, Labels, Matcher, TimeRange, labels};
use crate::store::{Outline, Series};

/// The times that rows can name: the years 1 to 9892. Samples outside them are passed over.
pub const ALL_TIMES: TimeRange = TimeRange::new(-62_000_000_000_000, 250_000_000_000_000);

/// Which series a request is about.
pub struct Selector {
    pub(super) text: String,
    matchers: Vec<Matcher>,
    names: Option<Pattern>,
    label_keys: Vec<String>,
    label_filter: Option<Pattern>,
}

impl Selector {
    /// From `chart` or `context`, which is a pattern of metric names or, with braces, for `parse_selector`.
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
        selector.label_filter = Pattern::parse(args.all(&["chart_labels_filter"]));
        Ok(selector)
    }

    pub(super) fn of_names(text: &str) -> Result<Self> {
        let names = Pattern::parse([text]).ok_or_else(|| Error::Invalid(format!("{} names no metric", quote(text))))?;
        let matchers = vec![names.name_matcher()?];
        Ok(Self { text: text.into(), matchers, names: Some(names), label_keys: Vec::new(), label_filter: None })
    }

    pub(super) fn select(&self, source: &Source<'_>, range: TimeRange) -> Result<Vec<Series>> {
        let mut found = source.store.select_within(&self.matchers, range, source.budget)?;
        let selected = found.len();
        found.retain(|series| source.budget.check().is_ok() && self.accepts(series.labels()));
        source.budget.check()?;
        source.budget.refund_series(selected - found.len());
        Ok(found)
    }

    /// The rest of the conditions, which the index cannot test.
    fn accepts(&self, labels: &Labels) -> bool {
        let has_pair = |filter: &Pattern| labels.iter().any(|(name, value)| filter.accepts(&format!("{name}:{value}")));
        self.names.as_ref().is_none_or(|names| names.accepts(labels.name()))
            && self.label_keys.iter().all(|key| labels.get(key).is_some())
            && self.label_filter.as_ref().is_none_or(has_pair)
    }
}

/// A series of a chart.
pub struct Member {
    pub series: Series,
    pub outline: Outline,
    pub is_counter: bool,
}

impl Member {
    /// `None` for a series without samples, or of histograms.
    pub fn new(source: &Source<'_>, series: Series) -> Result<Option<Self>> {
        source.budget.check()?;
        let Some(outline) = source.store.outline(&series, ALL_TIMES)? else { return Ok(None) };
        source.note_damage(outline.skipped_damage);
        Ok(Some(Self { is_counter: source.store.is_counter(series.labels()), series, outline }))
    }

    pub fn name(&self) -> &str {
        self.series.labels().name()
    }

    /// Its scrape interval, to the nearest second.
    pub fn interval_s(&self) -> Option<i64> {
        self.outline.interval_ms.map(|interval_ms| ((interval_ms + 500) / 1000).max(1))
    }

    /// Its newest value, or a counter's newest rate. NaN if it has none.
    pub fn latest(&self, as_rate: bool) -> f64 {
        if as_rate { rate(&self.outline.tail) } else { self.outline.tail.last.value }
    }
}

/// The increase per second from a run's first number to its last. As in PromQL, a counter that drops restarted at 0.
pub fn rate(run: &Bucket) -> f64 {
    (run.last.value - run.first.value + run.reset_loss) / ((run.last.time_ms - run.first.time_ms) as f64 / 1000.0)
}

/// `k=v` for each label, after the metric's name if that is wanted or there is nothing else.
pub fn dimension_name(labels: &Labels, with_metric: bool) -> String {
    let pairs = labels.iter().filter(|&(name, _)| name != labels::NAME).map(|(name, value)| format!("{name}={value}"));
    let mut words = Vec::from_iter(pairs);
    if with_metric || words.is_empty() {
        words.splice(..0, labels.get(labels::NAME).map(String::from));
    }
    words.join(" ")
}

/// The shortest scrape interval among series. A second if none has two samples.
pub fn interval_s<'a>(members: impl IntoIterator<Item = &'a Member>) -> i64 {
    members.into_iter().filter_map(Member::interval_s).min().unwrap_or(1)
}

/// From the oldest sample of these series to the newest.
pub fn extent<'a>(members: impl IntoIterator<Item = &'a Member>) -> TimeRange {
    members.into_iter().fold(TimeRange::EMPTY, |extent, member| extent.hull(member.outline.range))
}

pub struct Chart<'a> {
    source: &'a Source<'a>,
    selector: &'a Selector,
    /// `None` for a series that was found but is no member.
    found: BTreeMap<Labels, Option<Member>>,
    searched: TimeRange,
}

impl<'a> Chart<'a> {
    /// Holds at least the series of the window's frame, and one series in any case.
    pub fn open(source: &'a Source<'a>, selector: &'a Selector, window: &Window) -> Result<Self> {
        let mut chart = Self { source, selector, found: BTreeMap::new(), searched: TimeRange::EMPTY };
        if window.after == Edge::Stored {
            chart.search(ALL_TIMES)?;
        } else if let Edge::At(_) = window.before {
            chart.search(frame_range(window.frame(ALL_TIMES, 1)))?;
        } else {
            chart.search_newest()?;
            if !chart.stored().is_empty() {
                chart.search(frame_range(window.frame(chart.stored(), 1)))?;
            }
        }
        if chart.stored().is_empty() {
            chart.search(ALL_TIMES)?;
        }
        if chart.stored().is_empty() {
            let hint = if chart.found.is_empty() { "" } else { " with numbers; native histograms are left out" };
            return Err(Error::NotFound(format!("the chart {} has no series{hint}", quote(&selector.text))));
        }
        Ok(chart)
    }

    /// In the order of their labels.
    pub fn members(&self) -> impl Iterator<Item = &Member> + Clone {
        self.found.values().flatten()
    }

    /// From the oldest sample of the series found so far to the newest.
    pub fn stored(&self) -> TimeRange {
        extent(self.members())
    }

    /// Finds the series of `range`. If they leave one of its ends bare, it looks whether the chart goes on beyond it.
    pub fn search_around(&mut self, range: TimeRange) -> Result<()> {
        self.search(range)?;
        if self.stored().end_ms < range.end_ms {
            self.search(ALL_TIMES.since(range.end_ms))?;
        }
        if self.stored().start_ms > range.start_ms {
            self.search(ALL_TIMES.until(range.start_ms))?;
        }
        Ok(())
    }

    /// Looks ever further back, until the chart's newest sample is certainly among its members'.
    fn search_newest(&mut self) -> Result<()> {
        let present_ms = self.source.store.present_ms();
        for age_ms in [HOUR_MS, DAY_MS, 30 * DAY_MS, i64::MAX] {
            if !self.searched.contains(self.stored().end_ms) {
                self.search(ALL_TIMES.since(present_ms.saturating_sub(age_ms)))?;
            }
        }
        Ok(())
    }

    fn search(&mut self, range: TimeRange) -> Result<()> {
        let range = range.intersect(ALL_TIMES);
        if range.is_empty() || self.searched.covers(range) {
            return Ok(());
        }
        self.searched = self.searched.hull(range);
        self.source.budget.refund_series(self.found.len());
        for series in self.selector.select(self.source, self.searched)? {
            if !self.found.contains_key(series.labels()) {
                self.found.insert(series.labels().clone(), Member::new(self.source, series)?);
            }
        }
        Ok(())
    }

    /// `shown` are the members that the answer has, whose scrapes the rows follow.
    pub fn shape(&self, shown: &[&Member], window: &Window, only_tier: Option<usize>) -> Shape<'a> {
        let shown = shown.iter().copied();
        let (store, stored) = (self.source.store, self.stored());
        let frame = frame_range(window.frame(stored, 1));
        let present = shown.clone().filter(|member| member.outline.range.overlaps(frame));
        let interval_s = if present.clone().next().is_some() { interval_s(present) } else { interval_s(shown.clone()) };
        let tier_steps = store.tier_steps();
        let tier_step = match only_tier {
            Some(tier) => tier.checked_sub(1).map(|rollup| tier_steps[rollup]),
            None => store.finest_step_since(frame.start_ms.max(stored.start_ms)),
        };
        // A series whose next sample is overdue is not waited for.
        let due_ms = shown.filter_map(|member| Some(member.outline.range.end_ms + 1000 * member.interval_s()?));
        let complete_ms =
            due_ms.filter(|&due_ms| due_ms > stored.end_ms).min().map_or(stored.end_ms, |due_ms| due_ms - 1);
        Shape { stored, complete_ms, grain_s: interval_s.max(tier_step.map_or(1, |step| step.ms() / 1000)), tier_steps }
    }
}
