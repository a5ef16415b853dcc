//! The settings of a store.

use std::sync::Arc;
use std::time::Duration;

use super::filters::RetentionFilter;
use super::tenancy::Tenancy;
use crate::engine::{Dedup, Filter, FilterSet, TierOptions, widest_step};
use crate::error::Error;
use crate::io::Reporter;
use crate::io::objects::{ColdStore, Credentials, ObjectClients};
use crate::model::{DAY_MS, MAX_TIERS, Matcher, Step, TierSteps, duration, labels};

/// A late sample is corrected from all the raw samples of its widest bucket, which must fit in memory.
const MAX_STEP_MS: i64 = 7 * DAY_MS;
/// Finer buckets would outnumber the samples of any real scrape.
const MIN_STEP_MS: i64 = 1000;
/// Room for a few datafiles of a few extents each.
const MIN_QUOTA_BYTES: u64 = 1 << 20;

/// How a [`Store`](super::Store) keeps its data. Start from `Options::default()` and set what differs.
///
/// The lists that have a value per tier start with the raw tier, and their last value applies to any further tiers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The steps of the rollup tiers: up to four, each a multiple of the one before.
    pub tiers: Vec<Duration>,
    /// Per tier, how long samples are kept. `None` is forever.
    pub retention: Vec<Option<Duration>>,
    /// Shorter retentions for some series: up to 64 filters.
    pub retention_filters: Vec<RetentionFilter>,
    /// Per tier, the most bytes that its files may take, the cold ones included. `None` is no limit.
    pub disk_quota: Vec<Option<u64>>,
    /// How long data stays on disk after a stricter setting has hidden it, so that a mistake can be undone. Zero frees
    /// the data at once.
    pub grace_period: Duration,
    /// The URL of the cold store, which holds a backup of everything and the old datafiles: `s3://BUCKET/PREFIX`,
    /// `gs://BUCKET/PREFIX`, `az://CONTAINER/PREFIX` or `file:///PATH`.
    pub cold_store: Option<String>,
    /// Per tier, the age from which a datafile is kept only in the cold store. `None` is never.
    pub cold_after: Vec<Option<Duration>>,
    /// How often a restore point is made in the cold store.
    pub cold_sync_interval: Duration,
    /// The URL of the bucket's service. Without it, the `AWS_*`, `GOOGLE_*` or `AZURE_*` variables decide.
    pub cold_endpoint: Option<String>,
    /// Whether to ask the services of a pod, task or instance for credentials if the variables have no keys.
    pub cold_asks_for_role: bool,
    /// Whether the cold store is only read, as for a copy or a snapshot of the folder that owns it.
    pub cold_read_only: bool,
    #[cfg(test)]
    pub(crate) simulated_cold_store: Option<crate::io::objects::simulated::SimObjects>,
    /// The interval of deduplication: of a series' samples in each interval, only the last is kept. The interval must
    /// divide the finest step.
    pub dedup_interval: Option<Duration>,
    /// The label in which redundant senders differ. Of each group of senders, one replica's samples are stored, without
    /// this label.
    pub ha_replica_label: Option<String>,
    /// The label whose value names a group of redundant senders. Without this label, the replica is chosen for each
    /// series separately.
    pub ha_cluster_label: Option<String>,
    /// How far a standby's samples must be past those of the stored replica for the standby to take over.
    pub ha_failover_timeout: Duration,
    /// The most bytes that exemplars may take. Those that arrived first are evicted to make room for new ones.
    pub exemplar_store_bytes: u64,
    /// The minimum size of the caches for pages that queries have read. The caches grow past this size with the number
    /// of active series.
    pub page_cache_bytes: u64,
    /// Whether reads of samples skip a damaged extent instead of failing.
    pub skip_damaged: bool,
    /// The most series that may be created in any hour. Samples of further new series are rejected.
    pub max_hourly_series: Option<u64>,
    /// The most series that may be created in any 24 hours.
    pub max_daily_series: Option<u64>,
    /// The most series that may have been written to in the last hour. Samples of further series are rejected.
    pub max_active_series: Option<u64>,
    /// The minimum of free disk space. Writes fail while the disk has less than this free, or less than the next flush
    /// and checkpoint may need.
    pub min_free_disk_bytes: u64,
    /// The selectors of the series whose samples are checked for anomalies. With none, there is no detector.
    pub detect_anomalies: Vec<Vec<Matcher>>,
    /// The most series that the anomaly detector watches at a time.
    pub max_anomaly_series: u64,
    pub(crate) tenancy: Tenancy,
}

