//! `tests/format-2-tenants/`: a data folder with a tenant in each state of the roster, and its cold store.

use std::path::Path;

use super::*;
use crate::io::OsDisk;
use crate::io::pinned::{self, Files, copy_of, load};
use crate::store::{Audit, open_read_only};

const TENANTS: [&str; 5] = ["anonymous", "erasing", "removed", "running", "settled"];
/// The tenants that have a cold store.
const BACKED_UP: [&str; 2] = ["anonymous", "settled"];
const GRACE_MS: i64 = HOUR_MS;
/// How much of its grace period the tenant `removed` has behind it.
const ELAPSED_MS: i64 = 10 * MINUTE_MS;
/// Long enough for an idle tenant to be settled.
const IDLE_MS: i64 = 70 * MINUTE_MS;
const END_MS: i64 = NOW + IDLE_MS + GRACE_MS;

fn samples(tenant: &str) -> Vec<Sample> {
    tenant.bytes().zip(1..).map(|(letter, nth)| Sample::new(NOW - HOUR_MS + nth * MINUTE_MS, letter.into())).collect()
}

fn settings(home: &Path) -> TenantsSettings {
    let of_store = |cold_store| {
        let grace_period = Duration::from_millis(GRACE_MS as u64);
        let store =
            Options { tiers: Vec::new(), retention: vec![None], grace_period, cold_store, ..Options::default() };
        Arc::new(TenantSettings { store, ..TenantSettings::default() })
    };
    let backed_up = of_store(Some(format!("file://{}/cold", home.display())));
    let overrides = BACKED_UP.map(|tenant| (id(tenant), backed_up.clone())).into();
    TenantsSettings { is_multi_tenant: true, max_tenants: 100, defaults: of_store(None), anonymous: None, overrides }
}

fn start(path: &Path, settings: TenantsSettings, clock: &Arc<ManualClock>) -> Tenants {
    let resources = Resources::on(Arc::new(OsDisk), clock.clone(), 1 << 20);
    Tenants::load(Folder::new(Arc::new(OsDisk), path).unwrap(), settings, &resources, 100, false).unwrap()
}

fn generate() -> Files {
    let home = tempfile::tempdir().unwrap();
    std::fs::create_dir(home.path().join("cold")).unwrap();
    let rig = Rig::new(0);
    let tenants = start(&home.path().join("data"), settings(home.path()), &rig.clock);
    let fill = |tenant| write(&tenants, tenant, &samples(tenant)).unwrap();
    TENANTS.into_iter().filter(|&tenant| tenant != "running").for_each(fill);
    tenants.for_each(&Selection::Named(vec![id("anonymous")]), |tenant| tenant.store().settle()).unwrap();
    tenants.snapshot(&Selection::Named(vec![id("removed")])).unwrap();
    rig.pass(&tenants, IDLE_MS).unwrap();
    tenants.remove(&id("erasing")).unwrap();
    rig.pass(&tenants, GRACE_MS - ELAPSED_MS).unwrap();
    tenants.remove(&id("removed")).unwrap();
    fill("running");
    // Nothing but the ticks runs, so the erasure is decided and not begun.
    for _ in 0..ELAPSED_MS / MINUTE_MS {
        rig.clock.advance(MINUTE_MS);
        tenants.tick().unwrap();
    }
    load(home.path())
}

fn assert_read(files: &Files) {
    let home = copy_of(files);
    let data = home.path().join("data");
    let found = FolderTenants::find(&data, None).unwrap();
    assert_eq!((found.ids, found.damage), (["anonymous", "running", "settled"].map(id).into(), Vec::new()));
    for path in TENANTS.map(|tenant| crate::store::Tenancy::path(&data, &id(tenant))) {
        assert_eq!(Audit::of(&path, &Options::default()).unwrap().findings.damage, [""; 0]);
    }

    let snapshot = data.join("snapshots/20241004T000000Z-0001");
    assert_eq!(FolderTenants::find(&snapshot, None).unwrap().ids, [id("removed")]);
    let store = open_read_only(&snapshot.join("tenants/removed"), &Options::default()).0.unwrap();
    let series = store.querier().select(&[], TimeRange::ALL).unwrap().remove(0);
    assert_eq!(store.querier().read(&series, TimeRange::ALL).unwrap(), samples("removed"));

    let clock = ManualClock::new(END_MS);
    let restored = home.path().join("restored");
    restore(&restored, &settings(home.path()), None, None).unwrap();
    let tenants = start(&restored, settings(home.path()), &clock);
    assert_eq!(tenants.ids(), BACKED_UP.map(id));
    BACKED_UP.iter().for_each(|tenant| assert_eq!(read(&tenants, tenant).unwrap(), samples(tenant)));

    // A copy does not own the cold store, and so runs without it.
    let tenants = start(&data, TenantsSettings { overrides: [].into(), ..settings(home.path()) }, &clock);
    let listed = tenants.summaries(&Selection::Named(["erasing", "removed", "settled"].map(id).into()));
    assert!(listed.iter().map(|summary| summary.erased_in_ms).eq([Some(0), Some(GRACE_MS - ELAPSED_MS), None]));
    let settled = &listed[2];
    assert_eq!((settled.series, settled.newest_ms), (1, samples("settled").last().map(|last| last.time_ms)));
    assert!(settled.local_bytes > 0 && settled.state == TenantState::Closed);
    tenants.tend_due().unwrap();
    assert!(state(&tenants, "erasing").is_none() && !data.join("tenants/erasing").exists());
    assert!(read(&tenants, "removed").unwrap().is_empty() && tenants.undo_removal(&id("removed")).unwrap());
    for tenant in TENANTS.into_iter().filter(|&tenant| tenant != "erasing") {
        assert_eq!(read(&tenants, tenant).unwrap(), samples(tenant), "{tenant}");
    }
}

#[test]
fn the_tenants_of_format_2_are_read_erased_and_restored() {
    pinned::check("format-2-tenants", &generate(), assert_read);
}
