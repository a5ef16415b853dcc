//! The cold store: remote storage for whole objects. It is slow, may be down, and may carry out a request that it
//! reported as failed.
//!
//! A circuit breaker limits the cost of an outage to one wait per thread, instead of one per extent. A read that has
//! failed all its tries marks the store as down, unless another read has succeeded meanwhile. Foreground reads then
//! fail at once, until a background read succeeds. A successful listing does not count, since many stores serve
//! listings from a separate system.
//!
//! A missing object is an error like an outage, and is never treated as damage that a query can skip. A wrong bucket or
//! an unmounted folder would look just the same.

mod blob;
mod bucket_reader;
mod client;
mod layers;
mod prefixed;
mod probe;
#[cfg(test)]
pub mod simulated;
mod uploader;

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bytes::Bytes;

pub use blob::{Blob, Part, PartKind};
pub use bucket_reader::BucketReader;
pub use client::{Credentials, ObjectClients, check_endpoint, check_url};
pub use layers::Layers;
use prefixed::Prefixed;
use probe::ConditionalWrites;
pub use uploader::Uploader;

use super::{Result, StorageError};
use crate::io::{CancelToken, Reporter};
use crate::sync::Mutex;

/// The size of a part: large enough that a request's latency hardly counts, and small enough to hold in memory and to
/// send again.
const PART_BYTES: u32 = 8 << 20;

/// A request to read an object, or a range of one.
#[derive(Clone)]
pub struct GetRequest {
    name: String,
    /// `None` for the whole object.
    range: Option<Range<u64>>,
}

impl GetRequest {
    fn whole(name: impl Into<String>) -> Self {
        Self { name: name.into(), range: None }
    }
}

/// The interface to an object store. Every call ends in bounded time.
///
/// An object appears whole or not at all, and is visible to reads and listings at once. A call that failed may still
/// have taken effect, or take effect later.
pub trait Objects: Send + Sync {
    /// Writes an object. With `must_be_new`, fails with `AlreadyExists` if the name is taken. Gives up once `cancel` is
    /// cancelled.
    fn put(&self, name: &str, bytes: Bytes, must_be_new: bool, cancel: CancelToken<'_>) -> io::Result<()>;
    /// Runs the requests concurrently, and returns the bodies in the order of the requests.
    fn get(&self, requests: Vec<GetRequest>) -> io::Result<Vec<Bytes>>;
    /// The objects in a folder, each with its size and the name that `get` takes.
    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>>;
    /// The names of the folders directly inside a folder, in any order.
    fn folders(&self, folder: &str) -> io::Result<Vec<String>>;
    /// Succeeds if there is no such object.
    fn delete(&self, name: &str) -> io::Result<()>;
    /// A random number that no other node will draw. It is part of this trait so that a simulation can reproduce it.
    fn nonce(&self) -> io::Result<u64>;
    /// Tests whether `put` honours `must_be_new`, where that is not certain.
    fn probe(&self, _cancel: CancelToken<'_>) -> io::Result<ConditionalWrites> {
        Ok(ConditionalWrites::Work)
    }
    /// Removes what interrupted uploads have left in a folder, if this kind of store keeps any. Returns their number.
    fn sweep_staging_files(&self, _folder: &str) -> io::Result<u64> {
        Ok(0)
    }
}

/// One data folder's access to an object store. Adds metrics, errors that name the store, and the circuit breaker.
pub struct ColdStore {
    url: String,
    objects: Arc<dyn Objects>,
    part_bytes: u32,
    /// The reporter of the data folder that uses the cold store.
    pub reporter: Reporter,
    /// The error that marked the store as down. `None` while the store is up.
    outage: Mutex<Option<StorageError>>,
    /// How many reads have succeeded.
    good_reads: AtomicU64,
    /// Whether the probe for conditional writes has had a result.
    is_probed: AtomicBool,
}

impl ColdStore {
    /// Makes no request. An error is a message for the operator.
    pub fn open(
        clients: &ObjectClients,
        url: &str,
        endpoint: Option<&str>,
        credentials: Credentials,
        reporter: &Reporter,
    ) -> std::result::Result<Arc<Self>, String> {
        Ok(Self::new(url, clients.get(url, endpoint, credentials)?, PART_BYTES, reporter))
    }

    fn new(url: &str, objects: Arc<dyn Objects>, part_bytes: u32, reporter: &Reporter) -> Arc<Self> {
        Arc::new(Self {
            url: url.trim_end_matches('/').into(),
            objects,
            part_bytes,
            reporter: reporter.clone(),
            outage: Mutex::default(),
            good_reads: 0.into(),
            is_probed: false.into(),
        })
    }

    /// One of the store's folders, as a cold store of its own.
    pub fn subfolder(&self, folder: &str) -> Arc<Self> {
        let objects = Arc::new(Prefixed::new(self.objects.clone(), folder));
        Self::new(&format!("{}/{folder}", self.url), objects, self.part_bytes, &self.reporter)
    }

    pub fn is_down(&self) -> bool {
        self.outage.lock().is_some()
    }

    /// Fails with the cause while the store is down.
    pub fn require_up(&self) -> Result<()> {
        self.outage.lock().clone().map_or(Ok(()), Err)
    }

