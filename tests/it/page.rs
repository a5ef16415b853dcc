//! The page at `/`. The test in a browser leaves its screenshots in `target/tmp`.

use std::time::{SystemTime, UNIX_EPOCH};

use promtier::{Labels, Sample};
use serde_json::json;

use crate::browser::Browser;
use crate::client::{PROTOBUF, Reply, form};
use crate::process::Server;
use crate::wire::{Series, T, series};

const MARKUP: &str = "\"'></title></svg><img src=x><b id=injected>&amp;";

/// A day of a few made-up metrics, up to now.
fn day_of_samples() -> Vec<Series> {
    let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
    let metrics = [
        ("http_request_duration_seconds_bucket", 24),
        ("node_cpu_seconds_total", 16),
        ("container_memory_working_set_bytes_of_a_metric_with_a_very_long_name", 9),
        ("temperature_celsius", 4),
        ("sum", 2),
        (MARKUP, 1),
    ];
    let one = |name, number: i64| {
        let value = |minute: i64| 20.0 + (3 * number) as f64 + 4.0 * ((minute + 50 * number) as f64 / 90.0).sin();
        let minutes = (0..24 * 60).step_by(4).filter(|minute| number != 1 || !(300..420).contains(minute));
        let samples = minutes.map(|minute| Sample::new(now_ms - 60_000 * minute, value(minute))).collect();
        let instance = if name == MARKUP { MARKUP.into() } else { format!("node-{number}:9100") };
        (Labels::new([("__name__", name), ("job", "node"), ("instance", &instance)]), samples)
    };
    metrics.into_iter().flat_map(|(name, count)| (0..count).map(move |number| one(name, number))).collect()
}

#[test]
fn the_page_follows_the_writes_and_survives_any_query() {
    let server = Server::start(&[]);
    for client in server.clients() {
        let reply = client.get("/").expect(200, &format!("- url: http://{}/api/v1/write", client.address));
        assert!(reply.headers["content-security-policy"].to_str().unwrap().starts_with("default-src 'none';"));
        reply.expect(200, "Waiting for samples").expect(200, "/api/v1/query_range");
    }
    let client = server.client;
    client.post("/api/v1/write", PROTOBUF, b"\x05not snappy".into()).expect(400, "");
    client.get("/").expect(200, "A write was refused");
    client.write(&[series("m", [(T - 60_000, f64::MAX), (T, f64::MIN)]), series("m", [(i64::MIN + 1, 0.0)])]);
    client.get("/").expect(200, "Samples are arriving");
    for (query, range, words) in [
        ("m", "5m", "<path"),
        ("m / 0", "1y", "-Inf"),
        ("1", "nonsense", "<option selected>1h"),
        ("absent_metric", "1h", "No series has a value"),
        ("m[1h]", "1h", "this is a range vector"),
        ("sum(m", "1h", "1:6: parse error"),
    ] {
        client.get(&format!("/?{}", form(&[("query", query), ("range", range)]))).expect(200, words);
    }
    server.restart(&[]).client.get("/").expect(200, "No samples since the start");
}

#[test]
fn every_url_of_the_page_has_the_prefix_of_a_proxy() {
    let server = Server::start(&[]);
    server.client.write(&[series("m", [(T, 1.0)])]).expect(204, "");
    let page = |prefix| {
        let headers = [("x-forwarded-prefix", prefix)];
        server.client.begin("GET", "/", &headers, Vec::new()).and_then(Reply::collect).unwrap().text()
    };
    let urls = |page: &str| {
        let after_attributes = [" href=\"", " src=\"", " action=\""].map(|attribute| page.split(attribute).skip(1));
        Vec::from_iter(after_attributes.into_iter().flatten().map(|rest| rest.split('"').next().unwrap().to_owned()))
    };
    let proxied = page("/lts/");
    let wanted = ["/lts/page/style.css", "/lts/page/icon.svg", "/lts/", "/lts/?query=m", "/lts/page/icon.svg", "/lts/"];
    assert_eq!(urls(&proxied), wanted);
    assert!(proxied.contains(&format!("url: http://{}/lts/api/v1/write", server.client.address)));
    for prefix in ["", "//other.example", MARKUP] {
        assert_eq!(urls(&page(prefix)), wanted.map(|url| url.replace("/lts", ".")), "{prefix}");
    }
}

