//! The files with which promtier is deployed. No cluster, container engine or systemd runs them: the tests start the same
//! programs with the same arguments, variables and files, as plain processes on loopback.

mod cluster;
mod compose;
mod container;
mod helm;
mod systemd;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use yaml_rust2::{Yaml, YamlLoader};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn example(name: &str) -> String {
    fs::read_to_string(in_repository("examples").join(name)).unwrap()
}

fn yaml_documents(text: &str) -> Vec<Value> {
    fn json(yaml: &Yaml) -> Value {
        match yaml {
            Yaml::Hash(map) => map.iter().map(|(key, value)| (key.as_str().unwrap(), json(value))).collect(),
            Yaml::Array(list) => list.iter().map(json).collect(),
            Yaml::String(text) | Yaml::Real(text) => text.as_str().into(),
            Yaml::Integer(number) => (*number).into(),
            Yaml::Boolean(on) => (*on).into(),
            _ => Value::Null,
        }
    }
    YamlLoader::load_from_str(text).unwrap().iter().map(json).collect()
}
