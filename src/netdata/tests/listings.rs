//! The routes that describe charts.

use super::*;

fn rig() -> Rig {
    let rig = Rig::new();
    rig.each_second("net_bytes_total;job=j;nic=a", [10, 15]);
    rig.each_second("net_bytes_total;job=j;nic=new", [1]);
    rig.each_second("load;k=$\"x\"", [2.5]);
    rig.each_second("load;k=ended", [1.0, Sample::stale(0).value]);
    rig.write("old", [Sample::new(1000 * T - 2 * DAY_MS, 1.0)]);
    rig
}

fn parsed(outcome: Result<(String, bool)>) -> Value {
    serde_json::from_str(&outcome.unwrap().0).unwrap()
}

#[test]
fn charts_of_the_last_day_are_listed_and_any_can_be_asked_for() {
    let rig = rig();
    let all = parsed(rig.call("", charts));
    assert_eq!((&all["charts_count"], &all["dimensions_count"]), (&json!(2), &json!(4)));
    let net = &all["charts"]["net_bytes_total"];
    assert_eq!(
        (&net["units"], &net["last_entry"], &net["chart_labels"]),
        (&json!("bytes/s"), &json!(T + 2), &json!({"job": "j"}))
    );
    assert_eq!(net["dimensions"]["job=j nic=a"], json!({"name": "job=j nic=a"}));
    assert_eq!(parsed(rig.call("after=-3d&filter=!load,*", charts))["charts_count"], 2);
    let old = parsed(rig.call("chart=old", |scope, args| chart(scope, args, &selector(args)?)));
    assert_eq!(old["first_entry"], T - 2 * 86_400);

    let load = &parsed(rig.call("options=full", contexts))["contexts"]["load"];
    assert!(load["collected"] == true && load["charts"]["load"]["dimensions"]["k=ended"].is_object(), "{load}");
    assert_eq!(parsed(rig.call("", info))["metrics-count"], 4);
}

#[test]
fn allmetrics_has_each_live_value_and_no_null() {
    let rig = rig();
    let all = parsed(rig.call("format=json", allmetrics));
    assert_eq!(all["net_bytes_total"]["dimensions"], json!({"job=j nic=a": {"name": "job=j nic=a", "value": 5.0}}));
    let text = |query| rig.call(query, allmetrics).unwrap().0;
    assert_eq!(text("filter=load"), "\n# chart: load\nNETDATA_LOAD_K___X_=\"3\"\nNETDATA_LOAD_VISIBLETOTAL=\"3\"\n");
    let line = r#"netdata_load_average{chart="load",family="load",dimension="k=$\"x\""} 2.5 1728000001000"#;
    assert_eq!(text("filter=load&format=prometheus").trim_end(), line);
}
