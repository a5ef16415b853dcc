//! Redundant senders that label themselves: of each group one replica is stored, without that label.
//!
//! Nothing in a request tells a sender's own labels from its targets', so by default the group is the series itself,
//! together with the other parts of its histogram or summary. That needs no configuration, and never drops a series that
//! only one replica has. A cluster label makes one group of all the series with a value of it.
//!
//! The groups are a ledger, committed before the samples that they let through. The usual change, that the newest term
//! grows, is not logged. Each replica has a *lease* instead: a time that none of its stored samples is after, renewed a
//! little ahead of them. After a restart a newest term is taken to reach to its holder's lease.

mod group;

use hashbrown::{HashMap, HashSet};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use self::group::{Group, Replica, Timing, Verdict};
use super::{Error, Options, WriteBatch};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{MINUTE_MS, MetricType, Sample, TimeRange, labels};
use crate::system::format::FileKind;
use crate::system::ledger::{Contents, Dump, Ledger};
use crate::system::{Folder, has_passed};

const SWEEP_INTERVAL_MS: i64 = 10 * MINUTE_MS;
/// A group is forgotten after four hours without a sample: more than the backlog that Prometheus keeps. Writes do the
/// sweeping, so an outage, after which the backlogs need every group, does not count.
const MAX_IDLE_SWEEPS: u8 = 24;
/// At about 100 bytes each, far less memory than their series take.
const MAX_GROUPS: usize = 20_000_000;

const GROUP: u8 = 0;
const LEASE: u8 = 1;

/// The hash of what a group's series have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct GroupKey(u64);

pub struct Replicas {
    replica_label: String,
    cluster_label: Option<String>,
    timing: Timing,
    groups: Ledger<Groups>,
    max_groups: usize,
}

#[derive(Default)]
struct Groups {
    /// Each with the number of sweeps since its last sample.
    by_key: HashMap<GroupKey, (Group, u8)>,
    leases_ms: HashMap<Replica, i64>,
    swept_ms: i64,
}

impl Replicas {
    /// `None` if the options name no replica label.
    pub fn open(folder: &Folder, options: &Options, now_ms: i64) -> Result<Option<Self>, Error> {
        let Some(replica_label) = options.ha_replica_label.clone() else { return Ok(None) };
        let groups = Ledger::open(folder.clone(), Groups::default())?;
        groups.change(|groups, _| groups.resume(now_ms));
        let timing = Timing { timeout_ms: options.ha_failover_timeout.as_millis() as i64 };
        let cluster_label = options.ha_cluster_label.clone();
        Ok(Some(Self { replica_label, cluster_label, timing, groups, max_groups: MAX_GROUPS }))
    }

    pub fn groups(&self) -> usize {
        self.groups.read().by_key.len()
    }

    /// A batch without what a standby sent. Samples outside `allowed` stay in it, to be refused, and win no term.
    pub fn elect<'a>(&self, batch: &WriteBatch<'a>, allowed: TimeRange, now_ms: i64) -> Result<WriteBatch<'a>, Error> {
        let series = Vec::from_iter(batch.series());
        let senders = Vec::from_iter(series.iter().map(|(labels, _)| self.sender(labels)));
        let mut stored = Vec::with_capacity(batch.samples());
        let leads = self.groups.change(|groups, log| {
            groups.sweep(now_ms);
            if !groups.has_room(&senders, self.max_groups) {
                return Err(Error::unavailable(format!("there would be over {} groups of replicas", self.max_groups)));
            }
            let mut round = Round { groups, log, stored: &mut stored, timing: self.timing, allowed, now_ms };
            Ok(Vec::from_iter(senders.iter().zip(&series).map(|(&sender, (_, samples))| round.judge(sender, samples))))
        })?;
        self.groups.commit()?;
        let standby_samples = stored.iter().filter(|&&is_stored| !is_stored).count() as u64;
        metrics::counter!("promtier_ha_standby_samples_total").increment(standby_samples);
        let relabel = |place: usize, out: &mut Vec<u8>| match senders[place] {
            Some(_) => labels::put_without(out, &series[place].0, self.replica_label.as_bytes()),
            None => out.extend_from_slice(&series[place].0),
        };
        Ok(batch.filtered(&stored, &leads, relabel))
    }

    /// The group and the replica that labels in wire form name, in whatever order they are.
    fn sender(&self, wire: &[u8]) -> Option<(GroupKey, Replica)> {
        let (mut replica, mut cluster, mut sum) = (None, None, 0u64);
        let hash = |name, value| xxh3_64_with_seed(value, xxh3_64(name));
        for (name, value) in labels::pairs(wire).filter(|(_, value)| !value.is_empty()) {
            match name {
                _ if name == self.replica_label.as_bytes() => replica = Some(Replica(xxh3_64(value))),
                _ if self.cluster_label.as_ref().is_some_and(|label| name == label.as_bytes()) => {
                    cluster = Some(hash(name, value));
                }
                b"le" | b"quantile" | b"vmrange" => {}
                b"__name__" => sum = sum.wrapping_add(hash(name, MetricType::Histogram.family_of(value))),
                _ => sum = sum.wrapping_add(hash(name, value)),
            }
        }
        Some((GroupKey(cluster.unwrap_or(sum)), replica?))
    }
}

