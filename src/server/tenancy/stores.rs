//! A request's way to the stores of its tenants, which may have to be opened first.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::error::Error;
use crate::ingest::Recent;
use crate::model::{TenantId, TierSteps};
use crate::runtime::{Limit, Resources};
use crate::server::http::error::HttpError;
use crate::store::{Overlay, Overview, Scope, SeriesFilters, Store};
use crate::tenant::{Access, Intent, OpenTenant, POLL_INTERVAL, ReadLimits, TenantSettings, Tenants};

/// The most stores that are opened at once. Opening mostly waits for the disk, so this may exceed the cores.
const CONCURRENT_OPENINGS: usize = 8;

/// Opens stores for requests, off the reactor and a few at a time.
pub struct StoreOpener {
    tenants: Arc<Tenants>,
    openings: Arc<Semaphore>,
    timeout: Duration,
}

/// The stores of a read, which stay open while this value lives.
pub struct ReadStores {
    /// Each tenant that the read names, with its store if the tenant exists.
    tenants: Vec<(TenantId, Option<OpenTenant>)>,
    resources: Arc<Resources>,
    steps: TierSteps,
    /// The settings of the first tenant.
    settings: Arc<TenantSettings>,
    /// The strictest of all tenants' limits.
    pub limits: ReadLimits,
}

impl StoreOpener {
    pub fn new(tenants: Arc<Tenants>, timeout: Duration) -> Self {
        Self { tenants, openings: Arc::new(Semaphore::new(CONCURRENT_OPENINGS)), timeout }
    }

    /// Runs `work` on one of the threads that open stores.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, HttpError> {
        let permit = self.openings.clone().acquire_owned().await.map_err(|_| HttpError::bug())?;
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work()
        });
        task.await.map_err(|_| HttpError::bug())
    }

    /// The tenant with its store open, or `None` if the tenant is absent. An opening that outlasts the wait goes on.
    pub async fn get(&self, id: &TenantId, intent: Intent) -> Result<Option<OpenTenant>, HttpError> {
        let mut access = self.tenants.access(id, intent)?;
        if let Access::Open(open) = access {
            return Ok(Some(open));
        }
        let opening = async {
            loop {
                access = match access {
                    Access::Open(open) => return Ok(Some(open)),
                    Access::Absent if intent != Intent::Write => return Ok(None),
                    Access::Absent | Access::Closed => {
                        let (tenants, id) = (self.tenants.clone(), id.clone());
                        self.run(move || tenants.open(&id, intent)).await??
                    }
                    Access::Busy => {
                        sleep(POLL_INTERVAL).await;
                        self.tenants.access(id, intent)?
                    }
                };
            }
        };
        timeout(self.timeout, opening).await.unwrap_or_else(|_| {
            Limit::QueueTimeout.count_hit();
            Err(HttpError::unavailable(format!(
                "the store of the tenant {id} was not open within --queue-timeout; try again"
            )))
        })
    }

    /// The stores of these tenants, of which there must be at least one.
    pub async fn for_read(&self, ids: &[TenantId], resources: &Arc<Resources>) -> Result<ReadStores, HttpError> {
        if ids.len() >= self.tenants.max_open() {
            let advice = "name fewer, or raise the limit on open files (ulimit -n)";
            return Err(Error::invalid(format!(
                "the stores of {} tenants cannot be open at once; {advice}",
                ids.len()
            ))
            .into());
        }
        let settings = self.tenants.settings_of(&ids[0]);
        let others = ids[1..].iter().map(|id| self.tenants.settings_of(id).reads);
        let limits = others.fold(settings.reads, ReadLimits::strictest);
        let mut tenants = Vec::with_capacity(ids.len());
        for id in ids {
            tenants.push((id.clone(), self.get(id, Intent::Read).await?));
        }
        Ok(ReadStores { tenants, resources: resources.clone(), steps: settings.store.tier_steps(), settings, limits })
    }
}

impl ReadStores {
    fn open(&self) -> impl Iterator<Item = (&TenantId, &OpenTenant)> {
        self.tenants.iter().filter_map(|(id, open)| Some((id, open.as_ref()?)))
    }

    /// The series that the read may see.
    pub fn scope<'a>(&'a self, filters: &'a SeriesFilters) -> Scope<'a> {
        let mut scope = Scope::empty(&self.resources, &self.steps, filters);
        self.open().for_each(|(id, open)| scope.add(open.tenant.store().querier(), self.is_federated().then_some(id)));
        scope
    }

    /// The store of a read for one tenant, if that tenant exists.
    pub fn first_store(&self) -> Option<&Store> {
        self.open().next().map(|(_, open)| &**open.tenant.store())
    }

    /// As `scope`, with an overlay for each tenant in place of the label that tells tenants apart.
    pub fn overlaid_scope<'a>(
        &'a self,
        filters: &'a SeriesFilters,
        overlay_of: impl Fn(&TenantId) -> Overlay<'a>,
    ) -> Scope<'a> {
        let mut scope = Scope::empty(&self.resources, &self.steps, filters);
        self.open().for_each(|(id, open)| scope.add_overlaid(open.tenant.store().querier(), overlay_of(id)));
        scope
    }

    fn is_federated(&self) -> bool {
        self.tenants.len() > 1
    }

    /// The tenants' ids, with `|` between them.
    pub fn name(&self) -> String {
        TenantId::join(&Vec::from_iter(self.tenants.iter().map(|(id, _)| id.clone())))
    }

    /// What the stores hold together, under the first tenant's settings.
    pub fn overview(&self) -> Overview {
        self.open()
            .map(|(_, open)| open.tenant.store().overview())
            .fold(Overview::empty(&self.settings.store), Overview::plus)
    }

    /// The recent writes to all the stores.
    pub fn recent_writes(&self, now_ms: i64) -> Recent {
        self.open().map(|(_, open)| open.intake.arrivals.recent(now_ms)).fold(Recent::default(), Recent::plus)
    }
}
