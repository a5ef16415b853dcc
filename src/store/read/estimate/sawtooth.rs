//! The values of a counter that was reset: ramps from the bucket's minimum to each peak, at a rate as steady as the
//! bucket's sum allows.

use super::facts::FloatFacts;
use super::ramp::Ramp;

/// The values from one reset to the next.
#[derive(Clone, Copy)]
struct Tooth {
    from: f64,
    to: f64,
}

impl Tooth {
    fn rise(self) -> f64 {
        self.to - self.from
    }

    fn middle(self) -> f64 {
        self.from + self.rise() / 2.0
    }

    fn least_len(self) -> usize {
        if self.rise() > 0.0 { 2 } else { 1 }
    }

    /// How far bending can move the sum of `len` values from that of a straight line, either way.
    fn leeway(self, len: f64) -> f64 {
        self.rise() * (len - 2.0).max(0.0) / 2.0
    }
}

/// The values for finite facts with a reset. The caller has to check the values against the facts.
pub fn values(facts: &FloatFacts, is_whole: bool) -> Option<Vec<f64>> {
    let teeth = teeth(facts, is_whole)?;
    let sum = facts.sum?;
    let lens = lens(&teeth, facts.count, sum)?;
    let sized = || teeth.iter().zip(lens.iter().map(|&len| len as f64));
    let mut excess = sum - sized().map(|(tooth, len)| tooth.middle() * len).sum::<f64>();
    let mut leeway: f64 = sized().map(|(tooth, len)| tooth.leeway(len)).sum();
    let mut values = Vec::with_capacity(facts.count);
    for (tooth, len) in sized() {
        let straight = tooth.middle() * (len - 2.0);
        let share = if leeway > 0.0 { excess * tooth.leeway(len) / leeway } else { 0.0 };
        let inner_sum = if is_whole { (straight + share).round() } else { straight + share };
        excess -= inner_sum - straight;
        leeway -= tooth.leeway(len);
        values.push(tooth.from);
        if len > 1.0 {
            values.extend(Ramp::new(tooth.from, tooth.to, len as usize - 1, inner_sum).inner(is_whole));
            values.push(tooth.to);
        }
    }
    Some(values)
}

fn teeth(facts: &FloatFacts, is_whole: bool) -> Option<Vec<Tooth>> {
    let round = |peak: f64| if is_whole { peak.round() } else { peak };
    let mut loss = facts.loss?;
    let is_max_a_peak = facts.reaches_max && facts.max != facts.last;
    let opening = match facts.resets {
        // Not the loss itself, which may be a difference of rounded numbers.
        1 if is_max_a_peak => facts.max,
        1 => loss,
        _ if is_max_a_peak => facts.max,
        resets => round(facts.first + (loss - facts.first) / resets as f64).min(facts.max),
    };
    let mut peaks = vec![opening];
    for left in (1..facts.resets).rev() {
        loss -= peaks[peaks.len() - 1];
        peaks.push(round(loss / left as f64).min(facts.max));
    }
    peaks.push(facts.last);
    let starts = std::iter::once(facts.first).chain(std::iter::repeat(facts.min));
    let teeth = Vec::from_iter(starts.zip(peaks).map(|(from, to)| Tooth { from, to }));
    teeth.iter().all(|tooth| tooth.rise() >= 0.0).then_some(teeth)
}

/// How many values each tooth gets. The later teeth share theirs by how far they rise. The first tooth may lie much
/// higher than those, and then the sum determines its length, so every length is tried and the smoothest wins.
fn lens(teeth: &[Tooth], count: usize, sum: f64) -> Option<Vec<usize>> {
    let (opening, later) = teeth.split_first()?;
    let spare = count.checked_sub(teeth.iter().map(|tooth| tooth.least_len()).sum())?;
    let later_rise: f64 = later.iter().map(|tooth| tooth.rise()).sum();
    let share = |tooth: &Tooth| if later_rise > 0.0 { tooth.rise() / later_rise } else { 1.0 / later.len() as f64 };
    let least_sum: f64 = teeth.iter().map(|tooth| tooth.middle() * tooth.least_len() as f64).sum();
    let later_middle: f64 = later.iter().map(|tooth| share(tooth) * tooth.middle()).sum();
    let later_leeway: f64 = later.iter().map(|tooth| share(tooth) * tooth.rise() / 2.0).sum();
    // First how far the sum is out of reach, and then the sum of the squared steps.
    let cost = |&given: &usize| {
        let own = given as f64;
        let others = (spare - given) as f64;
        let excess = (sum - least_sum - own * opening.middle() - others * later_middle).abs();
        let leeway = own * opening.rise() / 2.0 + others * later_leeway;
        let bend = if leeway > 0.0 { excess / leeway } else { 0.0 };
        let straight = opening.rise().powi(2) / (own + 1.0) + later_rise.powi(2) / (others + later.len() as f64);
        ((excess - leeway).max(0.0), straight * (1.0 + 3.0 * bend * bend))
    };
    let costs = (0..=spare).map(|given| (cost(&given), given));
    let (_, given) = costs.min_by(|(a, _), (b, _)| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)))?;

    let mut lens = vec![opening.least_len() + given];
    let mut shares = 0.0;
    let mut assigned = 0;
    for tooth in later {
        shares += share(tooth);
        let due = ((shares * (spare - given) as f64).round() as usize).min(spare - given);
        lens.push(tooth.least_len() + due - assigned);
        assigned = due;
    }
    Some(lens)
}
