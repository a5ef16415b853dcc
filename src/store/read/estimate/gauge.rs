//! Values that fold back into any bucket: what a gauge gets, and whatever no simpler shape fits.
//!
//! A bucket records how many values are peaks and their sum, which also gives the count and sum of all other values,
//! the fillers. A *strategy* chooses both sets of values and a course for them. The strategies are tried in order, the
//! most natural first, until one folds back. Those with the course `Descent` cover the remaining cases, by these
//! conditions:
//!
//! - If the first value is no peak, a filler can only be at least that value, or at most the second-highest end of a
//!   run.
//! - If the first value is a peak, another peak can only be below that value, or above the last value or a spare
//!   filler.

use super::arrange::{Course, UnorderedValues};
use super::facts::FloatFacts;
use super::spread::Spread;

/// Values are taken for noise if peaks and fillers are this share of their range apart on average. Normal noise has 0.2
/// in an hour of scrapes, and a smooth curve has about 0.
const NOISE_SHARE_OF_RANGE: f64 = 0.12;
/// Noise seldom has its first and last value more than so many of those distances apart. A trend has.
const NOISE_DRIFT: f64 = 3.5;
/// How often the way to an extreme that is only a bound is halved. One bucket in 10,000 that a floor cuts needs any.
const BOUND_HALVINGS: u32 = 5;
/// More values than this leave the strategies enough room, and would make the many tries slow.
const MAX_HALVED_COUNT: usize = 16;

/// How the values of a set are chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Distribution {
    Wide,
    Narrow,
    OneHigh,
    OneLow,
    /// Only the minimum and the maximum.
    Extremes,
    /// All peaks above all fillers.
    Apart,
    /// Outside of the gap that the conditions above leave.
    AroundGap,
}

/// One way to choose and arrange a bucket's values.
#[derive(Clone, Copy)]
struct Strategy {
    peaks: Distribution,
    fillers: Distribution,
    course: Course,
}

/// How finely the values are chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Precision {
    Whole,
    Fractions,
    /// Peaks that rounding has made equal are moved apart by the least amount.
    Distinct,
    /// Distinct, and without regard to the totals: for values so close together that rounding has blurred those.
    Blurred,
}

/// The choices that a bucket leaves open, apart from the values.
#[derive(Clone, Copy)]
struct Roles {
    is_first_a_peak: bool,
    /// Only a NaN after the maximum lets the maximum be a filler.
    is_max_a_filler: bool,
    /// How many NaNs lie between the first value and the last.
    nans: usize,
}

/// The synthetic values. `None` if no strategy folds back, which happens only with infinities or a bucket that
/// contradicts itself.
pub fn values(facts: &FloatFacts) -> Option<Vec<f64>> {
    // An extreme that is only a bound may lie far outside of these values, and the strategies reach for the extremes.
    // So the ends are tried in its place first, then the bound, and then ever finer steps between the two.
    let has_bound = !(facts.reaches_min && facts.reaches_max);
    let finest = if has_bound && facts.are_finite() && facts.count <= MAX_HALVED_COUNT { BOUND_HALVINGS } else { 0 };
    (0..=finest).find_map(|halvings| {
        let minima = extremes_to_try(facts.reaches_min, facts.first.min(facts.last), facts.min, halvings);
        let maxima = extremes_to_try(facts.reaches_max, facts.first.max(facts.last), facts.max, halvings);
        let mut pairs = minima.iter().flat_map(|&min| maxima.iter().map(move |&max| (min, max)));
        pairs.find_map(|(min, max)| search(&FloatFacts { min, max, ..*facts }))
    })
}

/// The extreme itself if a value reaches it. Otherwise the points from `end` to `bound`, with the way halved so often.
fn extremes_to_try(is_reached: bool, end: f64, bound: f64, halvings: u32) -> Vec<f64> {
    if is_reached {
        return vec![bound];
    }
    let parts = 1 << halvings;
    let between = (1..parts).map(|part| end + (bound - end) * f64::from(part) / f64::from(parts));
    [end].into_iter().chain(between).chain([bound]).collect()
}

