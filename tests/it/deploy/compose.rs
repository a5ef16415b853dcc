//! `examples/compose/`, as real Compose reads it.

use std::fs;
use std::path::Path;

use serde_json::Value;

use super::container::{Container, Hosts, curl, new_address};
use super::{example, in_repository, yaml_documents};
use crate::json::{items, text};
use crate::peers::peer;
use crate::process::{Outcome, eventually, promtier};

fn mount(container: &Container, source: &Path, target: &str) {
    if source.is_file() {
        let contents = fs::read_to_string(source).unwrap();
        return container.put(target, &contents.replace("scrape_interval: 15s", "scrape_interval: 200ms"));
    }
    for entry in fs::read_dir(source).unwrap().flatten() {
        mount(container, &entry.path(), &format!("{target}/{}", entry.file_name().display()));
    }
}

fn container(services: &Value, name: &str, hosts: &Hosts) -> Container {
    let service = &services[name];
    assert!(items(&service["ports"]).iter().all(|port| port["host_ip"] == "127.0.0.1"), "{name} is open to all");
    let mut container = Container::new(&hosts[name], hosts);
    if let Some(dockerfile) = service["build"]["dockerfile"].as_str() {
        let dockerfile = fs::read_to_string(Path::new(&text(&service["build"]["context"])).join(dockerfile)).unwrap();
        let pairs = dockerfile.lines().filter_map(|line| line.strip_prefix("ENV ")).flat_map(str::split_whitespace);
        let pairs = pairs.filter_map(|pair| pair.split_once('='));
        container.variables.extend(pairs.map(|(name, value)| (name.into(), value.into())));
    }
    let variables = service["environment"].as_object().into_iter().flatten();
    container.variables.extend(variables.map(|(name, value)| (name.clone(), text(value))));
    for volume in items(&service["volumes"]).iter().filter(|volume| volume["type"] == "bind") {
        mount(&container, Path::new(&text(&volume["source"])), &text(&volume["target"]));
    }
    container
}

#[test]
#[ignore = "needs docker-compose, from .ci/install-peers"]
fn prometheus_sends_to_promtier_and_grafana_is_given_its_address_and_the_dashboards() {
    let mut compose = peer("docker-compose");
    compose.env_clear().arg("--file").arg(in_repository("examples/compose/compose.yaml"));
    let config = Outcome::of(compose.args(["config", "--format=json"])).expect(0, "");
    assert_eq!(config.stderr, "");
    let services = &serde_json::from_str::<Value>(&config.stdout).unwrap()["services"];
    let hosts = Hosts::from_iter(services.as_object().unwrap().keys().map(|name| (name.clone(), new_address())));
    let words = |list: &Value| Vec::from_iter(items(list).iter().map(text));

    let mut store = container(services, "promtier", &hosts);
    store.start(promtier(), &words(&services["promtier"]["command"]));
    store.wait_for(&words(&services["promtier"]["healthcheck"]["test"])[1..]);
    let volume = items(&services["promtier"]["volumes"]).iter().find(|volume| volume["type"] == "volume").unwrap();
    assert!(store.path(&text(&volume["target"])).join("wal").is_dir() && !store.log().contains("names no setting"));

    let mut prometheus = container(services, "prometheus", &hosts);
    let arguments = [words(&services["prometheus"]["command"]), vec!["--web.listen-address=0.0.0.0:9090".into()]];
    prometheus.start(peer("prometheus"), &arguments.concat());
    let rules = format!("http://{}:9090/api/v1/rules", prometheus.address);
    eventually("the alert rules", || curl(&[&rules])?.find("PromtierDown"));

    let grafana = container(services, "grafana", &hosts);
    let provisioned = |kind: &str| {
        let path = grafana.path(&format!("/etc/grafana/provisioning/{kind}/promtier.yml"));
        yaml_documents(&fs::read_to_string(path).unwrap()).remove(0)
    };
    let url = text(&provisioned("datasources")["datasources"][0]["url"]) + "/api/v1/query";
    eventually("both targets to be up", || curl(&[&url, "--data", "query=sum(up)"])?.find(r#","2"]"#));
    let folder = text(&provisioned("dashboards")["providers"][0]["options"]["path"]);
    assert!(Path::new(&folder).join("tenants.json").is_file());
    assert!(grafana.path(&grafana.variables["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]).is_file());
}

#[test]
fn the_data_source_differs_from_the_one_in_grafana_only_in_its_place() {
    let paths = ["compose/grafana-datasource.yml", "../grafana/provisioning/datasources/promtier.yml"];
    let [own, usual] = paths.map(|path| {
        let mut source = yaml_documents(&example(path))[0]["datasources"][0].take();
        source.as_object_mut().unwrap().retain(|key, _| key != "url" && key != "isDefault");
        source
    });
    assert!(own == usual && own["uid"] == "promtier", "{own}");
}
