//! Accepts connections, speaks HTTP/1.1 or HTTP/2 on each, closes idle ones, and drains them all at the end.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http_body_util::Either;
use hyper::service::service_fn;
use hyper::{StatusCode, Version};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::{transport, typed_url};
use crate::runtime::memory::MemoryPool;
use crate::server::app::App;
use crate::server::queries::{Client, Description};
use crate::server::routes;
use crate::server::telemetry::failure_log::FailedRequest;
use crate::server::telemetry::gauge_guard::GaugeGuard;

/// The most open connections: eighty senders at Prometheus's most shards. Further ones wait in the kernel's backlog.
const MAX_CONNECTIONS: u64 = 4096;
/// There may be a connection for each this many bytes of the memory limit, so that full buffers take a quarter of it.
const LIMIT_BYTES_PER_CONNECTION: u64 = 4 * MAX_HEAD_BYTES as u64;
/// The buffer of one HTTP/1.1 connection, and so the most that a request's line and headers may take.
const MAX_HEAD_BYTES: usize = 128 << 10;
/// The most concurrent streams on an HTTP/2 connection. Go's client opens another connection when it needs more.
const MAX_STREAMS: u32 = 128;
/// The same on the port of gRPC. There a client waits instead, and a Querier drops a node whose `Info` has to wait.
const MAX_GRPC_STREAMS: u32 = 1024;
/// The age, in client timeouts, at which an HTTP/2 connection takes no more requests. Otherwise new requests could keep
/// the connection from ever being idle, and so keep an unread response in memory.
const HTTP2_AGE_IN_TIMEOUTS: u32 = 10;
/// How long a closing connection may take to finish. Most of the 30 seconds that Kubernetes grants remain for saving.
const DRAIN_TIME: Duration = Duration::from_secs(10);
/// The pause after a failed accept. A shortage of files or memory passes, and must not spin a core meanwhile.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // After a restart every shard of every sender connects at once, which overflows the usual backlog of 128.
    socket.listen(MAX_CONNECTIONS as u32)
}

/// The ports of the server.
pub struct Listeners {
    pub http: TcpListener,
    pub grpc: Option<TcpListener>,
}

impl Listeners {
    /// The next connection on either port, and whether that is the port of gRPC.
    async fn accept(&self) -> std::io::Result<((TcpStream, SocketAddr), bool)> {
        tokio::select! {
            accepted = self.http.accept() => Ok((accepted?, false)),
            Some(accepted) = async { Some(self.grpc.as_ref()?.accept().await) } => Ok((accepted?, true)),
        }
    }
}

/// A handle on the task that accepts and owns all connections.
pub struct Connections {
    stop: watch::Sender<bool>,
    acceptor: JoinHandle<()>,
}

impl Connections {
    /// The most connections. Half of the open files are left to the stores.
    pub fn limit(memory: &MemoryPool, open_files: u64) -> usize {
        (MAX_CONNECTIONS.min(open_files / 2) as usize).min(memory.share(LIMIT_BYTES_PER_CONNECTION))
    }

    /// Starts accepting, up to `limit` connections on both ports together.
    pub fn accept(listener: Listeners, app: Arc<App>, limit: usize) -> Self {
        let (stop, stopping) = watch::channel(false);
        Self { stop, acceptor: tokio::spawn(accept(listener, app, limit, stopping)) }
    }

    /// Stops accepting, and returns when all requests have been answered or their time is up.
    pub async fn drain(self) {
        self.stop.send_replace(true);
        _ = self.acceptor.await;
    }
}

