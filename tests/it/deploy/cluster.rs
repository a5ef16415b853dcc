//! A stand-in for Kubernetes: runs the pods of the objects that Helm renders, and resolves their Services.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use regex::{Captures, Regex};
use serde_json::Value;

use super::container::{Container, Hosts, new_address};
use crate::json::{items, text};
use crate::process::promtier;

pub struct Pod {
    pub container: Container,
    template: Value,
}

pub struct Cluster {
    objects: Vec<Value>,
    /// The keys and values of each Secret.
    secrets: Value,
    pub pods: BTreeMap<String, Pod>,
}

fn selects(selector: &Value, labels: &Value) -> bool {
    selector.as_object().unwrap().iter().all(|(name, value)| labels[name] == *value)
}

fn named<'a>(list: &'a Value, name: &Value) -> Option<&'a Value> {
    items(list).iter().find(|item| item["name"] == *name)
}

impl Pod {
    fn spec(&self) -> &Value {
        &self.template["spec"]["containers"][0]
    }

    /// The address of a port that the pod declares.
    fn endpoint(&self, port: &Value) -> String {
        format!("{}:{}", self.container.address, named(&self.spec()["ports"], port).unwrap()["containerPort"])
    }

    pub fn start(&mut self) {
        let program = if self.spec()["name"] == "thanos" { Command::new("thanos") } else { promtier() };
        let arguments = Vec::from_iter(items(&self.spec()["args"]).iter().map(text));
        self.container.start(program, &arguments);
    }

    pub fn wait_for_probes(&self) {
        for probe in ["livenessProbe", "readinessProbe"].map(|kind| &self.spec()[kind]) {
            let Some(get) = probe.get("httpGet") else {
                self.container.wait_for(&Vec::from_iter(items(&probe["exec"]["command"]).iter().map(text)));
                continue;
            };
            let port = &named(&self.spec()["ports"], &get["port"]).unwrap()["containerPort"];
            let url = format!("{}://127.0.0.1:{port}{}", text(&get["scheme"]), text(&get["path"]));
            // The kubelet checks no certificate.
            self.container.wait_for(&["curl", "--fail", "--insecure", &url]);
        }
    }
}

impl Cluster {
    /// Makes the pods, with their variables and volumes, but starts none. A Deployment gets one pod.
    pub fn new(objects: Vec<Value>, secrets: Value) -> Self {
        let mut cluster = Self { objects, secrets, pods: BTreeMap::new() };
        let mut hosts = Hosts::new();
        let mut planned = Vec::new();
        for object in cluster.objects.iter().filter(|object| object["spec"]["template"].is_object()) {
            let (name, spec) = (text(&object["metadata"]["name"]), &object["spec"]);
            let labels = &spec["template"]["metadata"]["labels"];
            assert!(selects(&spec["selector"]["matchLabels"], labels));
            if object["kind"] == "Deployment" {
                planned.push((name, new_address(), spec.clone()));
                continue;
            }
            let service = cluster.object("Service", &text(&spec["serviceName"]));
            assert!(service["spec"]["clusterIP"] == "None" && selects(&service["spec"]["selector"], labels));
            let domain = format!("{}.{}.svc", text(&spec["serviceName"]), text(&service["metadata"]["namespace"]));
            for number in 0..spec["replicas"].as_u64().unwrap() {
                let address = new_address();
                hosts.insert(format!("{name}-{number}.{domain}"), address.clone());
                planned.push((format!("{name}-{number}"), address, spec.clone()));
            }
        }
        for (name, address, spec) in planned {
            let mut pod = Pod { container: Container::new(&address, &hosts), template: spec["template"].clone() };
            pod.container.variables = cluster.variables(&name, pod.spec());
            cluster.mount_volumes(&pod);
            cluster.pods.insert(name, pod);
        }
        cluster
    }

    pub fn start(&mut self) {
        self.pods.values_mut().for_each(Pod::start);
        self.pods.values().for_each(Pod::wait_for_probes);
    }

    /// Takes changed objects as running pods see them: only in their volumes.
    pub fn upgrade(&mut self, objects: Vec<Value>) {
        self.objects = objects;
        self.pods.values().for_each(|pod| self.mount_volumes(pod));
    }

    pub fn object(&self, kind: &str, name: &str) -> &Value {
        let found = self.objects.iter().find(|object| object["kind"] == kind && object["metadata"]["name"] == name);
        found.unwrap_or_else(|| panic!("there is no {kind} {name}"))
    }

    /// The value that a reference to a key of a Secret stands for.
    pub fn secret(&self, reference: &Value) -> String {
        text(&self.secrets[text(&reference["name"])][text(&reference["key"])])
    }

    /// The addresses behind a port of a Service.
    pub fn endpoints(&self, service: &str, port: &str) -> Vec<String> {
        let spec = &self.object("Service", service)["spec"];
        let target = &named(&spec["ports"], &port.into()).unwrap()["targetPort"];
        let pods = self.pods.values().filter(|pod| selects(&spec["selector"], &pod.template["metadata"]["labels"]));
        pods.map(|pod| pod.endpoint(target)).collect()
    }

    /// The addresses that a ServiceMonitor has scraped.
    pub fn targets(&self, monitor: &Value) -> Vec<String> {
        let is_selected = |object: &&Value| {
            object["kind"] == "Service" && selects(&monitor["selector"]["matchLabels"], &object["metadata"]["labels"])
        };
        let port = text(&monitor["endpoints"][0]["port"]);
        let services = self.objects.iter().filter(is_selected);
        services.flat_map(|service| self.endpoints(&text(&service["metadata"]["name"]), &port)).collect()
    }

    fn variables(&self, pod: &str, spec: &Value) -> BTreeMap<String, String> {
        let secrets = items(&spec["envFrom"]).iter().map(|source| &self.secrets[text(&source["secretRef"]["name"])]);
        let from_secrets = secrets.flat_map(|secret| secret.as_object().unwrap());
        let mut variables = BTreeMap::from_iter(from_secrets.map(|(name, value)| (name.clone(), text(value))));
        let reference = Regex::new(r"\$\((\w+)\)").unwrap();
        for variable in items(&spec["env"]) {
            let is_pod_name = variable["valueFrom"]["fieldRef"]["fieldPath"] == "metadata.name";
            let value = if is_pod_name { pod.into() } else { text(&variable["value"]) };
            let value = reference.replace_all(&value, |found: &Captures<'_>| variables[&found[1]].clone()).into();
            variables.insert(text(&variable["name"]), value);
        }
        variables
    }

    fn mount_volumes(&self, pod: &Pod) {
        for mount in items(&pod.spec()["volumeMounts"]) {
            let folder = text(&mount["mountPath"]);
            fs::create_dir_all(pod.container.path(&folder)).unwrap();
            let Some(volume) = named(&pod.template["spec"]["volumes"], &mount["name"]) else { continue };
            let files = match (volume["configMap"]["name"].as_str(), volume["secret"]["secretName"].as_str()) {
                (Some(name), _) => &self.object("ConfigMap", name)["data"],
                (_, Some(name)) => &self.secrets[name],
                _ => continue,
            };
            let chosen = items(&volume["secret"]["items"]);
            for (key, contents) in files.as_object().unwrap() {
                if chosen.is_empty() || chosen.iter().any(|item| item["key"] == *key && item["path"] == *key) {
                    pod.container.put(&format!("{folder}/{key}"), &text(contents));
                }
            }
        }
    }
}
