//! `promtier export`, and what real promtool makes of its text.

use std::fs;

use promtier::{Labels, Sample};

use crate::histograms::{prometheus, requests, send, wild_services};
use crate::migration::{floats, history, server_with};
use crate::peers::peer;
use crate::process::run;
use crate::wire::{Series, T, series};

#[test]
fn an_export_keeps_a_metric_together_and_reports_what_it_leaves_out() {
    let one =
        |name, label| (Labels::new([("__name__", name), label]), vec![Sample::new(1001, -0.0), Sample::stale(2000)]);
    let mut server = server_with(&[one("a", ("x", "1")), one("b", ("A", "1")), one("a", ("A", "2"))]);
    send(server.client, &requests(wild_services()[..1].to_vec(), 1)[0]).expect(204, "");
    run(server.home(), &["export"]).expect(1, "stop the server, or use a snapshot");
    server.stop();
    let outcome = run(server.home(), &["export", "--end", "2"]).expect(0, "3 stale markers were left out");
    assert_eq!(outcome.stdout, "a{A=\"2\"} -0 1.0011\na{x=\"1\"} -0 1.0011\nb{A=\"1\"} -0 1.0011\n# EOF\n");
    run(server.home(), &["export"]).expect(0, "native histogram samples were left out");
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn promtool_makes_blocks_of_an_export_that_prometheus_reads() {
    let mut all = history(7);
    for (_, samples) in &mut all {
        samples.retain(|sample| !sample.value.is_nan());
    }
    for (name, label) in [
        ("d_bucket", ("le", "1")),
        ("d_created", ("text", " \"\\n\n\r\t\0é{},# ")),
        ("e.\"odd\"\\ name\n", ("odd.é \"label\"", "x")),
    ] {
        all.push((
            Labels::new([("__name__", name), label]),
            vec![Sample::new(T + 1, 1e300), Sample::new(T + 2, -1e-7)],
        ));
    }
    assert_promtool_takes(&all);
    // Just above a power of two of seconds, as in 2004 and 2038, a float of seconds can fall short of its millisecond.
    assert_promtool_takes(&[series("m", (0..1000).map(|ms| ((1000 << 30) + ms, 1.0)))]);
}

fn assert_promtool_takes(all: &[Series]) {
    let mut server = server_with(all);
    server.stop();
    let exported = run(server.home(), &["export"]).expect(0, &format!("of {} series", all.len()));
    fs::write(server.home().join("all.om"), exported.stdout).unwrap();
    let mut promtool = peer("promtool");
    promtool.args(["tsdb", "create-blocks-from", "openmetrics", "all.om", "blocks"]).current_dir(server.home());
    let output = promtool.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let (_reading, reader) = prometheus("prometheus", server.home(), "blocks", "");
    assert_eq!(floats(reader), all);
}
