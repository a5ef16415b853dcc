//! The limits that a flag sets and a request can run into, in whichever layer they are enforced.

/// A configurable limit. Hits are counted in the metrics under the name of the limit's flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    WriteSize,
    ReadSize,
    QuerySeries,
    QuerySamples,
    QueryMemory,
    QueryTimeout,
    QueueTimeout,
    ClientTimeout,
    HourlySeries,
    DailySeries,
    FreeDisk,
    Memory,
    ActiveSeries,
}

/// The flag of each limit, in the order of the variants.
const FLAGS: [&str; 13] = [
    "max-write-size",
    "max-read-size",
    "max-query-series",
    "max-query-samples",
    "max-query-memory",
    "query-timeout",
    "queue-timeout",
    "client-timeout",
    "max-hourly-series",
    "max-daily-series",
    "min-free-disk",
    "memory-limit",
    "max-active-series",
];

impl Limit {
    /// The name of the limit's flag, without the leading dashes.
    pub fn flag(self) -> &'static str {
        FLAGS[self as usize]
    }

    /// Counts a request that ran into this limit.
    pub fn count_hit(self) {
        hits(self.flag()).increment(1);
    }

    /// Publishes every counter at zero. Otherwise an alert would miss the first hit.
    pub fn publish_zeros() {
        FLAGS.into_iter().for_each(|flag| hits(flag).increment(0));
    }
}

fn hits(flag: &'static str) -> metrics::Counter {
    metrics::counter!("promtier_limit_hits_total", "limit" => flag)
}
