//! The metadata of a metric family: its type, help and unit, and which series belong to it.

/// The type of a metric family. The numbers are those of both remote-write versions, and of the metadata file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MetricType {
    #[default]
    Unknown = 0,
    Counter = 1,
    Gauge = 2,
    Histogram = 3,
    GaugeHistogram = 4,
    Summary = 5,
    Info = 6,
    StateSet = 7,
}

impl MetricType {
    pub const ALL: [Self; 8] = [
        Self::Unknown,
        Self::Counter,
        Self::Gauge,
        Self::Histogram,
        Self::GaugeHistogram,
        Self::Summary,
        Self::Info,
        Self::StateSet,
    ];

    /// A type that a later protocol adds reads as unknown.
    pub fn from_number(number: u64) -> Self {
        Self::ALL.into_iter().find(|&kind| kind as u64 == number).unwrap_or_default()
    }

    /// As in a `# TYPE` line of OpenMetrics, and in Prometheus's HTTP API.
    pub fn name(self) -> &'static str {
        ["unknown", "counter", "gauge", "histogram", "gaugehistogram", "summary", "info", "stateset"][self as usize]
    }

    /// What the names of a family's series may add to the family's name.
    pub fn suffixes(self) -> &'static [&'static str] {
        match self {
            Self::Counter => &["_total"],
            Self::Histogram => &["_bucket", "_sum", "_count"],
            Self::GaugeHistogram => &["_bucket", "_sum", "_count", "_gsum", "_gcount"],
            Self::Summary => &["_sum", "_count"],
            Self::Info => &["_info"],
            Self::Unknown | Self::Gauge | Self::StateSet => &[],
        }
    }

    /// The family of a series of this type. A counter's family keeps its `_total`, as in Prometheus's text format.
    pub fn family_of(self, series_name: &[u8]) -> &[u8] {
        let suffixes = if matches!(self, Self::Counter | Self::Info) { &[] } else { self.suffixes() };
        let family = suffixes.iter().find_map(|suffix| series_name.strip_suffix(suffix.as_bytes()));
        family.filter(|family| !family.is_empty()).unwrap_or(series_name)
    }
}

/// Whether a series' name ends as those of counters do by convention.
pub fn is_named_like_counter(name: &str) -> bool {
    ["_total", "_count", "_sum", "_bucket"].iter().any(|suffix| name.ends_with(suffix))
}

/// One description of a metric family. Help and unit may be empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    pub kind: MetricType,
    pub help: String,
    pub unit: String,
}

/// A description as a request has it: borrowed, and not yet checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SentMetadata<'a> {
    pub family: &'a [u8],
    pub kind: MetricType,
    pub help: &'a [u8],
    pub unit: &'a [u8],
}

impl SentMetadata<'_> {
    /// Whether the description is empty, and so equivalent to none.
    pub fn is_blank(&self) -> bool {
        self.kind == MetricType::Unknown && self.help.is_empty() && self.unit.is_empty()
    }
}

/// What a series' metadata, labels and name say that it is. The kind picks among the shapes that fit a bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SeriesKind {
    Counter,
    Gauge,
    /// Each bucket decides.
    Unknown,
}
