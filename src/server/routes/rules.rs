//! `/api/v1/rules` and `/api/v1/alerts`: the lists of the tenant's ruler, or empty ones.

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::VIA;
use serde_json::json;

use super::{Call, envelope, query_runner};
use crate::ingest::SizeLimit;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::Params;
use crate::server::http::path::split_target;
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::server::{ruler, tenancy};

/// The parameters go to the ruler in a URL, which servers limit to about this size.
const FORM_LIMIT: SizeLimit = SizeLimit { bytes: 64 << 10, advice: "send fewer parameters", counted_as: None };

pub async fn rules(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::respond(pass_on(app, call, "groups").await.map_err(Into::into))
}

pub async fn alerts(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::respond(pass_on(app, call, "alerts").await.map_err(Into::into))
}

/// `list` is the answer's field that is empty when there is no ruler to ask.
async fn pass_on(app: &App, call: &mut Call, list: &str) -> Result<Response, HttpError> {
    let empty = || Ok(envelope::immediate(&json!({ list: [] })));
    let settings = app.tenants()?.settings();
    let ids = call.tenant_ids()?;
    let Some(url) = ids.iter().find_map(|id| settings.of(id).ruler_url.as_deref()) else { return empty() };
    if ids.len() > 1 {
        return Err(HttpError::invalid("rules and alerts are listed for one tenant at a time"));
    } else if call.head.headers.get_all(VIA).iter().any(|via| via == ruler::PASSED_ON) {
        return Err(HttpError::new(StatusCode::LOOP_DETECTED, "--ruler-url names a promtier, and must name a ruler"));
    }
    let tenant = call.client.tenant.clone();
    let mut slot = app.ruler.limiter.enqueue_for(tenant.as_ref())?;
    let form = query_runner::form(call, &mut slot, FORM_LIMIT).await?;
    let params = Params::parse(&form, split_target(&call.head.uri).1)?;
    // A ruler's lists tell of all series, and no ruler confines them to a proxy's filters.
    if tenancy::confinement_key(&params).is_some() {
        return empty();
    }
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(params.pairs()).finish();
    let target = if query.is_empty() { call.route.into() } else { format!("{}?{query}", call.route) };
    let json = app.ruler.get(url, &target, tenant.as_ref()).await?;
    Ok(reply::typed("application/json", Body::whole(json)))
}
