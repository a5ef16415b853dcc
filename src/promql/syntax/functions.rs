//! The table of functions: their names, their types, and what each does.

use std::f64::consts::PI;

use super::ValueType::{self, Matrix, Scalar, Text, Vector};

/// A PromQL function's name, signature and implementation.
#[derive(Debug)]
pub struct Function {
    pub name: &'static str,
    pub action: Action,
    pub(super) parameters: &'static [ValueType],
    pub(super) last: LastParameter,
    pub(super) returns: ValueType,
}

/// How often the last parameter may be given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LastParameter {
    Once,
    /// Up to this often, or not at all.
    AtMost(usize),
    Repeated,
}

impl LastParameter {
    /// The number by which Prometheus describes this.
    pub(super) fn variadic(self) -> i64 {
        match self {
            Self::Once => 0,
            Self::AtMost(times) => times as i64,
            Self::Repeated => -1,
        }
    }
}

/// What a function computes. `promql::functions` has the implementations.
#[derive(Clone, Copy, Debug)]
pub enum Action {
    /// Maps each float on its own.
    Math(fn(f64) -> f64),
    Date(DatePart),
    OverRange(RangeFnKind),
    OfHistogram(HistogramPart),
    OfQuery(QueryPart),
    Absent,
    AbsentOverTime,
    Clamp,
    ClampMax,
    ClampMin,
    /// MetricsQL's last sample of a window, unless that is a stale marker. vmalert restores its timers with it.
    DefaultRollup,
    HistogramFraction,
    HistogramQuantile,
    HistogramQuantiles,
    Info,
    LabelJoin,
    LabelReplace,
    MaxOf,
    MinOf,
    Pi,
    Round,
    Scalar,
    Sort {
        descends: bool,
    },
    SortByLabel {
        descends: bool,
    },
    StartTimestamp,
    Time,
    Timestamp,
    Vector,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DatePart {
    Year,
    Month,
    DaysInMonth,
    DayOfYear,
    DayOfMonth,
    DayOfWeek,
    Hour,
    Minute,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HistogramPart {
    Count,
    Sum,
    Avg,
    Stddev,
    Stdvar,
}

/// A parameter of the whole query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueryPart {
    Start,
    End,
    Range,
    Step,
}

/// The PromQL functions that reduce each window of a series to one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeFnKind {
    Rate,
    Increase,
    Delta,
    Resets,
    Min,
    Max,
    Sum,
    Count,
    Avg,
    First,
    Last,
    Present,
    TimeOfFirst,
    TimeOfLast,
    TimeOfMin,
    TimeOfMax,
    Irate,
    Idelta,
    Changes,
    Deriv,
    PredictLinear,
    Smoothing,
    Stddev,
    Stdvar,
    Quantile,
    Mad,
}

impl Function {
    pub(super) fn named(name: &str) -> Option<&'static Self> {
        FUNCTIONS.iter().find(|function| function.name == name)
    }

    const fn with(self, last: LastParameter) -> Self {
        Self { last, ..self }
    }

    const fn giving_scalar(self) -> Self {
        Self { returns: Scalar, ..self }
    }
}

const fn function(name: &'static str, parameters: &'static [ValueType], action: Action) -> Function {
    Function { name, action, parameters, last: LastParameter::Once, returns: Vector }
}

const fn math(name: &'static str, map: fn(f64) -> f64) -> Function {
    function(name, &[Vector], Action::Math(map))
}

const fn date(name: &'static str, part: DatePart) -> Function {
    function(name, &[Vector], Action::Date(part)).with(LastParameter::AtMost(1))
}

const fn over_range(name: &'static str, action: RangeFnKind) -> Function {
    function(name, &[Matrix], Action::OverRange(action))
}

const fn of_histogram(name: &'static str, part: HistogramPart) -> Function {
    function(name, &[Vector], Action::OfHistogram(part))
}

const fn of_query(name: &'static str, part: QueryPart) -> Function {
    function(name, &[], Action::OfQuery(part)).giving_scalar()
}

