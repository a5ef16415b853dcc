//! The recent outages of one series: the times at which a replica had lost sight of it.
//!
//! An outage runs from a replica's stale marker to its next number. The series is stale only while every replica is
//! out, but the leader's marker has to be stored before the standby's next scrape can be known. So a stored marker is
//! *withdrawn* once another replica turns out to have missed no scrape, and that replica *stands in* until the leader
//! is back. If the stand-in loses the series too, its marker is stored in turn.
//!
//! ```text
//! a  o   o   -               o   o   x        o stored   . not stored
//! b    .   .   o   o   o   .   .   .   .      x stored marker   - withdrawn marker
//! ```
//!
//! Invariant: a marker only moves forward through [`MarkerState`], so a resent request cannot undo a correction. A
//! stand-in's samples lie at least a guard before the leader's next stored one.

use super::group::{Group, Replica, Timing};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{MINUTE_MS, Sample, TimeRange};

/// A backlog that is later than this many markers of a series cannot withdraw the older ones.
const MAX_OUTAGES: usize = 32;
/// Prometheus's lookback: the longest useful scrape interval. A cluster's group does not know its series' intervals.
const CLUSTER_REACH_MS: i64 = 5 * MINUTE_MS;

/// What has become of a stale marker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum MarkerState {
    /// Not stored, because its sender did not lead.
    Standby,
    Stored,
    /// Another replica saw the series at the time.
    Withdrawn,
}

/// One replica's outage, from its stale marker to its next number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Outage {
    replica: Replica,
    /// The time of the marker.
    start_ms: i64,
    /// The time of the replica's next number. `i64::MAX` until there is one.
    resumed_ms: i64,
    marker: MarkerState,
    /// The time of the sample that last changed `marker`. The ledger is fsynced before the WAL, so a retry of that
    /// sample has to repeat the correction.
    corrected_at_ms: Option<i64>,
    accepts_stand_in: bool,
    /// The standby whose numbers are stored during the outage, from the first of them to the last.
    stand_in: Option<(Replica, TimeRange)>,
}

/// A change to the stored markers of a series. Each variant has the time of the marker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Correction {
    Store(i64),
    Withdraw(i64),
}

/// A sample from a replica, with its group's decision.
pub struct ReplicaSample<'a> {
    pub sender: Replica,
    pub sample: Sample,
    /// Whether the sample lies in a term of its sender.
    pub is_elected: bool,
    pub group: &'a Group,
    /// Whether the group is a whole cluster, whose terms go on while this series is out.
    pub is_cluster: bool,
    pub timing: Timing,
}

impl ReplicaSample<'_> {
    /// How long after a marker another replica's number can still show that it missed no scrape. That replica may have
    /// been ahead by up to the failover's wait, and its numbers from before the marker arrived are not remembered.
    fn reach_ms(&self) -> i64 {
        let reach_ms = 2 * self.group.wait_ms(self.timing) as i64 + self.timing.guard_ms();
        if self.is_cluster { reach_ms.max(CLUSTER_REACH_MS) } else { reach_ms }
    }

    /// The times that are less than a guard away from the sample.
    fn guarded(&self) -> TimeRange {
        let time_ms = self.sample.time_ms;
        let margin_ms = self.timing.guard_ms() - 1;
        TimeRange::new(time_ms.saturating_sub(margin_ms), time_ms.saturating_add(margin_ms))
    }
}

/// The recent outages of one series, sorted by their starts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outages(Vec<Outage>);

impl Outages {
    /// Returns whether the sample is to be stored, and reports each correction that must be written with it.
    pub fn decide(&mut self, incoming: &ReplicaSample<'_>, mut correct: impl FnMut(Correction)) -> bool {
        let time_ms = incoming.sample.time_ms;
        let is_stored =
            if incoming.sample.is_stale() { self.decide_marker(incoming) } else { self.decide_number(incoming) };
        for outage in self.0.iter().filter(|outage| outage.corrected_at_ms == Some(time_ms)) {
            match outage.marker {
                MarkerState::Withdrawn => correct(Correction::Withdraw(outage.start_ms)),
                MarkerState::Stored if outage.start_ms != time_ms => correct(Correction::Store(outage.start_ms)),
                MarkerState::Stored | MarkerState::Standby => {}
            }
        }
        is_stored
    }

