//! The chart in `examples/helm/`, as real Helm renders it.

use std::fs;

use serde_json::{Value, json};

use super::cluster::Cluster;
use super::container::curl;
use super::{example, in_repository, yaml_documents};
use crate::certificates::Authority;
use crate::client::{Client, Http, PROTOBUF};
use crate::json::{items, text};
use crate::peers::peer;
use crate::process::{Outcome, eventually, promtier};
use crate::thanos::has_thanos;
use crate::wire::{Form, named, now_ms, series, write_request};

/// Runs a command of Helm that needs no cluster.
fn helm(command: &[&str], values: &Value) -> Outcome {
    let home = tempfile::tempdir().unwrap();
    fs::write(home.path().join("values.json"), values.to_string()).unwrap();
    let mut helm = peer("helm");
    helm.env_clear().env("HOME", home.path()).current_dir(&home).args(command).arg(in_repository("examples/helm"));
    Outcome::of(helm.args(["--namespace=metrics", "--values=values.json"]))
}

fn render(values: &Value) -> Vec<Value> {
    helm(&["lint", "--strict"], values).expect(0, "0 chart(s) failed");
    yaml_documents(&helm(&["template", "promtier"], values).expect(0, "").stdout)
}

/// The Secrets that the tests' values name.
fn secrets() -> Value {
    let tls = |name: &str, host: &str| {
        let authority = Authority::new(name);
        let identity = authority.issue_for(host);
        json!({"ca.crt": authority.pem(), "tls.crt": identity.cert, "tls.key": identity.key})
    };
    json!({
        "server": tls("servers", "promtier.metrics.svc"),
        "client": tls("clients", "client"),
        "auth": {"auth": "metrics bearer scraper-token\nwrite,read anyone\n"},
        "closed-auth": {"auth": "metrics bearer scraper-token\n"},
        "scraper": {"token": "scraper-token"},
        "bucket": {"AWS_ACCESS_KEY_ID": "key", "AWS_SECRET_ACCESS_KEY": "secret"},
    })
}

fn cluster(values: &Value) -> Cluster {
    Cluster::new(render(values), secrets())
}

fn client(endpoint: &str) -> Client {
    Client { address: endpoint.parse().unwrap(), http: Http::One }
}

/// Scrapes each target of the ServiceMonitor as that says.
fn scrape(cluster: &Cluster) -> Vec<String> {
    let monitor = &cluster.object("ServiceMonitor", "promtier")["spec"];
    let (endpoint, home) = (&monitor["endpoints"][0], tempfile::tempdir().unwrap());
    let tls = &endpoint["tlsConfig"];
    let mut flags = Vec::new();
    for (flag, key) in [("cacert", &tls["ca"]["secret"]), ("cert", &tls["cert"]["secret"]), ("key", &tls["keySecret"])]
    {
        if key.is_object() {
            fs::write(home.path().join(flag), cluster.secret(key)).unwrap();
            flags.extend([format!("--{flag}"), home.path().join(flag).display().to_string()]);
        }
    }
    if let Some(authorization) = endpoint.get("authorization") {
        flags.extend(["--oauth2-bearer".into(), cluster.secret(&authorization["credentials"])]);
    }
    let url = format!("{}://{}/metrics", text(&endpoint["scheme"]), tls["serverName"].as_str().unwrap_or("node"));
    let scrape = |target: &String| {
        let route = format!("::{target}");
        let arguments = flags.iter().map(String::as_str).chain(["--connect-to", &route, &url]);
        curl(&Vec::from_iter(arguments)).unwrap_or_else(|| panic!("cannot scrape {target}"))
    };
    cluster.targets(monitor).iter().map(scrape).collect()
}

#[test]
fn the_chart_has_the_version_of_the_program() {
    let chart = yaml_documents(&example("helm/Chart.yaml")).remove(0);
    assert_eq!([&chart["version"], &chart["appVersion"]], [env!("CARGO_PKG_VERSION"); 2]);
}