    /// An object's URL as a path, for messages.
    pub fn path(&self, name: &str) -> PathBuf {
        format!("{}/{name}", self.url).into()
    }

    pub fn unusable(&self, reason: impl Into<String>) -> StorageError {
        StorageError::Unusable { path: self.url.clone().into(), reason: reason.into() }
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

    /// Makes a request, and marks the store as down if that fails while no other read succeeds.
    fn observed<T>(&self, request: impl FnOnce() -> Result<T>) -> Result<T> {
        let good_reads = self.good_reads.load(SeqCst);
        request().inspect_err(|error| {
            let outage = &mut *self.outage.lock();
            if error.is_missing_object() {
                *outage = None;
            } else if self.good_reads.load(SeqCst) == good_reads {
                *outage = Some(error.clone());
            }
        })
    }

    /// A foreground read, which fails at once while the store is down.
    fn get_unless_down(&self, requests: Vec<GetRequest>) -> Result<Vec<Bytes>> {
        self.require_up().and_then(|()| self.get_all(requests))
    }

    fn get_all(&self, requests: Vec<GetRequest>) -> Result<Vec<Bytes>> {
        let bodies = self.observed(|| self.counted("read", requests.len(), self.objects.get(requests)))?;
        self.good_reads.fetch_add(1, SeqCst);
        *self.outage.lock() = None;
        let bytes = bodies.iter().map(|bytes| bytes.len() as u64).sum();
        metrics::counter!("promtier_cold_read_bytes_total").increment(bytes);
        Ok(bodies)
    }

    pub fn get(&self, name: &str) -> Result<Bytes> {
        Ok(self.get_all(vec![GetRequest::whole(name)])?.pop().unwrap_or_default())
    }

    pub fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.observed(|| self.counted("list", 1, self.objects.list(folder)))
    }

    /// The names of the folders directly inside a folder, sorted.
    pub fn folders(&self, folder: &str) -> Result<Vec<String>> {
        let mut names = self.observed(|| self.counted("list", 1, self.objects.folders(folder)))?;
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    /// Deletes all parts, and then all objects in one more folder.
    pub fn delete_all(&self, other_folder: &str, cancel: CancelToken<'_>) -> Result<()> {
        for folder in PartKind::ALL.map(PartKind::folder).into_iter().chain([other_folder]) {
            for (name, _) in self.list(folder)? {
                self.check_cancelled(cancel)?;
                self.delete(&name)?;
            }
        }
        Ok(())
    }

    fn put(&self, name: &str, bytes: Bytes, must_be_new: bool, cancel: CancelToken<'_>) -> Result<()> {
        let size = bytes.len() as u64;
        let result = match self.objects.put(name, bytes, must_be_new, cancel) {
            Err(error) if must_be_new && error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            result => result.inspect(|()| metrics::counter!("promtier_cold_written_bytes_total").increment(size)),
        };
        self.counted("write", 1, result)
    }

    /// Creates an object unless the name is taken, and succeeds either way. The caller must read the object to learn
    /// who wrote it.
    pub fn create(&self, name: &str, bytes: Vec<u8>, cancel: CancelToken<'_>) -> Result<()> {
        self.put(name, bytes.into(), true, cancel)
    }

    pub fn delete(&self, name: &str) -> Result<()> {
        self.counted("delete", 1, self.objects.delete(name))
    }

    /// Logs if the store lacks conditional writes. Makes no request once a probe has had a result.
    pub fn probe_conditional_writes(&self, cancel: CancelToken<'_>) {
        if self.is_probed.load(SeqCst) {
            return;
        }
        let url = &self.url;
        let feature = if url.starts_with("file:") { "hard links" } else { "If-None-Match" };
        match self.objects.probe(cancel) {
            Ok(ConditionalWrites::Work) => {}
            Ok(ConditionalWrites::AreIgnored) => tracing::warn!(
                "the cold store {url} ignores {feature}, so two data folders that add a restore point at the same \
                 moment may both take it for their own; make sure that only this node writes there"
            ),
            Ok(ConditionalWrites::AreRefused(cause)) => tracing::error!(
                "the cold store {url} does not support {feature}, so no restore point can be made and no datafile \
                 leaves the disk; use another store: {cause}"
            ),
            Err(cause) => {
                tracing::warn!("cannot find out yet whether the cold store {url} supports {feature}: {cause}");
                return;
            }
        }
        self.is_probed.store(true, SeqCst);
    }

    /// Removes what interrupted uploads have left among the parts and in one more folder. Only the store's owner may
    /// call this, between its own uploads.
    pub fn sweep_staging_files(&self, other_folder: &str) {
        for folder in PartKind::ALL.map(PartKind::folder).into_iter().chain([other_folder]) {
            let path = self.path(folder);
            match self.objects.sweep_staging_files(folder) {
                Ok(0) => {}
                Ok(count) => tracing::info!("{}: removed {count} files of interrupted uploads", path.display()),
                Err(cause) => {
                    tracing::warn!("{}: cannot remove the files of interrupted uploads: {cause}", path.display())
                }
            }
        }
    }

    /// A random number other than 0.
    pub fn nonce(&self) -> Result<u64> {
        self.objects.nonce().map(|nonce| nonce.max(1)).map_err(|cause| self.failure("draw a random number", cause))
    }
}
