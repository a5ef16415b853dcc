//! Each tenant's own limits, and reloading them.

use rustix::process::Signal;

use super::*;

const FILE: &str = "promtier.toml";
const DEFAULTS: &str = "# All is as by default.";
const RELOADED: &str = "promtier_config_last_reload_successful";

fn start(config: &str) -> Server {
    Server::start_with(&[(FILE, config)], &[&MULTI[..], &["--config", FILE]].concat())
}

fn reload(server: &Server, config: &str) -> Reply {
    put_file(server, FILE, config);
    nobody(server).post("/-/reload")
}

fn many(prefix: &str, count: usize) -> Vec<Series> {
    (0..count).map(|number| labeled(&[("__name__", prefix), ("n", &number.to_string())], 1.0)).collect()
}

#[test]
fn a_runaway_uses_up_only_its_own_series_and_deleting_them_frees_its_share() {
    for limit in ["max-active-series", "max-hourly-series", "max-daily-series"] {
        let server = start(&format!("{limit} = 10\n"));
        let [wild, calm] = ["wild", "calm"].map(|id| team(&server, id));
        wild.write(&many("runaway", 30)).expect(400, limit);
        calm.write(&many("m", 10)).expect(204, "");
        wild.write(&many("m", 10)).expect(400, limit);
        assert_eq!(server.client.metric(r#"promtier_tenant_samples_refused_total{tenant="wild"}"#), Some(30.0));
        assert_eq!(server.client.metric(r#"promtier_tenant_samples_stored_total{tenant="calm"}"#), Some(10.0));
        wild.post("/api/v1/admin/tsdb/delete_series?match[]=runaway").expect(204, "");
        wild.write(&many("m", 10)).expect(204, "");
        wild.write(&many("more", 1)).expect(400, limit);
    }
}

#[test]
fn samples_over_the_rate_are_sent_back_for_a_retry() {
    let server = start("[tenants.slow]\nmax-sample-rate = 1\nmax-sample-burst = 1000\n");
    let slow = team(&server, "slow");
    slow.write(&many("a", 1000)).expect(204, "");
    let refusal = slow.write(&many("b", 900)).expect(503, "--max-sample-rate");
    assert_eq!(refusal.headers["retry-after"], "30");
    assert_eq!(slow.read().len(), 1000);
    team(&server, "other").write(&many("a", 2000)).expect(204, "");
    assert_eq!(server.client.metric(r#"promtier_tenant_samples_throttled_total{tenant="slow"}"#), Some(900.0));
    reload(&server, DEFAULTS).expect(200, "");
    slow.write(&many("b", 900)).expect(204, "");
}

#[test]
fn a_query_of_several_tenants_has_the_strictest_limits() {
    let server = start("[tenants.small]\nmax-query-series = 3\n");
    for id in ["small", "large"] {
        team(&server, id).write(&many("m", 4)).expect(204, "");
    }
    for (id, status) in [("small", 422), ("large", 200), ("large|small", 422)] {
        team(&server, id).get("/api/v1/query?query=m&time=1700000000").expect(status, "");
    }
}

#[test]
fn a_reloaded_retention_hides_at_once_and_can_be_taken_back() {
    let server = start(DEFAULTS);
    let samples = vec![series("m", [(T - 10 * 86_400_000, 1.0), (T, 2.0)])];
    for id in ["a", "b"] {
        team(&server, id).write(&samples).expect(204, "");
    }
    reload(&server, "[tenants.a]\nretention = \"1d\"\n").expect(200, "");
    assert_eq!([team(&server, "a").read(), team(&server, "b").read()], [own(2.0), samples.clone()]);
    assert!(server.client.metric(r#"promtier_tenant_grace_remaining_seconds{tenant="a"}"#) > Some(3000.0));
    // A flag would not undo that, so the warning gives a line for the tenant's table.
    let log = server.process.log();
    let advice = log.split_once("before then with ").unwrap().1.split_once(". To free").unwrap().0;
    let (line, table) = advice.split_once(" in the table ").unwrap();
    reload(&server, &format!("retention = \"1d\"\n{table}\n{line}\n")).expect(200, "");
    assert_eq!(team(&server, "a").read(), samples);
}

#[test]
fn no_write_is_lost_or_refused_while_its_store_takes_new_settings() {
    let server = start(DEFAULTS);
    let writer = team(&server, "a");
    let is_done = std::sync::atomic::AtomicBool::new(false);
    let written = std::thread::scope(|threads| {
        let writing = threads.spawn(|| {
            let times = (T..).take_while(|_| !is_done.load(std::sync::atomic::Ordering::Relaxed));
            times.inspect(|&time_ms| _ = writer.write(&[series("m", [(time_ms, 1.0)])]).expect(204, "")).count()
        });
        for days in 50_000..50_005 {
            assert_eq!(reload(&server, &format!("[tenants.a]\nretention = \"{days}d\"\n")).status, 200);
        }
        is_done.store(true, std::sync::atomic::Ordering::Relaxed);
        writing.join().unwrap()
    });
    assert_eq!(team(&server.restart(&MULTI), "a").read()[0].1.len(), written);
}

#[test]
fn a_bad_file_changes_nothing_and_says_why() {
    let server = start("max-active-series = 1\n");
    for (bad, words) in [
        ("max-active-series = 9\n[tenants.a]\nretention = \"soon\"\n", "retention"),
        ("max-active-series = 9\n[tenants.a]\nlisten = \"127.0.0.1:1\"\n", "listen"),
        ("max-active-series = 9\n[tenants.\"../a\"]\n", "tenant id"),
        ("max-active-series = 9\nrelabel-config = \"missing.yml\"\n", "missing.yml"),
        ("max-active-series = 9\nmin-free-disk = \"9999TiB\"\n", "min-free-disk would rise"),
        ("max-active-series = 9\nmax-write-size = \"200MiB\"\n", "needs a restart"),
        ("max-active-series = 9\n[tenants.a\n", "line 2"),
    ] {
        reload(&server, bad).expect(400, words);
        assert_eq!(server.client.metric(RELOADED), Some(0.0));
        team(&server, "a").write(&many("m", 2)).expect(400, "--max-active-series");
    }
    put_file(&server, FILE, "max-active-series = 9\n");
    server.process.signal(Signal::HUP);
    eventually("the reload", || (server.client.metric(RELOADED) == Some(1.0)).then_some(()));
    team(&server, "a").write(&many("m", 2)).expect(204, "");
}

#[test]
fn the_log_level_is_reloaded_and_a_setting_that_needs_a_restart_says_so() {
    let server = start(DEFAULTS);
    let count = || server.process.log().matches("reloaded the settings").count();
    reload(&server, "log-level = \"warn\"\ntiers = \"1h\"\n").expect(200, "tiers has changed, which needs a restart");
    assert_eq!((count(), server.client.metric("promtier_config_restart_required")), (0, Some(1.0)));
    reload(&server, DEFAULTS).expect(200, "");
    assert_eq!((count(), server.client.metric("promtier_config_restart_required")), (1, Some(0.0)));
}

#[test]
fn settings_from_a_pipe_outlast_a_reload() {
    let home = tempfile::tempdir().unwrap();
    let (reader, mut writer) = std::io::pipe().unwrap();
    std::io::Write::write_all(&mut writer, b"max-active-series = 1").unwrap();
    drop(writer);
    let mut command = Server::command(home.path());
    command.args(["--config=/dev/stdin", "--enable-admin-api"]).stdin(reader);
    let mut process = crate::process::Process::start(&mut command, home.path().join("log"));
    let client = process.ready("listening on ");
    client.post("/-/reload", &[], Vec::new()).expect(200, "");
    client.write(&many("m", 2)).expect(400, "--max-active-series");
}

#[test]
fn a_store_that_cannot_open_again_is_reported_and_keeps_its_folder_locked() {
    let server = start(DEFAULTS);
    nobody(&server).write(&own(1.0)).expect(204, "");
    // No store opens in a folder that has this mark.
    let mark = server.home().join("data/restoring");
    fs::write(&mark, "").unwrap();
    assert!(reload(&server, "dedup-interval = \"1s\"").status >= 400);
    assert_eq!(server.client.metric(RELOADED), Some(0.0));
    server.client.get("/-/ready").expect(503, "cannot be opened");
    fs::remove_file(mark).unwrap();
    crate::process::run(server.home(), &["verify"]).expect(1, "in use");
    reload(&server, DEFAULTS).expect(200, "");
    server.client.get("/-/ready").expect(200, "");
    assert_eq!(nobody(&server).read(), own(1.0));
}

#[test]
fn watched_files_are_reloaded_when_they_change_and_a_faulty_one_changes_nothing() {
    let server = Server::start_with(&[(FILE, DEFAULTS)], &["--config", FILE, "--watch-config"]);
    let reload_ends_with = |outcome: f64| {
        eventually("a reload", || (server.client.metric(RELOADED) == Some(outcome)).then_some(()));
    };
    put_file(&server, FILE, "max-active-series = 'many'");
    reload_ends_with(0.0);
    server.client.write(&many("m", 3)).expect(204, "");

    // The rules come later than the config file that names them.
    put_file(&server, FILE, "relabel-config = 'rules.yml'");
    eventually("the missing rules to be logged", || server.process.log().find("rules.yml"));
    put_file(&server, "rules.yml", "- {action: drop, source_labels: [n], regex: '1'}");
    reload_ends_with(1.0);
    server.client.write(&many("m", 3)).expect(204, "");
    assert_eq!(server.client.metric("promtier_samples_dropped_total"), Some(1.0));
}
