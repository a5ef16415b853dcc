//! Samples as text: what scripts send, what an export writes, and `/federate`.

use std::io::Write;

use promtier::{Labels, Sample};

use crate::client::Reply;
use crate::process::{Server, run};
use crate::wire::{Form, T, named, noise, series};

const IMPORT: &str = "/api/v1/import/prometheus";

pub fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

fn send(server: &Server, suffix: &str, text: &str) -> Reply {
    server.client.post(&format!("{IMPORT}{suffix}"), &[], text.into())
}

#[test]
fn text_is_stored_durably_with_the_labels_of_the_path_and_of_a_proxy() {
    let server = Server::start(&[]);
    let text = format!("# HELP size Bytes.\nsize{{job=\"own\",team=\"own\"}} 5 {T}");
    send(&server, "/metrics/job/a%2Fb/team/path?extra_label=team=proxy", &text).expect(200, "");
    let zipped = gzip(format!("zipped 6 {T}").as_bytes());
    server.client.post(IMPORT, &[("content-encoding", "gzip")], zipped).expect(204, "");
    let server = server.restart(&[]);
    let size = (Labels::new([("__name__", "size"), ("job", "a/b"), ("team", "proxy")]), vec![Sample::new(T, 5.0)]);
    assert_eq!(server.client.read(named(".+"), Form::Samples), [size, series("zipped", [(T, 6.0)])]);
    server.client.get("/api/v1/metadata").expect(200, "Bytes.");
}

#[test]
fn the_answer_to_a_bad_request_names_the_cause_and_says_what_was_stored() {
    let server = Server::start(&["--multi-tenant", "--max-write-size", "1KiB"]);
    let text = format!("good 1 {T}\nbroken{{ 2\nlate 1 9000000000000\n");
    send(&server, "", &text).expect(400, "line 2").expect(400, "line 3: refused").expect(400, "samples stored: 1");
    send(&server, "", &format!("\ngood 1 {T}\ngood 1 {T}000\n")).expect(400, "line 2 or one of the next: refused");
    send(&server, "/metrics/job//instance/a", "m 1").expect(400, "\"job\" has no value");
    send(&server, "", &"m 1\n".repeat(300)).expect(400, "--max-write-size");
    let bomb = gzip(&b"m 1\n".repeat(10_000));
    server.client.post(IMPORT, &[("content-encoding", "gzip")], bomb).expect(400, "--max-write-size");
    server.client.post(IMPORT, &[("content-encoding", "gzip")], b"m 1".into()).expect(400, "gzip");
    server.client.post(IMPORT, &[("content-encoding", "br")], b"m 1".into()).expect(415, "gzip");
    server.client.post(IMPORT, &[("x-scope-orgid", "new")], b"?".into()).expect(400, "line 1");
    assert_eq!(server.client.read(named(".+"), Form::Samples), [series("good", [(T, 1.0)])]);
}

#[test]
fn an_export_comes_back_whole() {
    let mut source = Server::start(&[]);
    let times = [-T, -1, 0, 1001, T, T + 1];
    let values = [-0.0, 5e-324, f64::INFINITY, f64::NAN, 0.1, 1e300];
    let odd = Labels::new([("__name__", "1.é"), ("a b", "\"\\n\n\r # {}"), ("le", "1.0")]);
    let mut sent = vec![(odd, series("", times.into_iter().zip(values)).1)];
    sent.extend(noise(3, 500));
    source.client.write(&sent).expect(204, "");
    source.stop();
    let export = run(source.home(), &["export", "--data-dir", "data", "--retention", "forever"]).expect(0, "# EOF");
    let target = Server::start(&[]);
    send(&target, "", &export.stdout).expect(204, "");
    assert_eq!(target.client.read(named(".+"), Form::Samples), sent);
}

#[test]
fn federate_gives_the_newest_sample_of_each_live_series_in_the_scope() {
    let server = Server::start(&["--multi-tenant"]);
    let now_ms = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    let [older, newer, too_old] = [20_000, 10_000, 400_000].map(|age_ms| now_ms - age_ms);
    let text = format!(
        "m{{a=\"1\"}} 2 {older}\nm{{a=\"1\"}} 3 {newer}\nm{{a=\"\\n\",instance=\"i\"}} 4 {newer}\n\
         old 1 {too_old}\n{{\"x.y\",\"b.c\"=\"d\"}} 5 {newer}"
    );
    send(&server, "", &text).expect(204, "");
    server.client.write(&[series("ended", [(older, 1.0), (newer, Sample::stale(0).value)])]).expect(204, "");
    let get = |query: &str, headers: &[(&str, &str)]| {
        let response = server.client.begin("GET", &format!("/federate?{query}"), headers, Vec::new());
        response.and_then(Reply::collect).unwrap().expect(200, "").text().replace(&newer.to_string(), "T")
    };
    let all = "match[]=m&match[]=%7B__name__%3D~%22.%2B%22%7D";
    let expected = "# TYPE m untyped\nm{a=\"\\n\",instance=\"i\"} 4 T\nm{a=\"1\",instance=\"\"} 3 T\n\
                    # TYPE x_y untyped\nx_y{b_c=\"d\",instance=\"\"} 5 T\n";
    assert_eq!(get(all, &[]), expected);
    let quoted = get(all, &[("accept", "text/plain;version=1.0.0;escaping=allow-utf-8")]);
    assert!(quoted.contains("# TYPE \"x.y\" untyped\n{\"x.y\",\"b.c\"=\"d\",instance=\"\"} 5 T\n"), "{quoted}");
    assert_eq!(get(&format!("{all}&extra_label=a=1"), &[]), "# TYPE m untyped\nm{a=\"1\",instance=\"\"} 3 T\n");
    assert_eq!(get(all, &[("x-scope-orgid", "other")]), "");
    assert_eq!(get("", &[]), "");
    send(&server, "", &format!("twins{{\"a.b\"=\"1\",a_a=\"2\",a_b=\"3\"}} 6 {newer}")).expect(204, "");
    assert!(get("match[]=twins", &[]).ends_with("twins{a_b=\"1;3\",a_a=\"2\",instance=\"\"} 6 T\n"));
    server.client.get("/federate?match[]=%7B").expect(400, "match[]");
}
