//! The state that all requests share.

use std::io;
use std::sync::{Arc, OnceLock};

use super::Config;
use super::admission::admin::{self, AdminAdmission};
use super::admission::limiter::ConcurrencyLimiter;
use super::admission::reads::ReadAdmission;
use super::admission::writes::WriteAdmission;
use super::auth::AccessControl;
use super::http::error::HttpError;
use super::queries::QueryRegistry;
use super::reload::{Reloader, SettingsSource};
use super::ruler::RulerClient;
use super::telemetry::Telemetry;
use super::telemetry::failure_log::FailureLog;
use super::tenancy::{Naming, StoreOpener};
use crate::ingest::Pipeline;
use crate::runtime::memory::MemoryPool;
use crate::runtime::{Budget, QueryLimits, Resources};
use crate::tenant::Tenants;

/// The commit threads of a server with tenants: how many stores fsync side by side.
const TENANT_COMMIT_THREADS: usize = 8;
/// The write queue's size: thousands of Prometheus's usual requests, which are under 100 KiB compressed.
const QUEUED_WRITE_BYTES: usize = 128 << 20;
/// The size of the scrape queue and of the admin queue: a thousand requests. Only a delete has a body, and seldom a
/// long one.
const QUEUED_CONTROL_BYTES: usize = 4 << 20;
/// The write queue may take the memory limit divided by this number, which has room for the largest request under the
/// least limit.
const WRITE_QUEUE_SHARE: u64 = 6;

/// The server's shared state: its settings, a limiter for each kind of request, the ingest pipeline, and the tenants
/// once recovery is done.
pub struct App {
    /// As at the start. The settings that a reload changes are with the tenants.
    pub config: Config,
    pub reloader: Reloader,
    /// The largest `--max-write-size` that a reload may set, since the write queue keeps its size.
    pub largest_write_bytes: usize,
    pub naming: Naming,
    pub resources: Arc<Resources>,
    pub access: Arc<AccessControl>,
    pub telemetry: Telemetry,
    pub failures: FailureLog,
    pub memory: Arc<MemoryPool>,
    pub writes: WriteAdmission,
    pub reads: ReadAdmission,
    /// Scrapes and admin calls have separate limiters, so that a server under load can still be monitored.
    pub scrapes: ConcurrencyLimiter,
    pub admin: AdminAdmission,
    pub ingest: Pipeline,
    pub ruler: RulerClient,
    served: OnceLock<Served>,
}

/// The tenants, and what the server keeps for them.
struct Served {
    tenants: Arc<Tenants>,
    opener: StoreOpener,
    queries: Arc<QueryRegistry>,
}

impl App {
    pub fn new(
        config: Config,
        access: Arc<AccessControl>,
        telemetry: Telemetry,
        source: SettingsSource,
        resources: &Arc<Resources>,
    ) -> io::Result<Self> {
        let limits = config.limits;
        let memory = &resources.memory;
        let limiter = |kind, permits, queue_bytes| {
            ConcurrencyLimiter::new(kind, permits, queue_bytes, limits.queue_timeout).within(memory)
        };
        let is_multi_tenant = config.tenants.is_multi_tenant;
        let write_bytes = config.tenants.all().map(|settings| settings.intake.write_bytes).max().unwrap_or_default();
        let write_queue_bytes = QUEUED_WRITE_BYTES.max(2 * write_bytes).min(memory.share(WRITE_QUEUE_SHARE));
        let writes = limiter("write", limits.concurrent_writes, write_queue_bytes);
        let admin_permits = if is_multi_tenant { admin::CONCURRENT_CALLS } else { 1 };
        Ok(Self {
            memory: memory.clone(),
            largest_write_bytes: write_bytes.max(QUEUED_WRITE_BYTES / 2),
            writes: WriteAdmission::new(writes, resources.write_pool.clone()),
            reads: ReadAdmission::new(&limits, memory),
            scrapes: limiter("scrape", 2, QUEUED_CONTROL_BYTES),
            admin: AdminAdmission::new(limiter("admin", admin_permits, QUEUED_CONTROL_BYTES)),
            ingest: Pipeline::start(if is_multi_tenant { TENANT_COMMIT_THREADS } else { 1 }, memory)?,
            ruler: RulerClient::new(limits.queue_timeout, memory),
            reloader: Reloader::new(source),
            naming: Naming::new(is_multi_tenant),
            resources: resources.clone(),
            failures: FailureLog::default(),
            served: OnceLock::new(),
            config,
            access,
            telemetry,
        })
    }

    /// A budget for a query that starts now. The query waits for memory as long as for a permit.
    pub fn budget(&self, limits: QueryLimits) -> Budget {
        Budget::in_pool(limits, &self.memory, self.config.limits.queue_timeout)
    }

    /// Lets requests reach the stores.
    pub fn set_ready(self: &Arc<Self>, tenants: Arc<Tenants>, queries: Arc<QueryRegistry>) {
        let recalled = queries.clone();
        tenants.set_recall(move |id| recalled.recall(id));
        let opener = StoreOpener::new(tenants.clone(), self.config.limits.queue_timeout);
        self.served.get_or_init(|| Served { tenants, opener, queries });
        // The app lives until the process ends. Dropping the stores would only delay the exit, even a forced one.
        std::mem::forget(self.clone());
    }

    /// The tenants, or a 503 while recovery runs.
    pub fn tenants(&self) -> Result<&Arc<Tenants>, HttpError> {
        Ok(&self.served()?.tenants)
    }

    /// The way to the tenants' stores, or a 503 while recovery runs.
    pub fn opener(&self) -> Result<&StoreOpener, HttpError> {
        Ok(&self.served()?.opener)
    }

    /// The queries, or a 503 while recovery runs.
    pub fn queries(&self) -> Result<&Arc<QueryRegistry>, HttpError> {
        Ok(&self.served()?.queries)
    }

    fn served(&self) -> Result<&Served, HttpError> {
        self.served.get().ok_or_else(|| HttpError::unavailable("promtier is starting: recovery is running"))
    }

    /// Runs `work` on a blocking thread. The work runs to its end even if the client leaves, and holds the permit until
    /// then.
    pub async fn blocking<T: Send + 'static, E: From<HttpError> + Send + 'static>(
        self: &Arc<Self>,
        permit: impl Send + 'static,
        work: impl FnOnce(&Self, &Tenants) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let app = self.clone();
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work(&app, app.tenants()?)
        });
        task.await.unwrap_or_else(|_| Err(HttpError::bug().into()))
    }
}
