//! A walk over the server's own table of routes. No route may show or change what lies outside a request's tenant or
//! its proxy's filters, and a route that the walk does not know fails the test.

use prost::Message;

use super::*;
use crate::wire::{FORMS, proto};

/// What the walk does with a route.
enum Probe {
    /// A GET of this target shows these words to the team with the secrets, and to nobody else.
    Shows(&'static str, &'static str),
    RemoteRead,
    RemoteWrite,
    /// Another team sends fuller buckets of the same series.
    Rollups,
    /// Another team posts this type and body, which name the series `m`.
    Write(&'static str, &'static str),
    /// A credential that is bound to another tenant gets this status, and the secrets stay as they are.
    Admin(&'static str, u16),
    /// All get the same answer to a GET of this target.
    Constant(&'static str),
    /// The route is about the server, which only tenants divide.
    OfTenants(&'static str),
}

fn probe(route: &str) -> Probe {
    use Probe::*;
    match route.strip_prefix("/api/v1/").unwrap_or(route) {
        "write" | "push" | "receive" => RemoteWrite,
        "otlp/v1/metrics" | "/otlp/v1/metrics" | "/v1/metrics" => Write(
            "application/json",
            r#"{"resourceMetrics": [{"scopeMetrics": [{"metrics": [{"name": "m", "gauge": {"dataPoints": [{
                "timeUnixNano": 1700000000000000000, "asInt": 0, "attributes": [
                    {"key": "pod", "value": {"stringValue": "secret"}}, {"key": "secret", "value": {"stringValue": "yes"}}
            ]}]}}]}]}]}"#,
        ),
        "import/prometheus" | "import/prometheus/metrics/{labels...}" => {
            Write("text/plain", "m{pod=\"secret\",secret=\"yes\"} 0 1700000000000")
        }
        // `federate_gives_the_newest_sample_of_each_live_series_in_the_scope` has recent samples.
        "/federate" => Constant("?match[]=m"),
        "read" => RemoteRead,
        "export/rollups" => Shows("?form=all&match[]=m", "secret"),
        "import/rollups" => Rollups,
        "query" => Shows("?query=m&time=1700000060", "secret"),
        "query_range" => Shows("?query=max(m)&start=1700000000&end=1700000060&step=60", "424"),
        "data" => Shows("?chart=m&after=1699999990&before=1700000070&points=1", "424"),
        "badge.svg" => Shows("?chart=m&after=1699999990&before=1700000070&precision=0", ">424"),
        "chart" => Shows("?chart=m", "secret"),
        "context" => Shows("?context=only", "secret"),
        "allmetrics" => Shows("?format=json", "secret"),
        "charts" | "contexts" | "labels" | "metadata" | "status/tsdb" => Shows("", "secret"),
        "info" => Shows("", "\"charts-count\":2"),
        "series" => Shows("?match[]=m", "secret"),
        "label/{name}/values" => Shows("", "secret"),
        "query_exemplars" => Shows("?query=m", "secret"),
        "status/top_queries" => Shows("", "secret"),
        "/page/chart" => Shows("?query=m&start=1700000000&end=1700000060", "secret"),
        "/page/cardinality" => Shows("", "secret"),
        "/" | "/page/status" => OfTenants("data-tenant=\"red\""),
        // `a_running_query_is_seen_and_cancelled_only_by_its_own_tenant` has the rest.
        "status/active_queries" => Constant(""),
        // `a_tenant_gets_the_lists_of_its_own_ruler_and_a_confined_client_gets_none` has a ruler.
        "rules" | "alerts" => Constant(""),
        "format_query" | "parse_query" => Constant("?query=m"),
        "alarms" | "status/buildinfo" | "/-/healthy" | "/-/ready" => Constant(""),
        "/page/{name}" => Constant(""),
        "status/flags" => OfTenants("424"),
        "/metrics" => OfTenants("tenant=\"red\""),
        "admin/tenants" | "/page/server" => OfTenants("\"red\""),
        "admin/cancel_query" => Admin("?id=1", 404),
        "admin/flush" | "admin/tsdb/clean_tombstones" => Admin("", 204),
        "admin/cold/sync" => Admin("", 400),
        "admin/tsdb/snapshot" => Admin("", 200),
        "admin/tsdb/delete_series" => Admin("?match[]=m", 204),
        "admin/tenants/{name}/remove" | "admin/tenants/{name}/undo_removal" | "/-/reload" => Admin("", 403),
        _ => panic!("the route {route} is new: say here how to see that it is confined"),
    }
}

