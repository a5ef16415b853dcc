//! The fields that the decoder reads, by their names in JSON. Other fields are skipped.

use Message::*;
use Type::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Message {
    Request,
    ResourceMetrics,
    Resource,
    ScopeMetrics,
    Metric,
    /// The five kinds of data, by the message of their points.
    Data(&'static Message),
    NumberPoint,
    HistogramPoint,
    ExponentialPoint,
    SummaryPoint,
    Buckets,
    Quantile,
    Exemplar,
    KeyValue,
    AnyValue,
    Values(&'static Message),
}

#[derive(Clone, Copy)]
pub enum Type {
    Text,
    /// The bytes of a trace's or a span's id.
    Hex,
    Base64,
    Bool,
    Double,
    Uint64,
    Int64,
    Sint32,
    Fixed64,
    Sfixed64,
    Temporality,
    One(Message),
    Many(Message),
    Numbers(&'static Type),
}

const TIME: (&str, u8, Type) = ("timeUnixNano", 3, Fixed64);
const COUNT: (&str, u8, Type) = ("count", 4, Fixed64);
const SUM: (&str, u8, Type) = ("sum", 5, Double);

impl Message {
    /// The number and the type of a field. Like the Collector, this also takes the name in the `.proto` file.
    pub fn field(self, key: &str) -> Option<(u8, Type)> {
        let fields: &[(&str, u8, Type)] = match self {
            Request => &[("resourceMetrics", 1, Many(ResourceMetrics))],
            ResourceMetrics => &[("resource", 1, One(Resource)), ("scopeMetrics", 2, Many(ScopeMetrics))],
            Resource => &[("attributes", 1, Many(KeyValue))],
            ScopeMetrics => &[("metrics", 2, Many(Metric))],
            Metric => &[
                ("name", 1, Text),
                ("description", 2, Text),
                ("unit", 3, Text),
                ("gauge", 5, One(Data(&NumberPoint))),
                ("sum", 7, One(Data(&NumberPoint))),
                ("histogram", 9, One(Data(&HistogramPoint))),
                ("exponentialHistogram", 10, One(Data(&ExponentialPoint))),
                ("summary", 11, One(Data(&SummaryPoint))),
            ],
            Data(&point) => {
                &[("dataPoints", 1, Many(point)), ("aggregationTemporality", 2, Temporality), ("isMonotonic", 3, Bool)]
            }
            NumberPoint => &[
                TIME,
                ("attributes", 7, Many(KeyValue)),
                ("asDouble", 4, Double),
                ("asInt", 6, Sfixed64),
                ("exemplars", 5, Many(Exemplar)),
                ("flags", 8, Uint64),
            ],
            HistogramPoint => &[
                TIME,
                COUNT,
                SUM,
                ("attributes", 9, Many(KeyValue)),
                ("bucketCounts", 6, Numbers(&Fixed64)),
                ("explicitBounds", 7, Numbers(&Double)),
                ("exemplars", 8, Many(Exemplar)),
                ("flags", 10, Uint64),
            ],
            ExponentialPoint => &[
                TIME,
                COUNT,
                SUM,
                ("attributes", 1, Many(KeyValue)),
                ("scale", 6, Sint32),
                ("zeroCount", 7, Fixed64),
                ("positive", 8, One(Buckets)),
                ("negative", 9, One(Buckets)),
                ("flags", 10, Uint64),
                ("exemplars", 11, Many(Exemplar)),
                ("zeroThreshold", 14, Double),
            ],
            SummaryPoint => &[
                TIME,
                COUNT,
                SUM,
                ("attributes", 7, Many(KeyValue)),
                ("quantileValues", 6, Many(Quantile)),
                ("flags", 8, Uint64),
            ],
            Buckets => &[("offset", 1, Sint32), ("bucketCounts", 2, Numbers(&Uint64))],
            Quantile => &[("quantile", 1, Double), ("value", 2, Double)],
            Exemplar => &[
                ("timeUnixNano", 2, Fixed64),
                ("asDouble", 3, Double),
                ("spanId", 4, Hex),
                ("traceId", 5, Hex),
                ("asInt", 6, Sfixed64),
                ("filteredAttributes", 7, Many(KeyValue)),
            ],
            KeyValue => &[("key", 1, Text), ("value", 2, One(AnyValue))],
            AnyValue => &[
                ("stringValue", 1, Text),
                ("boolValue", 2, Bool),
                ("intValue", 3, Int64),
                ("doubleValue", 4, Double),
                ("arrayValue", 5, One(Values(&AnyValue))),
                ("kvlistValue", 6, One(Values(&KeyValue))),
                ("bytesValue", 7, Base64),
            ],
            Values(&item) => &[("values", 1, Many(item))],
        };
        let letters = || key.bytes().filter(|&byte| byte != b'_').map(|byte| byte.to_ascii_lowercase());
        let is_snake_case_of = |name: &str| letters().eq(name.bytes().map(|byte| byte.to_ascii_lowercase()));
        let found = fields.iter().find(|(name, ..)| *name == key);
        let found = found.or_else(|| fields.iter().find(|(name, ..)| key.contains('_') && is_snake_case_of(name)));
        found.map(|&(_, number, kind)| (number, kind))
    }
}
