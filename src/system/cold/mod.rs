//! The cold store: a place for whole objects, which is far away, may be down, and may do what it said had failed.
//!
//! A read that fails marks the store as down. From then on, reads that somebody waits for fail at once, until a read in
//! the background succeeds: a listing proves nothing, as many stores answer it from elsewhere. So an outage costs
//! each thread one timeout, and not one for each extent.
//!
//! An object that is missing is an error like an outage, and never damage to be answered around: a wrong bucket or a
//! folder that is not mounted looks just the same.

mod blob;
mod client;
#[cfg(test)]
pub mod simulated;
mod uploader;

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

pub use blob::{Blob, Part, Shelf};
pub use client::{Credentials, check_endpoint, check_url};
pub use uploader::Uploader;

use super::{Result, StorageError};

/// Large enough that a request's latency hardly counts, and small enough to hold in memory and to send again.
const PART_BYTES: u32 = 8 << 20;

/// An object's name, and the bytes that are wanted of it, or `None` for all.
pub type Request = (String, Option<Range<u64>>);

/// What promtier asks of an object store. Every call ends in bounded time.
///
/// An object appears whole or not at all, and reads and listings show it at once. A call that failed may have had its
/// effect, or have it later.
pub trait Objects: Send + Sync {
    /// With `must_be_new`, it fails with `AlreadyExists` unless the name is free. It gives up when `goes_on` says no.
    fn put(&self, name: &str, bytes: Bytes, must_be_new: bool, goes_on: &dyn Fn() -> bool) -> io::Result<()>;
    /// Makes the requests side by side, and answers in their order.
    fn get(&self, requests: Vec<Request>) -> io::Result<Vec<Bytes>>;
    /// The objects in a folder, each with its size and the name that `get` takes.
    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>>;
    /// Succeeds if there is no such object.
    fn delete(&self, name: &str) -> io::Result<()>;
    /// A number that nobody else will draw. It comes from here so that a simulation can replay it.
    fn nonce(&self) -> io::Result<u64>;
}

pub struct ColdStore {
    url: String,
    objects: Box<dyn Objects>,
    part_bytes: u32,
    /// Why it is taken to be down.
    outage: Mutex<Option<StorageError>>,
}

impl ColdStore {
    /// Makes no request. An error is a message for the operator.
    pub fn open(url: &str, endpoint: Option<&str>, credentials: Credentials) -> std::result::Result<Arc<Self>, String> {
        Ok(Self::new(url, Box::new(client::Client::new(url, endpoint, credentials)?), PART_BYTES))
    }

    fn new(url: &str, objects: Box<dyn Objects>, part_bytes: u32) -> Arc<Self> {
        Arc::new(Self { url: url.trim_end_matches('/').into(), objects, part_bytes, outage: Mutex::default() })
    }

    pub fn is_down(&self) -> bool {
        self.outage.lock().is_some()
    }

    /// Fails with the cause while the store is down.
    pub fn require_up(&self) -> Result<()> {
        self.outage.lock().clone().map_or(Ok(()), Err)
    }

    /// For messages.
    pub fn path(&self, name: &str) -> PathBuf {
        format!("{}/{name}", self.url).into()
    }

    pub fn refusal(&self, reason: impl Into<String>) -> StorageError {
        StorageError::Refused { path: self.url.clone().into(), reason: reason.into() }
    }

    /// The error for something that may work when it is tried again.
    pub fn failure(&self, action: &'static str, cause: io::Error) -> StorageError {
        StorageError::Cold { url: self.url.clone(), action, cause: Arc::new(cause) }
    }

    fn counted<T>(&self, action: &'static str, requests: usize, result: io::Result<T>) -> Result<T> {
        metrics::counter!("promtier_cold_requests_total", "operation" => action).increment(requests as u64);
        metrics::counter!("promtier_cold_failures_total", "operation" => action).increment(result.is_err().into());
        result.map_err(|cause| self.failure(action, cause))
    }

    /// Learns from the outcome of a read whether the store is up.
    fn observed<T>(&self, result: Result<T>) -> Result<T> {
        *self.outage.lock() = result.as_ref().err().filter(|error| !error.is_missing_object()).cloned();
        result
    }

    /// Reads for somebody who waits, and so not at all while the store is down.
    fn get_unless_down(&self, requests: Vec<Request>) -> Result<Vec<Bytes>> {
        self.require_up().and_then(|()| self.get_all(requests))
    }

    fn get_all(&self, requests: Vec<Request>) -> Result<Vec<Bytes>> {
        let answers = self.observed(self.counted("read", requests.len(), self.objects.get(requests)))?;
        let bytes = answers.iter().map(|bytes| bytes.len() as u64).sum();
        metrics::counter!("promtier_cold_read_bytes_total").increment(bytes);
        Ok(answers)
    }

    pub fn get(&self, name: &str) -> Result<Bytes> {
        Ok(self.get_all(vec![(name.into(), None)])?.pop().unwrap_or_default())
    }

    pub fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.counted("list", 1, self.objects.list(folder)).or_else(|error| self.observed(Err(error)))
    }

    fn put(&self, name: &str, bytes: Bytes, must_be_new: bool, goes_on: &dyn Fn() -> bool) -> Result<()> {
        let size = bytes.len() as u64;
        let result = match self.objects.put(name, bytes, must_be_new, goes_on) {
            Err(error) if must_be_new && error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            result => result.inspect(|()| metrics::counter!("promtier_cold_written_bytes_total").increment(size)),
        };
        self.counted("write", 1, result)
    }

    /// Makes an object unless there is one of that name. Only reading it tells whose it is.
    pub fn create(&self, name: &str, bytes: Vec<u8>, goes_on: &dyn Fn() -> bool) -> Result<()> {
        self.put(name, bytes.into(), true, goes_on)
    }

    pub fn delete(&self, name: &str) -> Result<()> {
        self.counted("delete", 1, self.objects.delete(name))
    }

    /// Random, and never 0.
    pub fn nonce(&self) -> Result<u64> {
        self.objects.nonce().map(|nonce| nonce.max(1)).map_err(|cause| self.failure("draw a random number", cause))
    }
}
