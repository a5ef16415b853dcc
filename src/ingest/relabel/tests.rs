//! The meaning of rules, and the files that hold them. An integration test compares all actions with Prometheus.

use std::collections::BTreeMap;

use super::*;
use crate::io::ManualClock;
use crate::io::sim_disk::SimDisk;
use crate::model::{Labels, Sample, TimeRange, labels};
use crate::store::{Options, Store};

/// The labels that the rules leave, as `name=value` with spaces between. `None` if the series is dropped.
fn relabel(rules: &str, sent: &str) -> Option<String> {
    let sent = Labels::new(sent.split(' ').map(|pair| pair.split_once('=').unwrap()));
    let mut out = Vec::new();
    let wire = match RelabelRules::parse(rules).unwrap().apply(sent.wire(), &mut out) {
        Mapping::Dropped => return None,
        Mapping::Same => sent.wire(),
        Mapping::Changed => &out,
    };
    let pairs = labels::pairs(wire).map(|(name, value)| String::from_utf8([name, b"=", value].concat()).unwrap());
    Some(Vec::from_iter(pairs).join(" "))
}

#[test]
fn each_action_has_the_meaning_and_the_defaults_of_prometheus() {
    for (rule, sent, wanted) in [
        ("source_labels: [a, x, b], target_label: c", "a=1 b=2", Some("a=1 b=2 c=1;;2")),
        ("source_labels: [x], target_label: a", "a=1 b=2", Some("b=2")),
        ("source_labels: [a], regex: '1', target_label: c, replacement: y", "a=12", Some("a=12")),
        (
            "source_labels: [a], regex: '(.)(?P<n>.)', target_label: 'c$1', replacement: '$n$1x${1}$$'",
            "a=12",
            Some("a=12 c1=21$"),
        ),
        ("source_labels: [a], regex: 'x.y', action: drop", "a=x\ny", None),
        ("source_labels: [a], regex: '\\d', action: drop", "a=٣", Some("a=٣")),
        ("source_labels: [a], regex: 'x|y', action: keep", "a=xy", None),
        ("source_labels: [a], target_label: b, action: keepequal", "a=1 b=2", None),
        ("source_labels: [a], target_label: b, action: dropequal", "a=1 b=1", None),
        // The MD5 of "abc" ends in d6963f7d28e17f72.
        ("source_labels: [a], target_label: b, modulus: 65536, action: hashmod", "a=abc", Some("a=abc b=32626")),
        ("regex: 'k_(.+)', action: labelmap", "a=0 k_a=1 k_b=2", Some("a=1 b=2 k_a=1 k_b=2")),
        ("regex: 'a', action: labeldrop", "a=1 ab=2", Some("ab=2")),
        ("regex: 'x', action: labelkeep", "a=1", None),
        ("source_labels: [a], target_label: a, action: UpperCase", "a=éß", Some("a=Éß")),
        ("source_labels: [a], target_label: a, action: lowercase", "a=ΑΣ", Some("a=ασ")),
    ] {
        assert_eq!(relabel(&format!("- {{{rule}}}"), sent).as_deref(), wanted, "{rule}");
    }
}

#[test]
fn a_file_means_the_same_however_it_is_saved() {
    let plain = "# A comment.\n- action: labeldrop\n  regex: a\n\n- target_label: c\n  replacement: 010\n";
    let nested = format!("write_relabel_configs:\n{plain}");
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("rules.yml");
    for text in [plain.into(), plain.trim_end().into(), format!("\u{feff}{}", plain.replace('\n', "\r\n")), nested] {
        std::fs::write(&path, &text).unwrap();
        let mut out = Vec::new();
        RelabelRules::load(&path).unwrap().apply(Labels::new([("a", "1"), ("b", "2")]).wire(), &mut out);
        assert_eq!(out, Labels::new([("b", "2"), ("c", "010")]).wire(), "{text:?}");
    }
}

#[test]
fn a_bad_file_names_its_line() {
    let nested = "[".repeat(10_000);
    for (last_rule, words) in [
        ("- action: dorp", "unknown action"),
        ("- sourcelabels: [a]", "unknown field"),
        ("- {action: drop, regex: '('}", "regular expression"),
        ("- {action: drop, source_labels: a}", "must be a list"),
        ("- {action: hashmod, target_label: a}", "modulus"),
        ("- replacement: x", "needs a target_label"),
        ("- {action: labeldrop, source_labels: [a]}", "takes no source_labels"),
        ("  regex: b", "set twice"),
        ("- drop", "expected a rule"),
        ("- *unknown", ""),
        (&format!("- {nested}"), ""),
    ] {
        for line_end in ["\n", "\r\n"] {
            let text = ["- action: labeldrop", "  regex: a", last_rule].join(line_end);
            let error = RelabelRules::parse(&text).unwrap_err();
            assert!(error.contains("line 3") && error.contains(words), "{last_rule:.40}: {error}");
        }
    }
}

