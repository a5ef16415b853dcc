//! Lets through a URL as people type it, as in `curl -g '…/delete_series?match[]={job="a"}'`.
//!
//! Prometheus accepts `"`, `<` and `>` unescaped in a query string, whereas hyper answers an empty 400. So these
//! characters are percent-encoded before hyper sees them, but only in a connection's first line. Finding later request
//! lines would mean parsing HTTP twice, and the clients that send many requests encode their URLs.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A stream that escapes the first line that is read from it, and passes all else through.
pub struct EscapingStream<S> {
    stream: S,
    in_first_line: bool,
    /// Escaped bytes from the last read that have yet to be passed on.
    pending: VecDeque<u8>,
}

impl<S> EscapingStream<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, in_first_line: true, pending: VecDeque::new() }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for EscapingStream<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { stream, in_first_line, pending } = self.get_mut();
        if pending.is_empty() {
            let start = buffer.filled().len();
            ready!(Pin::new(stream).poll_read(context, buffer))?;
            if !*in_first_line {
                return Poll::Ready(Ok(()));
            }
            for &byte in &buffer.filled()[start..] {
                *in_first_line &= byte != b'\n';
                match byte {
                    b'"' | b'<' | b'>' if *in_first_line => pending.extend(format!("%{byte:02X}").bytes()),
                    _ => pending.push_back(byte),
                }
            }
            buffer.set_filled(start);
        }
        let len = pending.len().min(buffer.remaining());
        buffer.put_slice(&pending.make_contiguous()[..len]);
        pending.drain(..len);
        if pending.is_empty() {
            pending.shrink_to_fit();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for EscapingStream<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn only_the_first_line_is_escaped_however_reads_split_it() {
        let sent = b"GET /?a=\"<b>\" HTTP/1.1\r\nc: \"d\"\r\n\r\n<\n";
        for (cut, room) in (0..sent.len()).flat_map(|cut| [1, 2, 7, 99].map(|room| (cut, room))) {
            let mut stream = EscapingStream::new(sent[..cut].chain(&sent[cut..]));
            let mut buffer = [0; 99];
            let mut found = Vec::new();
            while let len @ 1.. = stream.read(&mut buffer[..room]).await.unwrap() {
                found.extend_from_slice(&buffer[..len]);
            }
            assert_eq!(found, b"GET /?a=%22%3Cb%3E%22 HTTP/1.1\r\nc: \"d\"\r\n\r\n<\n");
        }
    }
}
