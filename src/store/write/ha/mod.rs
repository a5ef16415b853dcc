//! Election among redundant senders (replicas) that differ in a replica label. Of each group, one replica's samples are
//! stored, without that label.
//!
//! A request does not distinguish a sender's external labels from its targets' labels, so by default the group is the
//! series itself, together with the other parts of its histogram or summary. That needs no configuration, and never
//! drops a series that only one replica has. A cluster label makes one group of all the series that share a value of
//! that label.
//!
//! The groups are kept in a ledger, which is fsynced before the samples that they let through. The usual change, the
//! growth of the newest term, is not logged. Each replica has a *lease* instead: an upper bound on the times of its
//! stored samples, renewed a little ahead of them. After a restart, a group's newest term is assumed to reach to its
//! holder's lease.
//!
//! Stale markers are decided series by series, in a second ledger: see [`outages`].

mod group;
mod markers;
mod outages;

use hashbrown::{HashMap, HashSet};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use self::group::{Group, Replica, Timing, Verdict};
use self::markers::{Markers, SeriesKey};
use self::outages::{Correction, ReplicaSample};
use crate::error::Error;
use crate::io::framing::format::FileKind;
use crate::io::framing::ledger::{Contents, Dump, Ledger};
use crate::io::{Folder, has_passed};
use crate::model::histogram::Histogram;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{MINUTE_MS, MetricType, Sample, TimeRange, labels};
use crate::runtime::memory::MemoryPool;
use crate::store::batch::WriteBatch;
use crate::store::options::Options;
use crate::sync::rank;

const SWEEP_INTERVAL_MS: i64 = 10 * MINUTE_MS;
/// A group is forgotten after four hours without a sample: more than the backlog that Prometheus keeps. Only writes run
/// the sweep, so an outage does not count as idle time: the backlogs that follow it need every group.
const MAX_IDLE_SWEEPS: u8 = 24;
/// The limit on groups. At about 100 bytes each, they take far less memory than their series.
const MAX_GROUPS: usize = 20_000_000;

/// What a group takes in memory, and a series with markers, each with the room that a hash table leaves free.
const GROUP_BYTES: usize = 160;
const MARKED_SERIES_BYTES: usize = 300;

const GROUP: u8 = 0;
const LEASE: u8 = 1;

/// The hash of what a group's series have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct GroupKey(u64);

/// The replica that sent a series, and the keys of the series and its group.
#[derive(Clone, Copy)]
struct SeriesSource {
    replica: Replica,
    series: SeriesKey,
    group: GroupKey,
    is_cluster: bool,
}

/// The outcome of an election: what is to be written for a request.
pub struct Election<'a> {
    /// The request without what a standby sent, and without the replica label.
    pub batch: WriteBatch<'a>,
    /// The stale markers of earlier requests that this request shows to be needed or false.
    pub corrections: WriteBatch<'a>,
    /// The series that are left out because the memory limit has no room for their groups: the position of each, and
    /// its number of samples.
    pub untracked: Vec<(usize, usize)>,
}

/// The state of the election: which replica holds which times of each group, and the recent stale markers.
pub struct Replicas {
    replica_label: String,
    cluster_label: Option<String>,
    timing: Timing,
    groups: Ledger<Groups>,
    markers: Ledger<Markers>,
    max_groups: usize,
    /// How many groups the memory limit has room for.
    groups_in_memory: usize,
}

/// The contents of the replicas' ledger.
#[derive(Default)]
struct Groups {
    by_key: HashMap<GroupKey, TrackedGroup>,
    leases_ms: HashMap<Replica, i64>,
    swept_ms: i64,
}

#[derive(Default)]
struct TrackedGroup {
    group: Group,
    /// The number of sweeps since the group's last sample.
    idle_sweeps: u8,
}

impl Replicas {
    /// `None` if the options name no replica label.
    pub fn open(folder: &Folder, options: &Options, now_ms: i64) -> Result<Option<Self>, Error> {
        let Some(replica_label) = options.ha_replica_label.clone() else { return Ok(None) };
        let groups = Ledger::open(folder.clone(), Groups::default())?;
        groups.change(|groups, _| groups.resume(now_ms));
        let timing = Timing { timeout_ms: options.ha_failover_timeout.as_millis() as i64 };
        let cluster_label = options.ha_cluster_label.clone();
        let markers = Ledger::open(folder.clone(), Markers::new(now_ms))?;
        Ok(Some(Self {
            replica_label,
            cluster_label,
            timing,
            groups,
            markers,
            max_groups: MAX_GROUPS,
            groups_in_memory: usize::MAX,
        }))
    }

