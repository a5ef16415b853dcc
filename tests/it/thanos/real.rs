//! Nodes under real Thanos, 0.39 or later. No registry has Thanos, so these tests pass without it, and say so.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError, TryRecvError};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::*;
use crate::client::{Client, Http, PROTOBUF};
use crate::nodes::{ask, assert_complete, scrape};
use crate::process::{Process, eventually, run};
use crate::wire::{Form, named, write_request};

pub fn has_thanos() -> bool {
    let is_found = Command::new("thanos").arg("--version").output().is_ok();
    if !is_found {
        // Unlike `eprintln!`, this shows for a test that passes.
        let test = std::thread::current();
        _ = writeln!(std::io::stderr(), "SKIPPED, as thanos is not on the PATH: {}", test.name().unwrap());
    }
    is_found
}

/// A running component of Thanos.
struct Thanos {
    client: Client,
    _process: Process,
    _home: TempDir,
}

impl Thanos {
    /// Gives each of the flags in `ports` a port on `host`, which no other test may use. The client is for the last.
    fn start(host: &str, flags: &[String], ports: &[&str]) -> Self {
        let listeners = Vec::from_iter(ports.iter().map(|_| TcpListener::bind((host, 0)).unwrap()));
        let addresses = Vec::from_iter(listeners.into_iter().map(|listener| listener.local_addr().unwrap()));
        let home = tempfile::tempdir().unwrap();
        let mut command = Command::new("thanos");
        command.current_dir(&home).args(flags);
        command.args(ports.iter().zip(&addresses).map(|(flag, address)| format!("--{flag}={address}")));
        let process = Process::start(&mut command, home.path().join("log"));
        let address = *addresses.last().unwrap();
        eventually("Thanos to listen", || TcpStream::connect(address).ok());
        Self { client: Client { address, http: Http::One }, _process: process, _home: home }
    }

    /// A router on the hash ring of `examples/ring/`.
    fn router(host: &str, nodes: &[Server; 3]) -> Self {
        let move_node = |ring: String, (number, node): (u8, &Server)| {
            ring.replace(&format!("127.0.0.1:923{number}"), &grpc_address(&node.process.log()).to_string())
        };
        let ring = (1..).zip(nodes).fold(include_str!("../../../examples/ring/hashring.json").into(), move_node);
        let flags = ["receive", "--label=router=\"1\"", "--receive.replication-factor=3"].map(String::from);
        let flags = [&flags[..], &[format!("--receive.hashrings={ring}")]].concat();
        Self::start(
            host,
            &flags,
            &["grpc-address", "receive.capnproto-address", "http-address", "remote-write.address"],
        )
    }

    fn querier(host: &str, nodes: &[Server], flags: &str) -> Self {
        let endpoints = nodes.iter().map(|node| format!("--endpoint={}", grpc_address(&node.process.log())));
        let flags = ["query", "--query.replica-label=replica"].into_iter().chain(flags.split_whitespace());
        let flags = Vec::from_iter(flags.map(String::from).chain(endpoints));
        let querier = Self::start(host, &flags, &["grpc-address", "http-address"]);
        querier.wait_for_nodes(nodes.len());
        querier
    }

    /// Waits until the Querier uses this many nodes.
    fn wait_for_nodes(&self, count: usize) {
        eventually("a Querier to find its nodes", || {
            let stores: Value = serde_json::from_slice(&self.client.get("/api/v1/stores").body).ok()?;
            let healthy = stores["data"]["receive"].as_array()?.iter().filter(|node| node["lastError"].is_null());
            (healthy.count() == count).then_some(())
        });
    }

    /// Writes as Prometheus does: again after a 5xx. Returns the last status.
    fn write(&self, tenant: &str, series: &[Series]) -> u16 {
        let headers = [PROTOBUF, &[("thanos-tenant", tenant)]].concat();
        let send = || self.client.post("/api/v1/receive", &headers, write_request(series)).status;
        eventually("a write to be settled", || Some(send()).filter(|&status| status < 500))
    }
}

