//! What the log says when retention or a quota drops data.

use crate::process::{Server, eventually};
use crate::wire::{T, series};

const DAY_MS: i64 = 86_400_000;

fn write_and_flush(server: &Server, samples: impl IntoIterator<Item = (i64, f64)>) {
    server.client.write(&[series("m", samples)]).expect(204, "");
    server.client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
}

fn logged_drop(server: &Server) -> String {
    eventually("a drop", || server.process.log().lines().find(|line| line.contains(": dropped ")).map(String::from))
}

#[test]
fn a_drop_of_expired_data_is_logged_with_its_tier_range_bytes_and_flag() {
    let server = Server::start(&["--enable-admin-api", "--retention", "1d,forever", "--grace-period", "0"]);
    // The first two seconds of 2020.
    write_and_flush(&server, [(1_577_836_800_000, 1.0), (1_577_836_801_000, 2.0)]);
    write_and_flush(&server, [(T, 3.0)]);
    let line = logged_drop(&server);
    for words in ["INFO", "tier 0: dropped ", " bytes of data from 2020-01-01T00:00:00", "for --retention"] {
        assert!(line.contains(words), "{line}");
    }
}

#[test]
fn a_quota_that_takes_unexpired_data_warns() {
    let server = Server::start(&["--enable-admin-api", "--disk-quota", "1MiB,none"]);
    let mut dice = fastrand::Rng::with_seed(1);
    write_and_flush(&server, (T - 3 * DAY_MS..T).step_by(1000).map(|time_ms| (time_ms, dice.f64())));
    let line = logged_drop(&server);
    for words in ["WARN", "tier 0: dropped ", "for --disk-quota, before that data had expired"] {
        assert!(line.contains(words), "{line}");
    }
}
