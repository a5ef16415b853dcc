//! The routes that tell which charts there are. Each metric's name is a chart, and a context of the same name.

use std::collections::{BTreeMap, BTreeSet};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};

use super::args::{Args, choose};
use super::chart::{ALL_TIMES, Chart, Member, Selector, dimension_name, extent, interval_s};
use super::options::Options;
use super::window::{Edge, Window, frame_range};
use super::{Answer, Error, JSON, Result, Source, second_of};
use crate::model::{DAY_MS, TimeRange, duration, labels};
use crate::system::Limit;

/// What a listing takes for a series with few labels, mostly in its JSON tree.
const LISTED_SERIES_BYTES: u64 = 2048;
/// Netdata names the machine. Here the series of any number of machines are one host's.
pub const HOSTNAME: &str = "promtier";
const GUID: &str = "00000000-0000-0000-0000-000000000000";
const VERSION: &str = concat!("v", env!("CARGO_PKG_VERSION"));
/// All charts have the same, so clients sort them by name.
const PRIORITY: u32 = 1000;

/// The charts with samples in the store's last day, or since `after`, whose names `filter` accepts. A day takes in
/// daily jobs, and leaves out the churn of years.
pub fn listed(source: &Source<'_>, args: Args<'_>) -> Result<BTreeMap<String, Vec<Member>>> {
    let present_ms = source.store.present_ms();
    let range = ALL_TIMES.since(match Edge::new(args.seconds("after")?) {
        Edge::Stored => present_ms.saturating_sub(DAY_MS),
        Edge::Back(age_s) => present_ms.saturating_sub(1000 * age_s),
        Edge::At(time_s) => frame_range((time_s, time_s)).start_ms,
    });
    let found = Selector::of_names(args.get("filter").unwrap_or("*"))?.select(source, range)?;
    check_listing(source, found.len())?;
    let mut charts = BTreeMap::<String, Vec<Member>>::new();
    for series in found.into_iter().filter(|series| !series.labels().name().is_empty()) {
        if let Some(member) = Member::new(source, series)?.filter(|own| own.outline.range.overlaps(range)) {
            charts.entry(member.name().into()).or_default().push(member);
        }
    }
    Ok(charts)
}

fn check_listing(source: &Source<'_>, series: usize) -> Result<()> {
    let most = source.max_memory_bytes / LISTED_SERIES_BYTES;
    if series as u64 <= most {
        return Ok(());
    }
    Limit::QueryMemory.count_hit();
    Err(Error::Invalid(format!(
        "the list has {series} series, and --max-query-memory has room for {most}; name fewer charts"
    )))
}

/// The unit in a metric's metadata or at the end of its name. For a rate, that per `period_s`.
pub fn units(source: &Source<'_>, metric: &str, period_s: Option<i64>) -> String {
    const BASE_UNITS: [&str; 9] =
        ["seconds", "bytes", "ratio", "celsius", "volts", "amperes", "joules", "watts", "hertz"];
    let stem = metric.strip_suffix("_total").or(metric.strip_suffix("_sum")).unwrap_or(metric);
    let named = stem.rsplit_once('_').map(|(_, suffix)| suffix).filter(|suffix| BASE_UNITS.contains(suffix));
    let declared = source.store.metadata(metric).map(|metadata| metadata.unit).filter(|unit| !unit.is_empty());
    // These count observations, whatever the unit of what was observed.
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

/// A chart, as all the listings see it.
pub struct Description<'a> {
    pub id: &'a str,
    pub members: Vec<&'a Member>,
    pub family: &'a str,
    pub units: String,
    title: String,
    stored: TimeRange,
}

impl<'a> Description<'a> {
    /// There must be a member.
    pub fn new(source: &Source<'_>, id: &'a str, members: impl IntoIterator<Item = &'a Member>) -> Self {
        let members = Vec::from_iter(members);
        let metric = members[0].name();
        let help = source.store.metadata(metric).map(|metadata| metadata.help).filter(|help| !help.is_empty());
        Self {
            id,
            family: metric.split(['_', '.', ':']).next().unwrap_or(metric),
            units: units(source, metric, members[0].is_counter.then_some(1)),
            title: help.unwrap_or_else(|| id.into()),
            stored: extent(members.iter().copied()),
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
        let (first_s, last_s) = (second_of(self.stored.start_ms), second_of(self.stored.end_ms));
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
            "collected": self.members.iter().any(|member| !member.outline.has_ended),
        });