    fn decide_number(&mut self, incoming: &ReplicaSample<'_>) -> bool {
        let sender = incoming.sender;
        let time_ms = incoming.sample.time_ms;
        for own in self.0.iter_mut().filter(|outage| outage.replica == sender && outage.start_ms < time_ms) {
            own.resumed_ms = own.resumed_ms.min(time_ms);
        }
        let recent = TimeRange::new(time_ms.saturating_sub(incoming.reach_ms()), time_ms);
        for at in 0..self.0.len() {
            let Outage { replica, start_ms, marker, .. } = self.0[at];
            let is_in_question = replica != sender && marker == MarkerState::Stored && recent.contains(start_ms);
            if is_in_question && !self.was_out(sender, recent.since(start_ms)) {
                self.correct(at, MarkerState::Withdrawn, time_ms);
            }
        }
        let is_near_stand_in = self.has_other_stand_in(incoming, incoming.guarded());
        if incoming.is_elected { !is_near_stand_in } else { self.stand_in(incoming, is_near_stand_in) }
    }

    /// Returns whether a standby's number is stored in place of the leader's.
    fn stand_in(&mut self, incoming: &ReplicaSample<'_>, is_near_stand_in: bool) -> bool {
        let sender = incoming.sender;
        let time_ms = incoming.sample.time_ms;
        let is_open =
            |outage: &&mut Outage| outage.replica != sender && outage.accepts_stand_in && outage.start_ms <= time_ms;
        let Some(outage) = self.0.iter_mut().rfind(is_open) else { return false };
        let is_free = incoming.guarded().end_ms < outage.resumed_ms
            && !is_near_stand_in
            && incoming
                .group
                .terms_in(incoming.guarded())
                .all(|(holder, _)| holder == outage.replica || holder == sender);
        // Only later numbers are added: an earlier one may be the resend of one that was left out before the marker
        // came.
        match &mut outage.stand_in {
            Some((replica, times)) if *replica == sender => {
                if is_free {
                    times.end_ms = times.end_ms.max(time_ms);
                }
                times.contains(time_ms)
            }
            Some(_) => false,
            None => {
                // A standby that has since taken over does not begin to stand in either, since this number may be such
                // a resend too.
                let later = TimeRange::new(time_ms, time_ms.saturating_add(incoming.reach_ms()));
                let begins = is_free && incoming.group.terms_in(later).all(|(holder, _)| holder != sender);
                outage.stand_in = begins.then_some((sender, TimeRange::at(time_ms)));
                outage.accepts_stand_in = begins;
                begins
            }
        }
    }

    fn decide_marker(&mut self, incoming: &ReplicaSample<'_>) -> bool {
        let sender = incoming.sender;
        let time_ms = incoming.sample.time_ms;
        let is_this = |outage: &Outage| outage.replica == sender && outage.start_ms == time_ms;
        if !self.0.iter().any(is_this) {
            let outage = self.begun_by(incoming);
            self.0.reserve_exact(1);
            self.0.insert(self.0.partition_point(|earlier| earlier.start_ms <= time_ms), outage);
            self.pass_markers_on(incoming);
        }
        let is_stored = self.0.iter().any(|outage| is_this(outage) && outage.marker == MarkerState::Stored);
        self.0.drain(..self.0.len().saturating_sub(MAX_OUTAGES));
        is_stored
    }

    /// The outage that a new marker begins.
    fn begun_by(&self, incoming: &ReplicaSample<'_>) -> Outage {
        let sender = incoming.sender;
        let time_ms = incoming.sample.time_ms;
        let ahead = TimeRange::new(time_ms, time_ms.saturating_add(incoming.reach_ms()));
        let has_successor = incoming
            .group
            .terms_in(ahead)
            .any(|(holder, times)| holder != sender && !self.was_out(holder, TimeRange::new(time_ms, times.start_ms)));
        let marker = if !incoming.is_elected {
            MarkerState::Standby
        } else if has_successor || self.has_other_stand_in(incoming, TimeRange::at(time_ms)) {
            MarkerState::Withdrawn
        } else {
            MarkerState::Stored
        };
        // If later numbers have overtaken the marker, their times are unknown, and a stand-in could not keep clear of
        // them.
        let is_overtaken =
            !incoming.is_cluster && incoming.group.terms_in(ahead.after(time_ms)).any(|(holder, _)| holder == sender);
        Outage {
            replica: sender,
            start_ms: time_ms,
            resumed_ms: i64::MAX,
            marker,
            corrected_at_ms: None,
            accepts_stand_in: incoming.is_elected && !is_overtaken,
            stand_in: None,
        }
    }

