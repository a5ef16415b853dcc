//! A folder of an object store, as a store of its own. The folder shares the client and its connections.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::{GetRequest, Objects};
use crate::io::CancelToken;

/// The objects under one folder. It is not probed for conditional writes, since the whole store is.
pub(super) struct Prefixed {
    whole: Arc<dyn Objects>,
    /// The folder, with a slash at its end.
    prefix: String,
}

impl Prefixed {
    pub fn new(whole: Arc<dyn Objects>, folder: &str) -> Self {
        Self { whole, prefix: format!("{folder}/") }
    }

    fn full(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }
}

impl Objects for Prefixed {
    fn put(&self, name: &str, bytes: Bytes, must_be_new: bool, cancel: CancelToken<'_>) -> io::Result<()> {
        self.whole.put(&self.full(name), bytes, must_be_new, cancel)
    }

    fn get(&self, mut requests: Vec<GetRequest>) -> io::Result<Vec<Bytes>> {
        requests.iter_mut().for_each(|request| request.name.insert_str(0, &self.prefix));
        self.whole.get(requests)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let relative = |(name, size): (String, u64)| Some((name.strip_prefix(&self.prefix)?.to_owned(), size));
        Ok(self.whole.list(&self.full(folder))?.into_iter().filter_map(relative).collect())
    }

    fn folders(&self, folder: &str) -> io::Result<Vec<String>> {
        self.whole.folders(&self.full(folder))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.whole.delete(&self.full(name))
    }

    fn nonce(&self) -> io::Result<u64> {
        self.whole.nonce()
    }

    fn sweep_staging_files(&self, folder: &str) -> io::Result<u64> {
        self.whole.sweep_staging_files(&self.full(folder))
    }
}
