//! The `Query` service: the part of a query that a distributed Querier gives to this node, which promtier's own PromQL
//! answers from the tiers.

use std::sync::Arc;
use std::time::Duration;

use super::frame::Frames;
use super::proto::query_response::Item;
use super::shard::Shard;
use super::{BufferedRequest, Request, Subject, decode, proto};
use crate::error::Error;
use crate::model::histogram::Histogram;
use crate::model::{Labels, Matcher, Meter, TimeRange, varint};
use crate::prom::histogram;
use crate::prom::wire::{BYTES, FIXED_64, VARINT, tag};
use crate::promql::{
    self, DEFAULT_LOOKBACK_MS, Expr, MAX_SUBQUERY_STEPS, MAX_TIME_MS, SelectedSeries, Source, StepValue, Times, Value,
    ValueType,
};
use crate::runtime::{Budget, WorkerPool};
use crate::store::Scope;

const SAMPLE: u8 = tag(2, BYTES);
const HISTOGRAM: u8 = tag(4, BYTES);
const VALUE: u8 = tag(1, FIXED_64);
const TIME: u8 = tag(2, VARINT);

/// A request of `Query/Query`.
pub struct InstantQuery(Query);

/// A request of `Query/QueryRange`.
pub struct RangeQuery(Query);

struct Query {
    subject: Subject,
    expr: Expr,
    times: Times,
    lookback_ms: i64,
    timeout: Option<Duration>,
    shard: Shard,
}

impl Request for InstantQuery {
    fn decode(message: &[u8], meter: &Meter<'_>) -> Result<Self, Error> {
        let proto::QueryRequest { query, time_s, timeout_s, replica_labels, deduplicates, shard, lookback_s } =
            decode(message)?;
        let (start_s, end_s, step_s) = (time_s, time_s, 0);
        let given = proto::QueryRangeRequest {
            query,
            start_s,
            end_s,
            step_s,
            timeout_s,
            replica_labels,
            deduplicates,
            shard,
            lookback_s,
        };
        Query::new(given, Times::Instant { time_ms: to_ms(time_s, "time")? }, meter).map(Self)
    }

    fn subject(&self) -> &Subject {
        &self.0.subject
    }
}

impl Request for RangeQuery {
    fn decode(message: &[u8], meter: &Meter<'_>) -> Result<Self, Error> {
        let given: proto::QueryRangeRequest = decode(message)?;
        let (start_ms, end_ms) = (to_ms(given.start_s, "start")?, to_ms(given.end_s, "end")?);
        let step_ms = to_ms(given.step_s, "step")?;
        if end_ms < start_ms {
            return Err(Error::invalid("the end is before the start"));
        } else if step_ms <= 0 {
            return Err(Error::invalid("the step must be a second or more"));
        } else if (end_ms - start_ms) / step_ms >= MAX_SUBQUERY_STEPS {
            // A Querier also sends the inside of a subquery as a range query.
            return Err(Error::invalid(format!("the query has over {MAX_SUBQUERY_STEPS} steps; use a wider step")));
        }
        let mut query = Query::new(given, Times::Range { start_ms, end_ms, step_ms }, meter)?;
        query.subject.step_ms = Some(step_ms);
        Ok(Self(query))
    }

    fn subject(&self) -> &Subject {
        &self.0.subject
    }
}

impl BufferedRequest for InstantQuery {
    fn answer(&self, scope: &Scope<'_>, budget: &Budget, max_memory_bytes: u64) -> Result<Vec<u8>, Error> {
        self.0.answer(scope, budget, max_memory_bytes)
    }
}

impl BufferedRequest for RangeQuery {
    fn answer(&self, scope: &Scope<'_>, budget: &Budget, max_memory_bytes: u64) -> Result<Vec<u8>, Error> {
        self.0.answer(scope, budget, max_memory_bytes)
    }
}

fn to_ms(seconds: i64, name: &str) -> Result<i64, Error> {
    let ms = seconds.checked_mul(1000).filter(|ms| (-MAX_TIME_MS..=MAX_TIME_MS).contains(ms));
    ms.ok_or_else(|| Error::invalid(format!("the {name} is over 73 million years")))
}

/// The error for a string or a range vector. Of an instant query's series a Querier reads only the first point.
fn unsupported_type() -> Error {
    Error::invalid("the query must give a scalar or an instant vector")
}

