//! `promtier import` from a server: between promtiers, and with real Prometheus and VictoriaMetrics.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use promtier::{Labels, Sample};

use crate::certificates::Authority;
use crate::client::Client;
use crate::histograms::{histograms, prometheus, query, read_all, requests, send, send_in_order, wild_services};
use crate::peers::{peer, start_victoria};
use crate::process::{Outcome, Process, Server, eventually, run};
use crate::stand_in::stand_in;
use crate::wire::{Form, Series, T, named, proto, series};

const HOUR_MS: i64 = 3_600_000;

pub fn url(address: SocketAddr) -> String {
    format!("http://{address}")
}

fn import(home: &Path, from: SocketAddr, to: SocketAddr, flags: &[&str]) -> Outcome {
    run(home, &[&["import", "--from", &url(from), "--to", &url(to)], flags].concat())
}

pub fn floats(client: Client) -> Vec<Series> {
    client.read(named(".+"), Form::StreamedChunks)
}

/// Three series with a sample about every minute, and every awkward value.
pub fn history(hours: i64) -> Vec<Series> {
    let mut dice = fastrand::Rng::with_seed(1);
    let odd = [-0.0, f64::INFINITY, f64::from_bits(0x7ff8_0000_0000_1234), Sample::stale(0).value, 5e-324];
    let mut sample =
        |nth: i64| (T + 60_000 * nth + dice.i64(0..999), odd.get(nth as usize % 50).copied().unwrap_or(dice.f64()));
    ["a", "b", "c"].map(|name| series(name, (0..60 * hours).map(&mut sample))).into()
}

pub fn server_with(series: &[Series]) -> Server {
    let server = Server::start(&["--enable-admin-api"]);
    server.client.write(series).expect(204, "");
    server
}

/// A TCP proxy to `server`. It breaks a connection off when `cuts` is true for the offsets of the next bytes, counted
/// over all connections.
fn relay(server: SocketAddr, cuts: impl Fn(std::ops::Range<usize>) -> bool + Send + Sync + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let shared = Arc::new((AtomicUsize::new(0), cuts));
    std::thread::spawn(move || -> io::Result<()> {
        loop {
            let near = listener.accept()?.0;
            let far = TcpStream::connect(server)?;
            for (mut from, mut to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
                let shared = shared.clone();
                std::thread::spawn(move || {
                    let mut buffer = [0; 512];
                    to.set_nodelay(true)?;
                    while let Ok(len @ 1..) = from.read(&mut buffer) {
                        let start = shared.0.fetch_add(len, SeqCst);
                        if shared.1(start..start + len) || to.write_all(&buffer[..len]).is_err() {
                            break;
                        }
                    }
                    to.shutdown(Shutdown::Both)
                });
            }
        }
    });
    address
}

fn state_files(home: &Path) -> usize {
    fs::read_dir(home)
        .unwrap()
        .filter(|entry| entry.as_ref().unwrap().path().extension() == Some("state".as_ref()))
        .count()
}

#[test]
fn an_import_finds_the_time_range_and_copies_every_bit() {
    let mut all = history(9);
    all.push(series("d", [(-86_400_001, 1.0), (0, 2.0), (T + 9000 * HOUR_MS, 3.0)]));
    let source = server_with(&all);
    let target = Server::start(&[]);
    import(target.home(), source.client.address, target.client.address, &[])
        .expect(0, "copied 1,623 samples from 1969-12-30T23:59:59.999Z to 2024-11-23T22:13:20Z");
    assert_eq!((floats(target.client), state_files(target.home())), (all, 0));
}

#[test]
fn histograms_of_every_kind_are_imported() {
    let source = Server::start(&[]);
    let target = Server::start(&[]);
    requests(wild_services(), 600).iter().for_each(|request| _ = send(source.client, request).expect(204, ""));
    import(target.home(), source.client.address, target.client.address, &[]).expect(0, "copied 3,000 samples");
    let [found, expected] = [target, source].map(|server| {
        let all = read_all(server.client);
        // A chunk records that a histogram is a stale marker, and drops its other fields.
        let bare = |one: proto::Histogram| match Sample::new(0, one.sum()).is_stale() {
            true => (one.time_ms, None),
            false => (one.time_ms, Some(one)),
        };
        let points = |series: &proto::TimeSeries| Vec::from_iter(histograms(series).into_iter().map(bare));
        Vec::from_iter(all.into_iter().map(|series| (points(&series), series.samples, series.labels)))
    });
    assert!(found == expected);
}

