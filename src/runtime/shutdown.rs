//! The signal that tells a store's long-running work to stop.

use crate::sync::{Condvar, Mutex};
use std::time::Duration;

/// A flag that is set once, when a store closes, and that interrupts the sleeps of its background work.
#[derive(Default)]
pub struct Shutdown {
    is_requested: Mutex<bool>,
    requested: Condvar,
}

impl Shutdown {
    pub fn request(&self) {
        *self.is_requested.lock() = true;
        self.requested.notify_all();
    }

    pub fn is_requested(&self) -> bool {
        *self.is_requested.lock()
    }

    /// Sleeps for `duration`, or until shutdown is requested.
    pub fn sleep(&self, duration: Duration) {
        self.requested.wait_while_for(&mut self.is_requested.lock(), |is_requested| !*is_requested, duration);
    }
}