#[test]
#[ignore = "needs helm, from .ci/install-peers"]
fn one_node_keeps_its_data_on_the_volume_and_takes_changed_settings_without_a_restart() {
    let mut cluster = cluster(&json!({}));
    cluster.start();
    let node = client(&cluster.endpoints("promtier", "http")[0]);
    let sent = ["kept", "unwanted"].map(|name| series(name, [(now_ms(), 1.0)]));
    node.write(&sent).expect(204, "");
    let container = &cluster.pods["promtier-0"].container;
    assert!(container.path("/data/wal").is_dir() && !container.log().contains("names no setting"));

    let template = cluster.object("StatefulSet", "promtier")["spec"]["template"].clone();
    cluster.upgrade(render(&json!({
        "settings": {"max-active-series": 5_000_000, "retention": ["1y", "forever"], "skip-damaged": true},
        "tenants": {"anonymous": {"relabel-config": "/etc/promtier/config/rules.yml"}, "a.b": {"max-sample-rate": 9}},
        "files": {"rules.yml": "- action: drop\n  source_labels: [__name__]\n  regex: unwanted\n"},
    })));
    assert_eq!(cluster.object("StatefulSet", "promtier")["spec"]["template"], template);
    eventually("the reload", || cluster.pods["promtier-0"].container.log().find("reloaded the settings"));
    node.write(&sent).expect(204, "");
    assert_eq!(node.metric("promtier_samples_dropped_total"), Some(1.0));
    // The gauge is absent while the store is opened again with its new retention.
    assert_eq!(eventually("the limit", || node.metric("promtier_hourly_active_series_limit")), 5e6);
}

#[test]
#[ignore = "needs helm, from .ci/install-peers"]
fn probes_and_the_service_monitor_get_through_tls_credentials_and_client_certificates() {
    for tls in [json!({}), json!({"secret": "server"}), json!({"secret": "server", "clientSecret": "client"})] {
        let monitor = json!({"enabled": true, "tokenSecret": "scraper"});
        let mut cluster = cluster(&json!({"tls": tls, "auth": {"secret": "closed-auth"}, "serviceMonitor": monitor}));
        cluster.start();
        assert!(matches!(&scrape(&cluster)[..], [metrics] if metrics.contains("promtier_build_info")));

        let node = &cluster.endpoints("promtier", "http")[0];
        let is_open = |scheme: &str, path: &str| curl(&["--insecure", &format!("{scheme}://{node}{path}")]).is_some();
        let expected = [tls["secret"].is_null(), tls["secret"].is_string() && tls["clientSecret"].is_null()];
        assert_eq!(["http", "https"].map(|scheme| is_open(scheme, "/-/ready")), expected, "{tls}");
        assert_eq!(["http", "https"].map(|scheme| is_open(scheme, "/metrics")), [false; 2], "{tls}");
    }
}

#[test]
#[ignore = "needs helm, from .ci/install-peers"]
fn each_node_has_a_label_and_a_cold_prefix_of_its_own() {
    let cold = json!({"url": "s3://bucket/metrics/", "endpoint": "http://127.0.0.1:9000", "secret": "bucket"});
    for (layout, count) in [("pair", 2), ("ring", 4)] {
        let thanos = json!({"externalLabels": {"region": "eu"}});
        let ring = json!({"nodes": 4, "retiredNodes": 1});
        let cluster = cluster(&json!({"layout": layout, "ring": ring, "coldStore": cold, "thanos": thanos}));
        assert_eq!(cluster.endpoints("promtier-nodes", "grpc").len(), count);
        for node in (0..count).map(|number| format!("promtier-{number}")) {
            Outcome::of(&mut cluster.pods[&node].container.command(promtier(), &["config"]))
                .expect(0, &format!("cold-store = \"s3://bucket/metrics/{node}\""))
                .expect(0, &format!("external-label = \"promtier_replica={node},region=eu\""));
        }
        let querier = cluster.object("Deployment", "promtier-query").to_string();
        assert_eq!(querier.matches(".svc:10901").count(), count);
        if layout == "ring" {
            let hashring = text(&cluster.object("ConfigMap", "promtier-router")["data"]["hashring.json"]);
            assert!(hashring.contains("promtier-2.") && !hashring.contains("promtier-3."), "{hashring}");
        }
    }
}