#[test]
fn selectors_and_times_narrow_an_import() {
    let all = history(9);
    let target = Server::start(&[]);
    let source = server_with(&all);
    let start_ms = all[0].1[100].time_ms;
    let end_ms = all[0].1[300].time_ms;
    let [start, end] = [start_ms, end_ms].map(|time_ms| (time_ms as f64 / 1000.0).to_string());
    let import = |flags: &[&str]| import(target.home(), source.client.address, target.client.address, flags);
    import(&["--match", "none"]).expect(0, "found no samples");
    import(&["--match", "a{"]).expect(2, "parse error");
    import(&["--start", &end, "--end", &start]).expect(2, "--end is before --start");
    import(&["--match", "a", "--match", "{__name__=~\"c|z\"}", "--start", &start, "--end", &end]).expect(0, "copied");
    let mut expected = vec![all[0].clone(), all[2].clone()];
    expected.iter_mut().for_each(|(_, samples)| samples.retain(|sample| (start_ms..=end_ms).contains(&sample.time_ms)));
    assert_eq!(floats(target.client), expected);
}

#[test]
fn an_import_leaves_out_samples_beyond_its_time_range() {
    let source = server_with(&[series("m", [(999, 1.0), (1000, 2.0), (2000, 3.0), (2001, 4.0)])]);
    let target = Server::start(&[]);
    let whole = source.client.ask(&[named("m")], Form::StreamedChunks).body;
    let from = stand_in(move |_| (200, "application/x-streamed-protobuf", whole.to_vec()));
    let to = url(target.client.address);
    run(target.home(), &["import", "--from", &from, "--to", &to, "--start", "1", "--end", "2"])
        .expect(0, "copied 2 samples");
    assert_eq!(floats(target.client), [series("m", [(1000, 2.0), (2000, 3.0)])]);
}

#[test]
fn an_import_outlasts_broken_connections_on_both_sides() {
    let all = history(30);
    let target = Server::start(&[]);
    let source = server_with(&all);
    let cuts = |bytes: std::ops::Range<usize>| bytes.start / 20_000 < bytes.end / 20_000;
    let [from, to] = [&source, &target].map(|server| relay(server.client.address, cuts));
    let outcome = import(target.home(), from, to, &[]).expect(0, "copied 5,400 samples");
    assert!(outcome.stderr.contains("api/v1/read: ") && outcome.stderr.contains("api/v1/write: "), "{outcome:?}");
    assert_eq!(floats(target.client), all);
}

#[test]
fn an_import_that_gave_up_resumes_where_it_was() {
    static LIMIT: AtomicUsize = AtomicUsize::new(40_000);
    let all = history(30);
    let target = Server::start(&[]);
    let source = server_with(&all);
    let to = relay(target.client.address, |bytes| bytes.end > LIMIT.load(SeqCst));
    let import = |flags: &[&str]| {
        import(
            target.home(),
            source.client.address,
            to,
            &[&["--state-file", "my.state", "--retry-for", "0"], flags].concat(),
        )
    };
    import(&[]).expect(1, "run the same command again to resume");
    let stored = floats(target.client).iter().map(|(_, samples)| samples.len()).sum::<usize>();
    LIMIT.store(usize::MAX, SeqCst);
    import(&["--match", "a"]).expect(1, "my.state: is not the state of an import with these");
    let outcome = import(&[]).expect(0, "resuming after 2023-11-15");
    let copied: usize = outcome.stdout.split(' ').nth(1).unwrap().replace(',', "").parse().unwrap();
    assert!(stored > 1000 && copied + stored <= 5400 + 360, "{stored} and {copied}");
    assert_eq!((floats(target.client), state_files(target.home())), (all, 0));
}

#[test]
fn rejected_samples_fail_an_import_but_block_no_others_and_a_second_run_completes_it() {
    let all = history(9);
    let source = server_with(&all);
    let mut target = Server::start(&[]);
    let newest = all[0].1.last().unwrap();
    target.client.write(&[series("a", [(newest.time_ms, newest.value)])]).expect(204, "");
    target = target.restart(&["--retention", "4h", "--grace-period", "0"]);
    let address = target.client.address;
    import(target.home(), source.client.address, address, &[])
        .expect(1, "older than the --retention")
        .expect(1, "refused");
    assert!(floats(target.client).iter().all(|(_, samples)| samples.len() >= 239));
    target = target.restart(&["--listen", &address.to_string()]);
    import(target.home(), source.client.address, address, &[]).expect(0, "copied");
    assert_eq!(floats(target.client), all);
}

