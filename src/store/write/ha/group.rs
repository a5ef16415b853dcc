//! Which replica's samples are stored for one group, decided by the samples' own times.
//!
//! A group's time is cut into *terms*, each held by one replica. A sample is stored if it lies in a term of its sender,
//! extends one, or is far enough from the other replicas' terms to begin its own. Neither the order of arrival nor the
//! server's clock matters, so backlogs, retries and parallel shards cannot mix two replicas.
//!
//! ```text
//! a  o   o   o   O   O   .   .   .      o stored   O stored, though it came after the failover   . not stored
//! b    .   .   .   .   .   o   o   o
//! ```
//!
//! Invariant: terms are sorted, and those of different replicas lie at least a guard apart. Replicas read a counter a
//! little after the time that they give the sample, so two samples any closer could show it going down.

use crate::model::varint::{self, Malformed, Reader};
use crate::model::{HOUR_MS, TimeRange};

/// Beyond this many terms, those that no backlog needs apart are joined.
const USUAL_TERMS: usize = 4;
/// Beyond this many, the gaps in one replica's recent samples are closed too, and a standby's backlog cannot fill them.
const MANY_TERMS: usize = 16;
/// A sample that is later than this many failovers is left out.
const MAX_TERMS: usize = 32;
/// Prometheus drops what it has not sent after two or three hours.
const MAX_BACKLOG_MS: i64 = 4 * HOUR_MS;
/// The longest scrape interval that a standby waits for.
const MAX_INTERVAL_MS: u32 = HOUR_MS as u32;

/// The hash of a replica's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Replica(pub u64);

/// The holder of a term that was joined from the terms of several replicas. Any further sample in such a term could mix
/// two of them.
const NOBODY: Replica = Replica(0);

/// The distances in time that the election keeps between replicas.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How far a replica must be from another's samples to begin a term.
    pub timeout_ms: i64,
}

impl Timing {
    /// How close a term may grow to the next. By default this is Prometheus's scrape timeout.
    pub fn guard_ms(self) -> i64 {
        (self.timeout_ms / 3).max(1)
    }
}

/// A time range in which one replica's samples are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Term {
    holder: Replica,
    /// From the term's first sample to its last.
    times: TimeRange,
}

/// A group's decision on one sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The sample is left out.
    Standby,
    /// The sample lies in a term of its sender, or moves the end of the newest.
    Held,
    /// The sample begins a term, or widens one in another way.
    Claimed,
    /// The sample begins the newest term, after another replica's.
    Failover,
}

/// The terms of one group of series, which all follow the same replica.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    terms: Vec<Term>,
    /// The time between the newest samples, or 0. It grows slowly, so that an outage does not pass for an interval.
    interval_ms: u32,
}

impl Group {
    /// The holder of the newest term.
    pub fn leader(&self) -> Option<Replica> {
        self.terms.last().map(|term| term.holder)
    }

    pub fn holders(&self) -> impl Iterator<Item = Replica> {
        self.terms.iter().map(|term| term.holder)
    }

    /// The holder and the times of each term that overlaps `range`.
    pub fn terms_in(&self, range: TimeRange) -> impl Iterator<Item = (Replica, TimeRange)> {
        self.terms.iter().filter(move |term| term.times.overlaps(range)).map(|term| (term.holder, term.times))
    }

    /// The scrape interval, or 0 if it is not known yet.
    pub fn interval_ms(&self) -> u64 {
        self.interval_ms.into()
    }

    /// How long a standby waits. A leader that scrapes less often than the timeout is not late until half an interval
    /// has passed.
    pub fn wait_ms(&self, timing: Timing) -> u64 {
        (timing.timeout_ms as u64).max(self.interval_ms() * 3 / 2)
    }

