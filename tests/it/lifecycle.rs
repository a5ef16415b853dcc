//! Starting, stopping, crashing, and what an operator sees of it.

use std::io::{Read, Write};
use std::process::Command;

use rustix::process::Signal;

use crate::process::{Outcome, Process, Server, eventually, promtier};
use crate::wire::{self, Form, T, named, noise, series};

#[test]
fn a_signal_lets_a_running_request_finish_and_exits_0() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut server = Server::start(&[]);
        let sent = [series("m", [(T, 1.0)])];
        let body = wire::write_request(&sent);
        let head =
            format!("POST /api/v1/write HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: {}\r\n\r\n", body.len());
        let mut stream = server.client.raw(head);
        let _idle = server.client.raw("");
        stream.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();
        server.process.signal(signal);
        eventually("the drain to begin", || server.process.log().find("stopping"));
        let mut answer = String::new();
        stream.write_all(&body).and_then(|()| stream.read_to_string(&mut answer)).unwrap();
        assert!(answer.starts_with("HTTP/1.1 204"), "{answer}");
        assert!(server.process.wait().success());
        assert_eq!(server.restart(&[]).client.read(named("m"), Form::Samples), sent);
    }
}

#[test]
fn a_signal_right_after_the_start_stops_the_server_cleanly() {
    let mut server = Server::start(&[]);
    let sent = noise(100, 3000);
    server.client.write(&sent).expect(204, "");
    server.process.signal(Signal::KILL);
    server.process.wait();
    let mut recovering = Process::start(&mut Server::command(server.home()), server.home().join("second.log"));
    eventually("the listener", || recovering.log().find("listening"));
    recovering.signal(Signal::TERM);
    assert!(recovering.wait().success());
    drop(recovering);
    assert!(server.restart(&[]).client.read(named(".+"), Form::Samples) == sent);
}

#[test]
fn sighup_ends_neither_the_start_nor_the_server() {
    let home = tempfile::tempdir().unwrap();
    // A pipe as the config file holds the server at the first step of its start.
    let config = home.path().join("config");
    rustix::fs::mkfifoat(rustix::fs::CWD, &config, rustix::fs::Mode::RWXU).unwrap();
    let mut process =
        Process::start(Server::command(home.path()).arg("--config").arg(&config), home.path().join("log"));
    let pipe = std::fs::File::create(&config).unwrap();
    process.signal(Signal::HUP);
    drop(pipe);
    eventually("the server to be ready", || {
        process.signal(Signal::HUP);
        process.log().find("ready after")
    });
    let client = process.ready("listening on ");
    process.signal(Signal::HUP);
    eventually("the signal to be logged", || process.log().find("SIGHUP"));
    client.write(&[series("m", [(T, 1.0)])]).expect(204, "");
}

#[test]
fn an_unknown_variable_gets_a_warning_from_the_server_and_from_commands() {
    let home = tempfile::tempdir().unwrap();
    let command = || {
        let mut command = Server::command(home.path());
        command.env("PROMTIER_RETENTON", "1d").env("PROMTIER_SERVICE_HOST", "127.0.0.1");
        command
    };
    let mut server = Process::start(&mut command(), home.path().join("log"));
    server.ready("listening on ");
    for output in [server.log(), Outcome::of(command().arg("config")).expect(0, "").stderr] {
        assert!(output.contains("PROMTIER_RETENTON names no setting") && !output.contains("SERVICE_HOST"), "{output}");
    }
}

#[test]
fn kill_9_loses_nothing_that_was_acknowledged() {
    let mut server = Server::start(&[]);
    let sent = noise(24, 200);
    for round in sent.chunks(8) {
        let client = server.client;
        std::thread::scope(|scope| {
            for series in round.chunks(1) {
                scope.spawn(move || client.write(series).expect(204, ""));
            }
        });
        server = server.restart(&[]);
    }
    assert!(server.client.read(named(".+"), Form::Samples) == sent);
}

#[track_caller]
fn assert_fails(command: &mut Command, status: i32, words: &str) {
    let home = tempfile::tempdir().unwrap();
    let mut process = Process::start(command, home.path().join("log"));
    assert_eq!(process.wait().code(), Some(status));
    assert!(process.log().lines().any(|line| line.contains(words)), "expected {words:?}");
}

#[test]
fn a_second_process_on_the_same_folder_fails_on_any_port() {
    let server = Server::start(&[]);
    let folder = server.home().join("data").display().to_string();
    for listen in ["127.0.0.1:0".into(), server.client.address.to_string()] {
        assert_fails(Server::command(server.home()).args(["--listen", &listen]), 1, &folder);
    }
    server.client.write(&[series("m", [(T, 1.0)])]).expect(204, "");
}

#[test]
fn bad_settings_stop_the_start_before_the_folder_is_touched() {
    let home = tempfile::tempdir().unwrap();
    let command = || Server::command(home.path());
    let config = home.path().join("promtier.toml");
    assert_fails(command().arg("--config").arg(&config), 2, "promtier.toml: cannot read it");
    std::fs::write(&config, "").unwrap();
    assert_fails(command().arg("--config").arg(&config), 2, "promtier.toml: it is empty");
    std::fs::write(&config, "retension = '1d'").unwrap();
    assert_fails(command().env("PROMTIER_CONFIG", &config), 2, "promtier.toml: unknown key \"retension\"");
    assert_fails(command().args(["--retention", "3months"]), 2, "from the flag --retention: expected a duration");
    assert_fails(command().env("PROMTIER_SKIP_DAMAGED", "maybe"), 2, "PROMTIER_SKIP_DAMAGED: expected true or false");
    assert_fails(command().arg("--no-such-flag"), 2, "--no-such-flag");
    assert!(!home.path().join("data").exists());
}

#[test]
fn the_example_config_is_valid() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/promtier.toml");
    let output = promtier().args(["config", "--config", example]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(String::from_utf8(output.stdout).unwrap().contains("retention = \"30d,1y,forever\""));
}

#[test]
fn admin_routes_need_their_flag() {
    let flush = |server: &Server| server.client.post("/api/v1/admin/flush", &[], Vec::new());
    let server = Server::start(&[]);
    flush(&server).expect(403, "--enable-admin-api");
    flush(&server.restart(&["--enable-admin-api"])).expect(204, "");
}

#[test]
fn metrics_count_requests_and_all_have_help() {
    let server = Server::start(&["--enable-admin-api"]);
    let client = server.client;
    client.write(&noise(3, 2000)).expect(204, "");
    client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
    client.read(named(".+"), Form::Samples);
    client.get("/made-up").expect(404, "");
    assert_eq!(client.metric("promtier_http_requests_total{route=\"/api/v1/write\",code=\"204\"}"), Some(1.0));
    assert_eq!(client.metric("promtier_remote_read_samples_total{form=\"samples\"}"), Some(6000.0));
    assert!(client.metric("process_resident_memory_bytes").unwrap() > 1e6);
    let text = client.get("/metrics").text();
    assert!(!text.contains("made-up") && !text.contains("quantile="));
    for name in text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(text.contains(&format!("# HELP {name} ")), "{name} has no help");
    }
}
