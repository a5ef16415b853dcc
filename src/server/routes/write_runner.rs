//! The steps that every write route shares: admission, receiving the body, finding the tenant's store, and the hand-over
//! to the ingest pipeline.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::Method;

use super::Call;
use crate::ingest::{AcceptedWrite, Destination, IntakeSettings, Protocol};
use crate::io::{Clock, SystemClock};
use crate::model::{Meter, TenantId};
use crate::prom::Encoding;
use crate::server::admission::limiter::QueueSlot;
use crate::server::admission::writes::ResultSender;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::{FormBody, Params};
use crate::server::http::path::split_target;
use crate::server::http::reply::Response;
use crate::server::tenancy;
use crate::store::{self, MAX_STALL, Store, WriteReport};
use crate::tenant::{Access, Intent, OpenTenant};

/// A write takes one permit for each this many decoded bytes. vmagent's largest request still takes one.
const BYTES_PER_PERMIT: usize = 8 << 20;
/// How often a write looks whether its store's flushes have caught up.
const STALL_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Stores the request's body, and returns once the write is durable. The report may name samples that were rejected.
pub async fn run(
    app: &Arc<App>,
    call: &mut Call,
    protocol: impl Protocol + Send + 'static,
    encoding: Encoding,
) -> Result<WriteReport, HttpError> {
    let id = call.tenant_id()?.clone();
    let params = Arc::new(Params::parse(&FormBody::None, split_target(&call.head.uri).1)?);
    let settings = app.tenants()?.settings_of(&id).intake.clone();
    let limit = app.ingest.size_limit(&settings);
    let mut slot = app.writes.limiter.enqueue_for(call.client.tenant.as_ref())?;
    let pick_buffer = |declared_bytes| app.ingest.body_buffer(declared_bytes);
    let body = call.body.receive_in(pick_buffer, limit, &mut slot).await?;
    let write = app.ingest.accept(protocol, encoding, body, limit)?;
    store(app, call, slot, write, settings, params).await
}

/// The rest of `run`, for a write that has been received in `slot`.
pub async fn store<P: Protocol + Send + 'static>(
    app: &Arc<App>,
    call: &mut Call,
    slot: QueueSlot<'_>,
    write: AcceptedWrite<P>,
    settings: IntakeSettings,
    params: Arc<Params>,
) -> Result<WriteReport, HttpError> {
    let id = call.tenant_id()?.clone();
    let weight = write.decoded_bytes().div_ceil(BYTES_PER_PERMIT);
    let Some((write, OpenTenant { tenant, intake })) = find_tenant(app, &id, write, &params).await? else {
        return Ok(WriteReport::default());
    };
    if call.client.tenant.is_some() {
        wait_for_flushes(tenant.store()).await?;
    }

    let worker_app = app.clone();
    let queue_bytes = slot.into_bytes();
    // The write gives up its permits and its thread when `work` returns, but its queue bytes only after the fsync.
    let work = move |sender: ResultSender<WriteReport>| {
        let confinement = match tenancy::confinement(&params, &Meter::unlimited()) {
            Ok(confinement) => confinement,
            Err(error) => return drop(sender.send(Err(error))),
        };
        let to = Destination { store: tenant.store().clone(), intake, settings, confinement };
        worker_app.ingest.write(write, to, move |outcome| {
            drop((queue_bytes, tenant));
            // The client may have left.
            _ = sender.send(outcome.map_err(HttpError::from));
        });
    };
    app.writes.run(call.client.tenant.as_ref(), weight, work).await
}

/// Opens the tenant's store. Only a sound write that holds something makes a new tenant, so an empty one gets `None`.
async fn find_tenant<P: Protocol + Send + 'static>(
    app: &Arc<App>,
    id: &TenantId,
    mut write: AcceptedWrite<P>,
    params: &Arc<Params>,
) -> Result<Option<(AcceptedWrite<P>, OpenTenant)>, HttpError> {
    let opener = app.opener()?;
    match app.tenants()?.access(id, Intent::Write)? {
        Access::Open(open) => return Ok(Some((write, open))),
        Access::Closed | Access::Busy => {}
        Access::Absent => {
            let (app, params) = (app.clone(), params.clone());
            let check = move || {
                tenancy::confinement(&params, &Meter::unlimited())?;
                Ok::<_, HttpError>(app.ingest.has_contents(&write)?.then_some(write))
            };
            let Some(checked) = opener.run(check).await?? else { return Ok(None) };
            write = checked;
        }
    }
    Ok(opener.get(id, Intent::Write).await?.map(|open| (write, open)))
}

/// Waits, without a thread or a permit that another tenant could use, until the store has room for a write.
async fn wait_for_flushes(store: &Store) -> Result<(), HttpError> {
    let mut stalled = None;
    while store.is_stalled() {
        let since = *stalled.get_or_insert_with(|| {
            metrics::counter!("promtier_write_stalls_total").increment(1);
            Instant::now()
        });
        if since.elapsed() >= MAX_STALL {
            return Err(store::stall_error().into());
        }
        tokio::time::sleep(STALL_POLL_INTERVAL).await;
    }
    Ok(())
}

/// The `on_error` hook of a write route.
pub fn on_error(app: &App, call: &Call, error: HttpError) -> Response {
    note_failure(app, call, &error);
    error.into_response()
}

/// Records for the page at `/` why a whole write was rejected.
pub fn note_failure(app: &App, call: &Call, error: &HttpError) {
    // On a server with tenants, a request that was not let in has no tenant whose page could show it.
    let id = call.tenant_id().ok().cloned().or_else(|| (!app.config.tenants.is_multi_tenant).then(TenantId::anonymous));
    let intake = id.and_then(|id| app.tenants().ok()?.intake_of(&id));
    if let Some(intake) = intake.filter(|_| matches!(call.head.method, Method::POST | Method::PUT)) {
        intake.arrivals.note_rejection(&error.message, SystemClock.now_ms());
    }
}
