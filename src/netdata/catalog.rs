//! The routes that list and describe charts. Each metric's name is a chart, and a context of the same name.

use std::collections::{BTreeMap, BTreeSet};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};

use super::args::{Args, choose};
use super::chart::{ALL_TIMES, Chart, ChartSelector, ChartSeries, dimension_name, interval_s, time_span};
use super::options::OptionFlags;
use super::window::{Edge, WindowSpec, frame_range};
use super::{Error, JSON, ReadScope, Rendered, Result, second_of};
use crate::model::{DAY_MS, TimeRange, duration, labels};
use crate::runtime::Limit;

/// The memory that a listing takes for a series with few labels, mostly in its JSON tree.
const LISTED_SERIES_BYTES: u64 = 2048;
/// How often a listing repeats a series' labels, in names, in the JSON tree and in the growing text.
const LISTED_LABEL_COPIES: usize = 8;
/// The name of the only host. Netdata has a host for each machine, but here the series of all machines belong to one.
pub const HOSTNAME: &str = "promtier";
const GUID: &str = "00000000-0000-0000-0000-000000000000";
const VERSION: &str = concat!("v", env!("CARGO_PKG_VERSION"));
/// The priority of every chart. As all are equal, clients sort charts by name.
const PRIORITY: u32 = 1000;

/// The charts with samples in the store's last day, or since `after`, whose names `filter` accepts. A day includes
/// daily jobs, and leaves out years of churn.
pub fn listed(scope: &ReadScope<'_>, args: Args<'_>) -> Result<BTreeMap<String, Vec<ChartSeries>>> {
    let range = listed_range(scope, args)?;
    let found = ChartSelector::of_names(args.get("filter").unwrap_or("*"))?.select(scope, range)?;
    check_listing(scope, found.len())?;
    let label_bytes: usize = found.iter().map(|series| series.labels().wire().len()).sum();
    scope.budget.reserve(found.len() * LISTED_SERIES_BYTES as usize + LISTED_LABEL_COPIES * label_bytes)?;
    let past = scope.past();
    let mut charts = BTreeMap::<String, Vec<ChartSeries>>::new();
    let mut future_charts = BTreeMap::<String, Vec<ChartSeries>>::new();
    for series in found.into_iter().filter(|series| !series.labels().name().is_empty()) {
        let mut member = ChartSeries::new(scope, series.clone(), past)?;
        let mut list = &mut charts;
        if member.is_none() && scope.stores.has_future_samples() {
            member = ChartSeries::new(scope, series, ALL_TIMES)?;
            list = &mut future_charts;
        }
        if let Some(member) = member.filter(|member| member.summary.range.overlaps(range)) {
            list.entry(member.name().into()).or_default().push(member);
        }
    }
    // Series that have only samples from the future are listed if their chart has no others.
    future_charts.append(&mut charts);
    Ok(future_charts)
}

fn listed_range(scope: &ReadScope<'_>, args: Args<'_>) -> Result<TimeRange> {
    let age_ms = match Edge::new(args.seconds("after")?) {
        Edge::Stored => DAY_MS,
        Edge::Back(age_s) => 1000 * age_s,
        Edge::At(time_s) => return Ok(ALL_TIMES.since(frame_range((time_s, time_s)).start_ms)),
    };
    Ok(ALL_TIMES.since(scope.stores.latest_data_ms(scope.budget)?.saturating_sub(age_ms)))
}

fn check_listing(scope: &ReadScope<'_>, series: usize) -> Result<()> {
    let most = scope.max_memory_bytes / LISTED_SERIES_BYTES;
    if series as u64 <= most {
        return Ok(());
    }
    Limit::QueryMemory.count_hit();
    Err(Error::Invalid(format!(
        "the list has {series} series, and --max-query-memory has room for {most}; name fewer charts"
    )))
}

/// The unit in a metric's metadata or at the end of its name. For a rate, that unit per `period_s`.
pub fn units(scope: &ReadScope<'_>, metric: &str, period_s: Option<i64>) -> String {
    const BASE_UNITS: [&str; 9] =
        ["seconds", "bytes", "ratio", "celsius", "volts", "amperes", "joules", "watts", "hertz"];
    let stem = metric.strip_suffix("_total").or(metric.strip_suffix("_sum")).unwrap_or(metric);
    let named = stem.rsplit_once('_').map(|(_, suffix)| suffix).filter(|suffix| BASE_UNITS.contains(suffix));
    let declared = scope.stores.metadata_of(metric).map(|metadata| metadata.unit).filter(|unit| !unit.is_empty());
    // Such series count observations, whatever the unit of what was observed.
    let is_tally = metric.ends_with("_count") || metric.ends_with("_bucket");
    let unit = declared.as_deref().or(named).filter(|_| !is_tally);
    let Some(period_s) = period_s else { return unit.unwrap_or_default().into() };
    let period = match period_s {
        1 => "s".into(),
        60 => "min".into(),
        3600 => "h".into(),
        _ => duration::print(1000 * period_s),
    };
    format!("{}/{period}", unit.unwrap_or("events"))
}

