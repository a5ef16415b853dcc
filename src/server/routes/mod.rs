//! The table of routes, and what every request goes through on its way to one and back.

mod about;
mod admin;
mod envelope;
mod home;
mod lookups;
mod netdata;
mod query;
mod querying;
mod read;
mod status;
mod write;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use hyper::body::Incoming;
use hyper::header::{ALLOW, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode};
use percent_encoding::percent_decode_str;

use super::access::Right;
use super::app::App;
use super::body::RequestBody;
use super::connections::Busy;
use super::cors;
use super::params::{match_path, split_target};
use super::reply::{Refusal, Response};

/// A request, as a handler gets it.
struct Call {
    head: Parts,
    /// What the path has in the place of the route's `{name}`, decoded.
    path_parameter: String,
    body: RequestBody,
    /// To be cloned into work that outlasts the handler.
    busy: Busy,
}

type Answer<'a> = Pin<Box<dyn Future<Output = Result<Response, Refusal>> + Send + 'a>>;

struct Route {
    /// One segment may be a `{name}`.
    path: &'static str,
    /// As in an `Allow` header.
    methods: &'static str,
    access: Access,
    handler: for<'a> fn(&'a Arc<App>, &'a mut Call) -> Answer<'a>,
}

impl Route {
    /// Pages of other origins may be let in to read, but never to change anything.
    fn is_for_pages(&self) -> bool {
        self.access != Access::Admin && self.methods.starts_with("GET")
    }
}

/// When a route answers, and to whom.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    /// To anyone, even during recovery.
    Always,
    /// To anyone. This and the rest answer after recovery.
    Probe,
    /// To those who may read.
    Ready,
    Metrics,
    Write,
    Admin,
}

impl Access {
    fn right(self) -> Option<Right> {
        match self {
            Self::Always | Self::Probe => None,
            Self::Ready => Some(Right::Read),
            Self::Metrics => Some(Right::Metrics),
            Self::Write => Some(Right::Write),
            Self::Admin => Some(Right::Admin),
        }
    }
}

macro_rules! route {
    ($methods:expr, $path:literal, $access:ident, $handler:path) => {
        Route {
            path: $path,
            methods: $methods,
            access: Access::$access,
            handler: |app, call| Box::pin($handler(app, call)),
        }
    };
}

const GET: &str = "GET, HEAD";
const POST: &str = "POST";
const GET_OR_POST: &str = "GET, HEAD, POST";

static ROUTES: &[Route] = &[
    route!(POST, "/api/v1/write", Write, write::write),
    route!(POST, "/api/v1/read", Ready, read::read),
    route!(GET_OR_POST, "/api/v1/query", Ready, query::instant),
    route!(GET_OR_POST, "/api/v1/query_range", Ready, query::range),
    route!(GET_OR_POST, "/api/v1/format_query", Ready, query::format),
    route!(GET, "/api/v1/data", Ready, netdata::data),
    route!(GET, "/api/v1/badge.svg", Ready, netdata::badge),
    route!(GET, "/api/v1/charts", Ready, netdata::charts),
    route!(GET, "/api/v1/chart", Ready, netdata::chart),
    route!(GET, "/api/v1/contexts", Ready, netdata::contexts),
    route!(GET, "/api/v1/context", Ready, netdata::context),
    route!(GET, "/api/v1/allmetrics", Ready, netdata::allmetrics),
    route!(GET, "/api/v1/alarms", Ready, netdata::alarms),
    route!(GET, "/api/v1/info", Ready, netdata::info),
    route!(GET_OR_POST, "/api/v1/series", Ready, lookups::series),
    route!(GET_OR_POST, "/api/v1/labels", Ready, lookups::label_names),
    route!(GET_OR_POST, "/api/v1/label/{name}/values", Ready, lookups::label_values),
    route!(GET_OR_POST, "/api/v1/metadata", Ready, lookups::metadata),
    route!(GET_OR_POST, "/api/v1/query_exemplars", Ready, lookups::exemplars),
    route!(GET_OR_POST, "/api/v1/rules", Ready, about::rules),
    route!(GET_OR_POST, "/api/v1/status/buildinfo", Ready, about::build_info),
    route!(GET_OR_POST, "/api/v1/status/flags", Ready, about::flags),
    route!(GET_OR_POST, "/api/v1/status/tsdb", Ready, about::cardinality),
    route!(POST, "/api/v1/admin/flush", Admin, admin::flush),
    route!(POST, "/api/v1/admin/cold/sync", Admin, admin::sync_cold),
    route!("POST, PUT", "/api/v1/admin/tsdb/snapshot", Admin, admin::snapshot),
    route!("POST, PUT", "/api/v1/admin/tsdb/delete_series", Admin, admin::delete_series),
    route!("POST, PUT", "/api/v1/admin/tsdb/clean_tombstones", Admin, admin::clean_tombstones),
    route!(GET, "/metrics", Metrics, status::metrics),
    route!(GET, "/-/healthy", Always, status::healthy),
    route!(GET, "/-/ready", Probe, status::ready),
    route!(GET, "/", Ready, home::page),
    route!(GET, "/page/style.css", Ready, home::style),
    route!(GET, "/page/icon.svg", Ready, home::icon),
];