fn search(facts: &FloatFacts) -> Option<Vec<f64>> {
    let precisions = [Precision::Whole, Precision::Fractions, Precision::Distinct, Precision::Blurred];
    let strategies = strategies(facts);
    let all_roles = all_roles(facts);
    for &precision in &precisions[usize::from(!facts.are_whole())..] {
        for (&strategy, &roles) in
            strategies.iter().flat_map(|strategy| all_roles.iter().map(move |roles| (strategy, roles)))
        {
            let ranks = choose_values(facts, strategy, roles, precision)
                .and_then(|unordered| unordered.arrange(strategy.course));
            let values = ranks.map(|ranks| Vec::from_iter(ranks.into_iter().map(value_of)));
            if let Some(values) = values.filter(|values| facts.hold_for(values)) {
                return Some(values);
            }
        }
    }
    None
}

/// A number that is ordered as `value` has to be. No reset comes before a NaN and none is counted after it, so a NaN
/// can be arranged as a peak above all others.
fn rank_of(value: f64) -> f64 {
    if value.is_nan() { f64::INFINITY } else { value.min(f64::MAX) }
}

fn value_of(rank: f64) -> f64 {
    match rank {
        f64::INFINITY => f64::NAN,
        f64::MAX => f64::INFINITY,
        _ => rank,
    }
}

/// The mean of the peaks, and that of the other values.
fn means(facts: &FloatFacts) -> Option<(f64, f64)> {
    let others = facts.count.checked_sub(facts.resets)?;
    Some((facts.loss? / facts.resets as f64, (facts.sum? - facts.loss?) / others as f64))
}

fn strategies(facts: &FloatFacts) -> Vec<Strategy> {
    use Distribution::*;
    let is_noise = means(facts).is_some_and(|(peaks, others)| {
        let distance = peaks - others;
        distance > NOISE_SHARE_OF_RANGE * (facts.max - facts.min)
            && (facts.last - facts.first).abs() < NOISE_DRIFT * distance
    });
    let has_two_states = [facts.first, facts.last].iter().all(|&end| end == facts.min || end == facts.max)
        && facts.count_at_upper_level(facts.min, facts.max).is_some();
    let natural = if is_noise { Course::Level } else { Course::Path };
    let sets = [(Wide, Wide), (Wide, AroundGap), (Narrow, OneLow), (OneHigh, AroundGap), (AroundGap, OneLow)];
    let mut strategies = Vec::new();
    strategies.extend(has_two_states.then_some(Strategy { peaks: Extremes, fillers: Extremes, course: Course::Level }));
    strategies.extend(is_noise.then_some(Strategy { peaks: Apart, fillers: Apart, course: Course::Level }));
    for course in [natural, Course::Descent] {
        strategies.extend(sets.map(|(peaks, fillers)| Strategy { peaks, fillers, course }));
    }
    strategies
}

/// All possible roles. Those that make the shortest path come first.
fn all_roles(facts: &FloatFacts) -> Vec<Roles> {
    let first = rank_of(facts.first);
    let falls_first = facts.first == facts.max || first <= facts.last;
    let mut all = Vec::new();
    for nans in 0..=if facts.allows_nan { 3 } else { 0 } {
        for is_first_a_peak in [falls_first, !falls_first] {
            let is_possible = if is_first_a_peak { first > facts.min } else { !facts.first.is_nan() };
            let maxima = [false, true].into_iter().filter(|&is_filler| is_possible && (facts.allows_nan || !is_filler));
            all.extend(maxima.map(|is_max_a_filler| Roles { is_first_a_peak, is_max_a_filler, nans }));
        }
    }
    all
}

/// The bounds for values that are free to choose: the extremes, or in place of an infinite one a number beyond all
/// others.
fn finite_bounds(facts: &FloatFacts) -> (f64, f64) {
    let known = [facts.first, facts.last, facts.min, facts.max].into_iter().chain(facts.loss);
    let reach = 1.0 + 2.0 * known.filter(|number| number.is_finite()).map(f64::abs).sum::<f64>();
    let finite = |bound: f64, instead: f64| if bound.is_finite() { bound } else { instead };
    (finite(facts.min, -reach), finite(facts.max, reach))
}