    /// Keeps the groups within an eighth of the limit of `memory`, and the markers within a sixteenth.
    pub fn within(self, memory: &MemoryPool) -> Self {
        self.markers.change(|markers, _| markers.limit_series(memory.share(16) / MARKED_SERIES_BYTES));
        Self { groups_in_memory: memory.share(8) / GROUP_BYTES, ..self }
    }

    pub fn size_bytes(&self) -> usize {
        let group_bytes = self.groups() * GROUP_BYTES;
        group_bytes + self.markers.read().len() * MARKED_SERIES_BYTES
    }

    pub fn groups(&self) -> usize {
        self.groups.read().by_key.len()
    }

    /// Decides which samples of a request are stored. Samples outside `allowed` stay in the batch for the resolver to
    /// reject, and win no term.
    pub fn elect<'a>(&self, batch: &WriteBatch<'a>, allowed: TimeRange, now_ms: i64) -> Result<Election<'a>, Error> {
        let series = Vec::from_iter(batch.series());
        let sources = Vec::from_iter(series.iter().map(|(labels, _)| self.source_of(labels, batch.client_key)));
        let mut stored = Vec::with_capacity(batch.samples());
        let mut corrections = Vec::new();
        let mut untracked = Vec::new();
        let leads = self.groups.change(|groups, log| {
            groups.sweep(now_ms);
            if !groups.has_room(&sources, self.max_groups) {
                return Err(Error::unavailable(format!("there would be over {} groups of replicas", self.max_groups)));
            }
            self.markers.change(|markers, marker_log| {
                markers.sweep(now_ms);
                let mut elector = BatchElector {
                    groups,
                    log,
                    markers,
                    marker_log,
                    stored: &mut stored,
                    timing: self.timing,
                    allowed,
                    now_ms,
                };
                let mut leads = Vec::with_capacity(series.len());
                for (position, (_, samples)) in series.iter().enumerate() {
                    let known = &elector.groups.by_key;
                    let is_new = |source: SeriesSource| !known.contains_key(&source.group);
                    if known.len() >= self.groups_in_memory
                        && !samples.is_empty()
                        && sources[position].is_some_and(is_new)
                    {
                        untracked.push((position, samples.len()));
                        elector.stored.extend(samples.iter().map(|_| false));
                        leads.push(false);
                        continue;
                    }
                    let correct = |correction| corrections.push((position, correction));
                    leads.push(elector.decide(sources[position], samples, correct));
                }
                Ok(leads)
            })
        })?;
        self.groups.commit()?;
        self.markers.commit()?;
        let standby_samples = stored.iter().filter(|&&is_stored| !is_stored).count();
        let standby_samples = (standby_samples - untracked.iter().map(|&(_, samples)| samples).sum::<usize>()) as u64;
        metrics::counter!("promtier_ha_standby_samples_total").increment(standby_samples);
        let relabel = |position: usize, out: &mut Vec<u8>| match sources[position] {
            Some(_) => labels::put_without(out, &series[position].0, self.replica_label.as_bytes()),
            None => out.extend_from_slice(&series[position].0),
        };
        let mut election =
            Election { batch: batch.filtered(&stored, &leads, relabel), corrections: WriteBatch::new(), untracked };
        for (position, correction) in corrections {
            election.corrections.begin_series_with(|out| relabel(position, out));
            match correction {
                Correction::Store(time_ms) => election.corrections.push(Sample::stale(time_ms)),
                Correction::Withdraw(time_ms) => election.corrections.push_histogram(time_ms, Histogram::withdrawal()),
            }
        }
        Ok(election)
    }

    /// Whether a series has the replica label.
    pub fn is_replica(&self, wire: &[u8]) -> bool {
        self.source_of(wire, 0).is_some()
    }

    /// Derives a series' source from its labels in wire form, which may be in any order. `None` without the replica
    /// label.
    fn source_of(&self, wire: &[u8], client_key: u64) -> Option<SeriesSource> {
        let mut replica = None;
        let mut cluster = None;
        // Sums of the hashes of the labels that a histogram's or summary's parts share, and of those in which they
        // differ.
        let mut family_sum = 0u64;
        let mut part_sum = 0u64;
        let hash = |name, value| xxh3_64_with_seed(value, xxh3_64(name));
        for (name, value) in labels::pairs(wire).filter(|(_, value)| !value.is_empty()) {
            match name {
                _ if name == self.replica_label.as_bytes() => replica = Some(Replica(xxh3_64(value))),
                _ if self.cluster_label.as_ref().is_some_and(|label| name == label.as_bytes()) => {
                    cluster = Some(hash(name, value));
                }
                b"le" | b"quantile" | b"vmrange" => part_sum = part_sum.wrapping_add(hash(name, value)),
                b"__name__" => {
                    family_sum = family_sum.wrapping_add(hash(name, MetricType::Histogram.family_of(value)));
                    part_sum = part_sum.wrapping_add(xxh3_64(value));
                }
                _ => family_sum = family_sum.wrapping_add(hash(name, value)),
            }
        }
        Some(SeriesSource {
            replica: replica?,
            series: SeriesKey(family_sum.wrapping_add(part_sum).wrapping_add(cluster.unwrap_or(0))),
            group: GroupKey(cluster.map_or(family_sum, |cluster| cluster ^ client_key)),
            is_cluster: cluster.is_some(),
        })
    }
}

