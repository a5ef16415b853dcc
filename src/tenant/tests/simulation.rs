//! Several tenants on one failing disk, against a model.
//!
//! Each run writes, closes, reloads, snapshots and removes at random, while the disk fails, fills up and loses power.
//! Every tenant must keep what was acknowledged, and must never show a sample of another tenant or of an erased one.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

const IDS: [&str; 4] = ["anonymous", "a", "b", "c"];

/// What one tenant must and may have.
#[derive(Default)]
struct Expected {
    /// The times of samples. A sample's value is its time plus the tenant's number.
    acknowledged: BTreeSet<i64>,
    attempted: BTreeSet<i64>,
    /// The tenant may be hidden, and then erased.
    may_be_removed: bool,
    must_be_removed: bool,
}

struct Run {
    rig: Rig,
    dice: fastrand::Rng,
    model: BTreeMap<usize, Expected>,
    may_fill_up: bool,
    /// How often a check has found a removed tenant, an erased one, and a sample.
    counts: [usize; 3],
}

impl Run {
    fn step(&mut self, tenants: &Tenants) -> Result<(), Error> {
        let number = self.dice.usize(..IDS.len());
        let (name, expected) = (IDS[number], self.model.entry(number).or_default());
        self.rig.clock.advance(1000);
        match self.dice.u8(..16) {
            0 => self.rig.pass(tenants, 70 * MINUTE_MS),
            1 => tenants.for_each(&Selection::All, |tenant| tenant.store().flush()).map(drop),
            2 => tenants.snapshot(&Selection::All).map(drop),
            3 => {
                self.rig.options.retention = vec![Some(Duration::from_hours(self.dice.u64(1000..2000)))];
                tenants.reconfigure(self.rig.settings());
                tenants.reopen_outdated()
            }
            4 if number > 0 => {
                expected.may_be_removed = true;
                // On a full disk a removal goes ahead without being saved.
                expected.must_be_removed = tenants.remove(&id(name))?.is_some() && !self.may_fill_up;
                Ok(())
            }
            5 | 6 if expected.may_be_removed => {
                expected.must_be_removed = false;
                if !tenants.undo_removal(&id(name))? {
                    *expected = Expected::default();
                }
                expected.may_be_removed = false;
                Ok(())
            }
            _ if expected.may_be_removed => Ok(()),
            _ => {
                let time_ms = self.rig.clock.now_ms();
                expected.attempted.insert(time_ms);
                write(tenants, name, &[Sample::new(time_ms, (time_ms + number as i64) as f64)])?;
                expected.acknowledged.insert(time_ms);
                Ok(())
            }
        }
    }

    fn check(&mut self, tenants: &Tenants, seed: u64) {
        for (&number, expected) in &mut self.model {
            let name = IDS[number];
            let state = state(tenants, name);
            let is_hidden = matches!(state, None | Some(TenantState::Removed));
            assert!(is_hidden || !expected.must_be_removed, "seed {seed}: {name} is back");
            assert!(state != Some(TenantState::Removed) || expected.may_be_removed, "seed {seed}: {name} is removed");
            if is_hidden && expected.may_be_removed {
                self.counts[usize::from(state.is_none())] += 1;
                if state.is_none() {
                    *expected = Expected::default();
                }
                continue;
            }
            let samples = read(tenants, name).unwrap_or_else(|error| panic!("seed {seed}: {name}: {error}"));
            assert!(
                samples.iter().all(|sample| sample.value == (sample.time_ms + number as i64) as f64),
                "seed {seed}"
            );
            let found = BTreeSet::from_iter(samples.iter().map(|sample| sample.time_ms));
            assert!(found.is_superset(&expected.acknowledged), "seed {seed}: {name} has lost samples");
            assert!(found.is_subset(&expected.attempted), "seed {seed}: {name} has samples of an erased tenant");
            self.counts[2] += found.len();
            expected.may_be_removed = false;
        }
    }

    fn run(&mut self, seed: u64) {
        let mut tenants = self.rig.start();
        for _ in 0..12 {
            let fault = [Fault::Once, Fault::Lasting, Fault::Full][self.dice.usize(..3)];
            self.may_fill_up = matches!(fault, Fault::Full);
            self.rig.disk.fail_after(self.dice.u64(..600), fault);
            let mut failures = 0;
            for _ in 0..25 {
                failures += usize::from(self.step(&tenants).is_err());
                if failures > 2 {
                    break;
                }
            }
            match self.dice.u8(..3) {
                0 => drop((tenants.stop(), tenants)),
                _ => self.rig.kill(tenants),
            }
            if self.dice.bool() {
                self.rig.disk.cut_power();
            }
            self.rig.disk.heal();
            tenants = self.rig.try_start().unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            self.check(&tenants, seed);
        }
    }
}

#[test]
fn several_tenants_on_one_failing_disk_lose_nothing_and_never_mix() {
    let mut totals = [0; 3];
    for seed in 0..40 {
        let mut rig = Rig::new(seed);
        rig.options.grace_period = Duration::from_hours(2);
        // With room for two besides `anonymous`, the stores take turns.
        rig.max_open = [3, 100][seed as usize % 2];
        let mut run = Run {
            rig,
            dice: fastrand::Rng::with_seed(seed),
            model: BTreeMap::new(),
            may_fill_up: false,
            counts: [0; 3],
        };
        run.run(seed);
        totals = std::array::from_fn(|at| totals[at] + run.counts[at]);
    }
    assert!(totals.iter().all(|&count| count > 5), "removed, erased and stored: {totals:?}");
}