#[test]
fn remembered_results_are_those_of_the_rules_in_any_order_of_series() {
    let text =
        "- {source_labels: [n], regex: '.*0', action: drop}\n- {source_labels: [n], regex: '(.*)1', target_label: m}";
    let rules = Arc::new(RelabelRules::parse(text).unwrap());
    let resources = Resources::on(Arc::new(SimDisk::new(1)), ManualClock::new(0), 1 << 20);
    let relabeler = Relabeler::new(rules.clone(), &resources);
    let all = Vec::from_iter(
        (0..300).map(|n| Labels::new([("__name__", "x"), ("long", &"x".repeat(1 + n % 70)), ("n", &n.to_string())])),
    );
    let mut dice = fastrand::Rng::with_seed(1);
    for round in 0..200 {
        let start = dice.usize(..all.len());
        let mut sent = Vec::from_iter(all.iter().skip(start).take(50).filter(|_| dice.u8(..10) > 0));
        if dice.bool() {
            dice.shuffle(&mut sent);
        }
        let mut batch = WriteBatch::new();
        sent.iter().for_each(|labels| batch.add(labels, [Sample::new(0, 1.0)]));
        relabeler.apply(&mut batch, round * 4 * MINUTE_MS, |_| Ok(())).unwrap();
        let mut found = Vec::new();
        let collect = |wire: &[u8], _: &mut Vec<u8>| {
            found.push(wire.to_vec());
            Mapping::Same
        };
        batch.relabel(|_| Ok(()), collect).unwrap();
        let wanted = sent.iter().filter_map(|labels| {
            let mut out = Vec::new();
            let mapping = rules.apply(labels.wire(), &mut out);
            (mapping != Mapping::Dropped).then(|| if mapping == Mapping::Same { labels.wire().to_vec() } else { out })
        });
        assert_eq!(found, Vec::from_iter(wanted), "round {round}");
    }
    assert!(resources.relabel_cache_bytes.load(Relaxed) > 0);
    drop(relabeler);
    assert_eq!(resources.relabel_cache_bytes.load(Relaxed), 0);
}

#[test]
fn empty_labels_get_no_series_past_a_rule() {
    let mut wire = Labels::new([("__name__", "m")]).wire().to_vec();
    (0..2000).for_each(|_| labels::put_label(&mut wire, b"\xff", b""));
    assert!(RelabelRules::parse("- action: drop").unwrap().apply(&wire, &mut Vec::new()) == Mapping::Dropped);
}

#[test]
fn remembered_series_keep_their_own_samples_in_any_order_and_under_new_rules() {
    let store =
        Store::open_on(Arc::new(SimDisk::new(1)), ManualClock::new(1000), "".as_ref(), &Options::default()).unwrap();
    let all = Vec::from_iter((0..40).map(|n| Labels::new([("__name__", "x"), ("n", &*n.to_string())])));
    let mut dice = fastrand::Rng::with_seed(1);
    let mut wanted = BTreeMap::<String, Vec<Sample>>::new();
    for (first_ms, name) in [(0, "a"), (30, "b"), (60, "a")] {
        let rules = format!(
            "- {{action: drop, source_labels: [n], regex: '.*7'}}\n- {{target_label: __name__, replacement: {name}}}"
        );
        let relabeler = Relabeler::new(Arc::new(RelabelRules::parse(&rules).unwrap()), store.resources());
        for time_ms in first_ms..first_ms + 30 {
            let mut sent = Vec::from_iter((0..all.len()).filter(|_| time_ms % 30 < 4 || dice.u8(..8) > 0));
            if time_ms % 10 == 9 {
                dice.shuffle(&mut sent);
            }
            let mut batch = WriteBatch::new();
            for &n in &sent {
                let sample = Sample::new(time_ms, n as f64);
                batch.add(&all[n], [sample]);
                if n % 10 != 7 {
                    wanted.entry(format!("{name} {n}")).or_default().push(sample);
                }
            }
            relabeler.apply(&mut batch, 0, |_| Ok(())).unwrap();
            assert_eq!(batch.result_key(0) == ResultKey::NONE, time_ms == first_ms);
            store.appender().write(&batch).unwrap();
        }
    }
    let found = store.querier().select(&[], TimeRange::ALL).unwrap().into_iter().map(|series| {
        let name = format!("{} {}", series.labels().name(), series.labels().get("n").unwrap());
        (name, store.querier().read(&series, TimeRange::ALL).unwrap())
    });
    assert_eq!(BTreeMap::from_iter(found), wanted);
}
