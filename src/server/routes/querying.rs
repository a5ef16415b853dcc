//! The way of every query that comes as parameters and is answered whole: it waits among the reads, works off the
//! reactor within a budget, and leaves compressed.

use std::sync::Arc;

use bytes::Bytes;
use hyper::Method;
use hyper::header::CONTENT_TYPE;

use super::Call;
use crate::server::app::App;
use crate::server::body::SizeLimit;
use crate::server::gate::{Place, Turn};
use crate::server::gzip;
use crate::server::params::{Params, split_target};
use crate::server::query::Query;
use crate::server::reply::{Body, Refusal, Response};
use crate::store::Budget;

/// As for a remote read: room for several patterns of the greatest length.
const FORM_LIMIT: SizeLimit = SizeLimit { bytes: 4 << 20, advice: "send a shorter query", counted_as: None };
/// An answer from this size on keeps its turn until it is sent, so that slow clients cannot pile up memory.
const LARGE_ANSWER_BYTES: usize = 1 << 20;

/// An answer before compression. `reply::typed` makes one from a `Vec<u8>`.
pub type Whole = hyper::Response<Vec<u8>>;

pub async fn run(
    app: &Arc<App>,
    call: &mut Call,
    work: impl FnOnce(&Query<'_>) -> Result<Whole, Refusal> + Send + 'static,
) -> Result<Response, Refusal> {
    let mut place = app.reads.join()?;
    let form = form(call, &mut place).await?;
    let turn = place.wait().await?;

    let budget = Arc::new(Budget::new(app.config.limits.query));
    let _cancel = CancelOnDrop(budget.clone());
    let (app, uri, headers) = (app.clone(), call.head.uri.clone(), call.head.headers.clone());
    let task = tokio::task::spawn_blocking(move || {
        let params = Params::parse(&form, split_target(&uri).1)?;
        let query = Query { app: &app, store: app.store()?, params: &params, headers: &headers, budget: &budget };
        let mut answer = work(&query)?;
        gzip::compress(&headers, &mut answer);
        let turn = (answer.body().len() >= LARGE_ANSWER_BYTES).then_some(turn);
        Ok(answer.map(|bytes| Body::whole(Bytes::from_owner(Sending { bytes, _turn: turn }))))
    });
    task.await.unwrap_or_else(|_| Err(Refusal::bug()))
}

/// The request's body if that is a form, and else nothing.
pub async fn form(call: &mut Call, place: &mut Place<'_>) -> Result<Vec<u8>, Refusal> {
    if has_form(call) { call.body.receive(FORM_LIMIT, place).await } else { Ok(Vec::new()) }
}

fn has_form(call: &Call) -> bool {
    let content_type = call.head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let essence = content_type.split(';').next().unwrap_or_default().trim();
    matches!(call.head.method, Method::POST | Method::PUT)
        && essence.eq_ignore_ascii_case("application/x-www-form-urlencoded")
}

/// hyper drops a handler's future when its client leaves.
struct CancelOnDrop(Arc<Budget>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

struct Sending {
    bytes: Vec<u8>,
    _turn: Option<Turn>,
}

impl AsRef<[u8]> for Sending {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
