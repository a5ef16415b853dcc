//! Snapshots, which must stay as they were through all that the live folder does afterwards.

use super::*;

impl World {
    pub fn snapshot(&mut self) {
        let Some(name) = self.excused(self.store().snapshot()) else { return };
        let mut then = self.twin();
        then.rig.options.cold_read_only = true;
        self.snapshots.push((name, then));
    }

    /// The world as it is now, without a store.
    pub fn twin(&mut self) -> Self {
        let clock = ManualClock::new(self.rig.clock.now_ms());
        let rig = Rig {
            disk: self.rig.disk.clone(),
            clock,
            options: self.rig.options.clone(),
            reporter: Reporter::default(),
        };
        let rng = self.rng.fork();
        let model = self.model.clone();
        let snapshots = Vec::new();
        let moments = Vec::new();
        Self {
            first_options: self.first_options.clone(),
            rig,
            rng,
            store: None,
            model,
            snapshots,
            moments,
            is_faulty: false,
            ..*self
        }
    }

    /// Opens each in place, and lets it compact, which must not touch the files that it shares.
    pub fn check_snapshots(&mut self) {
        for (name, mut then) in std::mem::take(&mut self.snapshots) {
            let Rig { disk, clock, options, .. } = &then.rig;
            let path = Path::new("snapshots").join(name);
            then.store = Some(Store::open_on(Arc::new(disk.clone()), clock.clone(), &path, options).unwrap());
            then.check();
            then.store().flush().and_then(|()| then.store().compact()).unwrap();
            self.check();
        }
    }
}