#[test]
fn an_import_from_or_to_a_wrong_address_fails_at_once_and_names_it() {
    let server = Server::start(&[]);
    let right = url(server.client.address);
    let wrong = url(server.client.address) + "/wrong";
    let import = |from: &str, to: &str| run(server.home(), &["import", "--from", from, "--to", to]);
    for (from, to, words) in [(&wrong, &right, "/wrong/api/v1/read: 404"), (&right, &wrong, "/wrong/api/v1/write: 404")]
    {
        assert!(!import(from, to).expect(1, words).stderr.contains("trying again"));
    }
    import("127.0.0.1", &right).expect(2, "--from: expected a URL");
}

#[test]
fn an_import_takes_tls_and_credentials_from_files_for_both_servers() {
    let all = history(3);
    let authority = Authority::new("ours");
    let mut source = server_with(&all);
    let mut target = Server::start(&[]);
    let home = tempfile::tempdir().unwrap();
    let identity = authority.issue();
    for (name, text) in [
        ("auth", "read basic ann:s3cret\nwrite bearer s3cret-token\n"),
        ("basic", "ann:s3cret\r\n"),
        ("token", "s3cret-token\n"),
        ("ca", &authority.pem()),
        ("other-ca", &Authority::new("theirs").pem()),
        ("cert", &identity.cert),
        ("key", &identity.key),
    ] {
        fs::write(home.path().join(name), text).unwrap();
    }
    let [(_reading, from), (writing, to)] = [&mut source, &mut target].map(|server| {
        server.stop();
        let mut command = Server::command(server.home());
        command.args("--auth-file auth --tls-cert-file cert --tls-key-file key --tls-client-ca-file ca".split(' '));
        let process = Process::start(command.current_dir(home.path()), server.home().join("log"));
        eventually("the server to be ready", || process.log().find("ready after"));
        let address = process.log().split_once("listening on ").unwrap().1.lines().next().unwrap().to_owned();
        (process, address)
    });
    let good = format!(
        "import --from https://{from} --from-ca-file ca --from-cert-file cert --from-key-file key --from-basic-auth-file basic \
         --to https://{to} --to-ca-file ca --to-cert-file cert --to-key-file key --to-token-file token"
    );
    for (right, wrong, status, words) in [
        ("--to-ca-file ca", "--to-ca-file other-ca", 1, "invalid peer certificate"),
        (" --from-basic-auth-file basic", "", 1, "api/v1/read: 401"),
        ("--to-token-file token", "--to-basic-auth-file basic", 1, "api/v1/write: 403"),
        ("auth-file basic", "auth-file token", 2, "token: expected USER:PASSWORD"),
        ("https://", "https://ann:s3cret@", 2, "belong in a file"),
        ("", "", 0, "copied 540 samples"),
    ] {
        let outcome = run(home.path(), &Vec::from_iter(good.replace(right, wrong).split(' '))).expect(status, words);
        assert!(!outcome.stderr.contains("s3cret"), "{outcome:?}");
    }
    drop(writing);
    assert_eq!(floats(target.restart(&[]).client), all);
}

#[test]
fn headers_choose_the_tenants_and_labels_are_edited_on_the_way() {
    let server = Server::start(&["--multi-tenant"]);
    let address = server.client.address;
    let samples = vec![Sample::new(T, 1.0)];
    server.client.write(&[(Labels::new([("__name__", "m"), ("replica", "a")]), samples.clone())]).expect(204, "");
    let import = |flags: &[&str]| import(server.home(), address, address, flags);
    import(&["--to-header", "X-Scope-OrgID: a", "--drop-label", "replica"]).expect(0, "copied 1 sample from");
    import(&["--from-header", "X-Scope-OrgID: b"]).expect(0, "found no samples");
    import(&["--from-header", "X-Scope-OrgID=a", "--add-label", "via=a"]).expect(0, "copied 1 sample from");
    assert_eq!(floats(server.client)[1..], [(Labels::new([("__name__", "m"), ("via", "a")]), samples)]);
    import(&["--add-label", "via=b"]).expect(0, "replaces the label \"via\"");
    import(&["--add-label", "via"]).expect(2, "expected NAME=VALUE");
    assert!(!import(&["--to-header", "s3cret"]).expect(2, "--to-header: expected").stderr.contains("s3cret"));
}

