//! A cold store that fails in every way, and restores from it at any moment.

use super::*;
use crate::io::objects::simulated::ObjectFault;

impl World {
    pub fn add_cold_store(&mut self) {
        self.rig.add_cold_store(self.rng.u64(..), self.rng.choice([700, 5000, 1 << 20]).unwrap());
        self.choose_cold_after();
        self.rig.kill(self.store.take().unwrap());
        let fails_reads = self.rig.disk.fail_reads(false);
        self.store = Some(self.rig.open());
        self.rig.disk.fail_reads(fails_reads);
    }

    pub fn choose_cold_after(&mut self) {
        let ages = [age(0), age(0), age(0), age(3 * MINUTE_MS), age(20 * MINUTE_MS), None];
        self.rig.options.cold_after = (0..3).map(|_| self.rng.choice(ages).unwrap()).collect();
    }

    pub fn arm_object_fault(&mut self) {
        if let Some(objects) = &self.rig.options.simulated_cold_store {
            let calls = self.rng.choice([2, 10, 40, 120]).unwrap();
            objects.fail_after(self.rng.u64(..calls), self.rng.choice(ObjectFault::ALL).unwrap());
        }
    }

    /// Lets the store see that an outage is over. Returns the object_fault that was still to come.
    pub fn heal_cold_store(&self) -> Option<(u64, ObjectFault)> {
        let pending = self.rig.options.simulated_cold_store.as_ref()?.heal();
        self.store
            .iter()
            .flat_map(|store| &store.backup)
            .for_each(|cold| assert!(cold.owner.store.get("none").unwrap_err().is_missing_object()));
        pending
    }

    pub fn cold_step(&mut self) {
        // So that its time tells which moment a point is of.
        self.rig.clock.advance(1);
        let moment = self.twin();
        self.moments.push(moment);
        match self.rng.u8(..8) {
            0..=3 => drop(self.excused(self.store().sync_cold())),
            4..=6 => drop(
                self.store().backup.as_ref().unwrap().tick().inspect_err(|error| assert!(self.has_faults, "{error}")),
            ),
            _ => self.check_restore(),
        }
    }

    /// Whatever has failed, the newest point is whole, and is the world as it was when the point was taken.
    pub fn check_restore(&mut self) {
        let Some(objects) = self.rig.options.simulated_cold_store.as_ref().map(|objects| objects.fork()) else {
            return;
        };
        // The first point is empty.
        let is_later_point = |name: &String| name.starts_with("points/") && !name.contains("/00000000000000000001");
        if !objects.with_objects(|all| all.keys().any(is_later_point)) {
            return;
        }
        let disk = SimDisk::new(self.rng.u64(..));
        let options = Options { simulated_cold_store: Some(objects.clone()), ..self.rig.options.clone() };
        let restored =
            Takeover::on(Arc::new(disk.clone()), NOW, Path::new(""), &options).unwrap().restore(None).unwrap();
        disk.cut_power();
        let then = self.moments.iter_mut().find(|moment| moment.rig.clock.now_ms() == restored.taken_ms);
        let mut then = then.unwrap().twin();
        then.rig.disk = disk;
        then.rig.options.simulated_cold_store = Some(objects);
        then.store = Some(then.rig.open());
        then.check();
        then.store().sync_cold().unwrap();
        then.check_files();
    }
}