static FUNCTIONS: &[Function] = &[
    math("abs", f64::abs),
    math("acos", f64::acos),
    math("acosh", f64::acosh),
    math("asin", f64::asin),
    math("asinh", f64::asinh),
    math("atan", f64::atan),
    math("atanh", f64::atanh),
    math("ceil", f64::ceil),
    math("cos", f64::cos),
    math("cosh", f64::cosh),
    math("deg", |radians| radians * 180.0 / PI),
    math("exp", f64::exp),
    math("floor", f64::floor),
    math("ln", f64::ln),
    math("log10", f64::log10),
    math("log2", f64::log2),
    math("rad", |degrees| degrees * PI / 180.0),
    math("sgn", |value| if value == 0.0 { value } else { value.signum() }),
    math("sin", f64::sin),
    math("sinh", f64::sinh),
    math("sqrt", f64::sqrt),
    math("tan", f64::tan),
    math("tanh", f64::tanh),
    date("day_of_month", DatePart::DayOfMonth),
    date("day_of_week", DatePart::DayOfWeek),
    date("day_of_year", DatePart::DayOfYear),
    date("days_in_month", DatePart::DaysInMonth),
    date("hour", DatePart::Hour),
    date("minute", DatePart::Minute),
    date("month", DatePart::Month),
    date("year", DatePart::Year),
    over_range("avg_over_time", RangeFnKind::Avg),
    over_range("changes", RangeFnKind::Changes),
    over_range("count_over_time", RangeFnKind::Count),
    over_range("delta", RangeFnKind::Delta),
    over_range("deriv", RangeFnKind::Deriv),
    over_range("first_over_time", RangeFnKind::First),
    over_range("idelta", RangeFnKind::Idelta),
    over_range("increase", RangeFnKind::Increase),
    over_range("irate", RangeFnKind::Irate),
    over_range("last_over_time", RangeFnKind::Last),
    over_range("mad_over_time", RangeFnKind::Mad),
    over_range("max_over_time", RangeFnKind::Max),
    over_range("min_over_time", RangeFnKind::Min),
    over_range("present_over_time", RangeFnKind::Present),
    over_range("rate", RangeFnKind::Rate),
    over_range("resets", RangeFnKind::Resets),
    over_range("stddev_over_time", RangeFnKind::Stddev),
    over_range("stdvar_over_time", RangeFnKind::Stdvar),
    over_range("sum_over_time", RangeFnKind::Sum),
    over_range("ts_of_first_over_time", RangeFnKind::TimeOfFirst),
    over_range("ts_of_last_over_time", RangeFnKind::TimeOfLast),
    over_range("ts_of_max_over_time", RangeFnKind::TimeOfMax),
    over_range("ts_of_min_over_time", RangeFnKind::TimeOfMin),
    function("double_exponential_smoothing", &[Matrix, Scalar, Scalar], Action::OverRange(RangeFnKind::Smoothing)),
    function("predict_linear", &[Matrix, Scalar], Action::OverRange(RangeFnKind::PredictLinear)),
    function("quantile_over_time", &[Scalar, Matrix], Action::OverRange(RangeFnKind::Quantile)),
    of_histogram("histogram_avg", HistogramPart::Avg),
    of_histogram("histogram_count", HistogramPart::Count),
    of_histogram("histogram_stddev", HistogramPart::Stddev),
    of_histogram("histogram_stdvar", HistogramPart::Stdvar),
    of_histogram("histogram_sum", HistogramPart::Sum),
    function("histogram_fraction", &[Scalar, Scalar, Vector], Action::HistogramFraction),
    function("histogram_quantile", &[Scalar, Vector], Action::HistogramQuantile),
    function("histogram_quantiles", &[Vector, Text, Scalar, Scalar], Action::HistogramQuantiles)
        .with(LastParameter::AtMost(9)),
    of_query("start", QueryPart::Start),
    of_query("end", QueryPart::End),
    of_query("range", QueryPart::Range),
    of_query("step", QueryPart::Step),
    function("absent", &[Vector], Action::Absent),
    function("absent_over_time", &[Matrix], Action::AbsentOverTime),
    function("clamp", &[Vector, Scalar, Scalar], Action::Clamp),
    function("clamp_max", &[Vector, Scalar], Action::ClampMax),
    function("clamp_min", &[Vector, Scalar], Action::ClampMin),
    function("default_rollup", &[Matrix], Action::DefaultRollup),
    function("info", &[Vector, Vector], Action::Info).with(LastParameter::AtMost(1)),
    function("label_join", &[Vector, Text, Text, Text], Action::LabelJoin).with(LastParameter::Repeated),
    function("label_replace", &[Vector, Text, Text, Text, Text], Action::LabelReplace),
    function("max_of", &[Scalar, Scalar], Action::MaxOf).giving_scalar(),
    function("min_of", &[Scalar, Scalar], Action::MinOf).giving_scalar(),
    function("pi", &[], Action::Pi).giving_scalar(),
    function("round", &[Vector, Scalar], Action::Round).with(LastParameter::AtMost(1)),
    function("scalar", &[Vector], Action::Scalar).giving_scalar(),
    function("sort", &[Vector], Action::Sort { descends: false }),
    function("sort_desc", &[Vector], Action::Sort { descends: true }),
    function("sort_by_label", &[Vector, Text], Action::SortByLabel { descends: false }).with(LastParameter::Repeated),
    function("sort_by_label_desc", &[Vector, Text], Action::SortByLabel { descends: true })
        .with(LastParameter::Repeated),
    function("start_timestamp", &[Vector], Action::StartTimestamp),
    function("time", &[], Action::Time).giving_scalar(),
    function("timestamp", &[Vector], Action::Timestamp),
    function("vector", &[Scalar], Action::Vector),
];