/// The routes as the page lists them, which is straight from the server's table.
fn routes(viewer: &Team) -> Vec<String> {
    let page = viewer.get("/").expect(200, "").text();
    let rows = page.split_once("id=\"routes\"").unwrap().1.split("<code>").skip(1);
    let all = Vec::from_iter(rows.map(|row| row.split_once("</code>").unwrap().0.to_owned()));
    assert!(all.len() > 40, "{all:?}");
    all
}

/// Writes series, an exemplar and metadata that are full of `word`, and runs a query that has it too.
fn plant(owner: &Team, word: &str, value: f64, metrics: &[&str]) {
    let label = |name: &str| proto::Label { name: name.into(), value: word.into() };
    let one = |name: &&str| {
        let labels = Labels::new([("__name__", *name), ("pod", word), (word, "yes")]);
        let samples = [T, T + 30_000, T + 60_000].map(|time_ms| Sample::new(time_ms, value)).into();
        let exemplar = proto::Exemplar { labels: vec![label("trace_id")], value: Some(value), time_ms: T };
        proto::TimeSeries { exemplars: vec![exemplar.encode_to_vec()], ..wire::time_series(&(labels, samples)) }
    };
    let family = (*metrics.last().unwrap()).into();
    let metadata = vec![proto::MetricMetadata { kind: 2, family, help: word.into(), ..Default::default() }];
    let request = proto::WriteRequest { series: metrics.iter().map(one).collect(), metadata };
    owner.send("POST", "/api/v1/write", PROTOBUF, wire::compress(&request)).expect(204, "");
    owner.get(&format!("/api/v1/query?query={word}")).expect(200, "");
}