impl Query {
    fn new(given: proto::QueryRangeRequest, times: Times, meter: &Meter<'_>) -> Result<Self, Error> {
        let range = TimeRange::new(to_ms(given.start_s, "start")?, to_ms(given.end_s, "end")?);
        let replica_labels = if given.deduplicates { given.replica_labels } else { Vec::new() };
        let (subject, expr) = Subject::of_query(given.query, range, replica_labels, meter)?;
        if !matches!(expr.value_type, ValueType::Scalar | ValueType::Vector) {
            return Err(unsupported_type());
        }
        // An unsigned 32 bits of seconds are 136 years, which is within what PromQL takes for a duration.
        let lookback_s = u32::try_from(given.lookback_s.max(0));
        let lookback_s = lookback_s.map_err(|_| Error::invalid("the lookback is over 136 years"))?;
        Ok(Self {
            subject,
            expr,
            times,
            lookback_ms: if lookback_s > 0 { 1000 * i64::from(lookback_s) } else { DEFAULT_LOOKBACK_MS },
            timeout: u32::try_from(given.timeout_s).ok().filter(|&s| s > 0).map(|s| Duration::from_secs(s.into())),
            shard: Shard::new(given.shard)?,
        })
    }

    fn answer(&self, scope: &Scope<'_>, budget: &Budget, max_memory_bytes: u64) -> Result<Vec<u8>, Error> {
        let Self { subject, expr, times, lookback_ms, timeout, shard } = self;
        if let Some(timeout) = timeout {
            budget.shorten(*timeout);
        }
        let request =
            promql::Request { text: &subject.query, expr, times: *times, lookback_ms: *lookback_ms, max_memory_bytes };
        let answer = promql::evaluate(&Sharded { scope, shard }, budget, request)?;

        let mut frames = Frames::new(budget, max_memory_bytes);
        let mut put = |item| frames.put(&proto::QueryResponse { item: Some(item) });
        match answer.value {
            Value::Scalar(value) => {
                put(series(&Labels::default(), [(answer.grid.start_ms, StepValue::Float(value))].into_iter())?)?;
            }
            Value::Vector(all) | Value::Matrix(all) => {
                all.into_iter().try_for_each(|own| put(series(&own.labels, own.points.timed(answer.grid))?))?;
            }
            Value::String(_) | Value::RangeVector(_) => return Err(unsupported_type()),
        }
        // The protocol has no place for infos, and one of those says that the answer is an estimate.
        answer.warnings.into_iter().chain(answer.infos).try_for_each(|warning| put(Item::Warning(warning)))?;
        let (total_samples, peak_samples) = (answer.stats.total_samples(), answer.stats.peak_samples());
        put(Item::Stats(proto::QueryStats { total_samples, peak_samples }))?;
        Ok(frames.bytes)
    }
}

/// One series of an answer, as a `TimeSeries` of remote write.
fn series(labels: &Labels, points: impl Iterator<Item = (i64, StepValue)>) -> Result<Item, Error> {
    let mut out = labels.wire().to_vec();
    let mut message = Vec::new();
    for (time_ms, point) in points {
        match point {
            StepValue::Float(value) => {
                out.extend([SAMPLE, (2 + size_of::<f64>() + varint::size(time_ms as u64)) as u8, VALUE]);
                out.extend(value.to_le_bytes());
                out.push(TIME);
                varint::put(&mut out, time_ms as u64);
            }
            StepValue::Histogram(computed) => {
                let unsendable = |error| Error::invalid(format!("a histogram of {labels} cannot be sent: {error}"));
                let stored = Histogram::from_float(&computed).map_err(unsendable)?;
                message.clear();
                histogram::encode(time_ms, &stored, stored.hint(), &mut message);
                out.push(HISTOGRAM);
                varint::put_bytes(&mut out, &message);
            }
        }
    }
    Ok(Item::Series(out))
}

/// The series of a scope that belong to one shard.
struct Sharded<'a> {
    scope: &'a Scope<'a>,
    shard: &'a Shard,
}

impl Source for Sharded<'_> {
    fn select_series(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<SelectedSeries<'_>>, Error> {
        let mut found = self.scope.select_series(matchers, range, budget)?;
        found.retain(|series| self.shard.has(series.labels()));
        Ok(found)
    }

    fn tier_count(&self) -> usize {
        self.scope.tier_count()
    }

    fn pool(&self) -> &Arc<WorkerPool> {
        self.scope.pool()
    }
}
