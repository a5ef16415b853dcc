//! Reads a chart into a table, and applies the options that change values.

use std::collections::BTreeMap;

use super::args::quote;
use super::catalog::units;
use super::chart::{self, Chart, ChartSelector, ChartSeries, dimension_name};
use super::column::{ColumnReader, ReadAs};
use super::grouping::Method;
use super::options::Flag;
use super::request::TableRequest;
use super::window::{Edge, RowGrid};
use super::{Error, ReadScope, Result, second_of};
use crate::model::{Labels, TimeRange, labels};
use crate::store::SeriesSummary;

/// The most dimensions in a table: far more than a chart can show, or a spreadsheet's reader take in.
const MAX_DIMENSIONS: usize = 10_000;
/// The most rows times dimensions: 80 MB as numbers, and about twice that as text.
const MAX_CELLS: usize = 10_000_000;

/// The values of a chart's chosen dimensions in the rows of a window.
pub struct ChartTable {
    pub grid: RowGrid,
    pub columns: Vec<TableColumn>,
    /// All the chart's dimensions in the window, chosen or not.
    pub all_dimensions: Vec<DimensionId>,
    /// The range from the chart's oldest sample to its newest, among the series that the request found.
    pub stored: TimeRange,
    /// The shortest scrape interval among the series shown, and the longest.
    pub interval_s: i64,
    pub longest_interval_s: i64,
    pub units: String,
    /// Whether samples still arrive for any of the series shown.
    pub is_live: bool,
    /// The number of points read from each tier.
    pub points_read: Vec<u64>,
}

/// The values of one dimension.
pub struct TableColumn {
    pub name: String,
    pub labels: Labels,
    /// The value of each row, oldest first. NaN where there is no value, and otherwise finite.
    pub values: Vec<f64>,
    /// The anomaly rate of each row, laid out like `values`. Empty unless asked for.
    pub anomaly_rates: Vec<f64>,
    /// The newest value stored.
    pub latest: f64,
}

/// What identifies a dimension.
pub struct DimensionId {
    pub name: String,
    pub labels: Labels,
}

/// One series of a chart, or several that `group_by` sums.
struct Dimension<'a> {
    name: String,
    labels: Labels,
    members: Vec<&'a ChartSeries>,
    /// Whether the request's `dimensions` pattern accepts the name.
    is_chosen: bool,
}

impl ChartTable {
    pub fn read(scope: &ReadScope<'_>, selector: &ChartSelector, request: &TableRequest<'_>) -> Result<Self> {
        let options = request.options;
        let mut chart = Chart::open(scope, selector, &request.window)?;
        let first_found = dimensions(scope, &chart, selector, request)?;
        let window =
            request.window.grid(&chart.timing(&shown(&first_found, &chart), &request.window, request.only_tier));
        (scope.on_rows)(window.range(), window.step_s.saturating_mul(1000));
        chart.select_around(window.range())?;
        let mut grid = window.truncated(chart.stored())?;

        let mut dimensions = dimensions(scope, &chart, selector, request)?;
        // For a window outside the chart no dimensions were selected, so a wrong name cannot be detected.
        let is_known = |dimension: &&Dimension<'_>| dimension.members.iter().any(|member| is_near(member, window));
        if let Some(first) = dimensions.iter().find(is_known)
            && !dimensions.iter().any(|dimension| dimension.is_chosen)
        {
            return Err(Error::NotFound(format!("no dimension matches; the chart's first is {}", quote(&first.name))));
        }
        for dimension in &mut dimensions {
            dimension.members.retain(|member| is_near(member, grid));
        }
        dimensions.retain(|dimension| !dimension.members.is_empty());
        let chosen = dimensions.iter().filter(|dimension| dimension.is_chosen).count();
        check_size(grid.rows as usize, chosen)?;
        if chosen == 0 {
            grid.rows = 0;
        }

        // Anomaly rates double the columns, and reading one column takes a few more.
        scope.budget.reserve(grid.rows as usize * (2 * chosen + 4) * size_of::<f64>())?;
        let mut reader = ColumnReader::new(scope, grid, window.rows, request.only_tier);
        let mut columns = Vec::new();
        let mut totals = vec![f64::NAN; grid.rows as usize];
        for dimension in dimensions.iter().filter(|dimension| dimension.is_chosen || options.has(Flag::Percentage)) {
            let values = dimension.values(scope, grid, &mut reader, request)?;
            add(&mut totals, &values);
            if dimension.is_chosen {
                let wants_rates = options.has(Flag::AnomalyRates) && options.has(Flag::JsonWrap);
                let anomaly_rates =
                    if wants_rates { dimension.anomalies(&mut reader, Method::Average)? } else { Vec::new() };
                let latest = sum(dimension.members.iter().map(|member| member.latest(request.reads_as_rate(member))));
                let name = dimension.name.clone();
                let labels = dimension.labels.clone();
                columns.push(TableColumn { name, labels, values, anomaly_rates, latest });
            }
        }
        finish(&mut columns, &totals, request);

        let members = shown(&dimensions, &chart);
        let is_live = |member: &ChartSeries| member.is_live(scope.stores.now_ms(), grid.step_s);
        // The series of an earlier window may have been replaced since.
        let is_live = match request.window.before {
            Edge::Stored => members.iter().copied().any(is_live),
            _ => chart.members().any(is_live),
        };
        Ok(Self {
            grid,
            is_live,
            columns,
            stored: chart.stored(),
            units: members.first().map(|member| units_of(scope, member, request)).unwrap_or_default(),
            longest_interval_s: members.iter().filter_map(|member| member.interval_s()).max().unwrap_or(1),
            interval_s: chart::interval_s(members),
            all_dimensions: dimensions
                .into_iter()
                .map(|Dimension { name, labels, .. }| DimensionId { name, labels })
                .collect(),
            points_read: reader.points_read,
        })
    }

