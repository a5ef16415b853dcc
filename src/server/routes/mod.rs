//! The table of routes, and the dispatcher that takes every request to its handler.

mod about;
mod admin;
mod cardinality;
mod chart;
mod envelope;
mod federate;
pub mod grpc;
mod home;
mod lookups;
mod netdata;
mod otlp;
mod promql;
mod queries;
mod query_runner;
mod remote_read;
mod remote_write;
mod rollups;
mod rules;
mod status;
mod stream_runner;
mod tenants;
mod text_import;
mod write_runner;

use std::net::SocketAddr;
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

use super::app::App;
use super::auth::Right;
use super::http::error::{FailureMessage, HttpError};
use super::http::path::{collapse_slashes, match_path, split_target};
use super::http::reply::{self, Response};
use super::http::request_body::RequestBody;
use super::http::{cors, headers};
use super::net::connections::BusyGuard;
use super::queries::{ActiveQuery, Client, Description};
use super::telemetry::failure_log::FailedRequest;
use super::tenancy::{Reach, ReadStores};
use crate::model::TenantId;
use crate::tenant::Selection;

/// Mimir serves the query API under this prefix.
const MIMIR_PREFIX: &str = "/prometheus";

/// A request, as a handler gets it.
struct Call {
    /// The route's path as in the table, or `other`. Handlers use this path, since the URI may spell it differently.
    route: &'static str,
    /// The request's line and headers, without the empty headers.
    head: Parts,
    /// The decoded path segment that stands for the route's `{name}`.
    path_parameter: String,
    body: RequestBody,
    /// Work that outlasts the handler must hold a clone, or the connection may be closed as idle.
    busy: BusyGuard,
    client: Client,
    /// Whom the request is for. `None` until the request is authorised, and for a route that reaches no tenant.
    tenants: Option<Selection>,
    /// Set for a read of several tenants whose client has named none and may read all, as a Thanos Querier does. Such a
    /// read has the server's own limits, so that one tenant's strict ones do not fail the queries of the others.
    has_default_limits: bool,
    /// Set for a request that reads data.
    query: Option<Arc<ActiveQuery>>,
}

impl Call {
    fn new(route: &'static str, head: Parts, body: RequestBody, busy: BusyGuard, client: Client) -> Self {
        Self {
            route,
            head,
            path_parameter: String::new(),
            body,
            busy,
            client,
            tenants: None,
            has_default_limits: false,
            query: None,
        }
    }

    /// Sets whom the request is for, once its rights have been checked.
    fn set_tenants(&mut self, app: &App, tenants: Option<Selection>) {
        if let Some(Selection::Named(ids)) = tenants.as_ref().filter(|_| app.config.tenants.is_multi_tenant) {
            self.client.tenant = Some(TenantId::join(ids).into());
        }
        self.tenants = tenants;
    }

    /// The tenants that the request is for. Fails if the route's [`Reach`] does not fit its handler.
    fn selection(&self) -> Result<&Selection, HttpError> {
        self.tenants.as_ref().ok_or_else(HttpError::bug)
    }

    /// As `selection`, for a route that reaches one or several tenants.
    fn tenant_ids(&self) -> Result<&[TenantId], HttpError> {
        if let Selection::Named(ids) = self.selection()? { Ok(ids) } else { Err(HttpError::bug()) }
    }

    /// As `selection`, for a route that reaches one tenant.
    fn tenant_id(&self) -> Result<&TenantId, HttpError> {
        if let [id] = self.tenant_ids()? { Ok(id) } else { Err(HttpError::bug()) }
    }

    /// Lists this request as a query, and opens the stores that it reads.
    async fn begin_query(&mut self, app: &App) -> Result<(Arc<ActiveQuery>, ReadStores), HttpError> {
        let query = self.query.insert(app.queries()?.begin(self.route, self.client.clone())).clone();
        let mut stores = app.opener()?.for_read(self.tenant_ids()?, &app.resources).await?;
        if self.has_default_limits {
            stores.limits = app.tenants()?.settings().defaults.reads;
        }
        query.note_stores_held();
        Ok((query, stores))
    }