        for (key, text) in
            [("title", &*self.title), ("units", &self.units), ("family", self.family), ("chart_type", "line")]
        {
            context[key] = text.into();
        }
        context["priority"] = PRIORITY.into();
        if details.charts || details.dimensions || details.labels {
            let mut chart = context.clone();
            (chart["name"], chart["context"]) = (self.id.into(), self.id.into());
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

/// What is nested in a context.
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
        let has = |own: &[&str]| words.iter().any(|word| own.contains(word) || ["full", "all"].contains(word));
        Ok(Self {
            charts: has(&["charts", "instances"]),
            dimensions: has(&["dimensions", "metrics"]),
            labels: has(&["labels"]),
        })
    }
}

fn answer(value: &Value) -> Result<Answer> {
    Ok(Answer::new(JSON, value.to_string()))
}

fn describe_one(source: &Source<'_>, selector: &Selector, show: impl Fn(&Description<'_>) -> Value) -> Result<Answer> {
    let whole =
        Window { after: Edge::Stored, before: Edge::Stored, points: None, gtime_s: None, options: Options::default() };
    let chart = Chart::open(source, selector, &whole)?;
    check_listing(source, chart.members().count())?;
    answer(&show(&Description::new(source, &selector.text, chart.members())))
}

pub fn chart(source: &Source<'_>, _: Args<'_>, selector: &Selector) -> Result<Answer> {
    describe_one(source, selector, |description| description.as_chart())
}

pub fn context(source: &Source<'_>, args: Args<'_>, selector: &Selector) -> Result<Answer> {
    let details = Details::parse(args)?;
    describe_one(source, selector, |description| description.as_context(details))
}

pub fn charts(source: &Source<'_>, args: Args<'_>) -> Result<Answer> {
    let listed = listed(source, args)?;
    let members = || listed.values().flatten();
    let (stored, interval_s) = (extent(members()), interval_s(members()));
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
    all["charts"] = listed.iter().map(|(id, members)| (id, Description::new(source, id, members).as_chart())).collect();
    answer(&all)
}

pub fn contexts(source: &Source<'_>, args: Args<'_>) -> Result<Answer> {
    let (details, listed) = (Details::parse(args)?, listed(source, args)?);
    let mut all = json!({ "hostname": HOSTNAME, "machine_guid": GUID });
    all["contexts"] =
        listed.iter().map(|(id, own)| (id, Description::new(source, id, own).as_context(details))).collect();
    answer(&all)
}

pub fn info(source: &Source<'_>, _: Args<'_>) -> Result<Answer> {
    let recent = ALL_TIMES.since(source.store.present_ms().saturating_sub(DAY_MS));
    let series = Selector::of_names("*")?.select(source, recent)?;
    let names = BTreeSet::from_iter(series.iter().map(|series| series.labels().name()));
    let system = rustix::system::sysinfo();
    answer(&json!({
        "version": VERSION,
        "uid": GUID,
        "mirrored_hosts": [HOSTNAME],
        "alarms": { "normal": 0, "warning": 0, "critical": 0 },
        "os_name": std::env::consts::OS,
        "architecture": std::env::consts::ARCH,
        "cores_total": crate::system::cores().to_string(),
        "ram_total": (u128::from(system.totalram) * u128::from(system.mem_unit)).to_string(),
        "host_labels": {},
        "collectors": [{ "plugin": "prometheus", "module": "remote_write" }],
        "charts-count": names.len(),
        "metrics-count": series.len(),
    }))
}

/// There are none: alerting is Prometheus's job.
pub fn alarms(source: &Source<'_>, _: Args<'_>) -> Result<Answer> {
    let now_s = source.store.now_ms() / 1000;
    answer(
        &json!({ "hostname": HOSTNAME, "latest_alarm_log_unique_id": 0, "status": true, "now": now_s, "alarms": {} }),
    )
}
