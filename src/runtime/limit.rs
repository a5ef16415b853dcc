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
    SampleRate,
    Tenants,
}

/// Each limit with its flag, in the order of the variants.
const FLAGS: [(Limit, &str); 15] = [
    (Limit::WriteSize, "max-write-size"),
    (Limit::ReadSize, "max-read-size"),
    (Limit::QuerySeries, "max-query-series"),
    (Limit::QuerySamples, "max-query-samples"),
    (Limit::QueryMemory, "max-query-memory"),
    (Limit::QueryTimeout, "query-timeout"),
    (Limit::QueueTimeout, "queue-timeout"),
    (Limit::ClientTimeout, "client-timeout"),
    (Limit::HourlySeries, "max-hourly-series"),
    (Limit::DailySeries, "max-daily-series"),
    (Limit::FreeDisk, "min-free-disk"),
    (Limit::Memory, "memory-limit"),
    (Limit::ActiveSeries, "max-active-series"),
    (Limit::SampleRate, "max-sample-rate"),
    (Limit::Tenants, "max-tenants"),
];

impl Limit {
    /// The name of the limit's flag, without the leading dashes.
    pub fn flag(self) -> &'static str {
        FLAGS[self as usize].1
    }

    /// The last limit whose flag a message names. Only for grouping the lines of the log.
    pub fn named_in(message: &str) -> Option<Self> {
        let starting = |rest: &str| FLAGS.into_iter().find(|(_, flag)| rest.starts_with(flag));
        message.rsplit("--").find_map(starting).map(|(limit, _)| limit)
    }

    /// Counts a request that ran into this limit.
    pub fn count_hit(self) {
        hits(self.flag()).increment(1);
    }

    /// Publishes every counter at zero. Otherwise an alert would miss the first hit.
    pub fn publish_zeros() {
        FLAGS.into_iter().for_each(|(_, flag)| hits(flag).increment(0));
    }
}

fn hits(flag: &'static str) -> metrics::Counter {
    metrics::counter!("promtier_limit_hits_total", "limit" => flag)
}