    /// Logs the request if it has failed, and lets go of its query.
    fn end(&mut self, app: &App, response: &mut Response) {
        let query = self.query.take();
        let message = response.extensions_mut().remove().map(|FailureMessage(message)| message);
        // A streamed answer that is under way reports its own failure.
        let is_whole = hyper::body::Body::size_hint(response.body()).exact().is_some();
        let Some(message) = message.or_else(|| query.as_ref().filter(|_| is_whole)?.failure()) else { return };
        let request = &match &query {
            Some(query) => {
                query.note_failure(&message);
                query.description()
            }
            None => Description::new(self.route, self.client.clone()),
        };
        let failure = FailedRequest { request, status: response.status(), message: &message };
        if app.tenants().is_ok() { app.failures.log(failure) } else { failure.log_for_debugging() }
    }
}

type HandlerFuture<'a> = Pin<Box<dyn Future<Output = Result<Response, HttpError>> + Send + 'a>>;

/// An entry in the table of routes.
struct Route {
    /// One segment may be a `{name}`.
    path: &'static str,
    /// As in an `Allow` header.
    methods: &'static str,
    access: RouteAccess,
    reach: Reach,
    handler: for<'a> fn(&'a Arc<App>, &'a mut Call) -> HandlerFuture<'a>,
    /// Turns an error into the response, whether the error comes from the handler or from the checks before it.
    on_error: fn(&App, &Call, HttpError) -> Response,
}

impl Route {
    /// Whether CORS applies. Pages of other origins may be allowed to read, but never to change anything.
    fn allows_cors(&self) -> bool {
        !matches!(self.access, RouteAccess::Admin | RouteAccess::Write) && self.methods.starts_with("GET")
    }
}

/// Who may use a route. All but `Always` routes get a 503 during recovery.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RouteAccess {
    /// Anyone, even during recovery.
    Always,
    /// Anyone.
    Probe,
    /// This variant and the following ones need the [`Right`] of the same name.
    Read,
    Metrics,
    Write,
    Admin,
}

impl RouteAccess {
    fn right(self) -> Option<Right> {
        match self {
            Self::Always | Self::Probe => None,
            Self::Read => Some(Right::Read),
            Self::Metrics => Some(Right::Metrics),
            Self::Write => Some(Right::Write),
            Self::Admin => Some(Right::Admin),
        }
    }
}

macro_rules! route {
    ($methods:expr, $path:literal, $access:ident, $reach:ident, $handler:path) => {
        route!($methods, $path, $access, $reach, $handler, on_error: plain_error)
    };
    ($methods:expr, $path:literal, $access:ident, $reach:ident, $handler:path, on_error: $on_error:path) => {
        Route {
            path: $path,
            methods: $methods,
            access: RouteAccess::$access,
            reach: Reach::$reach,
            handler: |app, call| Box::pin($handler(app, call)),
            on_error: $on_error,
        }
    };
}

const GET: &str = "GET, HEAD";
const POST: &str = "POST";
const GET_OR_POST: &str = "GET, HEAD, POST";

