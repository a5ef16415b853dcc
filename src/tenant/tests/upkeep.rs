//! What happens to tenants that get no requests.

use super::*;

const FIRST: [Sample; 1] = [Sample::new(NOW, 1.0)];

#[test]
fn an_idle_tenant_is_closed_and_opens_with_its_next_request() {
    let rig = Rig::new(1);
    let tenants = rig.start();
    for tenant in ["idle", "busy"] {
        write(&tenants, tenant, &FIRST).unwrap();
    }
    for _ in 0..3 {
        rig.pass(&tenants, 25 * MINUTE_MS).unwrap();
        read(&tenants, "busy").unwrap();
    }
    assert_eq!(["idle", "busy"].map(|id| state(&tenants, id)), [Some(TenantState::Closed), Some(TenantState::Open)]);
    assert_eq!(rig.datafiles("idle"), 1);
    assert_eq!(read(&tenants, "idle").unwrap(), FIRST);
}

#[test]
fn an_idle_tenant_ages_with_the_newest_sample_of_any_tenant_and_not_with_the_clock_alone() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![Some(Duration::from_hours(24))];
    rig.options.grace_period = Duration::ZERO;
    let tenants = rig.start();
    write(&tenants, "idle", &FIRST).unwrap();
    rig.pass(&tenants, 3 * DAY_MS).unwrap();
    assert_eq!(rig.datafiles("idle"), 1);

    tenants.stop().unwrap();
    drop(tenants);
    let tenants = rig.start();
    write(&tenants, "busy", &[Sample::new(rig.clock.now_ms(), 1.0)]).unwrap();
    rig.pass(&tenants, 2 * HOUR_MS).unwrap();
    assert_eq!((rig.datafiles("idle"), state(&tenants, "idle")), (0, Some(TenantState::Closed)));
    assert_eq!(read(&tenants, "idle").unwrap(), []);
}

#[test]
fn a_sample_from_the_future_ages_no_other_tenant() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![Some(Duration::from_hours(24))];
    rig.options.grace_period = Duration::ZERO;
    let tenants = rig.start();
    write(&tenants, "idle", &FIRST).unwrap();
    write(&tenants, "ahead", &[Sample::new(NOW + 47 * HOUR_MS, 1.0)]).unwrap();
    rig.pass(&tenants, 3 * HOUR_MS).unwrap();
    assert_eq!(read(&tenants, "idle").unwrap(), FIRST);
}

#[test]
fn a_jump_of_the_clock_does_not_end_the_grace_period_of_a_removal() {
    let rig = Rig::new(1);
    let tenants = rig.start();
    write(&tenants, "a", &FIRST).unwrap();
    let grace_ms = tenants.remove(&id("a")).unwrap().unwrap();
    rig.clock.advance(365 * DAY_MS);
    rig.pass(&tenants, grace_ms - HOUR_MS).unwrap();
    assert_eq!(state(&tenants, "a"), Some(TenantState::Removed));
    rig.pass(&tenants, 2 * HOUR_MS).unwrap();
    assert_eq!(state(&tenants, "a"), None);
    assert_eq!(rig.disk.folder().existing("tenants").list().unwrap(), [""; 0]);
}

#[test]
fn a_damaged_roster_costs_no_sample() {
    let rig = Rig::new(1);
    let tenants = rig.start();
    write(&tenants, "a", &FIRST).unwrap();
    tenants.stop().unwrap();
    drop(tenants);
    let mut whole = Vec::new();
    rig.disk.corrupt("roster", |bytes| whole = bytes.clone());
    // The first bytes name the kind and version of the file, and another of those is refused by name.
    for at in 12..whole.len() {
        rig.disk.corrupt("roster", |bytes| {
            *bytes = whole.clone();
            bytes[at] ^= 0x55;
        });
        let tenants = rig.start();
        assert_eq!(read(&tenants, "a").unwrap(), FIRST, "{at}");
        rig.kill(tenants);
    }
}

#[test]
fn tenants_that_take_turns_being_open_are_maintained_all_the_same() {
    let mut rig = Rig::new(1);
    rig.max_open = 2;
    let tenants = rig.start();
    for _ in 0..200 {
        for tenant in ["a", "b"] {
            write(&tenants, tenant, &[Sample::new(rig.clock.now_ms(), 1.0)]).unwrap();
        }
        rig.clock.advance(5000);
        tenants.tick().and(tenants.tend_due()).unwrap();
    }
    assert!(rig.datafiles("a") > 0);
}

#[test]
fn no_tenant_is_visited_just_after_a_jump_of_the_clock() {
    let rig = Rig::new(1);
    let tenants = rig.start();
    write(&tenants, "a", &FIRST).unwrap();
    rig.clock.advance(DAY_MS);
    tenants.tend_due().unwrap();
    rig.pass(&tenants, 50 * MINUTE_MS).unwrap();
    assert_eq!(state(&tenants, "a"), Some(TenantState::Open));
    rig.pass(&tenants, 20 * MINUTE_MS).unwrap();
    assert_eq!(state(&tenants, "a"), Some(TenantState::Closed));
}

#[test]
fn a_shortage_of_space_ends_a_removal_early_only_if_that_helps() {
    let mut rig = Rig::new(1);
    rig.options.min_free_disk_bytes = 1 << 30;
    let tenants = rig.start();
    write(&tenants, "a", &FIRST).unwrap();
    tenants.remove(&id("a")).unwrap();
    for (free_bytes, wanted) in [(1 << 29, Some(TenantState::Removed)), ((1 << 30) - 1, None)] {
        rig.disk.leave_free(free_bytes);
        rig.pass(&tenants, MINUTE_MS).unwrap();
        assert_eq!(state(&tenants, "a"), wanted);
    }
}

#[test]
fn a_snapshot_beside_a_failed_tenant_keeps_a_tenant_that_is_named_like_an_unfinished_file() {
    let rig = Rig::new(1);
    let tenants = rig.start();
    ["a.tmp", "lost"].iter().for_each(|tenant| write(&tenants, tenant, &FIRST).unwrap());
    tenants.stop().unwrap();
    drop(tenants);
    rig.disk.folder().existing("tenants").remove_tree("lost").unwrap();
    let error = rig.start().snapshot(&Selection::All).unwrap_err().to_string();
    assert!(error.contains("is kept, and lacks 1 tenant"), "{error}");
    assert_eq!(rig.disk.folder().existing("snapshots/20241004T000000Z-0001/tenants").list().unwrap(), ["a.tmp"]);
}