fn choose_values(
    facts: &FloatFacts,
    strategy: Strategy,
    roles: Roles,
    precision: Precision,
) -> Option<UnorderedValues> {
    let first = rank_of(facts.first);
    let last = rank_of(facts.last);
    let max = rank_of(facts.max);
    let first_peak = (roles.is_first_a_peak && !facts.first.is_nan()).then_some(facts.first);
    let is_max_due = facts.has_infinite_peak || (facts.reaches_max && max != last);
    let needs_max = is_max_due && (max != first || !(roles.is_first_a_peak || roles.is_max_a_filler));
    let needs_min = facts.reaches_min && facts.min != first && facts.min != last;
    let max_peak = (needs_max && !roles.is_max_a_filler).then_some(max);
    let fixed_peaks = Vec::from_iter(first_peak.into_iter().chain(max_peak));
    let fixed_fillers = [needs_min.then_some(facts.min), (needs_max && roles.is_max_a_filler).then_some(max)];
    let fixed_fillers = Vec::from_iter(fixed_fillers.into_iter().flatten());

    let (low, high) = finite_bounds(facts);
    let is_whole = precision == Precision::Whole;
    let loss = facts.loss.filter(|_| precision != Precision::Blurred);
    let free_peaks = Spread {
        count: facts.resets.checked_sub(fixed_peaks.len())?,
        total: loss.map(|loss| loss - fixed_peaks.iter().sum::<f64>()),
        low: if is_whole { (low + 1.0).min(high) } else { low },
        high,
        is_whole,
    };
    let taken = 2 + free_peaks.count + usize::from(max_peak.is_some()) + fixed_fillers.len() + roles.nans;
    let other_ends = facts.last + if roles.is_first_a_peak { 0.0 } else { facts.first };
    let free_fillers = Spread {
        count: facts.count.checked_sub(taken)?,
        total: facts.sum.zip(loss).map(|(sum, loss)| sum - loss - other_ends - fixed_fillers.iter().sum::<f64>()),
        low,
        ..free_peaks
    };
    // Between the two means, and nearer to that of the smaller set.
    let border = means(facts).map_or(low, |(peaks, others)| {
        let border = peaks + (others - peaks) * facts.resets as f64 / facts.count as f64;
        (if is_whole { border.floor() } else { border }).max(low).min(high)
    });

    let mut peaks = match strategy.peaks {
        Distribution::Narrow => free_peaks.narrow(),
        Distribution::OneHigh => free_peaks.with_one_high(),
        Distribution::Extremes => vec![high; free_peaks.count],
        Distribution::Apart => Spread { low: (border + f64::from(is_whole)).min(high), ..free_peaks }.wide(),
        Distribution::AroundGap => {
            let spare_filler = free_fillers.with_one_low().first().copied().unwrap_or(last);
            free_peaks.around(first - f64::from(is_whole), spare_filler.min(last) + f64::from(is_whole))
        }
        Distribution::Wide | Distribution::OneLow => free_peaks.wide(),
    };
    peaks.extend(max_peak);
    if matches!(precision, Precision::Distinct | Precision::Blurred) {
        move_apart(&mut peaks, low, max);
    }
    peaks.extend(std::iter::repeat_n(rank_of(f64::NAN), roles.nans));

    let highest_end = |skipped: usize| peaks.iter().rev().nth(skipped).map_or(last, |&peak| peak.max(last));
    let free_fillers = Spread { high: highest_end(0).min(high).max(low), ..free_fillers };
    let mut fillers = match strategy.fillers {
        Distribution::OneLow => free_fillers.with_one_low(),
        Distribution::Extremes => free_fillers.around(low, high),
        Distribution::Apart => Spread { high: border, ..free_fillers }.wide(),
        Distribution::AroundGap if !roles.is_first_a_peak => free_fillers.around(highest_end(1), first),
        _ => free_fillers.wide(),
    };
    fillers.extend(fixed_fillers);
    fillers.sort_by(f64::total_cmp);
    Some(UnorderedValues { first, is_first_a_peak: roles.is_first_a_peak, peaks, fillers, last })
}

/// Makes rising values distinct, above `low` and at most `high`, where floats leave room for that.
fn move_apart(values: &mut [f64], low: f64, high: f64) {
    let mut least = low;
    for value in values.iter_mut() {
        *value = value.max(least.next_up());
        least = *value;
    }
    let mut most = high;
    for value in values.iter_mut().rev() {
        *value = value.min(most);
        most = value.next_down();
    }
}
