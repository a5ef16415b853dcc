//! Read-only access to a bucket that another program has filled. It has the cold store's timeouts and retries, without
//! its circuit breaker and metrics.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::{Credentials, GetRequest, ObjectClients, Objects, client};

/// Lists and reads the objects under one URL. Names are relative to that URL.
pub struct BucketReader(Arc<dyn Objects>);

impl BucketReader {
    /// Makes no request. An error is a message for the operator.
    pub fn open(url: &str, endpoint: Option<&str>, credentials: Credentials) -> Result<Self, String> {
        Ok(Self(ObjectClients::default().get(url, endpoint, credentials)?))
    }

    /// The names of the folders directly inside a folder, in any order.
    pub fn folders(&self, folder: &str) -> io::Result<Vec<String>> {
        self.0.folders(folder)
    }

    /// The objects in and below a folder, each with its full name and its size.
    pub fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        self.0.list(folder)
    }

    pub fn read(&self, name: &str, range: Range<u64>) -> io::Result<Bytes> {
        Ok(self.0.get(vec![GetRequest { name: name.into(), range: Some(range) }])?.pop().unwrap_or_default())
    }

    /// Whether a failed call may succeed later: the store was busy, silent or out of reach.
    pub fn is_transient(error: &io::Error) -> bool {
        client::is_transient(error)
    }
}
