//! Three nodes behind real vmagent and real Prometheus, on the files of `examples/nodes/`.
//!
//! vmagent passes samples on some time after it has answered. So a scrape counts as *delivered* once the two nodes that
//! stay up have all of it between them, and from then on every answer of Prometheus must have it.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError, TryRecvError};
use std::time::Duration;

use promtier::{Labels, Sample};
use rustix::process::Signal;
use serde_json::Value;

use crate::client::Client;
use crate::histograms::prometheus;
use crate::peers::vmagent;
use crate::process::{Server, eventually};
use crate::wire::{Form, Series, T, named};

const SERIES: usize = 100;
const SCRAPE_PAUSE: Duration = Duration::from_millis(50);
/// How many more scrapes must be delivered and read back before the test moves on.
const SCRAPES_PER_STAGE: usize = 20;

fn sample(series: usize, scrape: usize) -> Sample {
    Sample::new(T + 1000 * scrape as i64, fastrand::Rng::with_seed((scrape * SERIES + series) as u64).f64())
}

pub fn scrape(number: usize) -> Vec<Series> {
    let labels = |series| Labels::new([("__name__", "load"), ("n", &*format!("{series:03}"))]);
    (0..SERIES).map(|series| (labels(series), vec![sample(series, number)])).collect()
}

fn example(name: &str, nodes: &[Client; 3]) -> String {
    let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/nodes").join(name)).unwrap();
    let move_node = |text: String, (number, node): (u8, &Client)| {
        text.replace(&format!("127.0.0.1:921{number}"), &node.address.to_string())
    };
    (1..).zip(nodes).fold(text.replace("127.0.0.1:9210", "127.0.0.1:0"), move_node)
}

/// How many scrapes from the first on are complete on these nodes, with a number of copies that `suffices` accepts.
fn held(nodes: &[Client], suffices: fn(usize) -> bool) -> usize {
    let mut copies = BTreeMap::<(usize, usize), usize>::new();
    for (labels, samples) in nodes.iter().flat_map(|node| node.read(named("load"), Form::Samples)) {
        let series = labels.get("n").unwrap().parse().unwrap();
        for found in samples {
            let scrape = (found.time_ms - T) as usize / 1000;
            assert_eq!(found, sample(series, scrape));
            *copies.entry((scrape, series)).or_default() += 1;
        }
    }
    let is_whole = |scrape| (0..SERIES).all(|series| copies.get(&(scrape, series)).copied().is_some_and(suffices));
    (0..).take_while(|&scrape| is_whole(scrape)).count()
}

pub fn ask(reader: Client, scrapes: usize) -> Value {
    reader.api("query", &[("query", "load[1d]"), ("time", &(T / 1000 + scrapes as i64 - 1).to_string())])
}

/// Checks that an answer has exactly the first scrapes, and returns its warnings.
pub fn assert_complete(answer: &Value, scrapes: usize) -> Vec<Value> {
    let result = answer["data"]["result"].as_array().unwrap_or_else(|| panic!("{answer}"));
    assert_eq!(result.len(), SERIES, "{}", answer["warnings"]);
    for (series, found) in result.iter().enumerate() {
        let parse =
            |point: &Value| Sample::new(1000 * point[0].as_i64().unwrap(), point[1].as_str().unwrap().parse().unwrap());
        let points = found["values"].as_array().unwrap().iter().map(parse);
        assert!(points.eq((0..scrapes).map(|scrape| sample(series, scrape))), "{found}");
    }
    answer["warnings"].as_array().cloned().unwrap_or_default()
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn queries_stay_complete_while_a_node_dies_and_returns() {
    // Each node has an address of its own, so that no other test can take the port of a node that is down.
    let [first, second, mut third] = [1, 2, 3].map(|node| Server::start(&["--listen", &format!("127.0.0.2{node}:0")]));
    let nodes = [first.client, second.client, third.client];
    let home = tempfile::tempdir().unwrap();
    let flags = example("vmagent.flags", &nodes).replace("retryMaxInterval=5s", "retryMaxInterval=1s");
    let (_relaying, relay) = vmagent(home.path(), flags.lines().filter(|line| line.starts_with('-')));
    let config = example("prometheus.yml", &nodes);
    let (_reading, reader) = prometheus("prometheus", home.path(), "reader", &config);
    let third_address = third.client.address.to_string();

    let [sent, read_back, warned] = &[0; 3].map(AtomicUsize::new);
    let _third = std::thread::scope(|scope| {
        // Each thread ends when its sender is dropped, in a panic too.
        let [(_writes, writes_end), (_reads, reads_end)] = [(); 2].map(|()| mpsc::channel::<()>());
        scope.spawn(move || {
            while writes_end.recv_timeout(SCRAPE_PAUSE) == Err(RecvTimeoutError::Timeout) {
                relay.write(&scrape(sent.load(SeqCst))).expect(204, "");
                sent.fetch_add(1, SeqCst);
            }
        });
        let queries = scope.spawn(move || {
            let delivered = || Some(held(&nodes[..2], |copies| copies > 0)).filter(|&scrapes| scrapes > 0);
            while reads_end.try_recv() == Err(TryRecvError::Empty) {
                let scrapes = eventually("the first scrape", delivered);
                warned.store(assert_complete(&ask(reader, scrapes), scrapes).len(), SeqCst);
                read_back.store(scrapes, SeqCst);
            }
        });
        let go_on = |warnings| {
            let goal = sent.load(SeqCst) + SCRAPES_PER_STAGE;
            eventually("more scrapes to be read back", || {
                assert!(!queries.is_finished(), "a query failed");
                (read_back.load(SeqCst) >= goal).then_some(())
            });
            assert_eq!(warned.load(SeqCst), warnings);
        };
        go_on(0);
        third.process.signal(Signal::KILL);
        third.process.wait();
        go_on(1);
        let third = third.restart(&["--listen", &third_address]);
        go_on(0);
        third
    });
    let sent = sent.load(SeqCst);
    eventually("two copies of every sample", || (held(&nodes, |copies| copies == 2) == sent).then_some(()));

    // The node that came back has to cover for another: first for one that hangs, then for one that is gone.
    let (_waiting, hasty) = prometheus("prometheus", home.path(), "hasty", &config.replace(": 30s", ": 2s"));
    first.process.signal(Signal::STOP);
    let answer = eventually("the other two to answer in time", || {
        let answer = ask(hasty, sent);
        let warnings = answer["warnings"].as_array().unwrap_or_else(|| panic!("{}", answer["error"])).len();
        (warnings == 1).then_some(answer)
    });
    assert_complete(&answer, sent);
    assert!(!hasty.get("/metrics").text().contains("response_type=\"chunked\""), "a stream may fail the query");
    drop(first);
    let warnings = assert_complete(&ask(reader, sent), sent);
    assert!(
        matches!(&warnings[..], [only] if only.to_string().contains(&nodes[0].address.to_string())),
        "{warnings:?}"
    );

    // With two nodes gone, some series are missing, and only the warnings show it.
    drop(second);
    let answer = ask(reader, sent);
    assert!(answer["data"]["result"].as_array().unwrap().len() < SERIES);
    assert_eq!(answer["warnings"].as_array().unwrap().len(), 2);
}
