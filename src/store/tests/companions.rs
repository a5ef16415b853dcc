//! Companions are found from their source, and from nowhere else.

use super::*;
use crate::model::labels::COMPANION;

#[test]
fn anomaly_flags_are_hidden_durable_and_closed_to_senders() {
    let rig = Rig::new(1);
    let mut store = rig.open();
    write(&store, 0, &noise(NOW - HOUR_MS, NOW));
    write(&store, 1, &noise(NOW - HOUR_MS, NOW));
    let flagged = find(&store, 0).unwrap();
    let clean = find(&store, 1).unwrap();
    store.appender().flag_anomalies(&[(&flagged, &[NOW - 15_000, NOW]), (&flagged, &[NOW])]).unwrap();

    // First from the index's memory, then from its files.
    for _ in 0..2 {
        let companion = store.querier().anomalies(&flagged).unwrap().unwrap();
        let mut batch = WriteBatch::new();
        batch.add(companion.labels(), [Sample::new(NOW - 30_000, 1.0)]);
        let refusal = store.appender().write(&batch).unwrap().refusal.unwrap();
        assert!(refusal.contains("the label name __promtier__ is reserved"), "{refusal}");

        let flags = store.querier().read(&companion, TimeRange::ALL).unwrap();
        assert_eq!(flags, [Sample::new(NOW - 15_000, 1.0), Sample::new(NOW, 1.0)]);
        assert_eq!(store.querier().anomalies(&clean).unwrap(), None);
        assert_eq!(store.querier().select(&[], TimeRange::ALL).unwrap(), [flagged.clone(), clean.clone()]);
        let by_name = [Matcher::new(COMPANION, MatchKind::NotEqual, "").unwrap()];
        assert_eq!(store.querier().select(&by_name, TimeRange::ALL).unwrap(), []);
        assert_eq!(
            store.querier().select_with_companions(&by_name, TimeRange::ALL, &Budget::default()).unwrap(),
            [companion]
        );
        rig.kill(store);
        store = rig.open();
    }
}
