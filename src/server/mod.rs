//! The HTTP and gRPC server: listens, admits requests within limits, and hands them to the store.
//!
//! The reactor only moves bytes. Decoding, encoding and every call into the store run on other threads: the write
//! pool's for writes, and tokio's blocking threads for the rest. For each kind of request, a concurrency limiter bounds
//! how many work at once.

mod admission;
mod app;
mod auth;
mod http;
mod loaded_file;
mod memory;
mod net;
mod page;
mod queries;
mod query_context;
mod reload;
mod routes;
mod ruler;
mod signals;
mod telemetry;
mod tenancy;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use app::App;
use auth::{AccessControl, AccessFiles};
pub use http::cors::CorsOrigins;
use net::connections::{Connections, Listeners, listen};
use queries::QueryRegistry;
pub use reload::{Reloaded, SettingsCheck, SettingsSource};
pub use ruler::check_url as check_ruler_url;
use signals::StopSignals;
pub use signals::survive_hangups;
use tokio::task::spawn_blocking;

use crate::error::Error;
use crate::io::Folder;
use crate::model::Labels;
use crate::runtime::memory::{MemoryLimit, collect_if_due};
use crate::runtime::{Resources, STACK_BYTES};
use crate::tenant::{Tenants, TenantsSettings};

/// How long an idle blocking thread lives. Memory that such a thread allocated, and others freed, is unusable until the
/// thread ends.
const IDLE_THREAD_TIME: Duration = Duration::from_secs(2);
/// More than the limiters can admit together, so that no request that has been admitted waits for a thread.
const MAX_BLOCKING_THREADS: usize = 640;

/// The server's settings at its start.
#[derive(Clone, Debug)]
pub struct Config {
    pub data_dir: PathBuf,
    pub listen: SocketAddr,
    pub grpc_listen: Option<SocketAddr>,
    /// What the server announces to Thanos, and adds to its answers there.
    pub external_labels: Labels,
    pub tenants: TenantsSettings,
    pub enable_admin_api: bool,
    pub access: AccessFiles,
    pub cors_origins: CorsOrigins,
    pub limits: Limits,
    /// How long a query must take to be logged.
    pub slow_query_age: Option<Duration>,
}

/// The limits on the whole server that an operator can set. The others are constants beside the code that they guard.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub memory: MemoryLimit,
    pub concurrent_writes: u32,
    pub concurrent_reads: u32,
    /// Further threads for the trials of reads. The memory limit sets this number.
    pub spare_read_threads: u32,
    /// How long a request may wait for a permit.
    pub queue_timeout: Duration,
    /// How long a client may take to send its headers or its body, or to take a piece of the response.
    pub client_timeout: Duration,
}

/// Serves until SIGTERM or SIGINT comes, then drains and saves. An error is a message for the operator.
pub fn serve(mut config: Config, source: SettingsSource) -> Result<(), String> {
    let resources = memory::resources_within_limit(&mut config)?;
    let open_files = raise_open_file_limit();
    // Reactors have little to do, and each one more means more wake-ups for the same requests.
    let reactors = crate::io::cores().div_ceil(4);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(reactors)
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .thread_keep_alive(IDLE_THREAD_TIME)
        .thread_stack_size(STACK_BYTES)
        .on_thread_park(collect_if_due)
        .enable_all()
        .build();
    let runtime = runtime.map_err(cannot_start_threads)?;
    let outcome = runtime.block_on(run(config, source, resources, open_files));
    // Any task that still runs is an interrupted recovery or save. The store treats that as it does a crash.
    runtime.shutdown_background();
    outcome
}

fn cannot_start_threads(error: std::io::Error) -> String {
    format!("cannot start threads: {error}")
}

async fn run(config: Config, source: SettingsSource, resources: Arc<Resources>, open_files: u64) -> Result<(), String> {
    let started = Instant::now();
    let cannot_handle_signals = |error| format!("cannot listen for signals: {error}");
    let mut signals = StopSignals::new().map_err(cannot_handle_signals)?;
    let hangups = signals::hangups().map_err(cannot_handle_signals)?;
    // An operator who has started in the wrong folder sees that only from the whole path.
    let folder = std::path::absolute(&config.data_dir).unwrap_or_else(|_| config.data_dir.clone());
    let folder = folder.display();
    let bind = |address| {
        let bound = listen(address).and_then(|listener| Ok((listener.local_addr()?, listener)));
        bound.map_err(|error| format!("cannot listen on {address}: {error}; the data in {folder} was not opened"))
    };
    let access = Arc::new(AccessControl::load(&config.access)?);
    let (address, http) = bind(config.listen)?;
    let (grpc_address, grpc) = config.grpc_listen.map(bind).transpose()?.unzip();
    let telemetry = telemetry::Telemetry::install()?;
    let app = Arc::new(App::new(config, access.clone(), telemetry, source, &resources).map_err(cannot_start_threads)?);
    let max_connections = Connections::limit(&resources.memory, open_files);
    let max_open_stores = memory::max_open_stores(&resources, open_files, max_connections);
    let connections = Connections::accept(Listeners { http, grpc }, app.clone(), max_connections);
    tracing::info!("promtier {} is listening on {address}", env!("CARGO_PKG_VERSION"));
    if let Some(address) = grpc_address {
        tracing::info!("serving Thanos's gRPC on {address}");
    }
    for warning in [address].into_iter().chain(grpc_address).filter_map(|address| access.warning(address)) {
        tracing::warn!("{warning}");
    }
    tokio::spawn(access.watch_files());
    tokio::spawn(memory::collect_in_pools(resources.clone()));

    let config = app.config.clone();
    let opened = tokio::select! {
        opened = spawn_blocking(move || open(&config, &resources, max_open_stores)) => opened,
        () = signals.next() => {
            tracing::info!("stopping during recovery, which the next start will take up again");
            return Ok(());
        }
    };
    let opened = opened.map_err(|panic| panic.to_string()).and_then(|opened| opened.map_err(|error| error.to_string()));
    let (tenants, queries) = opened.map_err(|error| format!("cannot open the data folder {folder}: {error}"))?;
    app.set_ready(tenants.clone(), queries.clone());
    tokio::spawn(reload::on_hangups(app.clone(), hangups));
    tracing::info!("ready after {:.2?}, with the data in {folder}", started.elapsed());

    signals.next().await;
    tracing::info!("stopping: finishing requests, then saving");
    let stop = async {
        connections.drain().await;
        let close = move || {
            queries.close();
            tenants.stop()
        };
        let closed = spawn_blocking(close).await.map_err(|panic| panic.to_string())?;
        closed.map_err(|error| format!("cannot save {folder}: {error}"))
    };
    tokio::select! {
        stopped = stop => stopped.inspect(|()| tracing::info!("stopped")),
        () = signals.next() => Err("stopped at once by a second signal; the next start will recover".into()),
    }
}

/// Opens the data folder, and then the registry of its queries, whose file the folder's lock guards.
fn open(
    config: &Config,
    resources: &Arc<Resources>,
    max_open_stores: usize,
) -> Result<(Arc<Tenants>, Arc<QueryRegistry>), Error> {
    let root = Folder::new(resources.disk.clone(), &config.data_dir)?;
    let tenants = Tenants::start(root.clone(), config.tenants.clone(), resources, max_open_stores)?;
    let steps = config.tenants.defaults.store.tier_steps();
    let queries = QueryRegistry::open(root, &steps, config.slow_query_age, &resources.memory);
    Ok((tenants, queries))
}

/// Raises the soft limit to the hard one, and returns the limit in force.
fn raise_open_file_limit() -> u64 {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
