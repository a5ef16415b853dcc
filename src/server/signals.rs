//! The signals that the server handles: SIGTERM and SIGINT stop it, and SIGHUP makes it reload its settings.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

/// The signals that ask the server to stop.
pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    pub fn new() -> io::Result<Self> {
        Ok(Self { terminate: signal(SignalKind::terminate())?, interrupt: signal(SignalKind::interrupt())? })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

/// A stream of every later SIGHUP. Must be called inside a runtime.
pub fn hangups() -> io::Result<Signal> {
    signal(SignalKind::hangup())
}

/// Keeps SIGHUP from ending the process while the settings are read, before the server's runtime exists.
pub fn survive_hangups() -> io::Result<()> {
    // Tokio never removes a signal handler, so the handler outlives this runtime.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let _context = runtime.enter();
    hangups().map(drop)
}