/// Runs the election for one batch, while both ledgers are locked.
struct BatchElector<'a> {
    groups: &'a mut Groups,
    log: &'a mut Vec<u8>,
    markers: &'a mut Markers,
    marker_log: &'a mut Vec<u8>,
    /// For each sample so far, whether it is to be stored.
    stored: &'a mut Vec<bool>,
    timing: Timing,
    allowed: TimeRange,
    now_ms: i64,
}

impl BatchElector<'_> {
    /// Decides which of a series' samples are stored. Returns whether the series' exemplars are stored, which they are
    /// unless another replica leads.
    fn decide(
        &mut self,
        source: Option<SeriesSource>,
        samples: &[Sample],
        mut correct: impl FnMut(Correction),
    ) -> bool {
        let Groups { by_key, leases_ms, .. } = self.groups;
        let Some(SeriesSource { replica, series, group: key, is_cluster }) = source else {
            self.stored.extend(samples.iter().map(|_| true));
            return true;
        };
        if samples.is_empty() {
            return by_key.get(&key).and_then(|tracked| tracked.group.leader()).is_none_or(|leader| leader == replica);
        }
        let TrackedGroup { group, idle_sweeps } = by_key.entry(key).or_default();
        *idle_sweeps = 0;
        let mut must_log = false;
        let mut newest_ms = None;
        for sample in samples {
            if !self.allowed.contains(sample.time_ms) {
                self.stored.push(true);
                continue;
            }
            let verdict = group.decide(replica, sample.time_ms, sample.is_stale(), self.timing);
            let is_elected = verdict != Verdict::Standby;
            let incoming =
                ReplicaSample { sender: replica, sample: *sample, is_elected, group, is_cluster, timing: self.timing };
            self.stored.push(self.markers.decide(series, &incoming, self.marker_log, &mut correct));
            must_log |= matches!(verdict, Verdict::Claimed | Verdict::Failover);
            newest_ms = newest_ms.max(is_elected.then_some(sample.time_ms));
            if verdict == Verdict::Failover {
                metrics::counter!("promtier_ha_failovers_total").increment(1);
            }
        }
        if must_log {
            put_group(self.log, key, group);
        }
        // One sample from the far future must not shut the standby out after a restart.
        if let Some(newest_ms) = newest_ms.map(|newest_ms| newest_ms.min(self.now_ms))
            && leases_ms.get(&replica).is_none_or(|&lease_ms| lease_ms < newest_ms)
        {
            let lease_ms = newest_ms + self.timing.guard_ms();
            leases_ms.insert(replica, lease_ms);
            put_lease(self.log, replica, lease_ms);
        }
        group.leader().is_none_or(|leader| leader == replica)
    }
}

impl Groups {
    /// Restores after a start what the ledger does not record: each group's newest term is extended to its holder's
    /// lease.
    fn resume(&mut self, now_ms: i64) {
        self.swept_ms = now_ms;
        for TrackedGroup { group, .. } in self.by_key.values_mut() {
            if let Some(&lease_ms) = group.leader().and_then(|leader| self.leases_ms.get(&leader)) {
                group.assume_held_until(lease_ms);
            }
        }
    }

