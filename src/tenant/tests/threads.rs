//! Many tenants on one set of resources.

use std::time::Instant;

use super::*;
use crate::model::MatchKind;

/// Is set in the process that counts its threads.
const ALONE: &str = "PROMTIER_TEST_ALONE";

fn thread_count() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

/// Opens a tenant with every kind of background task, and gives it a sample that holds its number.
fn open_and_write(number: usize, cold_root: &Path, resources: &Arc<Resources>) -> Tenant {
    let options = Options {
        detect_anomalies: vec![vec![Matcher::new("__name__", MatchKind::Equal, "m").unwrap()]],
        cold_store: Some(format!("file://{}/{number}", cold_root.display())),
        cold_read_only: true,
        ..Options::default()
    };
    let tenant = Tenant::open(Path::new(&format!("tenant{number}")), &options, resources).unwrap();
    let labels = Labels::new([("__name__", "m")]);
    let mut batch = WriteBatch::new();
    batch.add(&labels, [Sample::new(resources.clock.now_ms(), number as f64)]);
    tenant.store().appender().write(&batch).unwrap();
    tenant
}

#[test]
fn a_hundred_stores_take_no_more_threads_than_one_and_are_all_maintained() {
    if std::env::var_os(ALONE).is_none() {
        // Other tests start threads too, so this one runs again in a process of its own.
        let name = std::thread::current().name().unwrap().to_owned();
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        let output = command.args(["--exact", &name]).env(ALONE, "1").output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        return assert!(report.contains("1 passed"), "{report}");
    }
    let cold_root = tempfile::tempdir().unwrap();
    let clock = ManualClock::new(20_000 * DAY_MS);
    let resources = Resources::on(Arc::new(SimDisk::new(1)), clock.clone() as Arc<dyn Clock>, 1 << 20);
    let mut tenants = vec![open_and_write(0, cold_root.path(), &resources)];
    let threads_for_one = thread_count();
    tenants.extend((1..100).map(|number| open_and_write(number, cold_root.path(), &resources)));

    // Only the scheduled ticks flush a series that has stopped.
    let deadline = Instant::now() + Duration::from_mins(2);
    while tenants.iter().any(|tenant| tenant.store().stats().engine.memory.series > 0) {
        assert!(Instant::now() < deadline, "a store has had no maintenance");
        clock.advance(HOUR_MS);
        std::thread::sleep(Duration::from_millis(100));
    }
    // All have the same series ids and file numbers, and share the caches.
    for (number, tenant) in tenants.iter().enumerate() {
        let querier = tenant.store().querier();
        let series = &querier.select(&[], TimeRange::ALL).unwrap()[0];
        assert_eq!(querier.read(series, TimeRange::ALL).unwrap()[0].value, number as f64);
    }
    assert_eq!(thread_count(), threads_for_one);
}
