//! The methods that read. A call reads all tenants that it has the right for, and that its matchers leave.

use std::marker::PhantomData;
use std::sync::Arc;

use super::message::{GRPC, Message};
use crate::error::Error;
use crate::ingest::SizeLimit;
use crate::model::TenantId;
use crate::remote_read::{MAX_REQUEST_BYTES, Read, ReadStatus};
use crate::runtime::Budget;
use crate::server::admission::limiter::QueueSlot;
use crate::server::admission::reads::Wait;
use crate::server::app::App;
use crate::server::auth::Clearance;
use crate::server::http::error::HttpError;
use crate::server::http::params::FormBody;
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::server::queries::{Attempt, bounded_text};
use crate::server::routes::Call;
use crate::server::routes::query_runner::{self, PARSED_BYTES_PER_BYTE};
use crate::server::routes::stream_runner::{self, StreamedRead, Turn};
use crate::server::tenancy::{Reach, ReadStores, THANOS_HEADER};
use crate::store::{Scope, SeriesFilters};
use crate::tenant::{Access, Intent, Selection};
use crate::thanos::{BufferedRequest, Node, Progress, Request, Series, Subject};

const LIMIT: SizeLimit = SizeLimit { bytes: MAX_REQUEST_BYTES, advice: "send a shorter query", counted_as: None };

/// The message of a request of the type `R`. Each run of a query decodes the message anew, within its own budget.
struct Received<R> {
    app: Arc<App>,
    message: Arc<Message>,
    filters: SeriesFilters,
    request: PhantomData<fn() -> R>,
}

/// `Info` waits in no queue of reads, since a Querier drops a node that does not answer within seconds.
pub async fn info(app: &Arc<App>, call: &mut Call, clearance: &Clearance) -> Result<Response, HttpError> {
    let mut tenants = ids_of(app, readable(app, call, clearance)?)?;
    let permit = app.scrapes.enqueue()?.acquire().await?;
    let answer = app.blocking(permit, move |app, registry| {
        // Unlike the others, this tenant exists before its first write.
        if tenants.len() > 1
            && let Ok(Access::Open(open)) = registry.access(&TenantId::anonymous(), Intent::Read)
            && open.tenant.store().overview().series == 0
        {
            tenants.retain(|id| !id.is_anonymous());
        }
        Ok::<_, HttpError>(node(app).info(&tenants))
    });
    Ok(reply::typed(GRPC, Body::whole(answer.await?)))
}

pub async fn buffered<R: BufferedRequest>(
    app: &Arc<App>,
    call: &mut Call,
    clearance: &Clearance,
) -> Result<Response, HttpError> {
    let (received, slot, wait) = Received::<R>::from_call(app, call, clearance).await?;
    query_runner::run_received(app, call, slot, wait, FormBody::None, move |query| {
        let request = received.begin(query.budget, query.attempt)?;
        let scope = received.scope(query.stores, request.subject());
        Ok(reply::typed(GRPC, request.answer(&scope, query.budget, query.max_memory_bytes())?))
    })
    .await
}

pub async fn series(app: &Arc<App>, call: &mut Call, clearance: &Clearance) -> Result<Response, HttpError> {
    let (received, slot, wait) = Received::<Series>::from_call(app, call, clearance).await?;
    Ok(reply::typed(GRPC, stream_runner::run(app, call, slot, wait, None, Arc::new(received)).await?))
}

fn node(app: &App) -> Node<'_> {
    Node { external_labels: &app.config.external_labels, is_multi_tenant: app.config.tenants.is_multi_tenant }
}

/// The tenants that the call may read.
fn readable(app: &App, call: &mut Call, clearance: &Clearance) -> Result<Selection, HttpError> {
    // A Querier sends this header with every read, and Thanos's own nodes select by the label instead.
    call.head.headers.remove(THANOS_HEADER);
    app.naming.select(Reach::NamedOrAll, &call.head.headers, clearance)?.ok_or_else(HttpError::bug)
}