#[test]
fn samples_that_are_discarded_as_a_standbys_fail_an_import() {
    let replica =
        |name, time_ms| [(Labels::new([("__name__", "m"), ("replica", name)]), vec![Sample::new(time_ms, 1.0)])];
    let source = server_with(&replica("b", T));
    let target = Server::start(&["--ha-replica-label", "replica"]);
    target.client.write(&replica("a", T + 1000)).expect(204, "");
    let import = |flags: &[&str]| import(target.home(), source.client.address, target.client.address, flags);
    import(&[]).expect(1, "standby replica; take the replica label off with --drop-label");
    import(&["--drop-label", "replica"]).expect(0, "copied");
    assert_eq!(floats(target.client), [series("m", [(T, 1.0), (T + 1000, 1.0)])]);
}

#[test]
fn an_import_says_first_which_samples_will_remain_only_as_rollups() {
    let source = server_with(&history(1));
    for (retention, is_said) in [("1d,forever", true), ("1000y", false)] {
        let target = Server::start(&["--retention", retention]);
        let outcome = import(target.home(), source.client.address, target.client.address, &[]).expect(0, "copied");
        assert_eq!(outcome.stderr.contains("raw retention of 1d, and will remain only as rollups"), is_said);
    }
}

#[test]
fn long_series_arrive_in_order_though_several_requests_are_under_way() {
    let all = crate::wire::noise(3, 150_000);
    let source = server_with(&all);
    let newest = Arc::new(std::sync::Mutex::new(std::collections::HashMap::new()));
    let seen = newest.clone();
    let to = stand_in(move |body| {
        let message = snap::raw::Decoder::new().decompress_vec(body).unwrap_or_default();
        let request: proto::WriteRequest = prost::Message::decode(&message[..]).unwrap();
        for series in request.series {
            let mut seen = seen.lock().unwrap();
            let (count, last_ms) = seen.entry(format!("{:?}", series.labels)).or_insert((0, i64::MIN));
            if series.samples[0].time_ms <= *last_ms {
                return (409, "text/plain", b"out of order".into());
            }
            (*count, *last_ms) = (*count + series.samples.len(), series.samples.last().unwrap().time_ms);
        }
        (204, "text/plain", Vec::new())
    });
    let import =
        || run(source.home(), &["import", "--from", &url(source.client.address), "--to", &to, "--window", "100y"]);
    import().expect(0, "copied 450,000 samples");
    assert_eq!(Vec::from_iter(newest.lock().unwrap().values().map(|&(count, _)| count)), [150_000; 3]);
    import().expect(1, "409 Conflict: out of order").expect(1, "sent 450,000 samples");
}

