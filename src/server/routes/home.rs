//! `GET /`, and the two files that the page loads.

use std::sync::Arc;

use hyper::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, HOST, HeaderValue, REFERRER_POLICY};

use super::{Call, ROUTES, query_runner};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::server::page;

pub async fn page(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    // HTTP/2 has the host in the URI.
    if let Some(host) = call.head.uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok()) {
        call.head.headers.insert(HOST, host);
    }
    query_runner::run(app, call, |query| {
        let routes = Vec::from_iter(ROUTES.iter().map(|route| (route.methods, route.path)));
        let html = page::render(query, &routes);
        let mut response = reply::typed("text/html; charset=utf-8", html.into_bytes());
        let policies =
            [(CONTENT_SECURITY_POLICY, page::POLICY), (CACHE_CONTROL, "no-store"), (REFERRER_POLICY, "no-referrer")];
        response.headers_mut().extend(policies.map(|(name, value)| (name, HeaderValue::from_static(value))));
        Ok(response)
    })
    .await
}

pub async fn style(_: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    Ok(reply::typed("text/css; charset=utf-8", Body::whole(page::STYLE)))
}

pub async fn icon(_: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    Ok(reply::typed("image/svg+xml", Body::whole(page::ICON)))
}