    /// Where a standby's outage begins during the leader's, and the standby has seen the series for longer, stores the
    /// standby's marker in place of the leader's.
    fn pass_markers_on(&mut self, incoming: &ReplicaSample<'_>) {
        let scrape_ms = incoming.group.interval_ms().max(incoming.timing.guard_ms() as u64);
        for later in 0..self.0.len() {
            for earlier in 0..later {
                let leader = self.0[earlier];
                let standby = self.0[later];
                let is_pair = leader.marker != MarkerState::Standby && standby.marker == MarkerState::Standby;
                if !is_pair || leader.replica == standby.replica || leader.resumed_ms <= standby.start_ms {
                    continue;
                }
                // The standby's last number came one scrape before its marker.
                let between = TimeRange::new(leader.start_ms, standby.start_ms).before(standby.start_ms);
                let outlasted_ms = standby.start_ms.abs_diff(leader.start_ms).saturating_sub(scrape_ms);
                let has_outlasted =
                    (1..=incoming.reach_ms() as u64).contains(&outlasted_ms) && !self.was_out(standby.replica, between);
                if has_outlasted && leader.marker == MarkerState::Stored {
                    self.correct(earlier, MarkerState::Withdrawn, incoming.sample.time_ms);
                }
                let stood_in = leader.stand_in.is_some_and(|(replica, _)| replica == standby.replica);
                if stood_in || self.0[earlier].marker == MarkerState::Withdrawn {
                    self.correct(later, MarkerState::Stored, incoming.sample.time_ms);
                }
            }
        }
    }

    fn correct(&mut self, at: usize, marker: MarkerState, cause_ms: i64) {
        self.0[at].marker = marker;
        self.0[at].corrected_at_ms = Some(cause_ms);
    }

    /// Whether a replica had lost sight of the series at any time in `range`.
    fn was_out(&self, replica: Replica, range: TimeRange) -> bool {
        let overlaps = |outage: &Outage| outage.start_ms <= range.end_ms && outage.resumed_ms > range.start_ms;
        self.0.iter().any(|outage| outage.replica == replica && overlaps(outage))
    }

    /// Whether another replica than the sender has stood in within `range`, for an outage that began before the sample.
    fn has_other_stand_in(&self, incoming: &ReplicaSample<'_>, range: TimeRange) -> bool {
        let earlier = self.0.iter().filter(|outage| outage.start_ms < incoming.sample.time_ms);
        earlier
            .filter_map(|outage| outage.stand_in)
            .any(|(replica, times)| replica != incoming.sender && times.overlaps(range))
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        out.push(self.0.len() as u8);
        for outage in &self.0 {
            out.extend_from_slice(&outage.replica.0.to_le_bytes());
            TimeRange::new(outage.start_ms, outage.resumed_ms).put(out, 0);
            out.push(outage.marker as u8);
            let flags = [outage.accepts_stand_in, outage.corrected_at_ms.is_some(), outage.stand_in.is_some()];
            out.push(flags.into_iter().rev().fold(0, |bits, flag| bits << 1 | u8::from(flag)));
            if let Some(cause_ms) = outage.corrected_at_ms {
                varint::put_signed(out, cause_ms.wrapping_sub(outage.start_ms));
            }
            if let Some((replica, times)) = outage.stand_in {
                out.extend_from_slice(&replica.0.to_le_bytes());
                times.put(out, outage.start_ms);
            }
        }
    }

    pub fn read(bytes: &mut Reader<'_>) -> Result<Self, Malformed> {
        const STATES: [MarkerState; 3] = [MarkerState::Standby, MarkerState::Stored, MarkerState::Withdrawn];
        let count = usize::from(bytes.byte()?);
        let mut outages = Vec::with_capacity(count);
        for _ in 0..count {
            let replica = Replica(bytes.u64()?);
            let TimeRange { start_ms, end_ms: resumed_ms } = TimeRange::read(bytes, 0)?;
            let marker = *STATES.get(usize::from(bytes.byte()?)).ok_or(Malformed)?;
            let flags = bytes.byte()?;
            let [accepts_stand_in, is_corrected, has_stand_in] = [1, 2, 4].map(|bit| flags & bit != 0);
            let corrected_at_ms = if is_corrected { Some(start_ms.wrapping_add(bytes.signed()?)) } else { None };
            let stand_in =
                if has_stand_in { Some((Replica(bytes.u64()?), TimeRange::read(bytes, start_ms)?)) } else { None };
            outages.push(Outage { replica, start_ms, resumed_ms, marker, corrected_at_ms, accepts_stand_in, stand_in });
        }
        let is_sound = count <= MAX_OUTAGES && outages.is_sorted_by_key(|outage| outage.start_ms);
        is_sound.then_some(Self(outages)).ok_or(Malformed)
    }
}