#[test]
#[ignore = "needs helm, from .ci/install-peers"]
fn a_node_that_has_lost_its_volume_is_restored_by_one_command_in_its_pod() {
    let bucket = tempfile::tempdir_in("/tmp").unwrap();
    fs::create_dir(bucket.path().join("promtier-0")).unwrap();
    let mut values = json!({"coldStore": {"url": format!("file://{}", bucket.path().display())}});
    values["settings"] = json!({"enable-admin-api": true});
    let sent = [series("m", [(now_ms(), 1.0)])];
    let mut lost = cluster(&values);
    lost.start();
    let node = client(&lost.endpoints("promtier", "http")[0]);
    node.write(&sent).expect(204, "");
    node.post("/api/v1/admin/cold/sync", &[], Vec::new()).expect(204, "");
    drop(lost);

    let mut cluster = cluster(&values);
    let pod = cluster.pods.get_mut("promtier-0").unwrap();
    pod.start();
    assert!(!pod.container.process.as_mut().unwrap().wait().success(), "an empty node took the cold store");

    values["maintenance"] = true.into();
    let idle = Cluster::new(render(&values), secrets());
    assert_eq!(idle.object("StatefulSet", "promtier")["spec"]["updateStrategy"]["type"], "OnDelete");
    assert_eq!(idle.pods["promtier-0"].container.variables, pod.container.variables);
    Outcome::of(&mut pod.container.command(promtier(), &["restore"])).expect(0, "restored point");
    cluster.start();
    assert_eq!(client(&cluster.endpoints("promtier", "http")[0]).read(named("m"), Form::Samples), sent);
}

#[test]
#[ignore = "needs helm, from .ci/install-peers, and thanos on the PATH"]
fn real_thanos_merges_a_pair_and_spreads_writes_over_a_ring_with_client_certificates() {
    if !has_thanos() {
        return;
    }
    let wait_for_copies = |cluster: &Cluster, copies: usize| {
        let querier = client(&cluster.endpoints("promtier-query", "http")[0]);
        let count = |dedup| items(&querier.api("query", &[("query", "m"), ("dedup", dedup)])["data"]["result"]).len();
        eventually("all copies", || (count("false") == copies).then_some(()));
        assert_eq!(count("true"), 1);
    };
    let sent = [series("m", [(now_ms(), 1.0)])];

    let mut pair = cluster(&json!({"layout": "pair"}));
    pair.start();
    for node in pair.endpoints("promtier-nodes", "http") {
        client(&node).write(&sent).expect(204, "");
    }
    wait_for_copies(&pair, 2);
    drop(pair);

    let mut ring = cluster(&json!({
        "layout": "ring",
        "ring": {"nodes": 4},
        "tls": {"secret": "server", "clientSecret": "client"},
        "auth": {"secret": "auth"},
        "serviceMonitor": {"enabled": true},
    }));
    ring.start();
    let router = client(&ring.endpoints("promtier-router", "remote-write")[0]);
    eventually("a write", || {
        (router.post("/api/v1/receive", PROTOBUF, write_request(&sent)).status == 200).then_some(())
    });
    wait_for_copies(&ring, 3);
    assert_eq!(scrape(&ring).len(), 4);
}

#[test]
#[ignore = "needs helm, from .ci/install-peers"]
fn every_pod_is_confined_and_has_a_memory_limit() {
    let objects = render(&json!({"layout": "ring"}));
    let pods = Vec::from_iter(objects.iter().filter_map(|object| object.pointer("/spec/template/spec")));
    assert_eq!(pods.len(), 3);
    for pod in pods {
        let container = &pod["containers"][0];
        assert!(pod["securityContext"]["runAsNonRoot"] == true && pod["automountServiceAccountToken"] == false);
        let confined = json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}});
        assert!(container["securityContext"] == confined && container["resources"]["limits"]["memory"].is_string());
    }
}

#[test]
#[ignore = "needs helm, from .ci/install-peers"]
fn bad_values_are_refused_with_their_cause() {
    for (values, words) in [
        (json!({"layuot": "pair"}), "layuot"),
        (json!({"layout": "cluster"}), "layout"),
        (json!({"volume": {"size": "50GB"}}), "size"),
        (json!({"settings": {"tenants": {"a": {}}}}), "tenants"),
        (json!({"settings": {"data_dir": "/tmp"}}), "use the value volume in place of settings.data_dir"),
        (json!({"files": {"promtier.toml": ""}}), "files cannot hold promtier.toml"),
        (json!({"tls": {"clientSecret": "client"}}), "tls.clientSecret needs tls.secret"),
        (json!({"coldStore": {"url": "s3://bucket"}}), "coldStore.url needs coldStore.secret"),
        (json!({"layout": "ring", "ring": {"retiredNodes": 1}}), "at least ring.copies nodes"),
        (json!({"layout": "ring", "tenants": {"a": {"ha-replica-label": "replica"}}}), "does not work in a ring"),
    ] {
        helm(&["template", "promtier"], &values).expect(1, words);
    }
}
