//! A quota amid the other operations. Further series, the *ballast*, fill the raw tier, live and by backfills in any
//! order. How much of the ballast must stay is worked out from what was written, and never taken from the store.

use std::collections::BTreeSet;

use super::*;

const QUOTA_BYTES: u64 = 1 << 20;
/// Each has a sample a second that does not compress.
const BALLAST_SERIES: usize = 40;
/// So many seconds of ballast fill under half of the quota, so the newest ones must always be in the raw tier.
const SURE_SECONDS: usize = 1500;
/// Backfills are written in blocks of a coarse bucket.
const BLOCK_SECONDS: i64 = 60;

/// The seconds for which the ballast has been acknowledged.
#[derive(Default)]
struct Ballast(BTreeSet<i64>);

fn ballast_sample(number: usize, second: i64) -> Sample {
    Sample::new(1000 * second, fastrand::Rng::with_seed((second as u64) << 8 | number as u64).f64())
}

impl World {
    fn write_ballast(&mut self, ballast: &mut Ballast, seconds: &[i64]) {
        let samples = |number| Vec::from_iter(seconds.iter().map(|&second| ballast_sample(number, second)));
        let batch = Vec::from_iter((SERIES..SERIES + BALLAST_SERIES).map(|number| (number, samples(number))));
        while self.excused(try_write(self.store(), &batch)).map(|report| assert_eq!(report.refusal, None)).is_none() {
            if self.rng.bool() { self.restart() } else { self.heal() }
        }
        ballast.0.extend(seconds);
    }

    /// Brings the ballast up to the clock, and at times adds a stretch of history or a second from the future.
    fn ballast_step(&mut self, ballast: &mut Ballast, live_until: &mut i64) {
        let now = self.rig.clock.now_ms() / 1000;
        let mut seconds = Vec::from_iter(*live_until + 1..=now);
        *live_until = now;
        match self.rng.u8(..8) {
            0 | 1 => {
                let start = NOW / 1000 - BLOCK_SECONDS * self.rng.i64(20..200);
                seconds.extend(start + 1..=start + BLOCK_SECONDS * self.rng.i64(1..20));
            }
            2 => seconds.push(now + self.rng.i64(3600..47 * 3600)),
            _ => {}
        }
        self.write_ballast(ballast, &seconds);
    }

    /// The raw tier is within its quota, and has paid for that with its oldest data alone.
    fn check_quota(&mut self, ballast: &Ballast) {
        self.heal();
        let fails_reads = self.rig.disk.fail_reads(false);
        // A tier's backfill takes a tick, and so does the rotation that has waited for the backfill. A cut is an
        // estimate that errs towards keeping data, so the rotation may take a few ticks more.
        (0..8).for_each(|_| self.store().maintain().unwrap());
        let raw = &self.store().engine.tier_states()[0];
        let used_bytes = raw.disk_bytes + raw.cold_bytes;
        assert!(used_bytes <= QUOTA_BYTES, "{used_bytes} bytes");

        let number = SERIES + self.rng.usize(..BALLAST_SERIES);
        let sure_second = *ballast.0.iter().rev().take(SURE_SECONDS).next_back().unwrap();
        let whole_ms = self.whole_since_ms(number)[0];
        assert!(whole_ms <= 1000 * sure_second, "{} ms of the newest data are lost", whole_ms - 1000 * sure_second);
        let mut found = read(self.store(), number);
        found.retain(|sample| sample.time_ms >= whole_ms);
        let written = ballast.0.iter().map(|&second| ballast_sample(number, second));
        assert!(written.filter(|sample| sample.time_ms >= whole_ms).eq(found), "series {number}");
        self.rig.disk.fail_reads(fails_reads);
    }
}

fn run(seed: u64) {
    let mut world = World::new(seed, |_| false);
    let options = &mut world.rig.options;
    options.tiers = vec![FINE, COARSE];
    options.retention = vec![None];
    options.retention_filters = Vec::new();
    options.disk_quota = vec![Some(QUOTA_BYTES), None];
    options.dedup_interval = options.dedup_interval.min(age(1000));
    world.first_options = world.rig.options.clone();
    world.restart();
    world.heal();
    // Ends the backfill of the tiers that were just added, which are still empty.
    world.store().maintain().unwrap();
    if seed % 3 == 2 {
        world.add_cold_store();
    }

    let mut ballast = Ballast::default();
    let mut live_until = NOW / 1000 - 1;
    for _ in 0..OPERATIONS / 20 {
        for _ in 0..10 {
            world.step();
            world.step();
            world.ballast_step(&mut ballast, &mut live_until);
        }
        world.check_quota(&ballast);
        world.check();
    }
    assert!(world.whole_since_ms(0)[0] > i64::MIN, "the quota has dropped nothing");
    world.check_files();
}

#[test]
fn a_quota_takes_the_oldest_data_and_no_other_through_faults_and_backfills() {
    assert_seeds_pass("0..12", run);
}
