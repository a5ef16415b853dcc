//! The table of gRPC methods, and the dispatcher that takes every call to its handler.
//!
//! A call is an HTTP/2 request, and passes the same checks, queues and runners as a route. tonic supplies the statuses.
//! Its server is not used, since that cannot decompress snappy, and buffers messages outside the memory pool.

mod message;
mod read;
mod status;
mod write;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use hyper::body::Incoming;
use hyper::header::{ACCEPT_ENCODING, CONTENT_TYPE};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode, Version};
use tonic::Code;

use super::{Call, HandlerFuture, catch_panic};
use crate::server::app::App;
use crate::server::auth::{Clearance, Right};
use crate::server::http::error::HttpError;
use crate::server::http::headers;
use crate::server::http::reply::Response;
use crate::server::http::request_body::RequestBody;
use crate::server::net::connections::BusyGuard;
use crate::server::queries::Client;
use crate::thanos::{Exemplars, InstantQuery, LabelNames, LabelValues, Metadata, RangeQuery};
pub use status::GrpcBody;

/// An entry in the table of methods.
struct GrpcMethod {
    path: &'static str,
    right: Right,
    /// Gets the tenants for which the call has the right, and must pick its own among those.
    handler: for<'a> fn(&'a Arc<App>, &'a mut Call, &'a Clearance) -> HandlerFuture<'a>,
}

macro_rules! method {
    ($path:literal, $right:ident, $handler:expr) => {
        GrpcMethod {
            path: $path,
            right: Right::$right,
            handler: |app, call, clearance| Box::pin($handler(app, call, clearance)),
        }
    };
}

static METHODS: &[GrpcMethod] = &[
    method!("/thanos.WriteableStore/RemoteWrite", Write, write::write),
    method!("/thanos.info.Info/Info", Read, read::info),
    method!("/thanos.Store/Series", Read, read::series),
    method!("/thanos.Store/LabelNames", Read, read::buffered::<LabelNames>),
    method!("/thanos.Store/LabelValues", Read, read::buffered::<LabelValues>),
    method!("/thanos.Metadata/MetricMetadata", Read, read::buffered::<Metadata>),
    method!("/thanos.Exemplars/Exemplars", Read, read::buffered::<Exemplars>),
    method!("/thanos.Query/Query", Read, read::buffered::<InstantQuery>),
    method!("/thanos.Query/QueryRange", Read, read::buffered::<RangeQuery>),
];

/// Serves one request on the gRPC port: finds its method, runs the handler, and records the metrics.
pub async fn answer(
    app: &Arc<App>,
    request: Request<Incoming>,
    address: SocketAddr,
    busy: BusyGuard,
) -> hyper::Response<GrpcBody> {
    let started = Instant::now();
    let (mut head, incoming) = request.into_parts();
    headers::remove_empty(&mut head.headers, app.naming.headers());
    // Some clients send this header, though gRPC compresses messages and never a whole body.
    head.headers.remove(ACCEPT_ENCODING);
    let body = RequestBody::new(incoming, &head.headers, app.config.limits.client_timeout);
    let target = head.uri.path_and_query().map_or("", |target| target.as_str());
    let method = METHODS.iter().find(|method| method.path == target);
    let name = method.map_or("other", |method| method.path);
    let is_grpc = is_grpc(&head);
    let mut call = Call::new(name, head, body, busy, Client::new(address));

    let outcome = match method {
        // A 503, since a sender that was given this port for remote write would drop its samples on a 4xx.
        _ if !is_grpc => Err(HttpError::unavailable("this port speaks gRPC; HTTP is served at --listen")),
        Some(method) => dispatch(app, method, &mut call).await,
        None => Err(HttpError::new(StatusCode::NOT_FOUND, "promtier does not serve this method")),
    };
    let is_write = method.is_some_and(|method| method.right == Right::Write);
    let failure = outcome.as_ref().err().map(|error| status::of_error(error, is_write));
    let mut response = outcome.unwrap_or_else(HttpError::into_response);
    call.end(app, &mut response);
    call.body.discard().await;

    let code = format!("{:?}", failure.as_ref().map_or(Code::Ok, tonic::Status::code));
    metrics::counter!("promtier_grpc_requests_total", "method" => name, "code" => code).increment(1);
    metrics::histogram!("promtier_grpc_request_duration_seconds", "method" => name).record(started.elapsed());
    match failure {
        _ if !is_grpc => response.map(GrpcBody::without_status),
        Some(status) => status.into_http(),
        None => response.map(GrpcBody::new),
    }
}

fn is_grpc(head: &Parts) -> bool {
    let content_type = head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let is_protobuf =
        matches!(headers::without_parameters(content_type), "application/grpc" | "application/grpc+proto");
    is_protobuf && head.version == Version::HTTP_2 && head.method == Method::POST
}

/// Checks the call's right and that the server is ready, and then runs the handler.
async fn dispatch(app: &Arc<App>, method: &GrpcMethod, call: &mut Call) -> Result<Response, HttpError> {
    let clearance = app.access.clearance(method.right, &call.head.headers)?;
    call.client.credential = clearance.credential();
    app.tenants()?;
    catch_panic((method.handler)(app, call, &clearance)).await
}