    /// Decides on a sample, and updates the terms. A stale marker means that its sender has lost sight of the series,
    /// so a marker never causes a failover.
    #[inline]
    pub fn decide(&mut self, sender: Replica, time_ms: i64, is_stale: bool, timing: Timing) -> Verdict {
        let at = self.terms.partition_point(|term| term.times.end_ms < time_ms);
        let before = at.checked_sub(1).map(|at| self.terms[at]);
        let after = self.terms.get(at).copied();
        if let Some(term) = after.filter(|term| term.times.start_ms <= time_ms) {
            return if term.holder == sender { Verdict::Held } else { Verdict::Standby };
        }
        // For each neighbouring term: whether the sender holds it, and how far away it is. A missing neighbour counts
        // as another replica's, and as infinitely far.
        let side = |term: Option<Term>, edge_ms: fn(TimeRange) -> i64| {
            term.map_or((false, u64::MAX), |term| (term.holder == sender, edge_ms(term.times).abs_diff(time_ms)))
        };
        let (owns_before, since_ms) = side(before, |times| times.end_ms);
        let (owns_after, until_ms) = side(after, |times| times.start_ms);
        let wait_ms = self.wait_ms(timing);
        let continues_term = owns_before && since_ms <= wait_ms;
        let is_clear_before = owns_before || before.is_none() || (since_ms >= wait_ms && !is_stale);
        let is_clear_after = owns_after || until_ms >= if continues_term { timing.guard_ms() as u64 } else { wait_ms };
        if !(is_clear_before && is_clear_after) {
            return Verdict::Standby;
        }
        // A gap after a run of samples is an outage. If the interval has grown instead, the next gap shows that.
        let is_outage = !continues_term && before.is_some_and(|term| term.times.start_ms < term.times.end_ms);
        if before.is_some() && after.is_none() && !(is_outage && self.interval_ms > 0) {
            let most_ms =
                if self.interval_ms == 0 { MAX_INTERVAL_MS } else { MAX_INTERVAL_MS.min(2 * self.interval_ms) };
            self.interval_ms = since_ms.min(most_ms.into()) as u32;
        }
        match (continues_term, owns_after && until_ms <= wait_ms) {
            (true, true) => self.terms[at - 1].times.end_ms = self.terms.remove(at).times.end_ms,
            (true, false) => self.terms[at - 1].times.end_ms = time_ms,
            (false, true) => self.terms[at].times.start_ms = time_ms,
            (false, false) => self.insert(at, Term { holder: sender, times: TimeRange::at(time_ms) }),
        }
        match (before, after) {
            (Some(_), None) if continues_term => Verdict::Held,
            (Some(_), None) if !owns_before => Verdict::Failover,
            _ => Verdict::Claimed,
        }
    }

    /// Adds a term, and joins two if there are too many. Terms that no backlog reaches are joined first. Next come two
    /// terms of one holder, which closes a gap that a standby might have filled. Recent failovers are only joined at
    /// the limit.
    fn insert(&mut self, at: usize, term: Term) {
        self.terms.reserve_exact(1);
        self.terms.insert(at, term);
        let settled_ms = self.terms[self.terms.len() - 1].times.end_ms.saturating_sub(MAX_BACKLOG_MS);
        let has_many = self.terms.len() > MANY_TERMS;
        let can_join =
            |pair: &[Term]| pair[1].times.start_ms < settled_ms || (has_many && pair[0].holder == pair[1].holder);
        if self.terms.len() > USUAL_TERMS
            && let Some(at) = self.terms.windows(2).position(can_join).or((self.terms.len() > MAX_TERMS).then_some(0))
        {
            let earlier = self.terms.remove(at);
            let joined = &mut self.terms[at];
            joined.times.start_ms = earlier.times.start_ms;
            if joined.holder != earlier.holder {
                joined.holder = NOBODY;
            }
        }
    }

    /// Moves the end of the newest term forward to this time.
    pub fn assume_held_until(&mut self, time_ms: i64) {
        if let Some(newest) = self.terms.last_mut() {
            newest.times.end_ms = newest.times.end_ms.max(time_ms);
        }
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        varint::put(out, self.interval_ms.into());
        out.push(self.terms.len() as u8);
        for Term { holder, times } in &self.terms {
            out.extend_from_slice(&holder.0.to_le_bytes());
            varint::put_signed(out, times.start_ms);
            varint::put(out, times.end_ms.abs_diff(times.start_ms));
        }
    }

    pub fn read(bytes: &mut Reader<'_>) -> Result<Self, Malformed> {
        let interval_ms = bytes.narrow()?;
        let count = usize::from(bytes.byte()?);
        let mut terms = Vec::with_capacity(count);
        for _ in 0..count {
            let holder = Replica(bytes.u64()?);
            let start_ms = bytes.signed()?;
            let end_ms = start_ms.checked_add_unsigned(bytes.varint()?).ok_or(Malformed)?;
            terms.push(Term { holder, times: TimeRange::new(start_ms, end_ms) });
        }
        let is_sorted = terms.is_sorted_by(|earlier, later| earlier.times.end_ms < later.times.start_ms);
        let is_sound = is_sorted && count <= MAX_TERMS && interval_ms <= MAX_INTERVAL_MS;
        is_sound.then_some(Self { terms, interval_ms }).ok_or(Malformed)
    }
}
