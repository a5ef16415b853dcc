//! What all requests share.

use std::io;
use std::sync::{Arc, OnceLock};

use super::Config;
use super::access::Access;
use super::arrivals::Arrivals;
use super::body::MAX_TRUSTED_BYTES;
use super::buffers::BufferPool;
use super::commits::Commits;
use super::crew::Crew;
use super::gate::{Gate, Turn};
use super::page::LastCount;
use super::reply::Refusal;
use super::telemetry::Telemetry;
use crate::store::Store;
use crate::system::cores;

/// Thousands of Prometheus's usual requests, which are under 100 KiB compressed.
const QUEUED_WRITE_BYTES: usize = 128 << 20;
/// Read requests are a few hundred bytes, and 4 MiB at most.
const QUEUED_READ_BYTES: usize = 32 << 20;
/// A thousand requests. Only a delete has a body, and seldom a long one.
const QUEUED_CHORE_BYTES: usize = 4 << 20;

pub struct App {
    pub config: Config,
    pub access: Arc<Access>,
    pub telemetry: Telemetry,
    pub writes: Arc<Crew>,
    pub reads: Gate,
    /// Scrapes and admin calls have gates of their own, so that a server under load can still be watched.
    pub scrapes: Gate,
    pub admin: Gate,
    /// For the bodies of writes, as sent and as decoded.
    pub bodies: BufferPool,
    pub messages: BufferPool,
    pub commits: Commits,
    pub arrivals: Arrivals,
    pub largest_metrics: LastCount,
    store: OnceLock<Arc<Store>>,
}

impl App {
    pub fn new(config: Config, access: Arc<Access>, telemetry: Telemetry) -> io::Result<Self> {
        let limits = config.limits;
        let gate = |kind, turns, queue_bytes| Gate::new(kind, turns, queue_bytes, limits.queue_timeout);
        let writes = gate("write", limits.concurrent_writes, QUEUED_WRITE_BYTES.max(2 * limits.write_bytes));
        Ok(Self {
            writes: Crew::start(writes, cores().min(limits.concurrent_writes as usize))?,
            reads: gate("read", limits.concurrent_reads, QUEUED_READ_BYTES),
            scrapes: gate("scrape", 2, QUEUED_CHORE_BYTES),
            admin: gate("admin", 1, QUEUED_CHORE_BYTES),
            bodies: BufferPool::new(MAX_TRUSTED_BYTES),
            messages: BufferPool::new(usize::MAX),
            commits: Commits::default(),
            arrivals: Arrivals::default(),
            largest_metrics: LastCount::default(),
            store: OnceLock::new(),
            config,
            access,
            telemetry,
        })
    }

    /// Starts the thread that syncs writes, which runs until the process ends, and lets requests reach the store.
    pub fn set_ready(self: &Arc<Self>, store: Arc<Store>) -> io::Result<()> {
        let (app, own) = (self.clone(), store.clone());
        std::thread::Builder::new().name("commit".into()).spawn(move || {
            loop {
                app.commits.commit_next(&own)
            }
        })?;
        self.store.get_or_init(|| store);
        Ok(())
    }

    pub fn store(&self) -> Result<&Store, Refusal> {
        self.store
            .get()
            .map(Arc::as_ref)
            .ok_or_else(|| Refusal::unavailable("promtier is starting: recovery is running"))
    }

    /// Runs `work` off the reactor. It goes on to its end even if the client leaves, and keeps its turn until then.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        turn: Turn,
        work: impl FnOnce(&Self, &Store) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let app = self.clone();
        let task = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work(&app, app.store()?)
        });
        task.await.unwrap_or_else(|_| Err(Refusal::bug()))
    }
}