impl Default for Options {
    fn default() -> Self {
        let days = |count: u64| Some(Duration::from_hours(24 * count));
        Self {
            tiers: vec![Duration::from_mins(5), Duration::from_hours(1)],
            retention: vec![days(90), days(2 * 365), days(10 * 365)],
            retention_filters: Vec::new(),
            disk_quota: vec![None],
            grace_period: Duration::from_hours(24),
            cold_store: None,
            cold_after: vec![days(30)],
            cold_sync_interval: Duration::from_hours(1),
            cold_endpoint: None,
            cold_asks_for_role: false,
            cold_read_only: false,
            #[cfg(test)]
            simulated_cold_store: None,
            dedup_interval: None,
            ha_replica_label: None,
            ha_cluster_label: None,
            ha_failover_timeout: Duration::from_secs(30),
            exemplar_store_bytes: 64 << 20,
            page_cache_bytes: 32 << 20,
            skip_damaged: false,
            max_hourly_series: None,
            max_daily_series: None,
            max_active_series: None,
            min_free_disk_bytes: 10 << 20,
            detect_anomalies: Vec::new(),
            max_anomaly_series: 20_000,
            tenancy: Tenancy::default(),
        }
    }
}

impl Options {
    /// Checks the settings and spells them out for each tier. An error names the setting as its flag does.
    pub(crate) fn per_tier(&self) -> Result<Vec<TierOptions>, Error> {
        let steps = Vec::from_iter(self.tiers.iter().copied().map(millis));
        let require = |holds: bool, message: &str| if holds { Ok(()) } else { Err(Error::invalid(message)) };
        require(steps.len() < MAX_TIERS, "tiers: expected at most four steps")?;
        require(
            steps.iter().all(|step| (MIN_STEP_MS..=MAX_STEP_MS).contains(step)),
            "tiers: expected steps from 1s to 7d",
        )?;
        require(
            steps.windows(2).all(|pair| pair[1] > pair[0] && pair[1] % pair[0] == 0),
            "tiers: expected each step to be a larger multiple of the one before, as in 5m,1h",
        )?;
        require(
            self.retention.iter().flatten().all(|&age| millis(age) > 0),
            "retention: expected durations above zero, or forever",
        )?;
        require(
            self.disk_quota.iter().flatten().all(|&bytes| bytes >= MIN_QUOTA_BYTES),
            "disk-quota: expected sizes of at least 1MiB, or none",
        )?;
        let ha_labels = [&self.ha_replica_label, &self.ha_cluster_label].map(Option::as_deref);
        require(
            ha_labels.iter().flatten().all(|&name| !name.is_empty() && name != labels::NAME),
            "ha-replica-label, ha-cluster-label: expected the name of a label other than __name__, or none",
        )?;
        require(
            ha_labels[1].is_none() || (ha_labels[0].is_some() && ha_labels[0] != ha_labels[1]),
            "ha-cluster-label: expected none, unless ha-replica-label names another label",
        )?;
        require(
            (1..=DAY_MS).contains(&millis(self.ha_failover_timeout)),
            "ha-failover-timeout: expected a duration from 1ms to 1d",
        )?;
        require(
            (1000..=7 * DAY_MS).contains(&self.cold_interval_ms()),
            "cold-sync-interval: expected a duration from 1s to 7d",
        )?;
        let steps = std::iter::once(None).chain(steps.into_iter().map(Step::from_ms));
        let tier = |(tier, step)| TierOptions {
            step,
            retention_ms: for_tier(&self.retention, tier).map(millis),
            quota_bytes: for_tier(&self.disk_quota, tier),
            cold_after_ms: self.cold_store.as_ref().and(for_tier(&self.cold_after, tier)).map(millis),
        };
        Ok(steps.enumerate().map(tier).collect())
    }

