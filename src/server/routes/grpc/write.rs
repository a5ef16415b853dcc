//! `WriteableStore/RemoteWrite`. `OK` means that all of the message is on disk, unless it came from a standby replica.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::header::HeaderValue;

use super::message::{GRPC, Message};
use crate::error::Error;
use crate::ingest::SizeLimit;
use crate::ingest::remote_write::{Forwarded, forwarded_tenant};
use crate::prom::Encoding;
use crate::server::admission::limiter::QueueSlot;
use crate::server::admission::writes::ResultSender;
use crate::server::app::App;
use crate::server::auth::Clearance;
use crate::server::http::error::HttpError;
use crate::server::http::params::{FormBody, Params};
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::server::routes::{Call, write_runner};
use crate::server::tenancy::{Reach, THANOS_HEADER};
use crate::store::WriteReport;
use crate::thanos::frame;

/// How much earlier or later the other messages of a router's request may arrive.
const SIBLING_WAIT: Duration = Duration::from_millis(100);

pub async fn write(app: &Arc<App>, call: &mut Call, clearance: &Clearance) -> Result<Response, HttpError> {
    let report = store(app, call, clearance).await.inspect_err(|error| write_runner::note_failure(app, call, error))?;
    match report.refusal {
        Some(refusal) => Err(HttpError::invalid(refusal)),
        None => Ok(reply::typed(GRPC, Body::whole(frame::EMPTY))),
    }
}

async fn store(app: &Arc<App>, call: &mut Call, clearance: &Clearance) -> Result<WriteReport, HttpError> {
    let arrived = Instant::now();
    let opened = if app.config.tenants.is_multi_tenant { Some(receive_for_any_tenant(app, call).await?) } else { None };
    call.set_tenants(app, app.naming.select(Reach::One, &call.head.headers, clearance)?);
    let settings = app.tenants()?.settings_of(call.tenant_id()?).intake.clone();
    let limit = app.ingest.size_limit(&settings);
    let mut slot = app.writes.limiter.enqueue_for(call.client.tenant.as_ref())?;
    let message = match opened {
        Some(message) => slot.grow(limit.check(message.bytes.len())?).map(|()| message)?,
        None => Message::receive(call, limit, &mut slot).await?,
    };
    let naming_app = app.clone();
    let protocol = Forwarded(move |tenant: &[u8]| naming_app.naming.note_forwarded(tenant));
    let write = app.ingest.accept(protocol, message.encoding, message.bytes, limit)?;
    let (id, has_rate) = (call.tenant_id()?.clone(), settings.rate.per_second.is_some());
    let params = Arc::new(Params::parse(&FormBody::None, "")?);
    let report = write_runner::store(app, call, slot, write, settings, params).await?;
    // After a conflict the sender drops the whole request, and with it any other message that was throttled.
    if let Some(refusal) = report.refusal.as_ref().filter(|_| has_rate) {
        tokio::time::sleep(SIBLING_WAIT).await;
        let intake = app.tenants()?.intake_of(&id);
        if intake.is_some_and(|intake| intake.has_throttled_within(arrived.elapsed() + SIBLING_WAIT)) {
            let message = format!("{refusal}; --max-sample-rate may have held back a part, so send the request again");
            return Err(Error::too_soon(message, 1).into());
        }
    }
    Ok(report)
}

/// Receives a message within the largest limit of any tenant, and adds the tenant that it names to the call's headers.
/// The tenant comes last in the message, so the message is returned decompressed.
async fn receive_for_any_tenant(app: &Arc<App>, call: &mut Call) -> Result<Message, HttpError> {
    let settings = app.tenants()?.settings();
    let limits = settings.all().map(|own| app.ingest.size_limit(&own.intake));
    let limit = limits.max_by_key(|limit| limit.bytes).ok_or_else(HttpError::bug)?;
    let mut slot = app.writes.limiter.enqueue()?;
    let message = Message::receive(call, limit, &mut slot).await?;
    let (message, tenant) = open(app, message, limit, slot).await?;
    if !tenant.is_empty() {
        call.head.headers.append(THANOS_HEADER, tenant);
    }
    Ok(message)
}

/// Decompresses a message on a thread for writes, and finds its tenant.
async fn open(
    app: &App,
    message: Message,
    limit: SizeLimit,
    mut slot: QueueSlot<'_>,
) -> Result<(Message, HeaderValue), HttpError> {
    let Message { encoding, mut bytes, decoded_bytes } = message;
    let is_compressed = encoding != Encoding::Identity;
    slot.grow(if is_compressed { decoded_bytes } else { 0 })?;
    let queue_bytes = slot.into_bytes();
    let open = move || {
        if is_compressed {
            let mut buffer = Vec::new();
            limit.decompress(encoding, &bytes, &mut buffer)?;
            buffer.truncate(decoded_bytes);
            bytes = buffer;
        }
        let tenant = HeaderValue::from_bytes(forwarded_tenant(&bytes)?);
        let tenant = tenant.map_err(|_| HttpError::invalid("the tenant of the message has a control character"))?;
        Ok((Message { encoding: Encoding::Identity, bytes, decoded_bytes }, tenant, queue_bytes))
    };
    let (message, tenant, _) = app.writes.run(None, 1, |sender: ResultSender<_>| drop(sender.send(open()))).await?;
    Ok((message, tenant))
}