static ROUTES: &[Route] = &[
    route!(GET_OR_POST, "/api/v1/write", Write, One, remote_write::write, on_error: remote_write::on_error),
    route!(GET_OR_POST, "/api/v1/push", Write, One, remote_write::write, on_error: remote_write::on_error),
    route!(GET_OR_POST, "/api/v1/receive", Write, One, remote_write::write, on_error: remote_write::on_error),
    route!(POST, "/api/v1/otlp/v1/metrics", Write, One, otlp::export, on_error: otlp::on_error),
    route!(POST, "/otlp/v1/metrics", Write, One, otlp::export, on_error: otlp::on_error),
    route!(POST, "/v1/metrics", Write, One, otlp::export, on_error: otlp::on_error),
    route!("POST, PUT", "/api/v1/import/prometheus", Write, One, text_import::import, on_error: write_runner::on_error),
    route!("POST, PUT", "/api/v1/import/prometheus/metrics/{labels...}", Write, One, text_import::import, on_error: write_runner::on_error),
    route!(GET_OR_POST, "/federate", Read, Several, federate::federate),
    route!(POST, "/api/v1/import/rollups", Write, One, rollups::write),
    route!(GET_OR_POST, "/api/v1/export/rollups", Read, One, rollups::read),
    route!(POST, "/api/v1/read", Read, Several, remote_read::read),
    route!(GET_OR_POST, "/api/v1/query", Read, Several, promql::instant),
    route!(GET_OR_POST, "/api/v1/query_range", Read, Several, promql::range),
    route!(GET_OR_POST, "/api/v1/format_query", Read, Several, promql::format),
    route!(GET_OR_POST, "/api/v1/parse_query", Read, Several, promql::tree),
    route!(GET, "/api/v1/data", Read, Several, netdata::data),
    route!(GET, "/api/v1/badge.svg", Read, Several, netdata::badge),
    route!(GET, "/api/v1/charts", Read, Several, netdata::charts),
    route!(GET, "/api/v1/chart", Read, Several, netdata::chart),
    route!(GET, "/api/v1/contexts", Read, Several, netdata::contexts),
    route!(GET, "/api/v1/context", Read, Several, netdata::context),
    route!(GET, "/api/v1/allmetrics", Read, Several, netdata::allmetrics),
    route!(GET, "/api/v1/alarms", Read, Several, netdata::alarms),
    route!(GET, "/api/v1/info", Read, Several, netdata::info),
    route!(GET_OR_POST, "/api/v1/series", Read, Several, lookups::series),
    route!(GET_OR_POST, "/api/v1/labels", Read, Several, lookups::label_names),
    route!(GET_OR_POST, "/api/v1/label/{name}/values", Read, Several, lookups::label_values),
    route!(GET_OR_POST, "/api/v1/metadata", Read, Several, lookups::metadata),
    route!(GET_OR_POST, "/api/v1/query_exemplars", Read, Several, lookups::exemplars),
    route!(GET_OR_POST, "/api/v1/rules", Read, Several, rules::rules),
    route!(GET_OR_POST, "/api/v1/alerts", Read, Several, rules::alerts),
    route!(GET_OR_POST, "/api/v1/status/buildinfo", Read, Nothing, about::build_info),
    route!(GET_OR_POST, "/api/v1/status/flags", Read, Several, about::flags),
    route!(GET_OR_POST, "/api/v1/status/tsdb", Read, Several, about::cardinality),
    route!(GET_OR_POST, "/api/v1/status/active_queries", Read, Several, queries::active),
    route!(GET_OR_POST, "/api/v1/status/top_queries", Read, Several, queries::top),
    route!(POST, "/api/v1/admin/cancel_query", Admin, NamedOrAll, queries::cancel),
    route!(POST, "/api/v1/admin/flush", Admin, NamedOrAll, admin::flush),
    route!(POST, "/api/v1/admin/cold/sync", Admin, NamedOrAll, admin::sync_cold),
    route!("POST, PUT", "/api/v1/admin/tsdb/snapshot", Admin, NamedOrAll, admin::snapshot),
    route!("POST, PUT", "/api/v1/admin/tsdb/delete_series", Admin, One, admin::delete_series),
    route!("POST, PUT", "/api/v1/admin/tsdb/clean_tombstones", Admin, NamedOrAll, admin::clean_tombstones),
    route!(GET, "/api/v1/admin/tenants", Admin, NamedOrAll, tenants::list),
    route!(POST, "/api/v1/admin/tenants/{name}/remove", Admin, NamedOrAll, tenants::remove),
    route!(POST, "/api/v1/admin/tenants/{name}/undo_removal", Admin, NamedOrAll, tenants::undo_removal),
    route!("POST, PUT", "/-/reload", Admin, Server, admin::reload),
    route!(GET, "/metrics", Metrics, NamedOrAll, status::metrics),
    route!(GET, "/-/healthy", Always, Nothing, status::healthy),
    route!(GET, "/-/ready", Probe, Nothing, status::ready),
    route!(GET, "/", Read, SeveralOrFirst, home::page),
    route!(GET, "/page/status", Read, SeveralOrFirst, home::status),
    route!(GET, "/page/server", Read, NamedOrAll, home::server),
    route!(GET_OR_POST, "/page/chart", Read, Several, chart::chart),
    route!(GET_OR_POST, "/page/cardinality", Read, Several, cardinality::compare),
    route!(GET, "/page/{name}", Read, Nothing, home::asset),
];

