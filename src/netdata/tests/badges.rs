//! Which samples a badge shows, and when it turns grey.

use super::*;
use crate::model::MINUTE_MS;

const GREEN: &str = "#97CA00";
const GREY: &str = "#999";

/// Two days of ones at 15 s, with a spike in the last sample, which lies ten minutes into an hour and a day.
fn spiking() -> Rig {
    let rig = Rig::new();
    let sample = |scrape: i64| Sample::new(1000 * (T + 600 + 15 * scrape), if scrape == 0 { 777.0 } else { 1.0 });
    rig.write("m", (-2 * 5760..=0).map(sample));
    rig
}

#[test]
fn a_badge_ends_at_the_newest_sample_unless_it_asks_for_alignment() {
    let rig = spiking();
    for after in ["-1h", "-1d"] {
        assert!(rig.badge(&format!("chart=m&group=max&after={after}")).contains("m: 777<"), "{after}");
        assert!(rig.badge(&format!("chart=m&group=max&after={after}&options=aligned")).contains("m: 1<"), "{after}");
    }
}

#[test]
fn a_badge_is_grey_once_its_data_has_stopped_however_long_its_window() {
    let rig = spiking();
    let queries = ["", "after=-1h", "after=-1d", "before=-1h", "options=null2zero"];
    let draw = |rest: &str| rig.badge(&format!("chart=m&value_color=red>1000|green&{rest}"));
    rig.clock.advance(MINUTE_MS);
    for rest in queries {
        assert!(draw(rest).contains(GREEN), "{rest}");
    }
    rig.clock.advance(1000);
    for rest in queries.into_iter().chain(["chart=missing", "dimensions=missing", "alarm=a"]) {
        assert!(draw(rest).contains(GREY) && !draw(rest).contains(GREEN), "{rest}");
    }
    assert!(draw("before=@0").contains(GREEN), "a window in the past does not go stale");
}

#[test]
fn a_badge_of_one_dimension_is_grey_when_that_one_has_stopped() {
    let rig = Rig::new();
    rig.each_second("m;k=live", [1; 300]);
    rig.each_second("m;k=silent", [1; 100]);
    rig.each_second("m;k=ended", [1.0; 299].into_iter().chain([Sample::stale(0).value]));
    let is_grey = |name| rig.badge(&format!("chart=m&after=-1h&value_color=green&dimensions=k={name}")).contains(GREY);
    assert_eq!(["live", "silent", "ended"].map(is_grey), [false, true, true]);
}

#[test]
fn a_series_whose_next_sample_is_under_way_stays_in_the_sum() {
    let rig = Rig::new();
    let at = |time_ms: i64, value: f64| Sample::new(1000 * T + time_ms, value);
    rig.write("m;k=first", [at(200, 1.0), at(15_200, 2.0), at(30_200, 3.0)]);
    rig.write("m;k=next", [at(500, 10.0), at(15_500, 20.0)]);
    rig.write("m;k=ended", [at(-2000, 100.0), at(13_000, 200.0), Sample::stale(1000 * T + 28_000)]);
    rig.write("m;k=gone", [at(-30_000, 1000.0), at(-15_000, 2000.0)]);
    assert!(rig.badge("chart=m").contains("m: 23<"), "{}", rig.badge("chart=m"));
}
