//! The HTTP server: listens, admits requests within limits, and hands them to the store.
//!
//! The reactor only moves bytes. Decoding, encoding and every call into the store run on other threads: the crew's for
//! writes, and tokio's blocking ones for the rest. A gate bounds how many requests of a kind work at once.

mod access;
mod app;
mod arrivals;
mod body;
mod buffers;
mod catalog;
mod commits;
mod connections;
mod cors;
mod crew;
mod gate;
mod gzip;
mod page;
mod params;
mod query;
mod reply;
mod routes;
mod telemetry;
mod transport;
mod typed_url;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use access::{Access, AccessFiles};
use app::App;
use connections::{Connections, listen};
pub use cors::CorsOrigins;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;

use crate::store::{Options, QueryLimits, Store};

/// What an idle thread has allocated and others have freed is of no use to anyone until it ends.
const IDLE_THREAD_TIME: Duration = Duration::from_secs(2);

/// All that a server is told at its start.
#[derive(Clone, Debug)]
pub struct Config {
    pub data_dir: PathBuf,
    pub listen: SocketAddr,
    pub store: Options,
    pub enable_admin_api: bool,
    pub access: AccessFiles,
    pub cors_origins: CorsOrigins,
    pub limits: Limits,
    /// Each setting as it was spelled, for anyone who may read to see. So no setting may itself be a secret.
    pub flags: Vec<(&'static str, String)>,
}

/// The limits that an operator can set. The others are constants beside the code that they guard.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    /// Of a write's body, both compressed and decoded.
    pub write_bytes: usize,
    /// Of a read's answer in the samples form, before compression.
    pub read_bytes: u64,
    pub query: QueryLimits,
    /// Of what a PromQL query keeps while it works, and of its answer.
    pub query_memory_bytes: u64,
    pub concurrent_writes: u32,
    pub concurrent_reads: u32,
    /// How long a request may wait for its turn.
    pub queue_timeout: Duration,
    /// How long a client may take over its headers, over its body, or over a piece of the answer.
    pub client_timeout: Duration,
}

/// Serves until a signal comes, then drains and saves. An error is a message for the operator.
pub fn serve(config: Config) -> Result<(), String> {
    let open_files = raise_open_file_limit();
    // Reactors have little to do, and each one more means more wake-ups for the same requests.
    let reactors = crate::system::cores().div_ceil(4);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(reactors)
        .thread_keep_alive(IDLE_THREAD_TIME)
        .thread_stack_size(crate::promql::STACK_BYTES)
        .enable_all()
        .build();
    let runtime = runtime.map_err(cannot_start_threads)?;
    let outcome = runtime.block_on(run(config, open_files));
    // What still runs now is a recovery or a save that was cut short. The store treats that as it does a crash.
    runtime.shutdown_background();
    outcome
}

fn cannot_start_threads(error: std::io::Error) -> String {
    format!("cannot start threads: {error}")
}

async fn run(config: Config, open_files: u64) -> Result<(), String> {
    let started = Instant::now();
    let mut signals = Signals::new().map_err(|error| format!("cannot listen for signals: {error}"))?;
    let (address, folder) = (config.listen, config.data_dir.display().to_string());
    let cannot_listen = |error| format!("cannot serve {folder}: cannot listen on {address}: {error}");
    let access = Arc::new(Access::load(&config.access)?);
    let listener = listen(address).map_err(cannot_listen)?;
    let address = listener.local_addr().map_err(cannot_listen)?;
    let app =
        Arc::new(App::new(config, access.clone(), telemetry::Telemetry::install()?).map_err(cannot_start_threads)?);
    let connections = Connections::accept(listener, app.clone(), open_files);
    tracing::info!("promtier {} is listening on {address}", env!("CARGO_PKG_VERSION"));
    if let Some(warning) = access.warning(address) {
        tracing::warn!("{warning}");
    }
    tokio::spawn(access.follow_files());

    let config = app.config.clone();
    let store = tokio::select! {
        opened = spawn_blocking(move || Store::open(config.data_dir, &config.store)) => opened,
        () = signals.next() => {
            tracing::info!("stopping during recovery, which the next start will take up again");
            return Ok(());
        }
    };
    let store = store.map_err(|panic| panic.to_string()).and_then(|opened| opened.map_err(|error| error.to_string()));
    let store = Arc::new(store.map_err(|error| format!("cannot open {folder}: {error}"))?);
    app.set_ready(store.clone()).map_err(cannot_start_threads)?;
    tracing::info!("ready after {:.2?}, with the data in {folder}", started.elapsed());

    signals.next().await;
    tracing::info!("stopping: finishing requests, then saving");
    let stop = async {
        connections.drain().await;
        let closed = spawn_blocking(move || store.close()).await.map_err(|panic| panic.to_string())?;
        closed.map_err(|error| format!("cannot save {folder}: {error}"))
    };
    tokio::select! {
        stopped = stop => stopped.inspect(|()| tracing::info!("stopped")),
        () = signals.next() => Err("stopped at once by a second signal; the next start will recover".into()),
    }
}

struct Signals([Signal; 2]);

impl Signals {
    fn new() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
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
