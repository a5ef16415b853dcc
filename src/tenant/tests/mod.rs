//! Tests of several tenants on one simulated disk and clock.

mod folders;
mod format;
mod simulation;
mod threads;
mod upkeep;

use std::time::Duration;

use super::*;
use crate::io::sim_disk::{Fault, SimDisk};
use crate::io::{Clock, ManualClock};
use crate::model::{DAY_MS, HOUR_MS, Labels, MINUTE_MS, Sample};
use crate::store::WriteBatch;

const NOW: i64 = 20_000 * DAY_MS;

/// A disk, a clock and settings, on which registries are started one after another.
struct Rig {
    disk: SimDisk,
    clock: Arc<ManualClock>,
    options: Options,
    max_open: usize,
}

impl Rig {
    fn new(seed: u64) -> Self {
        let options = Options { retention: vec![None], ..Options::default() };
        Self { disk: SimDisk::new(seed), clock: ManualClock::new(NOW), options, max_open: 100 }
    }

    fn settings(&self) -> TenantsSettings {
        let defaults = Arc::new(TenantSettings { store: self.options.clone(), ..TenantSettings::default() });
        TenantsSettings { is_multi_tenant: true, max_tenants: 100, defaults, ..TenantsSettings::default() }
    }

    fn try_start(&self) -> Result<Tenants, Error> {
        let resources = Resources::on(Arc::new(self.disk.clone()), self.clock.clone(), 1 << 20);
        Tenants::load(self.disk.folder(), self.settings(), &resources, self.max_open, false)
    }

    fn start(&self) -> Tenants {
        self.try_start().unwrap()
    }

    /// Ends a server as `kill -9` does.
    fn kill(&self, tenants: Tenants) {
        self.disk.fail_after(0, Fault::Lasting);
        drop(tenants);
        self.disk.heal();
    }

    /// Moves the clock on, with the registry's upkeep every half minute.
    fn pass(&self, tenants: &Tenants, duration_ms: i64) -> Result<(), Error> {
        (0..duration_ms / (MINUTE_MS / 2)).try_for_each(|_| {
            self.clock.advance(MINUTE_MS / 2);
            tenants.tick().and(tenants.tend_due())
        })
    }

    fn datafiles(&self, tenant: &str) -> usize {
        let names = self.disk.folder().existing(&format!("tenants/{tenant}/tier0")).list_if_there().unwrap();
        names.iter().filter(|name| name.ends_with(".ndf")).count()
    }
}

fn id(text: &str) -> TenantId {
    TenantId::parse(text).unwrap()
}

/// Writes to the one series that all tenants have.
fn write(tenants: &Tenants, tenant: &str, samples: &[Sample]) -> Result<(), Error> {
    let labels = Labels::new([("__name__", "m")]);
    let mut batch = WriteBatch::new();
    batch.add(&labels, samples.iter().copied());
    let open = tenants.wait_for(&id(tenant), Intent::Write)?.unwrap();
    open.tenant.store().appender().write(&batch).map(|report| assert_eq!(report.refusal, None))
}

fn read(tenants: &Tenants, tenant: &str) -> Result<Vec<Sample>, Error> {
    let Some(open) = tenants.wait_for(&id(tenant), Intent::Read)? else { return Ok(Vec::new()) };
    let querier = open.tenant.store().querier();
    querier.select(&[], TimeRange::ALL)?.first().map_or(Ok(Vec::new()), |series| querier.read(series, TimeRange::ALL))
}

fn state(tenants: &Tenants, tenant: &str) -> Option<TenantState> {
    tenants.summaries(&Selection::Named(vec![id(tenant)])).first().map(|summary| summary.state)
}