/// What the listings show of a chart.
pub struct ChartDescription<'a> {
    pub id: &'a str,
    pub members: Vec<&'a ChartSeries>,
    pub family: &'a str,
    pub units: String,
    title: String,
    stored: TimeRange,
}

impl<'a> ChartDescription<'a> {
    /// Describes the chart `id`, which must have at least one member.
    pub fn new(scope: &ReadScope<'_>, id: &'a str, members: impl IntoIterator<Item = &'a ChartSeries>) -> Self {
        let members = Vec::from_iter(members);
        let metric = members[0].name();
        let help = scope.stores.metadata_of(metric).map(|metadata| metadata.help).filter(|help| !help.is_empty());
        Self {
            id,
            family: metric.split(['_', '.', ':']).next().unwrap_or(metric),
            units: units(scope, metric, members[0].is_counter.then_some(1)),
            title: help.unwrap_or_else(|| id.into()),
            stored: time_span(members.iter().copied()),
            members,
        }
    }

    fn dimensions(&self) -> Map<String, Value> {
        let has_many_names = self.members.iter().any(|member| member.name() != self.members[0].name());
        let names = self.members.iter().map(|member| dimension_name(member.series.labels(), has_many_names));
        names.map(|name| (name.clone(), json!({ "name": name }))).collect()
    }

    /// The labels that all its series share.
    fn labels(&self) -> BTreeMap<&str, &str> {
        let is_shared = |&(name, value): &(&str, &str)| {
            name != labels::NAME && self.members.iter().all(|other| other.series.labels().get(name) == Some(value))
        };
        self.members[0].series.labels().iter().filter(is_shared).collect()
    }

    fn as_chart(&self) -> Value {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'.').remove(b'-').remove(b':');
        let first_s = second_of(self.stored.start_ms);
        let last_s = second_of(self.stored.end_ms);
        let interval_s = interval_s(self.members.iter().copied());
        json!({
            "id": self.id,
            "name": self.id,
            "type": self.family,
            "family": self.family,
            "context": self.id,
            "title": self.title,
            "priority": PRIORITY,
            "plugin": "prometheus",
            "module": "remote_write",
            "units": self.units,
            "data_url": format!("/api/v1/data?chart={}", utf8_percent_encode(self.id, ESCAPED)),
            "chart_type": "line",
            "duration": last_s - first_s + interval_s,
            "first_entry": first_s,
            "last_entry": last_s,
            "update_every": interval_s,
            "dimensions": self.dimensions(),
            "chart_labels": self.labels(),
            "alarms": {},
        })
    }

    fn as_context(&self, details: Details) -> Value {
        let mut context = json!({
            "first_time_t": second_of(self.stored.start_ms),
            "last_time_t": second_of(self.stored.end_ms),
            "collected": self.members.iter().any(|member| !member.summary.has_ended),
        });

        for (key, text) in
            [("title", &*self.title), ("units", &self.units), ("family", self.family), ("chart_type", "line")]
        {
            context[key] = text.into();
        }
        context["priority"] = PRIORITY.into();
        if details.charts || details.dimensions || details.labels {
            let mut chart = context.clone();
            chart["name"] = self.id.into();
            chart["context"] = self.id.into();
            chart["update_every"] = interval_s(self.members.iter().copied()).into();
            if details.dimensions {
                chart["dimensions"] = self.dimensions().into();
            }
            if details.labels {
                chart["labels"] = json!(self.labels());
            }
            context["charts"] = json!({ self.id: chart });
        }
        context
    }
}

/// Which details a context's JSON includes.
#[derive(Clone, Copy)]
struct Details {
    charts: bool,
    dimensions: bool,
    labels: bool,
}

impl Details {
    fn parse(args: Args<'_>) -> Result<Self> {
        let words = args.words("options");
        let known = ["full", "all", "charts", "instances", "dimensions", "metrics", "labels"].map(|word| (word, ()));
        words.iter().try_for_each(|word| choose("an option", word, &known))?;
        let has = |names: &[&str]| words.iter().any(|word| names.contains(word) || ["full", "all"].contains(word));
        Ok(Self {
            charts: has(&["charts", "instances"]),
            dimensions: has(&["dimensions", "metrics"]),
            labels: has(&["labels"]),
        })
    }
}

