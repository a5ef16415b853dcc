//! Reduces one series to a value for each row.
//!
//! Where a row's aggregate determines its value, the planner takes the aggregate from the coarsest tier that is exact.
//! Every other method walks the samples once, real or synthetic.

use super::chart::{ChartSeries, rate};
use super::grouping::{Method, Reducer};
use super::window::RowGrid;
use super::{ReadScope, Result};
use crate::model::{Bucket, MINUTE_MS, Sample, TierId, TimeRange};
use crate::runtime::TierPoints;
use crate::store::{Planner, Querier, Series};

/// The budget is charged after this many aggregates: well under a millisecond of work.
const BUDGET_PERIOD: usize = 1024;
/// PromQL's lookback. No rate is taken across a longer gap, unless rows or scrapes are further apart than this.
const MAX_GAP_MS: i64 = 5 * MINUTE_MS;

/// How a series' samples are interpreted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadAs {
    Values,
    /// The increase per second since the sample before.
    Rates,
    /// 100 for an anomalous sample, and 0 for another.
    Anomalies,
}

/// Reads the columns of one table.
pub struct ColumnReader<'a> {
    scope: &'a ReadScope<'a>,
    grid: RowGrid,
    /// The number of rows before truncation, so that truncation does not change the weights of the smoothing methods.
    window_rows: i64,
    only_tier: Option<TierId>,
    /// The number of points read from each tier.
    pub points_read: Vec<u64>,
}

impl<'a> ColumnReader<'a> {
    pub fn new(scope: &'a ReadScope<'a>, grid: RowGrid, window_rows: i64, only_tier: Option<TierId>) -> Self {
        Self { scope, grid, window_rows, only_tier, points_read: vec![0; scope.stores.tier_steps().len() + 1] }
    }

    /// The value of each row, oldest first, with NaN where there is none.
    pub fn read(&mut self, member: &ChartSeries, read_as: ReadAs, method: Method) -> Result<Vec<f64>> {
        let grid = self.grid;
        let scope = self.scope;
        let mut values = vec![f64::NAN; grid.rows as usize];
        let held = grid.range().intersect(member.summary.range);
        if held.is_empty() {
            return Ok(values);
        }
        let rows = grid.row_at(held.start_ms)..=grid.row_at(held.end_ms);
        let range = grid.row(*rows.start()).hull(grid.row(*rows.end()));
        let interval_s = member.interval_s().unwrap_or(1);
        let max_gap_ms = MAX_GAP_MS.max(1000 * grid.step_s.max(3 * interval_s));
        let lookback = TimeRange::new(range.start_ms - max_gap_ms, range.start_ms - 1);

        let is_rate = read_as == ReadAs::Rates;
        let (querier, series) = (scope.stores.querier_of(&member.series), &member.series.stored);
        let previous = if is_rate { self.last_number(querier, series, lookback)? } else { None };
        let mut scan = self.scan(querier, series, range);
        let anomalies = if read_as == ReadAs::Anomalies { querier.anomalies(series)? } else { None };
        let mut flags = anomalies.map(|series| self.scan(querier, &series, range));
        let mut count_flags =
            |range| flags.as_mut().map_or(Ok(0), |flags| flags.aggregate(range).map(|bucket| bucket.count));
        let mut rates = Rates { previous, max_gap_ms };
        let mut mean_of = |bucket: &Bucket, range| -> Result<f64> {
            Ok(match read_as {
                ReadAs::Values => bucket.sum / bucket.count as f64,
                ReadAs::Rates => rates.next(bucket),
                ReadAs::Anomalies => 100.0 * count_flags(range)?.min(bucket.count) as f64 / bucket.count as f64,
            })
        };

        if follows_from_aggregate(read_as, method) {
            // A bucket's extremes already ignore NaN, and a NaN has an anomaly bit like any sample.
            let skips_nan = read_as != ReadAs::Anomalies && !matches!(method, Method::Min | Method::Max);
            for row in rows {
                let bucket = if skips_nan { scan.numbers(grid.row(row))? } else { scan.aggregate(grid.row(row))? };
                if bucket.count > 0 {
                    values[row] = from_aggregate(&bucket, mean_of(&bucket, grid.row(row))?, read_as, method);
                }
            }
        } else {
            let mut reducer = Reducer::new(method, grid.step_s / interval_s, self.window_rows);
            let mut kept_values = scope.budget.scratch(0)?;
            let mut row = *rows.start();
            let mut row_end_ms = grid.row(*rows.start()).end_ms;
            // Synthetic anomaly flags need not share the samples' times, so each sample takes the flags since the
            // sample before.
            let mut since_ms = range.start_ms;
            scan.walk(range, |bucket| {
                while bucket.last.time_ms > row_end_ms {
                    values[row] = reducer.finish_row();
                    row += 1;
                    row_end_ms += 1000 * grid.step_s;
                }
                let span = TimeRange::new(since_ms, bucket.last.time_ms);
                since_ms = span.end_ms + 1;
                kept_values.grow_to(reducer.peak_bytes())?;
                reducer.add(mean_of(bucket, span)?)
            })?;
            values[row..=*rows.end()].fill_with(|| reducer.finish_row());
        }
        [Some(scan), flags].into_iter().flatten().try_for_each(|scan| scan.finish(&mut self.points_read))?;
        Ok(values)
    }

