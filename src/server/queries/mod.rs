//! What an operator can know about the server's queries: which are active, which have cost the most, which were slow,
//! and which were running at a crash.

mod active;
mod crash_file;
mod description;
mod top;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

pub use active::{ActiveQuery, Attempt, Phase};
use crash_file::CrashFile;
pub(crate) use description::log_query;
pub use description::{Client, Description, Viewer, bounded_text};
use serde_json::{Value, json};
pub use top::MAX_RANKED;
use top::{RANKINGS, TopQueries, Totals};

use crate::io::Folder;
use crate::model::{Step, TenantId, duration};
use crate::runtime::memory::{MemoryLease, MemoryPool, Part};
use crate::runtime::{Cancellation, TierPoints};
use crate::sync::{Mutex, rank};

/// The most active queries in a list: all that can run at once, and the oldest of the others.
const MAX_LISTED: usize = 1000;
/// About the memory that a query takes while a list is made: as a copy, as a tree of JSON and as text.
const LISTED_QUERY_BYTES: usize = 4 * description::MAX_TEXT_BYTES;

/// The queries of all tenants.
pub struct QueryRegistry {
    /// The raw tier's first.
    tier_names: Vec<String>,
    /// The age from which a query is logged when it ends.
    slow_age: Mutex<Option<Duration>>,
    crash_file: CrashFile,
    next_id: AtomicU64,
    active: Mutex<BTreeMap<u64, Weak<ActiveQuery>>>,
    top: Mutex<TopQueries>,
    memory: Arc<MemoryPool>,
    /// The memory of `top`. Each active query has a lease of its own.
    top_lease: Mutex<MemoryLease, rank::QueryLease>,
}

impl QueryRegistry {
    /// The registry of the locked data folder `root`. Logs the queries that were running when the last process ended.
    pub fn open(
        root: Folder,
        rollup_steps: &[Step],
        slow_age: Option<Duration>,
        memory: &Arc<MemoryPool>,
    ) -> Arc<Self> {
        let (crash_file, interrupted) = CrashFile::open(root);
        metrics::gauge!("promtier_interrupted_queries").increment(interrupted.len() as f64);
        for description in &interrupted {
            log_query!(warn, description, "this query was running when promtier last ended without a proper stop");
        }
        let rollup_names = rollup_steps.iter().map(|step| duration::print(step.ms()));
        Arc::new(Self {
            tier_names: ["raw".to_owned()].into_iter().chain(rollup_names).collect(),
            slow_age: Mutex::new(slow_age),
            crash_file,
            next_id: 1.into(),
            active: Mutex::default(),
            top: Mutex::new(TopQueries::new(Instant::now())),
            memory: memory.clone(),
            top_lease: Mutex::new(memory.lease(Part::Ledgers)),
        })
    }

    pub fn set_slow_age(&self, slow_age: Option<Duration>) {
        *self.slow_age.lock() = slow_age;
    }

    /// Notes that the process is about to stop properly.
    pub fn close(&self) {
        self.crash_file.remove();
    }

    /// Lists a query that has arrived.
    pub fn begin(self: &Arc<Self>, route: &'static str, client: Client) -> Arc<ActiveQuery> {
        let id = self.next_id.fetch_add(1, Relaxed);
        let query = Arc::new(ActiveQuery::new(self.clone(), id, Description::new(route, client)));
        self.active.lock().insert(id, Arc::downgrade(&query));
        query
    }

    fn end(&self, id: u64, run: Totals, now: Instant) {
        self.active.lock().remove(&id);
        if self.top.lock().add(run, now) {
            let mut lease = self.top_lease.lock();
            let bytes = self.top.lock().size_bytes();
            lease.set(bytes);
        }
    }

    /// A lease of the memory that making either list takes. It is never refused, since the lists matter most when memory
    /// is short.
    pub fn lease_for_list(&self) -> MemoryLease {
        let active = self.active.lock().len().min(MAX_LISTED);
        let ranked = self.top.lock().len();
        let mut lease = self.memory.lease(Part::Queries);
        lease.set(LISTED_QUERY_BYTES * active.max(ranked));
        lease
    }

