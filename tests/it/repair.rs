//! Rollups between two promtiers: `import --rollups` and `repair`.

use crate::process::{Outcome, Server, run};
use crate::wire::{Form, Series, T, named, series};

const HOUR_MS: i64 = 3_600_000;
const START_MS: i64 = T / HOUR_MS * HOUR_MS - 240 * HOUR_MS;
const ADMIN: &str = "--enable-admin-api";
const EXPIRED: [&str; 2] = [ADMIN, "--retention=1d,1d,forever"];

/// Six hours of scrapes, ten days before `T`, without those in `hole`.
fn scraped(name: &str, hole: std::ops::Range<i64>) -> Series {
    series(
        name,
        (0..1440).filter(|at| !hole.contains(at)).map(|at| (START_MS + 15_000 * at + 7, (at * at % 89) as f64)),
    )
}

fn node(all: &[Series], flags: &[&str]) -> Server {
    let server = Server::start(&[]);
    server.client.write(&[all, &[series("present", [(T, 1.0)])]].concat()).expect(204, "");
    server.restart(flags)
}

fn copy(command: &[&str], from: &Server, to: &Server) -> Outcome {
    let [from_url, to_url] = [from, to].map(|server| format!("http://{}", server.client.address));
    run(to.home(), &[command, &["--from", &from_url, "--to", &to_url]].concat())
}

/// The count, sum and increase of each hour of a selector.
fn hourly(server: &Server, selector: &str) -> [serde_json::Value; 3] {
    let [start, end] = [1, 6].map(|hours| ((START_MS + hours * HOUR_MS) / 1000).to_string());
    ["count_over_time", "sum_over_time", "increase"].map(|function| {
        let query = format!("sum({function}({selector}[1h]))");
        let params = [("query", &*query), ("start", &start), ("end", &end), ("step", "3600")];
        let values = server.client.api("query_range", &params)["data"]["result"][0]["values"].take();
        assert!(values.is_array(), "{query}");
        values
    })
}