/// Serves one request: finds its route, runs the handler, adds the common headers, and records the metrics.
pub async fn answer(app: &Arc<App>, request: Request<Incoming>, address: SocketAddr, busy: BusyGuard) -> Response {
    let started = Instant::now();
    let (mut head, incoming) = request.into_parts();
    headers::remove_empty(&mut head.headers, app.naming.headers());
    let body = RequestBody::new(incoming, &head.headers, app.config.limits.client_timeout);
    // The rights that a request needs come from the route found here, so no spelling of a path avoids them.
    let path = collapse_slashes(split_target(&head.uri).0);
    let path = path.strip_prefix(MIMIR_PREFIX).filter(|rest| rest.starts_with("/api/v1/")).unwrap_or(&path);
    let (route, encoded) = ROUTES.iter().find_map(|route| Some((route, match_path(route.path, path)?))).unzip();
    let path_parameter = percent_decode_str(encoded.unwrap_or_default()).decode_utf8_lossy().into_owned();
    // Only the table's own paths become label values, so that clients cannot add series.
    let name = route.map_or("other", |route| route.path);
    let client = Client::new(address);
    let mut call = Call { path_parameter, ..Call::new(name, head, body, busy, client) };

    let mut response = dispatch(app, route, &mut call).await.unwrap_or_else(|error| match route {
        Some(route) => (route.on_error)(app, &call, error),
        None => error.into_response(),
    });
    call.end(app, &mut response);
    if let (Some(route), StatusCode::METHOD_NOT_ALLOWED) = (route, response.status()) {
        response.headers_mut().insert(ALLOW, HeaderValue::from_static(route.methods));
    }
    if route.is_some_and(Route::allows_cors) {
        app.config.cors_origins.grant(&call.head.headers, response.headers_mut());
    }
    if call.head.method == Method::HEAD {
        reply::remove_body(&mut response);
    }
    call.body.discard().await;

    let code = response.status().as_str().to_owned();
    metrics::counter!("promtier_http_requests_total", "route" => name, "code" => code).increment(1);
    metrics::histogram!("promtier_http_request_duration_seconds", "route" => name).record(started.elapsed());
    response
}

/// Checks the request's method and rights, finds its tenants, checks that the server is ready, and then runs the handler.
async fn dispatch(app: &Arc<App>, route: Option<&Route>, call: &mut Call) -> Result<Response, HttpError> {
    let route = route.ok_or_else(|| HttpError::new(StatusCode::NOT_FOUND, "no such route; / lists them"))?;
    if route.access == RouteAccess::Admin && !app.config.enable_admin_api {
        return Err(HttpError::new(StatusCode::FORBIDDEN, "admin routes are off; start with --enable-admin-api"));
    }
    if call.head.method == Method::OPTIONS && route.allows_cors() {
        return Ok(cors::preflight(&call.head.headers, route.methods));
    }
    if !route.methods.split(", ").any(|method| call.head.method == method) {
        return Err(HttpError::new(StatusCode::METHOD_NOT_ALLOWED, format!("{} takes {}", route.path, route.methods)));
    }
    if let Some(right) = route.access.right() {
        let clearance = app.access.clearance(right, &call.head.headers)?;
        call.client.credential = clearance.credential();
        call.set_tenants(app, app.naming.select(route.reach, &call.head.headers, &clearance)?);
    }
    if route.access != RouteAccess::Always {
        app.tenants()?;
    }
    catch_panic((route.handler)(app, call)).await
}

/// The default `on_error` hook: the message as plain text.
fn plain_error(_: &App, _: &Call, error: HttpError) -> Response {
    error.into_response()
}

async fn catch_panic(mut handler: HandlerFuture<'_>) -> Result<Response, HttpError> {
    std::future::poll_fn(|context| {
        catch_unwind(AssertUnwindSafe(|| handler.as_mut().poll(context)))
            .unwrap_or_else(|_| Poll::Ready(Err(HttpError::bug())))
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_admin_routes_are_those_under_admin_and_only_the_probes_are_open() {
        for Route { path, access, methods, .. } in ROUTES {
            assert_eq!(
                *access == RouteAccess::Admin,
                path.starts_with("/api/v1/admin/") || *path == "/-/reload",
                "{path}"
            );
            assert_eq!(access.right().is_none(), ["/-/healthy", "/-/ready"].contains(path), "{path}");
            // Browsers name the origin of every request but a GET. On the write route a GET stores nothing.
            assert!(
                *access != RouteAccess::Admin || !methods.contains("GET") || *path == "/api/v1/admin/tenants",
                "{path}"
            );
        }
    }

    #[tokio::test]
    async fn a_panic_in_a_handler_is_a_500() {
        let outcome = catch_panic(Box::pin(async { panic!("on purpose") })).await;
        assert_eq!(outcome.err().unwrap().status, 500);
    }
}