#[test]
fn a_sample_from_the_future_does_not_move_the_page() {
    let server = Server::start(&[]);
    let client = server.client;
    client.write(&[series("m", [(T - 60_000, 1.0), (T, 2.0)])]).expect(204, "");
    let chart = || {
        let page = client.get("/?query=m").expect(200, "<path").expect(200, "?query=m\">m</a>").text();
        page[page.find("<section id=\"query\"").unwrap()..page.find("<section id=\"tiers\"").unwrap()].to_owned()
    };
    let before = chart();
    let ahead_ms = jiff::Timestamp::now().as_millisecond() + 47 * 3_600_000;
    client.write(&[series("fast", [(ahead_ms, 1.0)])]).expect(204, "");
    assert_eq!(chart(), before);
    client.get("/api/v1/status/tsdb").expect(200, "__name__=m");
}

/// Checks the page on a desktop and on a phone.
fn look(browser: &mut Browser, name: &str) {
    for (width, color_scheme) in [(320, "dark"), (1200, "light")] {
        browser.show_as(width, color_scheme);
        browser.save_screenshot(&format!("page-{name}-{width}"));
        let overflow = browser.evaluate("document.documentElement.scrollWidth - document.documentElement.clientWidth");
        assert_eq!(overflow, 0, "{name} is wider than {width} pixels");
    }
    assert_eq!(browser.evaluate("getComputedStyle(document.querySelector('main')).display"), "grid");
    assert!(
        browser.texts("#injected, main img").is_empty() && browser.complaints.is_empty(),
        "{:?}",
        browser.complaints
    );
}

#[test]
#[ignore = "needs chromium"]
fn a_browser_shows_the_setup_then_the_data_with_labels_escaped() {
    let server = Server::start(&["--enable-admin-api", "--retention", "90d,2y,forever", "--disk-quota", "10GiB,none"]);
    let mut browser = Browser::start(server.home());
    let url = format!("http://{}", server.client.address);
    browser.go("Page.navigate", json!({"url": url}));
    // Otherwise the page would reload itself in the middle of a check.
    browser.evaluate("stop()");
    assert_eq!(browser.texts("#setup pre")[1], url);
    look(&mut browser, "empty");

    server.client.write(&day_of_samples()).expect(204, "");
    server.client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
    browser.go("Page.navigate", json!({"url": format!("{url}/?range=1d")}));
    assert_eq!(browser.texts("#arrivals h2"), ["Samples are arriving"]);
    assert_eq!(browser.texts("#largest .end"), ["24", "16", "9", "4", "2", "1"]);
    assert_eq!(browser.texts("#tiers tr > :first-child")[1..4], ["Raw", "5m", "1h"]);
    browser.evaluate("document.querySelector('input').focus()");
    browser.call("Input.insertText", json!({"text": "temperature_celsius"}));
    let enter = json!({"type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r"});
    browser.go("Input.dispatchKeyEvent", enter);
    assert_eq!(browser.texts(".legend code")[3], r#"temperature_celsius{instance="node-3:9100", job="node"}"#);
    assert_eq!(browser.evaluate("document.querySelector('.chart path').getBoundingClientRect().width > 500"), true);
    look(&mut browser, "filled");

    server.client.write(&[(Labels::new([("nameless", MARKUP)]), vec![Sample::new(T, 1.0)])]).expect(400, "");
    for (link, lines) in [(0, 20), (4, 2), (5, 1)] {
        let click = format!("document.querySelectorAll('#largest a')[{link}].click()");
        browser.go("Runtime.evaluate", json!({"expression": click}));
        assert_eq!(browser.texts(".chart path").len(), lines);
    }
    assert!(browser.texts(".legend code")[0].starts_with(MARKUP) && browser.texts("#largest a")[5] == MARKUP);
    assert!(browser.texts("#arrivals .warning")[0].contains("<img src=x>"));
    look(&mut browser, "markup");
    browser.go("Page.navigate", json!({"url": format!("{url}/?{}", form(&[("query", MARKUP)]))}));
    assert_eq!(browser.evaluate("document.querySelector('input').value"), MARKUP);
    look(&mut browser, "error");
}
