//! Each method, and each option that changes values, against numbers worked out on paper.

use super::*;
use crate::model::{MetricType, SentMetadata};

const NULL: f64 = f64::NAN;

#[test]
fn each_grouping_method_gives_its_worked_number() {
    let rig = Rig::new();
    // Sorted: -9 1 2 3 4 5 6 7 8 23. The mean is 5, and the squared distances from it add up to 564.
    rig.each_second("m", [4, -9, 2, 23, 1, 8, 3, 7, 5, 6]);
    let stddev = (564.0f64 / 9.0).sqrt();
    for (group, wanted) in [
        ("average", 5.0),
        ("min", -9.0),
        ("max", 23.0),
        ("sum", 50.0),
        ("incremental-sum", 2.0),
        ("median", 4.5),
        ("stddev", stddev),
        ("cv", 20.0 * stddev),
        ("percentile", 8.0 + 0.55 * 15.0),
        ("percentile25", 2.25),
        ("percentile25&group_options=100", 23.0),
        ("trimmed-mean10", 4.5),
        // 7.6 values: 8 down to 2, and one more that is 0.6 of 1 and 0.4 of 2.
        ("trimmed-mean12", (35.0 + 1.4) / 8.0),
        // A third of the range off each end leaves 2 to 8.
        ("trimmed-median33", 5.0),
        ("countif", 0.0),
        ("countif&group_options=23", 10.0),
        ("countif&group_options=>=5", 50.0),
        ("countif&group_options=<-1", 10.0),
        ("countif&group_options=!:4", 90.0),
    ] {
        assert_close(&rig.values(&format!("chart=m&after=@0&before=@10&points=1&group={group}")), &[wanted], group);
    }
}

#[test]
fn smoothing_carries_over_rows_and_gaps() {
    let rig = Rig::new();
    rig.each_second("m", [2.0, 4.0, 8.0, NULL, NULL, NULL, 16.0]);
    // Three samples to a row make both weights a half.
    let window = "chart=m&after=@0&before=@9&points=3";
    assert_close(&rig.values(&format!("{window}&group=ses")), &[5.5, 5.5, 10.75], "ses");
    // Level and trend: 2; 5 and 1.5; 7.25 and 1.875; 12.5625.
    assert_close(&rig.values(&format!("{window}&group=des")), &[7.25, 7.25, 12.5625], "des");
}

#[test]
fn each_method_handles_rows_of_one_value_or_none() {
    let rig = Rig::new();
    rig.write("m", [(1, 3.0), (7, -1.0), (8, 1.0)].map(|(at, value)| Sample::new(1000 * (T + at), value)));
    for (group, wanted) in
        [("stddev", [0.0, NULL, 2f64.sqrt()]), ("cv", [0.0, NULL, NULL]), ("trimmed-median", [3.0, NULL, 0.0])]
    {
        assert_close(&rig.values(&format!("chart=m&after=@0&before=@9&points=3&group={group}")), &wanted, group);
    }
}

#[test]
fn a_nan_is_a_gap_in_any_tier() {
    let rig = Rig::new();
    let values = [NULL, 60.0, NULL, 180.0, NULL, NULL, NULL, NULL, 900.0, NULL, 2700.0, NULL];
    rig.write("m", (1..).zip(values).map(|(quarter, value)| Sample::new(1000 * (T + 900 * quarter), value)));
    rig.store.flush().unwrap();
    for (rest, wanted) in [
        ("group=average", [120.0, NULL, 1800.0]),
        ("group=sum", [240.0, NULL, 3600.0]),
        ("group=min", [60.0, NULL, 900.0]),
        ("group=incremental-sum", [120.0, NULL, 1800.0]),
        ("algorithm=incremental", [120.0 / 1800.0, NULL, 1.0]),
    ] {
        let query = format!("chart=m&after=@0&before=@10800&points=3&{rest}");
        assert_close(&rig.values(&query), &wanted, rest);
        assert!(!rig.ask(&query).unwrap().1, "{rest}");
    }
}

#[test]
fn a_counter_is_shown_as_its_rate() {
    let rig = Rig::new();
    // Rates: none, 10, 30, 5 after a reset, 15, 0.
    rig.each_second("m_total", [100, 110, 140, 5, 20, 20]);
    for (rest, wanted) in [
        ("", [20.0, 20.0 / 3.0]),
        ("group=max", [30.0, 15.0]),
        ("group=min", [10.0, 0.0]),
        ("group=sum", [40.0, 20.0]),
        ("group=incremental-sum", [20.0, -5.0]),
        ("gtime=3", [60.0, 20.0]),
        ("algorithm=absolute&group=max", [140.0, 20.0]),
    ] {
        assert_close(&rig.values(&format!("chart=m_total&after=@0&before=@6&points=2&{rest}")), &wanted, rest);
    }
    assert_eq!(rig.rows("chart=m_total&after=@3&before=@4"), json!([[4, 5]]), "it looks back past the window");

    rig.write(
        "m",
        [(0, 0.0), (15, 15.0), (30, 30.0), (915, 99.0), (930, 129.0)].map(|(at, n)| Sample::new(1000 * (T + at), n)),
    );
    assert_eq!(
        rig.rows("chart=m&algorithm=incremental&after=@900"),
        json!([[915, null], [930, 2]]),
        "but not past an outage"
    );
}