    /// The last sample in `range` that is not NaN. It is usually in the last minutes, so those are read first. Each
    /// part gets a separate scan, as a scan reads ahead to the end of its range.
    fn last_number(&mut self, querier: &'a Querier, series: &Series, range: TimeRange) -> Result<Option<Sample>> {
        let recent = range.after(range.end_ms - MAX_GAP_MS);
        for part in [recent, range.before(recent.start_ms)].into_iter().filter(|part| !part.is_empty()) {
            let mut scan = self.scan(querier, series, part);
            let bucket = scan.planner.aggregate(part)?.bucket;
            let bucket = if bucket.last.value.is_nan() { scan.numbers(part)? } else { bucket };
            scan.finish(&mut self.points_read)?;
            if bucket.count > 0 {
                return Ok(Some(bucket.last));
            }
        }
        Ok(None)
    }

    fn scan(&self, querier: &'a Querier, series: &Series, range: TimeRange) -> ColumnScan<'a> {
        let planner = querier.planner(series, range, self.only_tier);
        ColumnScan { scope: self.scope, querier, planner, calls: 0, points_charged: TierPoints::default() }
    }
}

fn follows_from_aggregate(read_as: ReadAs, method: Method) -> bool {
    match method {
        Method::Average => true,
        Method::Min | Method::Max | Method::Sum => read_as != ReadAs::Rates,
        Method::IncrementalSum => read_as == ReadAs::Values,
        _ => false,
    }
}

fn from_aggregate(bucket: &Bucket, mean: f64, read_as: ReadAs, method: Method) -> f64 {
    match (read_as, method) {
        (ReadAs::Values, Method::Min) => bucket.min,
        (ReadAs::Values, Method::Max) => bucket.max,
        (ReadAs::Values, Method::Sum) => bucket.sum,
        (ReadAs::Values, Method::IncrementalSum) => bucket.last.value - bucket.first.value,
        (ReadAs::Anomalies, Method::Min) => 100.0 * (mean / 100.0).floor(),
        (ReadAs::Anomalies, Method::Max) => 100.0 * (mean / 100.0).ceil(),
        (ReadAs::Anomalies, Method::Sum) => (mean * bucket.count as f64).round(),
        _ => mean,
    }
}

/// Turns the successive buckets of a counter into rates. Each rate includes the increase since the bucket before.
struct Rates {
    previous: Option<Sample>,
    max_gap_ms: i64,
}

impl Rates {
    fn next(&mut self, bucket: &Bucket) -> f64 {
        let is_near = |previous: &Sample| bucket.first.time_ms - previous.time_ms <= self.max_gap_ms;
        let mut whole = self.previous.filter(is_near).map_or(Bucket::EMPTY, Bucket::of_sample);
        whole.append(bucket);
        self.previous = Some(bucket.last).filter(|last| !last.value.is_nan()).or(self.previous);
        rate(&whole)
    }
}

/// A planner that charges what it reads to the budget, and reports estimates and damage.
struct ColumnScan<'a> {
    scope: &'a ReadScope<'a>,
    querier: &'a Querier,
    planner: Planner<'a>,
    calls: usize,
    points_charged: TierPoints,
}

impl ColumnScan<'_> {
    fn aggregate(&mut self, window: TimeRange) -> Result<Bucket> {
        let aggregate = self.planner.aggregate(window)?;
        self.scope.record_estimate(!aggregate.is_exact);
        self.calls += 1;
        if self.calls.is_multiple_of(BUDGET_PERIOD) {
            self.charge()?;
        }
        Ok(aggregate.bucket)
    }

    /// As `aggregate`, without the samples that are NaN. A NaN spoils a bucket's sum, so a window that has both NaNs
    /// and numbers is walked.
    fn numbers(&mut self, window: TimeRange) -> Result<Bucket> {
        let whole = self.aggregate(window)?;
        let mut numbers = Bucket::EMPTY;
        if !whole.sum.is_nan() {
            return Ok(whole);
        } else if !whole.max.is_nan() {
            self.walk(window, |bucket| {
                numbers.append(if bucket.sum.is_nan() { &Bucket::EMPTY } else { bucket });
                Ok(())
            })?;
        }
        Ok(numbers)
    }

    /// Visits each float sample as a bucket of one. Where the raw samples have expired, the samples are synthetic.
    fn walk(&mut self, mut range: TimeRange, mut visit: impl FnMut(&Bucket) -> Result<()>) -> Result<()> {
        while !range.is_empty() {
            let piece = self.planner.samples(range)?;
            let samples = piece.samples();
            let positions = piece.samples().positions(range.intersect(piece.range));
            if !piece.is_exact {
                self.scope.record_estimate(true);
                // Synthetic samples cost as much work as real ones.
                self.scope.budget.spend_samples(positions.len() as u64)?;
            }
            let buckets = positions.map(|at| Bucket::of_positions(samples, at..at + 1));
            buckets.filter(|bucket| bucket.count > 0).try_for_each(|bucket| visit(&bucket))?;
            range = range.after(piece.range.end_ms);
            self.charge()?;
        }
        Ok(())
    }

    fn charge(&mut self) -> Result<()> {
        Ok(self.scope.budget.spend_points(self.planner.points_read(), &mut self.points_charged)?)
    }

    fn finish(mut self, points_read: &mut [u64]) -> Result<()> {
        self.scope.record_damage(self.planner.check_damage(self.querier)?);
        points_read.iter_mut().zip(self.planner.points_read()).for_each(|(total, count)| *total += count);
        self.charge()
    }
}