/// `others` begins with a team that has data of its own.
fn walk(red: &Team, others: &[Team], has_tenants: bool) {
    plant(red, "secret", 424.0, &["m", "only"]);
    plant(&others[0], "public", 7.0, &["m"]);
    let secrets = red.read();
    assert_eq!(secrets.len(), 2);
    let mut routes = routes(red);
    // Those that change something come last.
    routes.sort_by_key(|route| {
        matches!(probe(route), Probe::RemoteWrite | Probe::Rollups | Probe::Write(..) | Probe::Admin(..))
    });
    for route in routes {
        let path = route.replace("label/{name}", "label/pod").replace("page/{name}", "page/main.js");
        let path = path.replace("{name}", "red").replace("{labels...}", "pod/secret");
        let check_shows = |query: &str, words: &str| {
            let target = format!("{path}{query}");
            let seen = red.get(&target).text();
            assert!(seen.contains(words), "{target} hides {words} from its owner: {seen:.2000}");
            for other in others {
                let seen = other.get(&target).text();
                assert!(!seen.contains(words) && !seen.contains("secret"), "{target} leaks to {other:?}: {seen}");
            }
        };
        match probe(&route) {
            Probe::Shows(query, words) => check_shows(query, words),
            Probe::OfTenants(words) if has_tenants => check_shows("", words),
            Probe::OfTenants(_) => {}
            Probe::Constant(query) => {
                let answer = |team: &Team| team.get(&format!("{path}{query}")).expect(200, "").text();
                // An answer may have the time of day.
                eventually(&route, || others.iter().all(|other| answer(other) == answer(red)).then_some(()));
            }
            Probe::RemoteRead => {
                for (other, form) in others.iter().flat_map(|other| FORMS.map(|form| (other, form))) {
                    assert!(other.read_in(form).iter().all(|(labels, _)| labels.get("pod") == Some("public")));
                }
            }
            Probe::Rollups => {
                let donor = Server::start(&[]);
                let longer =
                    Vec::from_iter(secrets.iter().map(|(labels, _)| {
                        (labels.clone(), series("m", (0..9).map(|at| (T - 9_000_000 + at, 0.0))).1)
                    }));
                donor.client.write(&[longer, vec![series("now", [(T, 0.0)])]].concat()).expect(204, "");
                let donor = donor.restart(&["--retention=1m,forever"]);
                let message = donor.client.get("/api/v1/export/rollups?form=all&match[]=m").expect(200, "").body;
                others[0].send("POST", &path, &[], message.into()).expect(200, r#""changedBuckets":2"#);
            }
            Probe::RemoteWrite => {
                let forged = Vec::from_iter(secrets.iter().map(|(labels, _)| (labels.clone(), own(0.0).remove(0).1)));
                others[0].send("POST", &path, PROTOBUF, wire::write_request(&forged)).expect(204, "");
            }
            Probe::Write(kind, body) => {
                let reply = others[0].send("POST", &path, &[("content-type", kind)], body.into());
                assert!(reply.status < 300, "{route}: {reply:?}");
            }
            Probe::Admin(query, status) if has_tenants || route.ends_with("delete_series") => {
                others[0].post(&format!("{path}{query}")).expect(status, "");
            }
            Probe::Admin(..) => {}
        }
        assert_eq!(red.read(), secrets, "{route}");
    }
}

#[test]
fn every_route_is_confined_to_the_tenants_of_its_request() {
    let line = |id| format!("read,write,admin,metrics@{id} bearer token-of-the-{id}-team\n");
    let files = [
        ("auth", &*["red", "blue", "new", "anonymous"].map(line).concat()),
        ("promtier.toml", "[tenants.red]\nmax-active-series = 424\n"),
    ];
    let server = Server::start_with(&files, &[&MULTI[..], &["--auth-file=auth", "--config=promtier.toml"]].concat());
    let [red, others @ ..] =
        ["red", "blue", "new", "anonymous"].map(|id| nobody(&server).with_token(&format!("token-of-the-{id}-team")));
    walk(&red, &others, true);

    for route in routes(&red).iter().filter(|route| !matches!(probe(route), Probe::Constant(_))) {
        for named in ["red", "blue|red"] {
            let intruder = others[0].clone().with("x-scope-orgid", named);
            let statuses = ["GET", "POST"].map(|method| intruder.send(method, route, &[], Vec::new()).status);
            let is_refused = |status: &u16| [403, 405].contains(status) || *status == 400 && named.contains('|');
            assert!(statuses.iter().all(is_refused), "{route} as {named}: {statuses:?}");
        }
    }
    let snapshot = fs::read_dir(server.home().join("data/snapshots")).unwrap().next().unwrap().unwrap().path();
    assert!(snapshot.join("tenants/blue").exists() && !snapshot.join("tenants/red").exists());
    assert!(!server.home().join("data/tenants/new").exists(), "a read has made a tenant");
}

#[test]
fn every_route_is_confined_by_the_parameters_of_a_proxy() {
    let server = Server::start(&["--enable-admin-api"]);
    let behind = |name, value| nobody(&server).with_params(&[(name, value)]);
    let others = [
        behind("extra_label", "team=blue"),
        behind("extra_label", "team=new"),
        behind("extra_filters[]", r#"{team!="red"}"#),
        nobody(&server).with_params(&[("extra_filters[]", r#"{team="blue"}"#), ("extra_filters[]", r#"{pod="x"}"#)]),
    ];
    walk(&behind("extra_label", "team=red"), &others, false);
}

#[test]
fn a_client_cannot_widen_the_filters_of_its_proxy() {
    let server = Server::start(&[]);
    let [red, blue] = ["red", "blue"].map(|id| labeled(&[("__name__", "m"), ("team", id)], 1.0));
    let confined = nobody(&server).with_params(&[("extra_filters[]", r#"{team="blue"}"#)]);
    confined.write(&[red.clone(), blue.clone()]).expect(400, "does not match the extra_filters");
    assert_eq!(nobody(&server).read(), [blue]);

    nobody(&server).write(&[red]).expect(204, "");
    let form = crate::client::form(&[("match[]", "m"), ("extra_filters[]", r#"{team="red"}"#)]);
    let headers = [("content-type", "application/x-www-form-urlencoded")];
    confined.send("POST", "/api/v1/series", &headers, form.into()).expect(200, r#""data":[]"#);
    for bad in ["extra_label=", "extra_label=team", "extra_filters[]=", "extra_filters[]=%7B"] {
        nobody(&server).get(&format!("/api/v1/labels?{bad}")).expect(400, "extra_");
    }
}

#[test]
fn a_running_query_is_seen_and_cancelled_only_by_its_own_tenant() {
    let server = Server::start(&MULTI);
    let [red, blue] = ["red", "blue"].map(|id| team(&server, id));
    let mut dice = fastrand::Rng::with_seed(1);
    red.write(&[series("hog", (0..100_000).map(|at| (T - 10 * at, dice.f64())))]).expect(204, "");
    let query = crate::client::form(&[("query", crate::active_queries::HEAVY), ("time", "1700000000")]);
    let _asking =
        server.client.raw(format!("GET /api/v1/query?{query} HTTP/1.1\r\nhost: x\r\nx-scope-orgid: red\r\n\r\n"));
    let id = eventually("the query", || red.data("/api/v1/status/active_queries")[0]["id"].as_u64());
    assert_eq!(blue.data("/api/v1/status/active_queries"), serde_json::json!([]));
    assert_eq!(
        red.clone().with_params(&[("extra_label", "a=b")]).data("/api/v1/status/active_queries"),
        serde_json::json!([])
    );
    blue.post(&format!("/api/v1/admin/cancel_query?id={id}")).expect(404, "");
    red.post(&format!("/api/v1/admin/cancel_query?id={id}")).expect(204, "");
}

#[test]
fn the_replicas_of_one_client_of_a_proxy_do_not_silence_those_of_another() {
    let server = Server::start(&["--ha-replica-label=replica", "--ha-cluster-label=cluster"]);
    let now_ms = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    for (team, replica) in [("team=a", "one"), ("team=b", "two"), ("team=a", "two")] {
        let labels = Labels::new([("__name__", "m"), ("cluster", "prod"), ("replica", replica), ("by", replica)]);
        nobody(&server)
            .with_params(&[("extra_label", team)])
            .write(&[(labels, vec![Sample::new(now_ms, 1.0)])])
            .expect(204, "");
    }
    assert_eq!(nobody(&server).data("/api/v1/label/team/values"), serde_json::json!(["a", "b"]));
    assert_eq!(nobody(&server).read().len(), 2);
}

#[test]
fn clients_of_a_proxy_that_share_a_metric_keep_their_own_metadata() {
    let server = Server::start(&[]);
    let [red, blue] = ["team=red", "team=blue"].map(|label| nobody(&server).with_params(&[("extra_label", label)]));
    plant(&red, "first", 1.0, &["m"]);
    plant(&blue, "second", 2.0, &["m"]);
    let watcher = nobody(&server).with_params(&[("extra_filters[]", r#"{team=~"r.*"}"#)]);
    for (client, expected) in
        [(red, &["first"][..]), (blue, &["second"]), (watcher, &["first"]), (nobody(&server), &["second", "first"])]
    {
        let found = client.data("/api/v1/metadata");
        assert_eq!(
            Vec::from_iter(found["m"].as_array().unwrap().iter().map(|own| own["help"].as_str().unwrap())),
            expected
        );
    }
}
