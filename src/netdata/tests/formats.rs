//! The bytes of each format, and of badges.

use super::*;

fn two_series() -> Rig {
    let rig = Rig::new();
    rig.each_second("m;k=a", [1.0, 1e-9]);
    rig.each_second("m;k=b", [-2.5]);
    rig
}

#[test]
fn each_table_format_gives_its_expected_bytes() {
    let rig = two_series();
    for (rest, wanted) in [
        ("format=json", r#"{"labels":["time","k=a","k=b"],"data":[[1728000002,1e-09,null],[1728000001,1,-2.5]]}"#),
        (
            "before=@1&options=ms,objectrows",
            r#"{"labels":["time","k=a","k=b"],"data":[{"time":1728000001000,"k=a":1,"k=b":-2.5}]}"#,
        ),
        (
            "dim=k=b&format=jsonp&callback=f();&options=google_json,null2zero&after=@1",
            r#"f___({"labels":["time","k=b"],"data":[[new Date(2024,9,4,0,0,2),0]]});"#,
        ),
        ("format=csv", "time,k=a,k=b\r\n2024-10-04 00:00:02,1e-09,null\r\n2024-10-04 00:00:01,1,-2.5\r\n"),
        ("before=@1&format=tsv&options=seconds", "time\tk=a\tk=b\r\n1728000001\t1\t-2.5\r\n"),
        ("before=@1&format=markdown", "time|k=a|k=b\r\n:---:|:---:|:---:\r\n2024-10-04 00:00:01|1|-2.5\r\n"),
        ("format=ssv", "1e-09 -1.5"),
        ("format=ssvcomma&options=flip", "-1.5,1e-09"),
        ("format=array&options=min2max", "[1e-09,3.5]"),
        ("before=@1&format=csvjsonarray", r#"[["time","k=a","k=b"],["2024-10-04 00:00:01",1,-2.5]]"#),
    ] {
        assert_eq!(rig.text(&format!("chart=m&{rest}")), wanted);
    }
    let html = rig.text("chart=m&format=html");
    assert!(html.contains("<title>m</title>") && html.contains(r#"<tr><th scope="col">time</th><th scope="col">"#));
    assert!(html.contains("<tr><td>2024-10-04 00:00:01</td><td>1</td><td>-2.5</td></tr>"));

    let table = rig.json("chart=m&format=datatable");
    assert_eq!(table["cols"][4]["label"], "k=b");
    assert_eq!(
        table["rows"][1],
        json!({"c": [{"v": "Date(2024,9,4,0,0,1)"}, {"v": null}, {"v": null}, {"v": 1}, {"v": -2.5}]})
    );
    let call = rig.text("chart=m&tqx=reqId:7;out:json");
    let argument = call.strip_prefix("google.visualization.Query.setResponse(").unwrap().strip_suffix(");").unwrap();
    let response: Value = serde_json::from_str(argument).unwrap();
    assert_eq!((&response["reqId"], &response["table"]), (&json!("7"), &table));
}

#[test]
fn jsonwrap_describes_its_result() {
    let found = two_series().json("context=m&format=ssv&dims=k=a&chart_label_key=k&options=jsonwrap|all-dimensions");
    let wanted = json!({
        "api": 1, "update_every": 1, "first_entry": T + 1, "last_entry": T + 2, "after": T + 1, "before": T + 2,
        "dimension_names": ["k=a"], "latest_values": [1e-9], "view_latest_values": [1e-9], "dimensions": 1, "points": 2,
        "result": "1e-09 1", "min": 1e-9, "max": 1.0, "db_points_per_tier": [2, 0, 0], "chart_ids": ["m"],
        "chart_labels": {"k": ["a"]}, "full_dimension_list": [["k=a", "k=a"], ["k=b", "k=b"]],
    });
    wanted.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&found[key], value, "{key}"));
}

#[test]
fn no_format_lets_a_label_open_a_tag() {
    let rig = Rig::new();
    rig.each_second("m;k=</td><script>\u{2028}", [1]);
    for format in ["json", "jsonp", "markdown", "html", "csvjsonarray", "datasource", "csv&options=jsonwrap"] {
        let body = rig.text(&format!("chart=m&format={format}"));
        assert!(body.contains("script") && !body.contains("<script"), "{body}");
    }
}

#[test]
fn a_badge_shows_the_newest_row_while_it_is_fresh() {
    let rig = Rig::new();
    rig.each_second("m_bytes;k=a", [1, 2]);
    rig.each_second("m_bytes;k=b", [3, -40]);
    let draw = |rest: &str| {
        rig.call(&format!("chart=m_bytes&{rest}"), |scope, args| badge(scope, args, &selector(args)?)).unwrap().0
    };
    for (rest, wanted) in [
        ("", "<title>m_bytes: -38 bytes<"),
        ("dimensions=k=a&after=-2&multiply=10&divide=4&precision=3&units=%", "<title>k=a: 3.750%<"),
        ("label=<b>&options=display-absolute&units=empty", "<title>&lt;b&gt;: 38<"),
        ("value_color=red<0|green&options=display-absolute", "#e05d44"),
        ("fixed_width_lbl=50&fixed_width_val=30&scale=200", r#"width="160" height="40""#),
        ("label=0000000000&fixed_width_lbl=20&fixed_width_val=30", r#"<text x="40.5" y="14""#),
        ("chart=z", "<title>chart not found: -<"),
    ] {
        assert!(draw(rest).contains(wanted), "{rest}: {}", draw(rest));
    }
    rig.clock.advance(DAY_MS);
    assert!(
        draw("").contains("m_bytes: -<")
            && draw("before=-1").contains("m_bytes: -<")
            && draw("before=@1").contains("m_bytes: 4 bytes<")
    );
}
