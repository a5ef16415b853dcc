//! The rules of `examples/alerts.yml`.

use super::file;
use crate::peers::peer;

#[test]
#[ignore = "needs .ci/install-peers"]
fn each_alert_fires_when_it_should() {
    let rules = file("examples/alerts.yml");
    let cases = file("examples/alerts-test.yml");
    for name in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(cases.contains(&format!("alertname=\"{name}\"")), "no case makes {name} fire");
    }
    let mut promtool = peer("promtool");
    let output = promtool.current_dir(env!("CARGO_MANIFEST_DIR")).args(["test", "rules", "examples/alerts-test.yml"]);
    let output = output.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}
