//! `promtier import` from the blocks that real Prometheus and promtool write, in a folder and in a bucket.

use std::fs;
use std::path::{Path, PathBuf};

use promtier::{Labels, Sample};
use serde_json::{Value, json};

use crate::client::{Client, form};
use crate::cold::{KEY, SECRET, seaweedfs};
use crate::histograms::{prometheus, read_all, requests, send_in_order, wild_services};
use crate::migration::{floats, history, url};
use crate::peers::peer;
use crate::process::{Outcome, Server, promtier, run};
use crate::wire::{Series, T, series};

fn import(from: &Path, target: &Server, flags: &[&str]) -> Outcome {
    let to = url(target.client.address);
    run(target.home(), &[&["import", "--from", from.to_str().unwrap(), "--to", &to], flags].concat())
}

/// The folder of a new snapshot of the Prometheus whose data is in `data`.
fn snapshot(holder: Client, data: &Path) -> PathBuf {
    let answer = holder.post("/api/v1/admin/tsdb/snapshot", &[], Vec::new()).expect(200, "");
    data.join("snapshots")
        .join(serde_json::from_slice::<Value>(&answer.body).unwrap()["data"]["name"].as_str().unwrap())
}

/// Has promtool add blocks of `m` to `bucket`, with the external labels that a Thanos sidecar would add.
fn thanos_blocks(bucket: &Path, samples: &[Sample], labels: Value) -> Vec<PathBuf> {
    let scratch = tempfile::tempdir().unwrap();
    let lines = samples.iter().map(|sample| format!("m {} {}\n", sample.value, sample.time_ms / 1000));
    fs::write(scratch.path().join("input"), String::from_iter(lines) + "# EOF\n").unwrap();
    let mut promtool = peer("promtool");
    promtool.args(["tsdb", "create-blocks-from", "openmetrics", "input", "blocks"]).current_dir(&scratch);
    assert!(promtool.output().unwrap().status.success());
    fs::create_dir_all(bucket).unwrap();
    let mut blocks = Vec::new();
    for entry in fs::read_dir(scratch.path().join("blocks")).unwrap().flatten() {
        let block = bucket.join(entry.file_name());
        fs::rename(entry.path(), &block).unwrap();
        let mut meta: Value = serde_json::from_slice(&fs::read(block.join("meta.json")).unwrap()).unwrap();
        meta["thanos"] = json!({"labels": labels, "downsample": {"resolution": 0}, "source": "sidecar"});
        fs::write(block.join("meta.json"), meta.to_string()).unwrap();
        fs::remove_file(block.join("tombstones")).unwrap();
        blocks.push(block);
    }
    blocks.sort();
    blocks
}

/// Five hours of samples, one a minute.
fn minutes(offset_ms: i64) -> Vec<Sample> {
    (0..300).map(|nth| Sample::new(T + 60_000 * nth + offset_ms, nth as f64)).collect()
}

/// Two replicas that scrape in turns, and the series that they make together.
pub fn replicas(bucket: &Path) -> Series {
    thanos_blocks(bucket, &minutes(0), json!({"cluster": "eu", "replica": "a"}));
    thanos_blocks(bucket, &minutes(30_000), json!({"cluster": "eu", "replica": "b"}));
    let both = minutes(0).into_iter().zip(minutes(30_000)).flat_map(<[Sample; 2]>::from);
    (Labels::new([("__name__", "m"), ("cluster", "eu")]), both.collect())
}

