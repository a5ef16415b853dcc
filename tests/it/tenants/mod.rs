//! Several teams on one server. This file has the helpers that those tests share.

mod confinement;
mod lives;
mod peers;
mod relabelling;
mod settings;
mod tools;

use std::fs;

use promtier::{Labels, Sample};
use serde_json::Value;

use crate::client::{Client, PROTOBUF, Reply};
use crate::process::{Server, eventually};
use crate::wire::{self, Form, Series, T, named, series};

const MULTI: [&str; 2] = ["--multi-tenant", "--enable-admin-api"];

/// A client that adds the same headers and parameters to each request, as a proxy does.
#[derive(Clone, Debug)]
struct Team {
    client: Client,
    headers: Vec<(&'static str, String)>,
    params: String,
}

fn team(server: &Server, id: &str) -> Team {
    nobody(server).with("x-scope-orgid", id)
}

fn nobody(server: &Server) -> Team {
    Team { client: server.client, headers: Vec::new(), params: String::new() }
}

impl Team {
    fn with(mut self, header: &'static str, value: &str) -> Self {
        self.headers.push((header, value.into()));
        self
    }

    fn with_token(self, token: &str) -> Self {
        self.with("authorization", &format!("Bearer {token}"))
    }

    fn with_params(self, params: &[(&str, &str)]) -> Self {
        Self { params: crate::client::form(params), ..self }
    }

    fn send(&self, method: &str, target: &str, more: &[(&str, &str)], body: Vec<u8>) -> Reply {
        let own = self.headers.iter().map(|(name, value)| (*name, value.as_str()));
        let joint = if target.contains('?') { '&' } else { '?' };
        let target = if self.params.is_empty() { target.into() } else { format!("{target}{joint}{}", self.params) };
        let headers = Vec::from_iter(own.chain(more.iter().copied()));
        self.client.begin(method, &target, &headers, body).and_then(Reply::collect).unwrap()
    }

    fn get(&self, target: &str) -> Reply {
        self.send("GET", target, &[], Vec::new())
    }

    fn post(&self, target: &str) -> Reply {
        self.send("POST", target, &[], Vec::new())
    }

    fn data(&self, target: &str) -> Value {
        serde_json::from_slice::<Value>(&self.get(target).expect(200, "").body).unwrap()["data"].take()
    }

    fn write(&self, all: &[Series]) -> Reply {
        self.send("POST", "/api/v1/write", PROTOBUF, wire::write_request(all))
    }

    fn read_in(&self, form: Form) -> Vec<Series> {
        let reply = self.send("POST", "/api/v1/read", PROTOBUF, wire::read_request(&[named(".+")], form));
        wire::results(&reply.expect(200, ""), 1).remove(0)
    }

    /// All series that this client can see.
    fn read(&self) -> Vec<Series> {
        self.read_in(Form::StreamedChunks)
    }

    /// One field of each tenant in the admin's list.
    fn listed(&self, field: &str) -> Vec<Value> {
        self.data("/api/v1/admin/tenants").as_array().unwrap().iter().map(|tenant| tenant[field].clone()).collect()
    }
}

/// One sample of a series that every tenant has.
fn own(value: f64) -> Vec<Series> {
    vec![series("m", [(T, value)])]
}

fn labeled(pairs: &[(&str, &str)], value: f64) -> Series {
    (Labels::new(pairs.iter().copied()), vec![Sample::new(T, value)])
}

fn put_file(server: &Server, name: &str, text: &str) {
    fs::write(server.home().join(name), text).unwrap();
}

fn wait_for_log(server: &Server, words: &str) {
    eventually(words, || server.process.log().contains(words).then_some(()));
}