#[test]
fn an_import_moves_rollups_and_raw_samples_and_a_second_one_changes_nothing() {
    let source = node(&[scraped("a", 0..0), scraped("b", 100..700)], &EXPIRED);
    let rules = "- {source_labels: [__name__], regex: b, action: drop}";
    let store = Server::start_with(&[("rules.yml", rules)], &["--relabel-config=rules.yml"]);
    copy(&["import"], &source, &store).expect(0, "not copied without --rollups");
    let command = ["import", "--rollups", "--add-label=node=old", "--window=2h"];
    copy(&command, &source, &store).expect(0, "with which 6 of the receiver's are new or fuller");
    copy(&command, &source, &store).expect(0, "with which 0 of").expect(0, "copied 1 sample from");
    let store = store.restart(&[]);
    assert_eq!(hourly(&store, r#"a{node="old"}"#), hourly(&source, "a"));
    assert_eq!(store.client.read(named("b"), Form::Samples), []);
    copy(&command, &source, &Server::start(&["--tiers=5m"])).expect(1, "add 1h or a multiple to --tiers");
}

#[test]
fn a_repair_copies_only_what_differs_whichever_node_has_raw_samples() {
    for (source_flags, own_flags) in [(&[][..], &[][..]), (&EXPIRED, &[]), (&[], &EXPIRED), (&EXPIRED, &EXPIRED)] {
        let whole = node(&[scraped("same", 0..0), scraped("holed", 0..0), scraped("new", 0..0)], source_flags);
        let holed = node(&[scraped("same", 0..0), scraped("holed", 500..900), scraped("own", 0..0)], own_flags);
        let dry_run = copy(&["repair", "--dry-run"], &whole, &holed).expect(0, "8 bucket(s) of 1h differ");
        assert!(dry_run.stderr.contains("holed") && !dry_run.stderr.contains("same"), "{dry_run:?}");
        let samples = if source_flags.is_empty() { "copied 1,920 raw samples" } else { "copied 0 raw samples" };
        copy(&["repair"], &whole, &holed).expect(0, "8 bucket(s) of 1h differed").expect(0, samples);
        copy(&["repair"], &whole, &holed).expect(0, "found nothing to copy");
        let holed = holed.restart(own_flags);
        for name in ["same", "holed", "new", "own"] {
            assert_eq!(hourly(&holed, name), hourly(&whole, "same"), "{name}: {source_flags:?} to {own_flags:?}");
        }
        if source_flags.is_empty() && own_flags.is_empty() {
            assert_eq!(holed.client.read(named("holed"), Form::Samples), [scraped("holed", 0..0)]);
        }
    }
}

#[test]
fn a_repair_undoes_a_delete_only_if_asked_and_says_so() {
    let all = [scraped("kept", 0..0), scraped("leak", 0..0)];
    let (source, store) = (node(&all, &[]), node(&[scraped("kept", 5..9), all[1].clone()], &[ADMIN]));
    store.client.post("/api/v1/admin/tsdb/delete_series?match[]=leak", &[], Vec::new()).expect(204, "");
    let store = store.restart(&[]);
    copy(&["repair"], &source, &store).expect(0, r#"6 bucket(s) are left out, as {"__name__"="leak"} was deleted"#);
    assert_eq!(store.client.read(named("kept|leak"), Form::Samples), all[..1]);
    copy(&["repair", "--undo-deletes"], &source, &store).expect(0, "undoes the delete of");
    assert_eq!(store.client.read(named("kept|leak"), Form::Samples), all);
}

#[test]
fn a_repair_goes_through_more_series_than_one_answer_holds() {
    let numbered = |number: usize| {
        let samples = (0..48).map(|hour| promtier::Sample::new(START_MS + hour * HOUR_MS + 1, number as f64)).collect();
        (promtier::Labels::new([("__name__", "m"), ("n", &number.to_string())]), samples)
    };
    let whole = node(&Vec::from_iter((0..2000).map(numbered)), &[]);
    let holed = node(&Vec::from_iter((0..2000).filter(|number| number % 40 != 0).map(numbered)), &[]);
    copy(&["repair"], &whole, &holed).expect(0, "copied 2,400 raw samples");
    assert_eq!(
        holed.client.read(named("m"), Form::StreamedChunks),
        whole.client.read(named("m"), Form::StreamedChunks)
    );
    copy(&["repair"], &whole, &Server::start(&["--tiers=5m"])).expect(1, "which are 1h and 5m");
}

#[test]
fn a_body_that_is_no_message_of_rollups_is_refused() {
    let server = node(&[scraped("m", 0..0)], &[]);
    let mut message = server.client.get("/api/v1/export/rollups?form=all&match[]=m").expect(200, "").body.to_vec();
    message[20] ^= 1;
    for body in [message, Vec::new(), b"PTIERRUP".to_vec()] {
        server.client.post("/api/v1/import/rollups", &[], body).expect(400, "no message of rollups");
    }
    server.client.get("/api/v1/export/rollups").expect(400, "expected status");
}

#[test]
fn nodes_that_have_elected_different_senders_get_only_the_scrapes_that_they_lack() {
    let flags = ["--ha-replica-label=replica"];
    let (labels, samples) = scraped("m", 500..900);
    let later = samples.iter().map(|own| promtier::Sample::new(own.time_ms + 4000, own.value)).collect();
    let (whole, holed) = (node(&[scraped("m", 0..0)], &flags), node(&[(labels, later)], &flags));
    copy(&["repair"], &whole, &holed).expect(0, "2 bucket(s) of 1h differed; copied 400 raw samples");
    copy(&["repair"], &whole, &holed).expect(0, "found nothing");
    assert_eq!(holed.client.read(named("m"), Form::Samples)[0].1.len(), 1440);
}