#[test]
#[ignore = "needs thanos on the PATH"]
fn a_ring_loses_no_sample_and_answers_whole_while_nodes_die_return_and_are_repaired() {
    if !has_thanos() {
        return;
    }
    // Each node has an address of its own, so that no other test can take the port of a node that is down.
    let flags = |node, address: &str| [format!("--external-label=replica={node}"), format!("--grpc-listen={address}")];
    let mut nodes =
        [1, 2, 3].map(|node| Server::start(&flags(node, &format!("127.0.0.3{node}:0")).each_ref().map(|flag| &**flag)));
    let router = &Thanos::router("127.0.0.34", &nodes);
    // Only this function lets a query count every sample of copies that have gaps.
    let querier = &Thanos::querier("127.0.0.35", &nodes, "--deduplication.func=chain");
    assert_eq!(router.write("team", &scrape(0)), 200);
    assert_eq!(router.write("team", &[at_t("no=name", 1.0)]), 409, "a sender must give up");

    let (sent, read_back) = (&AtomicUsize::new(1), &AtomicUsize::new(0));
    let _nodes = std::thread::scope(|scope| {
        // Each thread ends when its sender is dropped, in a panic too.
        let [(_writes, writes_end), (_reads, reads_end)] = [(); 2].map(|()| mpsc::channel::<()>());
        scope.spawn(move || {
            while writes_end.recv_timeout(Duration::from_millis(50)) == Err(RecvTimeoutError::Timeout) {
                assert_eq!(router.write("team", &scrape(sent.load(SeqCst))), 200);
                sent.fetch_add(1, SeqCst);
            }
        });
        let queries = scope.spawn(move || {
            while reads_end.try_recv() == Err(TryRecvError::Empty) {
                let scrapes = sent.load(SeqCst);
                assert_complete(&ask(querier.client, scrapes), scrapes);
                read_back.store(scrapes, SeqCst);
            }
        });
        let go_on = || {
            let goal = sent.load(SeqCst) + 20;
            eventually("more scrapes to be read back", || {
                assert!(!queries.is_finished(), "a query failed");
                (read_back.load(SeqCst) >= goal).then_some(())
            });
        };
        go_on();
        nodes[2].process.signal(Signal::KILL);
        nodes[2].process.wait();
        go_on();
        let [mut first, second, third] = nodes;
        let third_flags = flags(3, &grpc_address(&third.process.log()).to_string());
        let third = third.restart(&third_flags.each_ref().map(|flag| &**flag));
        querier.wait_for_nodes(3);
        go_on();
        // The node that came back has to make up the quorum, and its gap is filled from the only other copy.
        first.process.signal(Signal::KILL);
        first.process.wait();
        go_on();

        let first_flags = flags(1, &grpc_address(&first.process.log()).to_string());
        let empty = Server::start(&first_flags.each_ref().map(|flag| &**flag));
        let [from, to] = [&second, &empty].map(|node| format!("http://{}", node.client.address));
        let scrapes = sent.load(SeqCst);
        run(empty.home(), &["repair", "--from", &from, "--to", &to]).expect(0, "differed");
        assert_complete(&ask(empty.client, scrapes), scrapes);
        // Only the repaired node now has what the third has missed.
        let reads = r#"promtier_grpc_requests_total{method="/thanos.Store/Series",code="Ok"}"#;
        eventually("the Querier to read both", || empty.client.metric(reads).and(third.client.metric(reads)));
        go_on();
        drop(second);
        go_on();
        (empty, third)
    });
}

#[test]
#[ignore = "needs thanos on the PATH"]
fn the_documented_querier_gets_the_rate_of_a_reset_counter_from_unequal_copies() {
    if !has_thanos() {
        return;
    }
    let counter = scraped("jobs_total", |at| 15.0 * if at < 100 { at + 1000 } else { at - 100 } as f64);
    let nodes = [("a", 500..520), ("b", 959..960)].map(|(replica, missed)| {
        let node = Server::start(&[LISTEN, &format!("--external-label=replica={replica}")]);
        let mut copy = counter.clone();
        copy.1.drain(missed);
        node.client.write(&[copy]).expect(204, "");
        node
    });
    let querier = Thanos::querier("127.0.0.39", &nodes, "");
    let [start, end] = [1, 4].map(|hours| (START_MS / 1000 + 3600 * hours).to_string());
    let params = [("query", "rate(jobs_total[5m])"), ("start", &*start), ("end", &*end), ("step", "60")];
    let answer = querier.client.api("query_range", &params);
    let points = answer["data"]["result"][0]["values"].as_array().unwrap();
    assert_eq!(points.len(), 181);
    for point in points {
        assert!((0.8..1.2).contains(&point[1].as_str().unwrap().parse::<f64>().unwrap()), "{point}");
    }
}