/// The ids of a selection, of which there is at least one.
fn ids_of(app: &App, selection: Selection) -> Result<Vec<TenantId>, HttpError> {
    match selection {
        Selection::Named(ids) => Ok(ids),
        Selection::All if app.config.tenants.is_multi_tenant => Ok(app.tenants()?.ids()),
        Selection::All => Ok(vec![TenantId::anonymous()]),
    }
}

impl<R: Request> Received<R> {
    /// Queues a call, receives its message, and sets its tenants.
    async fn from_call<'a>(
        app: &'a Arc<App>,
        call: &mut Call,
        clearance: &Clearance,
    ) -> Result<(Self, QueueSlot<'a>, Wait), HttpError> {
        let readable = readable(app, call, clearance)?;
        let may_read_all = matches!(readable, Selection::All);
        let mut tenants = ids_of(app, readable)?;
        let mut arrival = app.reads.enqueue(None, None)?.0;
        let message = Arc::new(Message::receive(call, LIMIT, &mut arrival).await?);
        if tenants.len() > 1 {
            let (own_app, message) = (app.clone(), message.clone());
            tenants = app.opener()?.run(move || concerned::<R>(&own_app, &message, tenants)).await??;
        }
        call.has_default_limits = may_read_all && tenants.len() > 1;
        call.set_tenants(app, Some(Selection::Named(tenants)));
        // Only now is it known whose share of the queue the call takes.
        drop(arrival);
        let (mut slot, wait) = app.reads.enqueue(call.client.tenant.as_ref(), Some(message.bytes.len()))?;
        slot.grow(message.bytes.len())?;
        Ok((Self { app: app.clone(), message, filters: SeriesFilters::default(), request: PhantomData }, slot, wait))
    }

    /// Decodes the request, and describes it in the list of queries.
    fn begin(&self, budget: &Budget, attempt: &Attempt<'_>) -> Result<R, HttpError> {
        let request = decode::<R>(&self.message, budget)?;
        let subject = request.subject();
        attempt.describe(bounded_text(subject.text_parts()), subject.range, subject.step_ms);
        Ok(request)
    }

    fn scope<'a>(&'a self, stores: &'a ReadStores, subject: &'a Subject) -> Scope<'a> {
        stores.overlaid_scope(&self.filters, |tenant| node(&self.app).overlay(subject, tenant))
    }
}

fn decode<R: Request>(message: &Message, budget: &Budget) -> Result<R, Error> {
    budget.reserve(PARSED_BYTES_PER_BYTE * message.decoded_bytes)?;
    let mut buffer = Vec::new();
    let bytes = LIMIT.decompress(message.encoding, &message.bytes, &mut buffer)?;
    budget.metered(|meter| R::decode(bytes, meter))?
}

/// Those of the tenants that a request is about, so that no other store is opened. A query needs the limits of some
/// tenant, so a request about none gets the first, in whose store it finds nothing.
fn concerned<R: Request>(app: &App, message: &Message, mut all: Vec<TenantId>) -> Result<Vec<TenantId>, HttpError> {
    let budget = app.budget(app.tenants()?.settings().defaults.reads.query);
    let request = decode::<R>(message, &budget)?;
    let mut found = Vec::new();
    for tenant in &all {
        budget.check()?;
        found.extend(node(app).concerns(request.subject(), tenant).then(|| tenant.clone()));
    }
    all.truncate(1);
    Ok(if found.is_empty() { all } else { found })
}

impl StreamedRead for Received<Series> {
    type State = (Series, Progress, ReadStatus);

    fn begin(&self, budget: &Budget, attempt: &Attempt<'_>) -> Result<Self::State, HttpError> {
        Ok((Received::begin(self, budget, attempt)?, Progress::default(), ReadStatus::default()))
    }

    fn advance(&self, (request, progress, status): &mut Self::State, turn: Turn<'_>) -> Result<bool, Error> {
        let scope = &self.scope(turn.stores, request.subject());
        let read = Read { scope, max_samples_bytes: 0, budget: turn.budget, status };
        turn.stream(|should_pause, sink| request.answer(&read, progress, should_pause, sink))
    }
}