    /// A row as one value: its sum, or with `min_to_max` the distance from the least to the greatest of its values and
    /// zero.
    pub fn row_value(&self, row: usize, min_to_max: bool) -> f64 {
        let values = self.columns.iter().map(|column| column.values[row]);
        match sum(values.clone()) {
            total if min_to_max && !total.is_nan() => values.clone().fold(0.0, f64::max) - values.fold(0.0, f64::min),
            total => total,
        }
    }
}

impl Dimension<'_> {
    fn values(
        &self,
        scope: &ReadScope<'_>,
        grid: RowGrid,
        reader: &mut ColumnReader<'_>,
        request: &TableRequest<'_>,
    ) -> Result<Vec<f64>> {
        if request.options.has(Flag::AnomalyBit) {
            return self.anomalies(reader, request.method);
        }
        let mut values = Vec::new();
        for member in &self.members {
            let read_as = if request.reads_as_rate(member) { ReadAs::Rates } else { ReadAs::Values };
            let SeriesSummary { range, has_ended, .. } = member.summary;
            let column =
                if request.carries_forward && grid.rows == 1 && range.end_ms < grid.range().start_ms && !has_ended {
                    let last_row = RowGrid { start_s: second_of(range.end_ms) - grid.step_s, ..grid };
                    ColumnReader::new(scope, last_row, 1, request.only_tier).read(member, read_as, request.method)?
                } else {
                    reader.read(member, read_as, request.method)?
                };
            add(&mut values, &column);
        }
        let scale = request.window.gtime_s.filter(|_| request.method == Method::Average).unwrap_or(1) as f64;
        for value in &mut values {
            *value = scale * if request.options.has(Flag::Absolute) { value.abs() } else { *value };
        }
        Ok(values)
    }

    /// The anomaly rate of each row. It is the mean over the dimension's series, as a sum of percentages is not a
    /// percentage.
    fn anomalies(&self, reader: &mut ColumnReader<'_>, method: Method) -> Result<Vec<f64>> {
        let mut sums = Vec::new();
        let mut counts = Vec::new();
        for member in &self.members {
            let values = reader.read(member, ReadAs::Anomalies, method)?;
            add(&mut sums, &values);
            add(&mut counts, &Vec::from_iter(values.iter().map(|value| f64::from(!value.is_nan()))));
        }
        Ok(sums.iter().zip(counts).map(|(sum, count)| sum / count).collect())
    }
}