/// The judging of one batch.
struct Round<'a> {
    groups: &'a mut Groups,
    log: &'a mut Vec<u8>,
    /// For each sample so far, whether it is to be stored.
    stored: &'a mut Vec<bool>,
    timing: Timing,
    allowed: TimeRange,
    now_ms: i64,
}

impl Round<'_> {
    /// Decides on a series' samples. Returns whether its exemplars are to be stored: unless another replica leads.
    fn judge(&mut self, sender: Option<(GroupKey, Replica)>, samples: &[Sample]) -> bool {
        let Groups { by_key, leases_ms, .. } = self.groups;
        let Some((key, replica)) = sender else {
            self.stored.extend(samples.iter().map(|_| true));
            return true;
        };
        if samples.is_empty() {
            return by_key.get(&key).is_none_or(|(group, _)| group.leader().is_none_or(|leader| leader == replica));
        }
        let (group, idle_sweeps) = by_key.entry(key).or_default();
        *idle_sweeps = 0;
        let (mut must_log, mut newest_ms) = (false, None);
        for sample in samples {
            if !self.allowed.contains(sample.time_ms) {
                self.stored.push(true);
                continue;
            }
            let verdict = group.judge(replica, sample.time_ms, sample.is_stale(), self.timing);
            self.stored.push(verdict != Verdict::Standby);
            must_log |= matches!(verdict, Verdict::Claimed | Verdict::Failover);
            newest_ms = newest_ms.max((verdict != Verdict::Standby).then_some(sample.time_ms));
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
    /// Makes up for what the file does not say.
    fn resume(&mut self, now_ms: i64) {
        self.swept_ms = now_ms;
        for (group, _) in self.by_key.values_mut() {
            if let Some(&lease_ms) = group.leader().and_then(|leader| self.leases_ms.get(&leader)) {
                group.assume_held_until(lease_ms);
            }
        }
    }

    /// Whether the groups of these senders fit. Those that are known always do.
    fn has_room(&self, senders: &[Option<(GroupKey, Replica)>], max_groups: usize) -> bool {
        let room = max_groups.saturating_sub(self.by_key.len());
        let new = senders.iter().flatten().map(|&(key, _)| key).filter(|key| !self.by_key.contains_key(key));
        senders.len() <= room || new.collect::<HashSet<_>>().len() <= room
    }

    /// Forgets idle groups, if that is due. The file does so when it is next replaced.
    fn sweep(&mut self, now_ms: i64) {
        if !has_passed(self.swept_ms, now_ms, SWEEP_INTERVAL_MS) {
            return;
        }
        self.swept_ms = now_ms;
        self.by_key.retain(|_, (_, idle_sweeps)| {
            *idle_sweeps += 1;
            *idle_sweeps <= MAX_IDLE_SWEEPS
        });
        let holders: HashSet<Replica> = self.by_key.values().flat_map(|(group, _)| group.holders()).collect();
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
    const FILE_NAME: &str = "replicas.log";
    const KIND: FileKind = FileKind { magic: *b"PTREPLIC", version: 1 };
    const RECORD_NAME: &str = "replica record";

    fn replay(&mut self, entry: &mut Reader<'_>) -> Result<(), Malformed> {
        match (entry.byte()?, entry.u64()?) {
            (GROUP, key) => drop(self.by_key.insert(GroupKey(key), (Group::read(entry)?, 0))),
            (LEASE, replica) => drop(self.leases_ms.insert(Replica(replica), entry.signed()?)),
            _ => return Err(Malformed),
        }
        Ok(())
    }

    fn dump(&self, dump: &mut Dump) {
        self.leases_ms.iter().for_each(|(&replica, &lease_ms)| put_lease(dump.entry(), replica, lease_ms));
        self.by_key.iter().for_each(|(&key, (group, _))| put_group(dump.entry(), key, group));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Labels;
    use crate::store::ErrorKind;
    use crate::system::sim_disk::SimDisk;

    #[test]
    fn at_the_limit_known_groups_go_on_and_new_ones_wait_for_idle_ones_to_go() {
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
