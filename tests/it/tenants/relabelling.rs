//! Relabelling at the door, alone and against real Prometheus.

use super::*;

const DROP_POD: &str =
    "- action: labeldrop\n  regex: pod\n- source_labels: [__name__]\n  regex: bad.*\n  action: drop\n";

#[test]
fn rules_apply_to_known_series_too_and_change_with_a_reload() {
    let files =
        [("rules.yml", DROP_POD), ("none.yml", "[]"), ("promtier.toml", "tenants.b.relabel-config = \"none.yml\"")];
    let flags = [&MULTI[..], &["--relabel-config=rules.yml", "--config=promtier.toml"]].concat();
    let server = Server::start_with(&files, &flags);
    let sent = [labeled(&[("__name__", "bad")], 1.0), labeled(&[("__name__", "m"), ("pod", "x")], 1.0)];
    for id in ["a", "b", "a"] {
        team(&server, id).write(&sent).expect(204, "");
    }
    assert_eq!([team(&server, "a").read(), team(&server, "b").read()], [own(1.0), sent.to_vec()]);
    assert_eq!(server.client.metric("promtier_samples_dropped_total"), Some(2.0));

    put_file(&server, "rules.yml", "- action: drop\n  regex: (\n");
    nobody(&server).post("/-/reload").expect(400, "rules.yml: line 2");
    put_file(&server, "rules.yml", "[]");
    nobody(&server).post("/-/reload").expect(200, "");
    team(&server, "a").write(&sent).expect(204, "");
    assert_eq!(team(&server, "a").read().len(), 3);
}

#[test]
fn no_rule_takes_the_label_of_a_proxy_away() {
    let rules = "- source_labels: [wish]\n  target_label: team\n";
    let server = Server::start_with(&[("rules.yml", rules)], &["--relabel-config=rules.yml"]);
    let blue = nobody(&server).with_params(&[("extra_label", "team=blue")]);
    blue.write(&[labeled(&[("__name__", "m"), ("wish", "red")], 1.0)]).expect(204, "");
    assert_eq!(nobody(&server).read(), [labeled(&[("__name__", "m"), ("team", "blue"), ("wish", "red")], 1.0)]);
}

/// Every action, on Prometheus's metrics about itself.
const EVERY_ACTION: &str = r#"
      - {source_labels: [__name__], regex: 'go_(gc|sched)_.*|prometheus_(remote|wal|http|tsdb)_.*|net_.*', action: drop}
      - {source_labels: [__name__, quantile], regex: '.*;(|0\.5)', action: keep}
      - {source_labels: [__name__], regex: '(?P<system>[a-z]+)_(\w+?)(_total)?', target_label: 'of_${system}', replacement: '$2$$$3$9$1x'}
      - {source_labels: [__name__, job, missing], separator: '/', target_label: joined}
      - {source_labels: [joined], modulus: 7, target_label: shard, action: hashmod}
      - {source_labels: [joined], target_label: upper, action: uppercase}
      - {source_labels: [upper], target_label: lower, action: Lowercase}
      - {source_labels: [lower], target_label: joined, action: keepequal}
      - {target_label: three, replacement: 3}
      - {source_labels: [shard], target_label: three, action: dropequal}
      - {regex: 'of_(.+)', replacement: 'copy_$1', action: labelmap}
      - {source_labels: [missing], target_label: instance}
      - {regex: 'three|ower', action: labeldrop}
      - {regex: '[^u].*', action: labelkeep}
"#;

#[test]
#[ignore = "needs .ci/install-peers"]
fn the_rules_give_the_labels_that_they_give_in_prometheus() {
    let config = "tenants.here.relabel-config = \"rules.yml\"";
    let files = [("rules.yml", EVERY_ACTION), ("promtier.toml", config)];
    let server = Server::start_with(&files, &["--multi-tenant", "--config=promtier.toml"]);
    let there = super::peers::remote_write(&server, "there") + "    write_relabel_configs:" + EVERY_ACTION;
    let config = format!("remote_write:\n{}{there}", super::peers::remote_write(&server, "here"));
    let _prometheus = super::peers::prometheus(&server, "one", &config);

    // The series of the first scrape, once the second has come.
    let first_scrape = |id| {
        let all = team(&server, id).read();
        let up = all
            .iter()
            .find(|(labels, samples)| labels.get("__name__") == Some("process_open_fds") && samples.len() > 1);
        let start_ms = up?.1[0].time_ms;
        Some(Vec::from_iter(
            all.into_iter().filter(|(_, samples)| samples[0].time_ms == start_ms).map(|(labels, _)| labels),
        ))
    };
    let [here, there] = ["here", "there"].map(|id| eventually("two scrapes", || first_scrape(id)));
    assert!(here.len() > 30 && here.iter().any(|labels| labels.get("copy_process").is_some()), "{here:?}");
    assert_eq!(here, there);
}