/// Groups a chart's series into dimensions, in the order of their labels.
fn dimensions<'a>(
    scope: &ReadScope<'_>,
    chart: &'a Chart<'_>,
    selector: &ChartSelector,
    request: &TableRequest<'_>,
) -> Result<Vec<Dimension<'a>>> {
    let first_name = chart.members().next().map_or("", ChartSeries::name);
    let has_many_names = chart.members().any(|member| member.name() != first_name);
    let mut groups = BTreeMap::<Labels, Vec<&ChartSeries>>::new();
    for member in chart.members() {
        let is_kept = |&(name, _): &(&str, &str)| {
            request.group_by.is_empty() || request.group_by.contains(&name) || (name == labels::NAME && !has_many_names)
        };
        groups.entry(Labels::new(member.series.labels().iter().filter(is_kept))).or_default().push(member);
    }
    let mut dimensions = Vec::new();
    for (labels, members) in groups {
        scope.budget.check()?;
        let name = Some(dimension_name(&labels, has_many_names)).filter(|name| !name.is_empty());
        let name = name.unwrap_or_else(|| selector.text.clone());
        let is_chosen = scope
            .budget
            .metered(|meter| request.dimensions.as_ref().is_none_or(|pattern| pattern.accepts(&name, meter)))?;
        dimensions.push(Dimension { name, labels, members, is_chosen });
    }
    Ok(dimensions)
}

/// The series of the chosen dimensions, or all the chart's if none is chosen.
fn shown<'a>(dimensions: &[Dimension<'a>], chart: &'a Chart<'_>) -> Vec<&'a ChartSeries> {
    let chosen = dimensions.iter().filter(|dimension| dimension.is_chosen);
    let members = Vec::from_iter(chosen.flat_map(|dimension| dimension.members.iter().copied()));
    if members.is_empty() { chart.members().collect() } else { members }
}

/// Whether a series has samples within two scrapes of the grid. The slack keeps columns from coming and going.
fn is_near(member: &ChartSeries, grid: RowGrid) -> bool {
    let stored = member.summary.range;
    let slack_ms = 2000 * member.interval_s().unwrap_or(1);
    TimeRange::new(stored.start_ms - slack_ms, stored.end_ms + slack_ms).overlaps(grid.range())
}

fn check_size(rows: usize, dimensions: usize) -> Result<()> {
    let excess = if dimensions > MAX_DIMENSIONS {
        format!("{dimensions} dimensions, over the limit of {MAX_DIMENSIONS}; use")
    } else if rows * dimensions > MAX_CELLS {
        format!("{rows} rows of {dimensions} dimensions, over the limit of {MAX_CELLS} values; use fewer points,")
    } else {
        return Ok(());
    };
    Err(Error::Invalid(format!("the answer has {excess} a narrower selector, dimensions or group_by")))
}

/// Applies the options `percentage`, `null2zero` and `nonzero`. `totals` has each row's sum.
fn finish(columns: &mut Vec<TableColumn>, totals: &[f64], request: &TableRequest<'_>) {
    let options = request.options;
    let null = if options.has(Flag::NullToZero) { 0.0 } else { f64::NAN };
    for (value, &total) in columns.iter_mut().flat_map(|column| column.values.iter_mut().zip(totals)) {
        if options.has(Flag::Percentage) {
            *value = 100.0 * *value / if total == 0.0 { 1.0 } else { total };
        }
        if !value.is_finite() {
            *value = null;
        }
    }
    let is_nonzero = |column: &TableColumn| column.values.iter().any(|value| value.abs() > 0.0);
    if options.has(Flag::NonZero) && request.dimensions.is_none() && columns.iter().any(is_nonzero) {
        columns.retain(is_nonzero);
    }
}

fn units_of(scope: &ReadScope<'_>, member: &ChartSeries, request: &TableRequest<'_>) -> String {
    let is_share = request.options.has(Flag::Percentage) || request.options.has(Flag::AnomalyBit);
    if is_share || matches!(request.method, Method::Cv | Method::CountIf(_)) {
        return "%".into();
    }
    let period_s = request.window.gtime_s.filter(|_| request.method == Method::Average).unwrap_or(1);
    units(scope, member.name(), request.reads_as_rate(member).then_some(period_s))
}

/// The sum of the finite values. NaN if there is none.
pub fn sum(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().filter(|value| value.is_finite()).reduce(|a, b| a + b).unwrap_or(f64::NAN)
}

/// Adds row by row. `totals` may start empty.
fn add(totals: &mut Vec<f64>, values: &[f64]) {
    totals.resize(values.len(), f64::NAN);
    totals.iter_mut().zip(values).for_each(|(total, &value)| *total = sum([*total, value]));
}