    pub(super) fn cold_interval_ms(&self) -> i64 {
        millis(self.cold_sync_interval)
    }

    pub(crate) fn grace_period_ms(&self) -> i64 {
        millis(self.grace_period)
    }

    /// The steps of the rollup tiers, for options that have been validated.
    pub(crate) fn tier_steps(&self) -> TierSteps {
        self.tiers.iter().copied().map(millis).filter_map(Step::from_ms).collect()
    }

    /// A hash of the settings that an open store cannot change. [`Store::set_limits`](super::Store::set_limits) takes
    /// the others.
    pub(crate) fn fingerprint(&self) -> u64 {
        let fixed = Self {
            max_hourly_series: None,
            max_daily_series: None,
            max_active_series: None,
            min_free_disk_bytes: 0,
            tenancy: Tenancy::default(),
            ..self.clone()
        };
        xxhash_rust::xxh3::xxh3_64(format!("{fixed:?}").as_bytes())
    }

    /// The same options for other rollup tiers.
    pub(super) fn with_steps(&self, steps: &[Step]) -> Self {
        let tiers = steps.iter().map(|step| Duration::from_millis(step.ms() as u64)).collect();
        Self { tiers, ..self.clone() }
    }

    /// Sets up the client of the cold store, if there is one. Makes no request.
    pub(crate) fn connect_cold(
        &self,
        clients: &ObjectClients,
        reporter: &Reporter,
    ) -> Result<Option<Arc<ColdStore>>, Error> {
        let Some(url) = &self.cold_store else { return Ok(None) };
        let whole = self.connect_to(url, clients, reporter)?;
        Ok(Some(Tenancy::subfolder(&self.tenancy.id).map_or_else(|| whole.clone(), |folder| whole.subfolder(&folder))))
    }

    fn connect_to(&self, url: &str, clients: &ObjectClients, reporter: &Reporter) -> Result<Arc<ColdStore>, Error> {
        #[cfg(test)]
        if let Some(simulated) = &self.simulated_cold_store {
            return Ok(simulated.connect(reporter));
        }
        let credentials = if self.cold_asks_for_role { Credentials::Role } else { Credentials::Variables };
        let store = ColdStore::open(clients, url, self.cold_endpoint.as_deref(), credentials, reporter);
        store.map_err(|reason| Error::invalid(format!("cold-store: {reason}")))
    }

    /// Fails if a setting is out of range, or contradicts another.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        self.per_tier()?;
        self.dedup()?;
        self.filters().map(drop)
    }

    /// Checks the retention filters, and spells them out for each tier.
    pub(crate) fn filters(&self) -> Result<Vec<Filter>, Error> {
        let mut ages = self.retention_filters.iter().flat_map(|filter| filter.retention.iter().flatten());
        if self.retention_filters.len() > FilterSet::CAPACITY || ages.any(|&age| millis(age) == 0) {
            return Err(Error::invalid("retention-filter: expected at most 64 filters, with durations above zero"));
        }
        let filter = |filter: &RetentionFilter| Filter {
            key: filter.key(),
            ages_ms: (0..=self.tiers.len()).map(|tier| for_tier(&filter.retention, tier).map(millis)).collect(),
        };
        Ok(self.retention_filters.iter().map(filter).collect())
    }

    /// Checks that no interval would cross a bucket's border, where the tiers could not follow it exactly.
    pub(crate) fn dedup(&self) -> Result<Dedup, Error> {
        let dedup = Dedup::new(self.dedup_interval.map(millis).and_then(Step::from_ms));
        let finest_ms = self.tiers.first().copied().map_or(widest_step(&[]).ms(), millis);
        if finest_ms % dedup.interval_ms() != 0 {
            return Err(Error::invalid(format!(
                "dedup-interval: expected a duration that divides {}; for another, make the first step of --tiers a multiple of it",
                duration::print(finest_ms)
            )));
        }
        Ok(dedup)
    }
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

fn for_tier<T: Copy>(values: &[Option<T>], tier: usize) -> Option<T> {
    *values.get(tier).or(values.last())?
}