async fn accept(listener: Listeners, app: Arc<App>, limit: usize, mut stopping: watch::Receiver<bool>) {
    let mut open = JoinSet::new();
    let mut failing = false;
    loop {
        tokio::select! {
            _ = stopping.changed() => break,
            Some(_) = open.join_next() => {}
            accepted = listener.accept(), if open.len() < limit => match accepted {
                Ok(((stream, address), is_grpc)) => {
                    failing = false;
                    open.spawn(serve(stream, address, is_grpc, app.clone(), stopping.clone()));
                }
                Err(error) => {
                    metrics::counter!("promtier_http_accept_errors_total").increment(1);
                    if !std::mem::replace(&mut failing, true) {
                        tracing::warn!("cannot accept connections for now: {error}");
                    }
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
    drop(listener);
    open.join_all().await;
}

async fn serve(
    socket: TcpStream,
    address: SocketAddr,
    is_grpc: bool,
    app: Arc<App>,
    mut stopping: watch::Receiver<bool>,
) {
    let _open = GaugeGuard::new(metrics::gauge!("promtier_http_connections"));
    let client_timeout = app.config.limits.client_timeout;
    let stream = tokio::select! {
        opened = transport::open(socket, app.access.acceptor(), client_timeout) => opened,
        _ = stopping.changed() => None,
    };
    let Some(stream) = stream else { return };
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(client_timeout).max_buf_size(MAX_HEAD_BYTES);
    let max_streams = if is_grpc { MAX_GRPC_STREAMS } else { MAX_STREAMS };
    builder.http2().max_concurrent_streams(max_streams).max_header_list_size(MAX_HEAD_BYTES as u32);

    let activity = Activity::default();
    let is_multiplexed = AtomicBool::new(false);
    let service = service_fn(|request| {
        is_multiplexed.store(request.version() == Version::HTTP_2, Relaxed);
        let app = app.clone();
        let busy = activity.begin();
        async move {
            Ok::<_, Infallible>(if is_grpc {
                routes::grpc::answer(&app, request, address, busy).await.map(Either::Left)
            } else {
                routes::answer(&app, request, address, busy).await.map(Either::Right)
            })
        }
    });
    let mut connection = pin!(builder.serve_connection(TokioIo::new(typed_url::EscapingStream::new(stream)), service));
    let mut aged = pin!(async {
        sleep(HTTP2_AGE_IN_TIMEOUTS * client_timeout).await;
        while !is_multiplexed.load(Relaxed) {
            sleep(client_timeout).await;
        }
    });
    let mut is_retired = false;
    loop {
        tokio::select! {
            ended = connection.as_mut() => {
                return ended.unwrap_or_else(|error| log_failure(&app, address, &*error));
            }
            () = aged.as_mut(), if !is_retired => {
                is_retired = true;
                connection.as_mut().graceful_shutdown();
            }
            () = activity.idle_for(client_timeout) => break,
            _ = stopping.changed() => break,
        }
    }
    connection.as_mut().graceful_shutdown();
    if timeout(DRAIN_TIME, connection).await.is_err() {
        tracing::debug!("closing a connection that did not finish in time");
    }
}

/// A request with an oversized head never reaches a route, so that limit is logged here.
fn log_failure(app: &App, address: SocketAddr, error: &(dyn std::error::Error + 'static)) {
    if error.downcast_ref().is_some_and(hyper::Error::is_parse_too_large) {
        let request = &Description::new("other", Client::new(address));
        let message = "the request's line or headers are over their limit of size or number";
        app.failures.log(FailedRequest { request, status: StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, message });
    } else {
        tracing::debug!("a connection failed: {error}");
    }
}

/// Tracks whether the server is working for a connection. Unlike hyper's own timeout, this also catches a client that
/// never sends its first bytes, idles on HTTP/2, or leaves the end of a response unread.
#[derive(Default)]
struct Activity(Arc<AtomicBool>);

/// A guard that keeps its connection from counting as idle.
#[derive(Clone)]
pub struct BusyGuard(Arc<AtomicBool>);

impl Activity {
    fn begin(&self) -> BusyGuard {
        BusyGuard(self.0.clone())
    }

    /// Returns after a whole `period` without work, which is one to two periods after the last.
    async fn idle_for(&self, period: Duration) {
        loop {
            sleep(period).await;
            if Arc::strong_count(&self.0) == 1 && !self.0.swap(false, Relaxed) {
                return;
            }
        }
    }
}

impl Drop for BusyGuard {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