#[test]
fn flags_that_do_not_fit_the_source_are_refused() {
    let home = tempfile::tempdir().unwrap();
    let target = Server::start(&[]);
    import(home.path(), &target, &[]).expect(1, "has no TSDB blocks");
    import(&home.path().join("absent"), &target, &[]).expect(2, "as a folder: No such file");
    import(home.path(), &target, &["--from-header", "a: b"]).expect(2, "--from-header applies only if");
    import(home.path(), &target, &["--from-endpoint", "http://127.0.0.1:1"]).expect(2, "only if --from is a bucket");
    import("ftp://host".as_ref(), &target, &[]).expect(2, "--from: expected s3://");
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn snapshots_of_prometheus_2_and_3_come_in_bit_for_bit_without_what_was_deleted() {
    for program in ["prometheus2", "prometheus"] {
        let target = Server::start(&[]);
        let mut all = history(7);
        let (_holding, holder) = prometheus(program, target.home(), "holder", "");
        for minute in (0..7 * 60).step_by(30) {
            let part = |(labels, samples): &Series| (labels.clone(), samples[minute..minute + 30].to_vec());
            holder.write(&Vec::from_iter(all.iter().map(part))).expect(204, "");
        }
        // The first snapshot is a data folder with blocks, in which a delete leaves tombstones.
        fs::rename(snapshot(holder, &target.home().join("holder")), target.home().join("blocks")).unwrap();
        let (_deleting, deleter) = prometheus(program, target.home(), "blocks", "");
        let [start, end] = [100, 300].map(|minute| (T / 1000 + 60 * minute).to_string());
        let query = form(&[("match[]", "b"), ("start", &start), ("end", &end)]);
        deleter.post(&format!("/api/v1/admin/tsdb/delete_series?{query}"), &[], Vec::new()).expect(204, "");
        all[1].1.retain(|sample| !(T + 100 * 60_000..=T + 300 * 60_000).contains(&sample.time_ms));
        let data = target.home().join("blocks");
        let outcome = import(&snapshot(deleter, &data), &target, &[]).expect(0, "copied 1,060 samples");
        assert!(!outcome.stderr.contains("WAL"), "{outcome:?}");
        assert_eq!(floats(target.client), all);
        import(&data, &target, &[]).expect(0, "has a WAL").expect(0, "copied 1,060 samples");
    }
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn histograms_come_from_blocks_as_they_do_by_remote_read() {
    let [by_blocks, by_read] = [(); 2].map(|()| Server::start(&[]));
    let (_holding, holder) = prometheus("prometheus", by_blocks.home(), "holder", "");
    requests(wild_services(), 600).iter().for_each(|request| send_in_order(holder, request));
    import(&snapshot(holder, &by_blocks.home().join("holder")), &by_blocks, &[]).expect(0, "copied 3,000 samples");
    import(url(holder.address).as_ref(), &by_read, &["--window", "1000y"]).expect(0, "copied 3,000 samples");
    let encoded = |server: &Server| Vec::from_iter(read_all(server.client).iter().map(prost::Message::encode_to_vec));
    assert!(encoded(&by_blocks) == encoded(&by_read));
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn replicas_in_a_thanos_bucket_merge_in_the_order_that_even_prometheus_takes() {
    let target = Server::start(&[]);
    let bucket = target.home().join("my bucket");
    let merged = [replicas(&bucket)];
    let from = format!("file://{}/my%20bucket/", target.home().display());
    import(from.as_ref(), &target, &["--drop-label", "replica"]).expect(0, "copied 600 samples");
    assert_eq!(floats(target.client), merged);
    let (_taking, taker) = prometheus("prometheus", target.home(), "taker", "");
    run(target.home(), &["import", "--from", &from, "--to", &url(taker.address), "--drop-label", "replica"])
        .expect(0, "copied 600 samples");
    assert_eq!(floats(taker), merged);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn a_damaged_block_costs_only_itself_and_a_second_run_resumes_before_it() {
    let target = Server::start(&[]);
    let bucket = target.home().join("bucket");
    let index = thanos_blocks(&bucket, &minutes(0), json!({}))[1].join("index");
    let bytes = fs::read(&index).unwrap();
    fs::write(&index, &bytes[..bytes.len() / 2]).unwrap();
    import(&bucket, &target, &[]).expect(1, index.to_str().unwrap()).expect(1, "1 block(s) could not be read");
    assert_eq!(floats(target.client)[0].1.len(), 300 - 120);
    fs::write(&index, bytes).unwrap();
    import(&bucket, &target, &[]).expect(0, "resuming after").expect(0, "copied 193 samples");
    assert_eq!(floats(target.client), [series("m", minutes(0).iter().map(|sample| (sample.time_ms, sample.value)))]);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn history_that_only_a_downsampled_block_has_fails_the_import_after_the_rest_is_copied() {
    let target = Server::start(&[]);
    let bucket = target.home().join("bucket");
    let path = thanos_blocks(&bucket, &minutes(0), json!({}))[0].join("meta.json");
    let text = fs::read_to_string(&path).unwrap();
    fs::write(&path, text.replace(r#""resolution":0"#, r#""resolution":300000"#)).unwrap();
    for _ in 0..2 {
        import(&bucket, &target, &[]).expect(1, "copied 193 samples").expect(1, "left out 1 downsampled block(s)");
    }
    assert_eq!(floats(target.client)[0].1, minutes(0)[300 - 193..]);
    let start = (minutes(0)[300 - 193].time_ms / 1000).to_string();
    import(&bucket, &target, &["--start", &start]).expect(0, "copied 193 samples");
}

#[test]
#[ignore = "needs SeaweedFS and promtool, from .ci/install-peers"]
fn a_tenant_of_mimir_is_imported_from_s3() {
    let target = Server::start(&[]);
    let home = tempfile::tempdir().unwrap();
    let (_weed, [s3, filer], _sockets) = seaweedfs(home.path());
    let bucket = target.home().join("bucket");
    let merged = [replicas(&bucket)];
    for block in fs::read_dir(&bucket).unwrap().flatten() {
        for name in ["index", "chunks/000001", "meta.json"] {
            let path = format!("/buckets/metrics/blocks/team-a/{}/{name}", block.file_name().display());
            let answer = filer.begin("PUT", &path, &[], fs::read(block.path().join(name)).unwrap()).unwrap();
            assert_eq!(answer.status(), 201);
        }
    }
    let import = |secret: &str| {
        let mut command = promtier();
        command.current_dir(target.home()).envs([("AWS_ACCESS_KEY_ID", KEY), ("AWS_SECRET_ACCESS_KEY", secret)]);
        command.args(["import", "--from", "s3://metrics/blocks", "--from-endpoint", &url(s3.address)]);
        Outcome::of(command.args(["--to", &url(target.client.address), "--drop-label", "replica"]))
    };
    import("wrong").expect(1, "SignatureDoesNotMatch");
    import(SECRET).expect(0, "copied 600 samples");
    assert_eq!(floats(target.client), merged);
}