fn render_json(value: &Value) -> Result<Rendered> {
    Ok(Rendered::new(JSON, value.to_string()))
}

/// Describes a chart with the series of the chart's last day, or since `after`, and with the time of its oldest sample.
fn describe_one(
    scope: &ReadScope<'_>,
    args: Args<'_>,
    selector: &ChartSelector,
    show: impl Fn(&ChartDescription<'_>) -> Value,
) -> Result<Rendered> {
    let after = match Edge::new(args.seconds("after")?) {
        Edge::Stored => Edge::Back(DAY_MS / 1000),
        after => after,
    };
    let window =
        WindowSpec { after, before: Edge::Stored, points: None, gtime_s: None, options: OptionFlags::default() };
    let mut chart = Chart::open(scope, selector, &window)?;
    chart.add_oldest()?;
    let stored = chart.stored();
    // An `after` past the chart's end leaves the series that end last.
    let range = ALL_TIMES.since(frame_range(window.frame(stored, 1)).start_ms.min(stored.end_ms));
    let members = Vec::from_iter(chart.members().filter(|member| member.summary.range.overlaps(range)));
    check_listing(scope, members.len())?;
    render_json(&show(&ChartDescription { stored, ..ChartDescription::new(scope, &selector.text, members) }))
}

/// `/api/v1/chart`
pub fn chart(scope: &ReadScope<'_>, args: Args<'_>, selector: &ChartSelector) -> Result<Rendered> {
    describe_one(scope, args, selector, |description| description.as_chart())
}

/// `/api/v1/context`
pub fn context(scope: &ReadScope<'_>, args: Args<'_>, selector: &ChartSelector) -> Result<Rendered> {
    let details = Details::parse(args)?;
    describe_one(scope, args, selector, |description| description.as_context(details))
}

/// `/api/v1/charts`
pub fn charts(scope: &ReadScope<'_>, args: Args<'_>) -> Result<Rendered> {
    let listed = listed(scope, args)?;
    let members = || listed.values().flatten();
    let stored = time_span(members());
    let interval_s = interval_s(members());
    let mut all = json!({
        "hostname": HOSTNAME,
        "version": VERSION,
        "os": std::env::consts::OS,
        "timezone": "UTC",
        "update_every": interval_s,
        "history": if stored.is_empty() { 0 } else { (stored.end_ms - stored.start_ms) / 1000 },
        "memory_mode": "dbengine",
        "charts_count": listed.len(),
        "dimensions_count": members().count(),
        "alarms_count": 0,
        "hosts_count": 1,
        "hosts": [{ "hostname": HOSTNAME }],
    });
    all["charts"] =
        listed.iter().map(|(id, members)| (id, ChartDescription::new(scope, id, members).as_chart())).collect();
    render_json(&all)
}

/// `/api/v1/contexts`
pub fn contexts(scope: &ReadScope<'_>, args: Args<'_>) -> Result<Rendered> {
    let details = Details::parse(args)?;
    let listed = listed(scope, args)?;
    let mut all = json!({ "hostname": HOSTNAME, "machine_guid": GUID });
    all["contexts"] = listed
        .iter()
        .map(|(id, members)| (id, ChartDescription::new(scope, id, members).as_context(details)))
        .collect();
    render_json(&all)
}

/// `/api/v1/info`
pub fn info(scope: &ReadScope<'_>, _: Args<'_>) -> Result<Rendered> {
    let recent = listed_range(scope, Args(&[]))?;
    let series = ChartSelector::of_names("*")?.select(scope, recent)?;
    let names = BTreeSet::from_iter(series.iter().map(|series| series.labels().name()));
    let system = rustix::system::sysinfo();
    render_json(&json!({
        "version": VERSION,
        "uid": GUID,
        "mirrored_hosts": [HOSTNAME],
        "alarms": { "normal": 0, "warning": 0, "critical": 0 },
        "os_name": std::env::consts::OS,
        "architecture": std::env::consts::ARCH,
        "cores_total": crate::io::cores().to_string(),
        "ram_total": (u128::from(system.totalram) * u128::from(system.mem_unit)).to_string(),
        "host_labels": {},
        "collectors": [{ "plugin": "prometheus", "module": "remote_write" }],
        "charts-count": names.len(),
        "metrics-count": series.len(),
    }))
}

/// `/api/v1/alarms`. The list is always empty, as alerting is Prometheus's job.
pub fn alarms(scope: &ReadScope<'_>, _: Args<'_>) -> Result<Rendered> {
    let now_s = scope.stores.now_ms() / 1000;
    render_json(
        &json!({ "hostname": HOSTNAME, "latest_alarm_log_unique_id": 0, "status": true, "now": now_s, "alarms": {} }),
    )
}
