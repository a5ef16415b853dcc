//! What an operator sees of the grace period: the warnings, the metric, and the undo that a warning advises.

use crate::process::{Server, eventually};
use crate::wire::{Form, T, named, series};

const DAY_MS: i64 = 86_400_000;
const REMAINING: &str = "promtier_grace_remaining_seconds";

#[test]
fn a_stricter_setting_logs_a_warning_whose_advice_undoes_it() {
    let server = Server::start(&["--retention", "5y,forever"]);
    let sent = [series("m", [(T - 3 * DAY_MS, 1.0), (T, 2.0)])];
    server.client.write(&sent).expect(204, "");
    assert_eq!(server.client.metric(REMAINING), Some(0.0));
    assert!(!server.process.log().contains("--grace-period"));

    let server = server.restart(&["--retention", "6m"]);
    assert_eq!(server.client.read(named("m"), Form::Samples), [series("m", [(T, 2.0)])]);
    assert!(server.client.metric(REMAINING).is_some_and(|seconds| (86_000.0..=86_400.0).contains(&seconds)));
    let log = server.process.log();
    let warning = log.lines().find(|line| line.contains("--retention 6m in the raw tier hides the data")).unwrap();
    for words in ["WARN", "deleted for good at 2", "with --retention 5y,forever.", "--grace-period 0"] {
        assert!(warning.contains(words), "{warning}");
    }

    let server = server.restart(&["--retention", "5y,forever"]);
    assert_eq!(server.client.read(named("m"), Form::Samples), sent);
    assert_eq!(server.client.metric(REMAINING), Some(0.0));
}

#[test]
fn a_shortage_of_disk_space_ends_the_grace_period_with_a_warning() {
    let server = Server::start(&[]).restart(&["--retention", "6m", "--min-free-disk", "1000PiB"]);
    eventually("the warning", || server.process.log().contains("--grace-period ends early").then_some(()));
    assert_eq!(server.client.metric(REMAINING), Some(0.0));
}

#[test]
fn samples_that_are_taken_for_resends_get_a_warning() {
    let flags = ["--enable-admin-api", "--retention", "1d,forever", "--grace-period", "0"];
    let mut server = Server::start(&flags);
    let bucket_ms = (T - 5 * DAY_MS) / 300_000 * 300_000;
    let write = |server: &Server, times_ms: &[i64]| {
        server.client.write(&[series("m", times_ms.iter().map(|&time_ms| (time_ms, 1.0)))]).expect(204, "");
        server.client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
    };
    // These are too many for the bucket to keep.
    write(&server, &Vec::from_iter((0..20).map(|nth| bucket_ms + 1000 + 9000 * nth)));
    write(&server, &[T]);
    eventually("the drop", || server.process.log().contains("for --retention").then_some(()));
    assert!(!server.process.log().contains("taken for resends"));
    write(&server, &[bucket_ms + 2000, bucket_ms + 3000]);
    server.stop();
    assert!(
        server.process.log().lines().any(|line| line.contains("WARN") && line.contains("2 samples were taken for"))
    );
}
