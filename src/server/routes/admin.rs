//! Routes under `/api/v1/admin/`. They run one at a time.

use std::sync::Arc;

use super::envelope::{self, Failure};
use super::{Call, lookups, querying};
use crate::server::app::App;
use crate::server::params::{Params, split_target};
use crate::server::reply::{self, Refusal, Response};
use crate::store::{Error, ErrorKind, Store};

pub async fn flush(app: &Arc<App>, _: &mut Call) -> Result<Response, Refusal> {
    let turn = app.admin.join()?.wait().await?;
    let work = |store: &Store| {
        store.flush()?;
        // A file that is damaged or out of reach stays as it is. All samples are in datafiles even so.
        let is_excused = |error: &Error| error.kind() == ErrorKind::Damaged || error.is_cold();
        store.compact_files().or_else(|error| if is_excused(&error) { Ok(()) } else { Err(error) })
    };
    app.blocking(turn, move |_, store| Ok(work(store)?)).await?;
    Ok(reply::no_content())
}

pub async fn delete_series(app: &Arc<App>, call: &mut Call) -> Result<Response, Refusal> {
    enveloped(delete(app, call).await)
}

async fn delete(app: &Arc<App>, call: &mut Call) -> Result<(), Failure> {
    let mut place = app.admin.join()?;
    let (form, uri) = (querying::form(call, &mut place).await?, call.head.uri.clone());
    let work = move |store: &Store| {
        let params = Params::parse(&form, split_target(&uri).1)?;
        // A misspelt bound would otherwise widen the range to all time.
        let is_blank = |(_, value): &&(String, String)| value.is_empty();
        let is_unknown = |(name, _): &&(String, String)| !["match[]", "start", "end"].contains(&name.as_str());
        if let Some((name, _)) = params.pairs().iter().find(|pair| is_unknown(pair) || is_blank(pair)) {
            let name = &name[..name.floor_char_boundary(envelope::SHOWN_BYTES)];
            return Err(Failure::bad_parameter(name, "expected only match[], start and end, each with a value"));
        }
        let (selectors, range) = (lookups::selectors(&params)?, lookups::range(&params)?);
        if selectors.is_empty() {
            return Err(Refusal::invalid("no match[] parameter provided").into());
        } else if range.is_empty() {
            return Err(Failure::bad_parameter("end", "it is before the start"));
        }
        store.delete(&selectors, range)?;
        tracing::info!("deleted {:?} from {range}", Vec::from_iter(params.all("match[]")));
        Ok(())
    };
    app.blocking(place.wait().await?, move |_, store| Ok(work(store))).await?
}

pub async fn clean_tombstones(app: &Arc<App>, _: &mut Call) -> Result<Response, Refusal> {
    let work = async {
        let turn = app.admin.join()?.wait().await?;
        let clean = |store: &Store| {
            store.compact().and_then(|()| if store.has_cold_store() { store.sync_cold() } else { Ok(()) })
        };
        app.blocking(turn, move |_, store| Ok(clean(store)?)).await
    };
    enveloped(work.await.map_err(Failure::from))
}

pub async fn sync_cold(app: &Arc<App>, _: &mut Call) -> Result<Response, Refusal> {
    let turn = app.admin.join()?.wait().await?;
    app.blocking(turn, |_, store| Ok(store.sync_cold()?)).await?;
    Ok(reply::no_content())
}

fn enveloped(outcome: Result<(), Failure>) -> Result<Response, Refusal> {
    Ok(outcome.map_or_else(|failure| failure.into_whole().map(reply::Body::whole), |()| reply::no_content()))
}

/// Prometheus's `skip_head` is ignored: what is in memory is small, and the rollups depend on it.
pub async fn snapshot(app: &Arc<App>, _: &mut Call) -> Result<Response, Refusal> {
    let turn = app.admin.join()?.wait().await?;
    let name = app.blocking(turn, |_, store| Ok(store.snapshot()?)).await?;
    let answer = serde_json::json!({"status": "success", "data": {"name": name}});
    Ok(reply::typed("application/json", reply::Body::whole(answer.to_string())))
}
