//! The limits on settings, `import` and `verify`.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use prost::encoding::encode_varint;

use super::{Capped, MIB, ULIMITS, now_ms, padded, snappy};
use crate::client::Reply;
use crate::process::{Outcome, Server, limited};
use crate::stand_in::stand_in;
use crate::wire::{Form, T, named, series};

fn run(home: &Path, arguments: &[&str]) -> Outcome {
    Outcome::of(limited(&Server::command(home), &ULIMITS).args(arguments).current_dir(home))
}

#[test]
fn config_auth_and_tls_files_are_limited_to_1_mib() {
    let home = tempfile::tempdir().unwrap();
    let write = |len| fs::write(home.path().join("file"), "#".repeat(len)).unwrap();
    let with_config = ["config", "--config", "file"];
    let others = [&["--auth-file", "file"][..], &["--tls-cert-file", "file", "--tls-key-file", "file"]];
    write(MIB);
    run(home.path(), &with_config).expect(0, "");
    others.iter().for_each(|flags| assert!(!run(home.path(), flags).expect(2, "file").stderr.contains("over 1MiB")));
    write(MIB + 1);
    run(home.path(), &with_config).expect(2, "over 1MiB");
    others.iter().for_each(|flags| _ = run(home.path(), flags).expect(2, "over 1MiB"));
}

#[test]
fn the_auth_file_may_have_20000_credentials() {
    let home = tempfile::tempdir().unwrap();
    let file = home.path().join("auth");
    let write =
        |count| fs::write(&file, String::from_iter((1..=count).map(|at| format!("read bearer t{at}\n")))).unwrap();
    let flags = ["--auth-file", file.to_str().unwrap()];
    write(20_001);
    run(home.path(), &flags).expect(2, "over 20000 credentials");
    write(20_000);
    let server = Capped::start(&flags);
    let ask = |token| server.begin("GET", "/api/v1/labels", &[("authorization", token)], Vec::new());
    let status = |token| ask(token).and_then(Reply::collect).unwrap().status;
    assert_eq!(["Bearer t1", "Bearer t20000", "Bearer t20001"].map(status), [200, 200, 401]);
}

#[test]
fn four_rollup_tiers_and_64_retention_filters_are_the_most_allowed() {
    let home = tempfile::tempdir().unwrap();
    let filters = Vec::from_iter((1..=65).map(|at| format!("--retention-filter=m{at}:1d")));
    let filters = Vec::from_iter(filters.iter().map(String::as_str));
    run(home.path(), &filters).expect(2, "at most 64 filters");
    run(home.path(), &["--tiers", "1m,5m,1h,6h,1d"]).expect(2, "four");
    let server = Capped::start(&[&filters[..64], &["--tiers", "1m,5m,1h,1d", "--enable-admin-api"]].concat());
    let now_ms = now_ms();
    let sent = ["m64", "m65"].map(|name| series(name, [(now_ms - 200_000_000, 1.0), (now_ms, 2.0)]));
    server.write(&sent).expect(400, "--retention-filter");
    server.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
    assert_eq!(server.read(named("m6."), Form::Samples), [series("m64", [(now_ms, 2.0)]), sent[1].clone()]);
    assert_eq!(server.metric("promtier_tier_datafiles{tier=\"4\"}"), Some(1.0));
}

#[test]
fn import_reads_frames_and_answers_of_up_to_256_mib() {
    let home = tempfile::tempdir().unwrap();
    let to = stand_in(|_| (204, "", Vec::new()));
    let framed = |message: Vec<u8>| {
        let mut head = Vec::new();
        encode_varint(message.len() as u64, &mut head);
        [&head, &crc_fast::crc32_iscsi(&message).to_be_bytes()[..], &message].concat()
    };
    for (bytes, status, words) in [(256 * MIB, 0, "found no samples"), (256 * MIB + 1, 1, "shorter --window")] {
        let message = padded(Vec::new(), bytes);
        for (kind, answer) in
            [("application/x-protobuf", snappy(&message)), ("application/x-streamed-protobuf", framed(message))]
        {
            let from = stand_in(move |_| (200, kind, answer.clone()));
            run(home.path(), &["import", "--from", &from, "--to", &to, "--start", "1", "--end", "2"])
                .expect(status, words);
        }
    }
}

#[test]
fn import_gives_up_once_retry_for_has_passed() {
    let source = Capped::start(&[]);
    let started = Instant::now();
    source.write(&[series("m", [(T, 1.0)])]).expect(204, "");
    // The target accepts only the empty write with which an import begins.
    let to = stand_in(|body| (if body.len() > 1 { 503 } else { 204 }, "text/plain", Vec::new()));
    let from = format!("http://{}", source.address);
    run(source.0.home(), &["import", "--from", &from, "--to", &to, "--retry-for", "1s"])
        .expect(1, "trying again in 250ms")
        .expect(1, "run the same command again to resume");
    assert!(started.elapsed() >= Duration::from_secs(1));
    run(source.0.home(), &["import", "--help"]).expect(0, "[default: 10m]");
}

#[test]
fn verify_lists_1000_damaged_places_and_counts_the_rest() {
    let mut server = Server::start(&[]);
    server.stop();
    let spoil = |at| fs::write(server.home().join(format!("data/ledgers/{at}.log")), [0xff; 64]).unwrap();
    (1..1000).for_each(spoil);
    for count in [1000, 1001] {
        spoil(count);
        let listed = run(server.home(), &["verify"]).expect(1, &format!("damage in {count} place")).stdout;
        assert_eq!((listed.matches("damage: ").count(), listed.ends_with("and 1 more\n")), (1000, count > 1000));
    }
}