#[test]
#[ignore = "needs thanos on the PATH"]
fn a_router_has_its_sender_retry_a_throttled_request_that_also_has_a_bad_series() {
    if !has_thanos() {
        return;
    }
    let nodes = [(); 3].map(|()| Server::start(&[LISTEN, "--max-sample-rate=20", "--max-sample-burst=15"]));
    let router = Thanos::router("127.0.0.40", &nodes);
    let sound = |round| Vec::from_iter((0..30).map(|n| at_t(&format!("m{round} n={n}"), 1.0)));
    for round in 0..3 {
        assert_eq!(router.write("team", &[sound(round), vec![at_t("no=name", 1.0)]].concat()), 409);
        let stored = nodes.iter().flat_map(|node| node.client.read(named(&format!("m{round}")), Form::Samples));
        assert_eq!(BTreeSet::from_iter(stored.map(|series| series.0.to_string())).len(), 30);
    }
}

#[test]
#[ignore = "needs thanos on the PATH"]
fn a_router_keeps_tenants_apart_and_a_querier_holds_each_to_its_own() {
    if !has_thanos() {
        return;
    }
    let nodes = ["a", "b", "c"]
        .map(|name| Server::start(&[LISTEN, "--multi-tenant", &format!("--external-label=replica={name}")]));
    let router = Thanos::router("127.0.0.36", &nodes);
    assert_eq!([("x", 1.0), ("y", 2.0)].map(|(tenant, value)| router.write(tenant, &[at_t("m", value)])), [200; 2]);
    let querier = Thanos::querier("127.0.0.37", &nodes, "--query.enforce-tenancy");
    for (tenant, value) in [("x", "1"), ("y", "2")] {
        let headers = [("thanos-tenant", tenant), ("content-type", "application/x-www-form-urlencoded")];
        let reply = querier.client.post("/api/v1/query", &headers, format!("query=m&time={}", T / 1000).into());
        let expected =
            serde_json::json!([{"metric": {"__name__": "m", "tenant_id": tenant}, "value": [T / 1000, value]}]);
        assert_eq!(serde_json::from_slice::<Value>(&reply.body).unwrap()["data"]["result"], expected);
    }
}

#[test]
#[ignore = "needs thanos on the PATH"]
fn a_querier_over_regions_answers_as_one_node_with_all_series_does() {
    if !has_thanos() {
        return;
    }
    let whole = Server::start(&[]);
    let nodes = [("eu", 3), ("us", 7)].map(|(region, factor)| {
        let series = |labels: &str| {
            let gauge =
                |pod| scraped(&format!("load pod={pod} {labels}"), move |at| (at * at * factor * pod % 1009) as f64);
            [gauge(1), gauge(2), scraped(&format!("jobs_total {labels}"), |at| (1_000_000 + factor * at * at) as f64)]
        };
        let node = Server::start(&[LISTEN, &format!("--external-label=region={region},replica=a")]);
        node.client.write(&series("")).expect(204, "");
        whole.client.write(&series(&format!("region={region}"))).expect(204, "");
        node
    });
    let points = |client: Client, query: &str, dedup: &str| {
        let [start, end] = [1, 4].map(|hours| (START_MS / 1000 + 3600 * hours).to_string());
        let params = [("query", query), ("start", &*start), ("end", &*end), ("step", "1800"), ("dedup", dedup)];
        let answer = client.api("query_range", &params);
        let mut all = answer["data"]["result"].as_array().unwrap_or_else(|| panic!("{answer}")).clone();
        all.sort_by_key(|series| series["metric"].to_string());
        let of_series = |series: &Value| {
            let value = |point: &Value| point[1].as_str().unwrap().parse::<f64>().unwrap();
            let point = |point| format!("{} {} {:.6}", series["metric"], Value::get(point, 0).unwrap(), value(point));
            Vec::from_iter(series["values"].as_array().unwrap().iter().map(point))
        };
        Vec::from_iter(all.iter().flat_map(of_series))
    };
    let distributed = "--query.mode=distributed --query.promql-engine=thanos";
    // Without deduplication the nodes are no replicas, and so send their maxima from a tier.
    for (flags, dedup, method) in
        [("--query.auto-downsampling", "false", "Store/Series"), (distributed, "true", "Query/QueryRange")]
    {
        let querier = Thanos::querier("127.0.0.38", &nodes, flags);
        for query in [
            "sum(rate(jobs_total[5m]))",
            "max by (region, pod) (max_over_time(load[30m]))",
            "min by (pod) (load)",
            "avg(avg_over_time(load{region='us'}[1h]))",
            "sum(count_over_time(load[1h])) / count(load)",
        ] {
            let expected = points(whole.client, query, dedup);
            assert!(expected.len() >= 7);
            assert_eq!(points(querier.client, query, dedup), expected, "{flags}: {query}");
        }
        let calls = format!(r#"promtier_grpc_requests_total{{method="/thanos.{method}",code="Ok"}}"#);
        assert!(nodes[1].client.metric(&calls) >= Some(5.0), "{flags}");
    }
}