    pub fn find(&self, id: u64, viewer: &Viewer) -> Option<Arc<ActiveQuery>> {
        let query = self.active.lock().get(&id)?.upgrade()?;
        query.is(|description| viewer.sees(description)).then_some(query)
    }

    fn active_where(&self, condition: impl Fn(&Description) -> bool) -> Vec<Arc<ActiveQuery>> {
        let mut queries = Vec::from_iter(self.active.lock().values().filter_map(Weak::upgrade));
        queries.retain(|query| query.is(&condition));
        queries
    }

    /// Ends the queries that read a tenant whose store has to close.
    pub fn recall(&self, id: &TenantId) {
        let reads_it = |Description { client, .. }: &Description| {
            client.tenant.is_none() || client.tenants().any(|tenant| tenant == id.as_str())
        };
        // A query that still waits for the store gets the store that is opened next.
        let holders = self.active_where(reads_it).into_iter().filter(|query| query.holds_stores());
        holders.for_each(|query| query.cancel(Cancellation::StoreClosing));
    }

    /// The active queries: the running ones first, and then by age.
    pub fn active_json(&self, viewer: &Viewer) -> Value {
        let mut queries = self.active_where(|description| viewer.sees(description));
        queries.sort_by_cached_key(|query| query.phase());
        queries.iter().take(MAX_LISTED).map(|query| query.to_json()).collect()
    }

    /// The first `count` queries of each ranking.
    pub fn top_json(&self, viewer: &Viewer, count: usize) -> Value {
        let entry = |totals: &Totals| {
            let mut entry = self.entry_json(&totals.latest, &totals.points);
            entry["timeRangeSeconds"] = totals.latest.range_s().into();
            entry["count"] = totals.count.into();
            entry["failures"] = totals.failures.into();
            entry["sumDurationSeconds"] = totals.work_time.as_secs_f64().into();
            entry["avgDurationSeconds"] = (totals.work_time.as_secs_f64() / totals.count as f64).into();
            entry["maxDurationSeconds"] = totals.longest_work_time.as_secs_f64().into();
            entry
        };
        let top = self.top.lock().only(|description| viewer.sees(description));
        let rankings = RANKINGS.iter().zip(top.into_rankings(count, Instant::now()));
        rankings.map(|((name, _), ranked)| (*name, Value::from_iter(ranked.iter().map(entry)))).collect()
    }

    /// The fields that the entries of all lists have.
    fn entry_json(&self, description: &Description, points: &TierPoints) -> Value {
        let tiers = self.tier_names.iter().zip(points);
        let mut entry = description.to_json();
        entry["pointsRead"] = points.iter().sum::<u64>().into();
        entry["tiers"] = tiers.map(|(name, count)| json!({"step": name, "pointsRead": count})).collect();
        entry
    }

    /// Such as `raw=120 5m=0 1h=8760`.
    fn printed_points(&self, points: &TierPoints) -> String {
        Vec::from_iter(self.tier_names.iter().zip(points).map(|(name, count)| format!("{name}={count}"))).join(" ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::sim_disk::SimDisk;
    use crate::model::TimeRange;
    use crate::runtime::Budget;

    #[test]
    fn active_and_ranked_queries_and_their_lists_hold_leases() {
        let memory = MemoryPool::unmetered(64 << 20);
        let leased = || [Part::Queues, Part::Ledgers].map(|part| memory.stats().parts[part as usize].1);
        let registry = QueryRegistry::open(SimDisk::new(1).folder(), &[], None, &memory);
        let begin = |number: usize| {
            let query = registry.begin("/", Client::new(([127, 0, 0, 1], 1).into()));
            query.attempt(&Arc::new(Budget::default())).describe(format!("{number:2000}"), TimeRange::ALL, None);
            query
        };
        let queries = Vec::from_iter((0..500).map(begin));
        assert!(matches!(leased(), [1_000_000..2_000_000, 0]), "{:?}", leased());
        drop(queries);
        assert!(matches!(leased(), [0, 1_000_000..2_000_000]), "{:?}", leased());
        assert!(registry.lease_for_list().bytes() > 2_000_000);
        (500..=1000).for_each(|number| drop(begin(number)));
        assert!(matches!(leased(), [0, 200_000..1_500_000]), "{:?}", leased());
    }
}
