//! The totals of the queries that have ended, in bounded memory.
//!
//! Runs count as the same query if they agree in tenant, confinement, route, text, length of the range and step, as a panel's runs do. The
//! totals are kept for the current period and the one before. A period that has too many queries forgets all that lead
//! in no ranking of their tenant.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use hashbrown::{DefaultHashBuilder, HashMap, HashSet};

use super::Description;
use crate::runtime::TierPoints;

const PERIOD: Duration = Duration::from_hours(1);
/// The most queries in a period: those of a few dozen dashboards.
const MAX_QUERIES: usize = 1000;
/// The most queries that a ranking lists, and how many of each ranking a full period keeps.
pub const MAX_RANKED: usize = 100;

/// A way to rank queries: its name in the API, and its measure.
pub type Ranking = (&'static str, fn(&Totals) -> u128);

/// The first three have VictoriaMetrics's names.
pub const RANKINGS: [Ranking; 4] = [
    ("topBySumDuration", |totals| totals.work_time.as_nanos()),
    ("topByAvgDuration", |totals| totals.work_time.as_nanos() / u128::from(totals.count)),
    ("topByCount", |totals| totals.count.into()),
    ("topByPointsRead", |totals| totals.points.iter().copied().map(u128::from).sum()),
];

/// The sums over one or more runs of a query.
#[derive(Clone, Debug)]
pub struct Totals {
    /// The run that ended last.
    pub latest: Description,
    pub count: u64,
    pub failures: u64,
    /// The time on a thread, so a query does not rank for having waited for others.
    pub work_time: Duration,
    pub longest_work_time: Duration,
    pub points: TierPoints,
}

impl Totals {
    fn add(&mut self, later: Self) {
        self.latest = later.latest;
        self.count += later.count;
        self.failures += later.failures;
        self.work_time += later.work_time;
        self.longest_work_time = self.longest_work_time.max(later.longest_work_time);
        self.points.iter_mut().zip(later.points).for_each(|(total, count)| *total += count);
    }
}

/// The totals of a period, by a hash of what makes runs the same query.
type Period = HashMap<u64, Totals>;

#[derive(Clone)]
pub struct TopQueries {
    hasher: DefaultHashBuilder,
    previous: Period,
    current: Period,
    current_started: Instant,
}

impl TopQueries {
    pub fn new(now: Instant) -> Self {
        Self { hasher: Default::default(), previous: Period::new(), current: Period::new(), current_started: now }
    }

    /// Returns whether the query is new in its period. Only then can [`Self::size_bytes`] have changed by much.
    pub fn add(&mut self, run: Totals, now: Instant) -> bool {
        self.move_to(now);
        let latest = &run.latest;
        let asker = (&latest.client.tenant, latest.confinement);
        let key = self.hasher.hash_one((asker, &latest.route, &latest.text, latest.range_s(), latest.step_ms));
        let is_new = !self.current.contains_key(&key);
        if is_new && self.current.len() >= MAX_QUERIES {
            let kept = fair_leaders(&self.current);
            self.current.retain(|key, _| kept.contains(key));
        }
        add_to(&mut self.current, key, run);
        is_new
    }

    /// The queries of both periods.
    pub fn len(&self) -> usize {
        self.previous.len() + self.current.len()
    }

    pub fn size_bytes(&self) -> usize {
        let texts = |period: &Period| period.values().map(|totals| totals.latest.text.capacity()).sum::<usize>();
        [&self.previous, &self.current].into_iter().map(|period| period.allocation_size() + texts(period)).sum()
    }

    /// A copy with only the queries that meet a condition.
    pub fn only(&self, condition: impl Fn(&Description) -> bool) -> Self {
        let copy = |period: &Period| {
            period
                .iter()
                .filter(|(_, totals)| condition(&totals.latest))
                .map(|(&key, totals)| (key, totals.clone()))
                .collect()
        };
        Self { previous: copy(&self.previous), current: copy(&self.current), hasher: self.hasher.clone(), ..*self }
    }

    /// The first `count` queries of each of [`RANKINGS`], over both periods.
    pub fn into_rankings(mut self, count: usize, now: Instant) -> [Vec<Totals>; 4] {
        self.move_to(now);
        let mut all = self.previous;
        self.current.into_iter().for_each(|(key, totals)| add_to(&mut all, key, totals));
        RANKINGS.map(|ranking| leaders(&all, &ranking, count).map(|key| all[&key].clone()).collect())
    }

    fn move_to(&mut self, now: Instant) {
        let periods = now.duration_since(self.current_started).as_secs() / PERIOD.as_secs();
        if periods > 0 {
            let ended = std::mem::take(&mut self.current);
            self.previous = if periods == 1 { ended } else { Period::new() };
            self.current_started += PERIOD * periods as u32;
        }
    }
}

fn add_to(period: &mut Period, key: u64, later: Totals) {
    match period.get_mut(&key) {
        Some(totals) => totals.add(later),
        None => _ = period.insert(key, later),
    }
}

/// The keys that a full period keeps: for each ranking, every tenant's first query, then every tenant's second, and so
/// on. So a tenant with many costly queries does not push out those of the others.
fn fair_leaders(period: &Period) -> HashSet<u64> {
    let of_ranking = |ranking| {
        let mut places = HashMap::<_, usize>::new();
        let mut ranked = Vec::from_iter(leaders(period, ranking, usize::MAX).map(|key| {
            let place = places.entry(&period[&key].latest.client.tenant).or_default();
            *place += 1;
            (*place, key)
        }));
        ranked.sort_by_key(|&(place, _)| place);
        ranked.into_iter().take(MAX_RANKED).map(|(_, key)| key)
    };
    RANKINGS.iter().flat_map(of_ranking).collect()
}

/// The keys of the first `count` queries of a ranking, in order.
fn leaders(period: &Period, (_, measure): &Ranking, count: usize) -> impl Iterator<Item = u64> + use<> {
    let mut all = Vec::from_iter(period.iter().map(|(&key, totals)| (Reverse(measure(totals)), key)));
    all.sort_unstable();
    all.into_iter().take(count).map(|(_, key)| key)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::TimeRange;

    fn run(text: &str, work_ms: u64, points: u64) -> Totals {
        let work_time = Duration::from_millis(work_ms);
        let latest = Description::of_text(text);
        Totals { latest, count: 1, failures: 0, work_time, longest_work_time: work_time, points: [0, points, 0, 0, 0] }
    }

    #[test]
    fn the_leader_of_each_ranking_outlasts_a_flood_of_other_queries() {
        let now = Instant::now();
        let mut top = TopQueries::new(now);
        (0..5).for_each(|_| _ = top.add(run("busy", 400, 1), now));
        (0..9).for_each(|_| _ = top.add(run("often", 0, 0), now));
        top.add(run("slow", 900, 1), now);
        top.add(run("wide", 0, 1000), now);
        for number in 0..3 * MAX_QUERIES {
            top.add(run(&number.to_string(), 2, 2), now);
            assert!(top.current.len() <= MAX_QUERIES);
            if number == 0 {
                let mut modest = run("modest", 1, 1);
                modest.latest.client.tenant = Some("other".into());
                top.add(modest, now);
            }
        }
        assert_eq!(top.only(|query| query.client.tenant.as_deref() == Some("other")).current.len(), 1);
        let firsts = top.into_rankings(1, now).map(|mut ranked| ranked.remove(0));
        let firsts = firsts.each_ref().map(|totals| (totals.latest.text.as_str(), totals.count));
        assert_eq!(firsts, [("busy", 5), ("slow", 1), ("often", 9), ("wide", 1)]);
    }

    #[test]
    fn a_moving_window_is_one_query_and_counts_for_one_to_two_periods() {
        let start = Instant::now();
        let mut top = TopQueries::new(start);
        for (minutes, length_ms) in [(0, 9000), (59, 9001), (61, 8999), (61, 20_000)] {
            let mut run = run("up", 1, 1);
            run.latest.range = TimeRange::new(minutes, minutes + length_ms);
            top.add(run, start + Duration::from_mins(minutes as u64));
        }
        let counts_at = |minutes| {
            let [.., by_count, _] = top.clone().into_rankings(9, start + Duration::from_mins(minutes));
            Vec::from_iter(by_count.iter().map(|totals| totals.count))
        };
        assert_eq!([119, 120, 180].map(counts_at), [vec![3, 1], vec![1, 1], vec![]]);
    }
}