#[test]
fn an_export_of_victoriametrics_that_is_cut_short_is_read_again_and_counted_once() {
    const LINES: &[u8] = b"{\"metric\":{\"__name__\":\"a\"},\"values\":[1],\"timestamps\":[1000]}\n\
                           {\"metric\":{\"__name__\":\"b\"},\"values\":[2],\"timestamps\":[2000]}\n";
    let target = Server::start(&[]);
    let windows = AtomicUsize::new(0);
    let from = stand_in(move |body| match String::from_utf8_lossy(body) {
        form if !form.starts_with("match") => (400, "text/plain", b"unsupported path".into()),
        form if form.contains("reduce_mem_usage") || windows.fetch_add(1, SeqCst) > 0 => {
            (200, "application/stream+json", LINES.into())
        }
        _ => (200, "application/stream+json", LINES[..LINES.len() - 9].into()),
    });
    run(target.home(), &["import", "--from", &from, "--to", &url(target.client.address)])
        .expect(0, "cut short or garbled; trying again")
        .expect(0, "copied 2 samples");
    assert_eq!(floats(target.client), [series("a", [(1000, 1.0)]), series("b", [(2000, 2.0)])]);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn victoriametrics_is_recognised_and_gives_all_that_it_keeps() {
    let target = Server::start(&[]);
    let mut command = peer("victoria-metrics");
    command.current_dir(target.home()).args(["-httpListenAddr=127.0.0.1:0", "-retentionPeriod=100y"]);
    let (_process, source) = start_victoria(&mut command, target.home().join("victoria.log"));
    // The samples lie on both sides of the borders between windows.
    let times = (0..9).map(|nth| T - T % (2 * HOUR_MS) + nth / 2 * 2 * HOUR_MS - 1 + nth % 2);
    let values = [1.5, -2.0, f64::INFINITY, f64::NEG_INFINITY, Sample::stale(0).value, 0.1, 0.0, 7.0, 123_456.789];
    let odd = Labels::new([("__name__", "b"), ("A", "é\"\\\n<"), ("z.z", "1")]);
    let all = [(odd, vec![Sample::new(T - 900 * HOUR_MS, 1.0)]), series("a", times.zip(values))];
    source.write(&all).expect(204, "");
    let import = |flags: &[&str]| import(target.home(), source.address, target.client.address, flags);
    eventually("its samples to be searchable", || {
        source.get("/internal/force_flush").expect(200, "");
        (source.get("/api/v1/export?match[]=a&match[]=b").text().lines().count() == 2).then_some(())
    });
    import(&["--match", r#"{A="é\"\\\n<", "z.z"=~"1|2"}"#]).expect(0, "copied 1 sample from");
    import(&[]).expect(0, "copied 10 samples");
    assert_eq!(floats(target.client), all);
}

#[test]
fn rollups_are_never_passed_off_as_raw_samples() {
    let old = history(3);
    let new = [series("a", [(T + 100 * HOUR_MS, 1.5)])];
    // The quota makes the open datafile full, so that it is sealed and dropped without a wait.
    let ballast = crate::wire::noise(40, 1000);
    let flags = ["--enable-admin-api", "--retention", "1d,forever", "--disk-quota", "1MiB,none", "--grace-period", "0"];
    let mut source = Server::start(&flags);
    source.client.write(&[old, ballast].concat()).expect(204, "");
    source.client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
    source.client.write(&new).expect(204, "");
    eventually("a datafile to go", || {
        source.client.metric("promtier_rotations_total{tier=\"0\"}").filter(|&n| n > 0.0)
    });
    assert!(floats(source.client).len() > 3, "rollups stand in for the old samples");

    let target = Server::start(&[]);
    import(target.home(), source.client.address, target.client.address, &[]).expect(0, "raw samples have expired");
    assert_eq!(floats(target.client), new);
    source.stop();
    let outcome =
        run(source.home(), &["export", "--match", "{__name__=~\"a|b|c\"}"]).expect(0, "3 series lack raw samples");
    assert_eq!(outcome.stdout, "a 1.5 1700360000.000\n# EOF\n");
}

fn imports_from(program: &str) {
    let target = Server::start(&[]);
    let all = history(7);
    let (_holding, holder) = prometheus(program, target.home(), "holder", "");
    for minutes in (0..7 * 60).step_by(30) {
        let part = |(labels, samples): &Series| (labels.clone(), samples[minutes..minutes + 30].to_vec());
        holder.write(&Vec::from_iter(all.iter().map(part))).expect(204, "");
    }
    import(target.home(), holder.address, target.client.address, &[]).expect(0, "copied 1,260 samples");
    assert_eq!(floats(target.client), all);
    let (_taking, taker) = prometheus(program, target.home(), "taker", "");
    import(target.home(), target.client.address, taker.address, &["--window", "30m"]).expect(0, "copied 1,260 samples");
    assert_eq!(floats(taker), all);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn floats_are_imported_from_prometheus_2_and_3_and_back() {
    ["prometheus2", "prometheus"].into_iter().for_each(imports_from);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn histograms_among_floats_are_imported_from_prometheus_and_back() {
    let target = Server::start(&[]);
    let (_holding, holder) = prometheus("prometheus", target.home(), "holder", "");
    requests(wild_services(), 600).iter().for_each(|request| send_in_order(holder, request));
    import(target.home(), holder.address, target.client.address, &[]).expect(0, "copied 3,000 samples");
    let config = format!("remote_read: [{{url: 'http://{}/api/v1/read', read_recent: true}}]", target.client.address);
    let (_reading, reader) = prometheus("prometheus", target.home(), "reader", &config);
    let (_taking, taker) = prometheus("prometheus", target.home(), "taker", "");
    import(target.home(), target.client.address, taker.address, &["--window", "30m"]).expect(0, "copied 3,000 samples");
    for name in ["custom", "custom_float", "exponential_float", "exponential_gauge", "exponential_int"] {
        for text in [format!("{name}[3h]"), format!("{name}[3h:15s]"), format!("increase({name}[2m])[3h:1m]")] {
            let [read, taken, expected] = [reader, taker, holder].map(|client| query(client, &text, T + 9_000_000));
            assert!(read == expected, "{text} through remote read");
            assert!(taken == expected, "{text} after the way back");
        }
    }
}