    /// Whether the groups of these series fit within the limit. Known groups always fit.
    fn has_room(&self, sources: &[Option<SeriesSource>], max_groups: usize) -> bool {
        let room = max_groups.saturating_sub(self.by_key.len());
        let new = sources.iter().flatten().map(|source| source.group).filter(|key| !self.by_key.contains_key(key));
        sources.len() <= room || new.collect::<HashSet<_>>().len() <= room
    }

    /// Forgets idle groups, if a sweep is due. They leave the ledger's file when the file is next rewritten.
    fn sweep(&mut self, now_ms: i64) {
        if !has_passed(self.swept_ms, now_ms, SWEEP_INTERVAL_MS) {
            return;
        }
        self.swept_ms = now_ms;
        self.by_key.retain(|_, TrackedGroup { idle_sweeps, .. }| {
            *idle_sweeps += 1;
            *idle_sweeps <= MAX_IDLE_SWEEPS
        });
        let holders: HashSet<Replica> = self.by_key.values().flat_map(|tracked| tracked.group.holders()).collect();
        self.leases_ms.retain(|replica, _| holders.contains(replica));
    }
}

fn put_group(out: &mut Vec<u8>, key: GroupKey, group: &Group) {
    out.push(GROUP);
    out.extend_from_slice(&key.0.to_le_bytes());
    group.put(out);
}

fn put_lease(out: &mut Vec<u8>, replica: Replica, lease_ms: i64) {
    out.push(LEASE);
    out.extend_from_slice(&replica.0.to_le_bytes());
    varint::put_signed(out, lease_ms);
}

impl Contents for Groups {
    type Rank = rank::Ledger;
    const FILE_NAME: &str = "replicas.log";
    const KIND: FileKind = FileKind { magic: *b"PTREPLIC", version: 1 };
    const RECORD_NAME: &str = "replica record";

    fn replay(&mut self, entry: &mut Reader<'_>) -> Result<(), Malformed> {
        match (entry.byte()?, entry.u64()?) {
            (GROUP, key) => {
                self.by_key.insert(GroupKey(key), TrackedGroup { group: Group::read(entry)?, idle_sweeps: 0 });
            }
            (LEASE, replica) => {
                self.leases_ms.insert(Replica(replica), entry.signed()?);
            }
            _ => return Err(Malformed),
        }
        Ok(())
    }

    fn dump(&self, dump: &mut Dump) {
        self.leases_ms.iter().for_each(|(&replica, &lease_ms)| put_lease(dump.entry(), replica, lease_ms));
        self.by_key.iter().for_each(|(&key, tracked)| put_group(dump.entry(), key, &tracked.group));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;
    use crate::io::sim_disk::SimDisk;
    use crate::model::Labels;

    #[test]
    fn at_the_group_limit_known_groups_are_accepted_and_new_ones_wait_for_idle_ones_to_expire() {
        let options = Options { ha_replica_label: Some("replica".into()), ..Options::default() };
        let mut replicas = Replicas::open(&SimDisk::new(1).folder(), &options, 0).unwrap().unwrap();
        assert_eq!(std::mem::replace(&mut replicas.max_groups, 3), 20_000_000);
        let send = |names: &str, minutes: i64| {
            let all = Vec::from_iter(names.split(' ').map(|name| Labels::new([("__name__", name), ("replica", "a")])));
            let mut batch = WriteBatch::new();
            all.iter().for_each(|labels| batch.add(labels, [Sample::new(0, 1.0)]));
            replicas.elect(&batch, TimeRange::ALL, minutes * MINUTE_MS).map(drop).map_err(|error| error.kind())
        };
        let full = Err(ErrorKind::Unavailable);
        assert_eq!(["a b c d", "a b c c", "d", "a b"].map(|names| send(names, 0)), [full, Ok(()), full, Ok(())]);
        for minutes in (10..=4 * 60).step_by(10) {
            assert_eq!([send("a b", minutes), send("d", minutes)], [Ok(()), full]);
        }
        assert_eq!((send("d", 4 * 60 + 10), replicas.groups()), (Ok(()), 3));
    }
}