#[test]
fn metadata_outranks_what_a_metric_name_suggests() {
    let rig = Rig::new();
    rig.each_second("sent", [10, 30]);
    rig.each_second("queue_count", [10, 30]);
    let newest = || ["sent", "queue_count"].map(|name| rig.values(&format!("chart={name}&after=-1"))[0]);
    assert_eq!(newest(), [30.0, 20.0]);
    let mut batch = WriteBatch::new();
    batch.metadata = vec![
        SentMetadata { kind: MetricType::Counter, family: b"sent", help: b"What was sent.", unit: b"bytes" },
        SentMetadata { kind: MetricType::Gauge, family: b"queue_count", help: b"", unit: b"" },
    ];
    rig.store.appender().write(&batch).unwrap();
    assert_eq!(newest(), [20.0, 30.0]);
    let (described, _) = rig.call("chart=sent", |scope, args| chart(scope, args, &selector(args)?)).unwrap();
    assert!(described.contains(r#""units":"bytes/s""#) && described.contains("What was sent."), "{described}");
}

#[test]
fn dimensions_are_named_summed_and_chosen() {
    let rig = Rig::new();
    for (series, value) in [("m;a=1;b=1", 1), ("m;a=1;b=2", -3), ("m;a=2", 0), ("n", 6)] {
        rig.each_second(series, [value]);
    }
    let shown =
        |rest: &str| rig.text(&format!("format=csv&options=seconds&{rest}")).replace(&format!("\r\n{}", T + 1), " ");
    for (rest, wanted) in [
        ("chart=m", "time,a=1 b=1,a=1 b=2,a=2 ,1,-3,0"),
        ("chart=n", "time,n ,6"),
        ("context=m,n&dims=*=2|n", "time,m a=1 b=2,m a=2,n ,-3,0,6"),
        ("chart=m&group_by=a", "time,a=1,a=2 ,-2,0"),
        ("chart=m&group_by=none", "time,m ,-2"),
        ("chart=m|n&group_by=__name__", "time,m,n ,-2,6"),
        ("chart=m&options=nonzero,abs,percentage", "time,a=1 b=1,a=1 b=2 ,25,75"),
        ("chart=m&chart_labels_filter=b:2", "time,a=1 b=2 ,-3"),
    ] {
        assert_eq!(shown(rest).trim_end(), wanted, "{rest}");
    }
    assert!(matches!(rig.ask("chart=m&dimensions=z"), Err(Error::NotFound(_))));
}

#[test]
fn anomaly_flags_read_as_a_rate() {
    let rig = Rig::new();
    rig.each_second("m_total", [1; 8]);
    let window = "chart=m_total&after=@0&before=@8&points=2";
    assert_eq!(rig.values(&format!("{window}&options=anomaly-bit")), [0.0, 0.0]);
    let series = rig.store.querier().select(&[], TimeRange::ALL).unwrap().remove(0);
    rig.store.appender().flag_anomalies(&[(&series, &[2, 5, 6, 7, 8].map(|at| 1000 * (T + at)))]).unwrap();
    for (group, wanted) in [
        ("average", [25.0, 100.0]),
        ("min", [0.0, 100.0]),
        ("max", [100.0; 2]),
        ("sum", [100.0, 400.0]),
        ("stddev", [50.0, 0.0]),
    ] {
        assert_close(&rig.values(&format!("{window}&options=anomaly-bit&group={group}")), &wanted, group);
    }
    let wrapped = rig.json(&format!("{window}&format=array&options=jsonwrap,jw-anomaly-rates"));
    assert_eq!((&wrapped["result"], &wrapped["anomaly_rates"]), (&json!([0, 0]), &json!([100, 25])));
}

#[test]
fn a_row_has_room_for_twenty_million_values_to_sort() {
    use crate::netdata::grouping::{Method, Reducer};
    let mut reducer = Reducer::new(Method::Median, 1, 1);
    (0..20_000_000).for_each(|_| reducer.add(1.0).unwrap());
    assert!(matches!(reducer.add(1.0), Err(Error::Invalid(text)) if text.contains("over 20000000 values")));
}
