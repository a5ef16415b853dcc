//! From an accepted socket to a stream that carries HTTP: as it is, or through TLS.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

/// The first byte of every TLS connection, which starts no HTTP request.
const HANDSHAKE_RECORD: u8 = 0x16;
/// The response to plain HTTP on a TLS port. On a 400, a sender with `http://` in its address would drop its samples.
const USE_HTTPS: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 5\r\nconnection: close\r\ncontent-length: 35\r\n\r\n\
      this port speaks TLS; use https://\n";

/// A connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Does the TLS handshake, if TLS is on. `None` if the client left, failed the handshake or exceeded
/// `handshake_timeout`.
pub async fn open(socket: TcpStream, tls: Option<TlsAcceptor>, handshake_timeout: Duration) -> Option<Box<dyn Stream>> {
    // Fails only on a connection that is gone already, which the first read will find.
    _ = socket.set_nodelay(true);
    let Some(tls) = tls else { return Some(Box::new(socket)) };
    let peer = socket.peer_addr().ok()?;
    let opened = timeout(handshake_timeout, handshake(socket, tls)).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
    opened.unwrap_or_else(|error| {
        metrics::counter!("promtier_tls_handshake_failures_total").increment(1);
        tracing::debug!("no TLS with {peer}: {error}");
        None
    })
}

async fn handshake(mut socket: TcpStream, tls: TlsAcceptor) -> io::Result<Option<Box<dyn Stream>>> {
    let mut first = [0];
    // Load balancers probe a port by connecting and leaving, which is no failure.
    if socket.peek(&mut first).await.unwrap_or(0) == 0 {
        return Ok(None);
    }
    let (error, mut socket) = if first[0] == HANDSHAKE_RECORD {
        match tls.accept(socket).into_fallible().await {
            Ok(stream) => return Ok(Some(Box::new(stream))),
            Err(failure) => failure,
        }
    } else {
        socket.write_all(USE_HTTPS).await?;
        (io::Error::other("the client does not speak it"), socket)
    };
    // Closing with unread bytes would reset the connection before the client has read the reason.
    _ = socket.shutdown().await;
    _ = tokio::io::copy(&mut socket, &mut tokio::io::sink()).await;
    Err(error)
}