pub async fn answer(app: &Arc<App>, request: Request<Incoming>, busy: Busy) -> Response {
    let started = Instant::now();
    let (head, incoming) = request.into_parts();
    let body = RequestBody::new(incoming, &head.headers, app.config.limits.client_timeout);
    let path = split_target(&head.uri).0;
    let (route, encoded) = ROUTES.iter().find_map(|route| Some((route, match_path(route.path, path)?))).unzip();
    let path_parameter = percent_decode_str(encoded.unwrap_or_default()).decode_utf8_lossy().into_owned();
    let mut call = Call { head, path_parameter, body, busy };
    // Only the table's own paths become label values, so that clients cannot add series.
    let name = route.map_or("other", |route| route.path);

    let mut response = dispatch(app, route, &mut call).await.unwrap_or_else(|refusal| {
        if refusal.status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!("{name}: {refusal}");
        } else {
            tracing::debug!("{name}: {}: {refusal}", refusal.status);
        }
        write::note_refusal(app, &call.head, &refusal);
        let mut response = refusal.into_response();
        write::add_zero_counts(&call.head, &mut response);
        response
    });
    if let (Some(route), StatusCode::METHOD_NOT_ALLOWED) = (route, response.status()) {
        response.headers_mut().insert(ALLOW, HeaderValue::from_static(route.methods));
    }
    if route.is_some_and(Route::is_for_pages) {
        app.config.cors_origins.grant(&call.head.headers, response.headers_mut());
    }
    call.body.discard().await;

    let code = response.status().as_str().to_owned();
    metrics::counter!("promtier_http_requests_total", "route" => name, "code" => code).increment(1);
    metrics::histogram!("promtier_http_request_duration_seconds", "route" => name).record(started.elapsed());
    response
}

async fn dispatch(app: &Arc<App>, route: Option<&Route>, call: &mut Call) -> Result<Response, Refusal> {
    let route = route.ok_or_else(|| Refusal::new(StatusCode::NOT_FOUND, "no such route; / lists them"))?;
    if route.access == Access::Admin && !app.config.enable_admin_api {
        return Err(Refusal::new(StatusCode::FORBIDDEN, "admin routes are off; start with --enable-admin-api"));
    }
    if call.head.method == Method::OPTIONS && route.is_for_pages() {
        return Ok(cors::preflight(&call.head.headers, route.methods));
    }
    if !route.methods.split(", ").any(|method| call.head.method == method) && !write::is_probe(call) {
        return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, format!("{} takes {}", route.path, route.methods)));
    }
    if let Some(right) = route.access.right() {
        app.access.require(right, &call.head.headers)?;
    }
    if route.access != Access::Always {
        app.store()?;
    }
    without_panic((route.handler)(app, call)).await
}

async fn without_panic(mut answer: Answer<'_>) -> Result<Response, Refusal> {
    std::future::poll_fn(|context| {
        catch_unwind(AssertUnwindSafe(|| answer.as_mut().poll(context)))
            .unwrap_or_else(|_| Poll::Ready(Err(Refusal::bug())))
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_admin_routes_are_those_under_admin_and_only_the_probes_are_open() {
        for Route { path, access, methods, .. } in ROUTES {
            assert_eq!(*access == Access::Admin, path.starts_with("/api/v1/admin/"), "{path}");
            assert_eq!(access.right().is_none(), ["/-/healthy", "/-/ready"].contains(path), "{path}");
            // Browsers name the origin of every request but a GET.
            assert!(!matches!(access, Access::Admin | Access::Write) || !methods.contains("GET"), "{path}");
        }
    }

    #[tokio::test]
    async fn a_panic_is_a_500() {
        let outcome = without_panic(Box::pin(async { panic!("on purpose") })).await;
        assert_eq!(outcome.err().unwrap().status, 500);
    }
}
