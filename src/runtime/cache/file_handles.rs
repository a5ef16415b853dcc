//! An LRU cache of the file descriptors through which datafiles are read.

use std::collections::HashMap;
use std::sync::Arc;

use super::FileKey;
use crate::io::{File, Result};
use crate::sync::Mutex;

/// The descriptors reserved for other files: two for each tier's writer, the WAL and other logs, and files being
/// replaced.
const OTHER_OPEN_FILES: u64 = 20;
/// More than every tier's datafiles together at the usual 50 each.
const MAX_OPEN_FILES: u64 = 512;

/// The open datafiles of all stores. Past the limit, the least recently used file is closed.
pub struct FileHandles {
    limit: usize,
    open: Mutex<OpenFiles>,
}

#[derive(Default)]
struct OpenFiles {
    files: HashMap<FileKey, CachedFile>,
    /// Counts lookups and insertions, and so orders them in time.
    uses: u64,
}

struct CachedFile {
    file: Arc<File>,
    /// The value of `OpenFiles::uses` when the file was last used.
    last_use: u64,
}

impl OpenFiles {
    fn touch(&mut self, key: FileKey) -> Option<Arc<File>> {
        self.uses += 1;
        let CachedFile { file, last_use } = self.files.get_mut(&key)?;
        *last_use = self.uses;
        Some(file.clone())
    }

    /// Returns the file that was evicted or replaced, if any, so that the caller can close it outside the lock.
    fn insert(&mut self, key: FileKey, file: Arc<File>, limit: usize) -> Option<Arc<File>> {
        self.uses += 1;
        let mut displaced = self.files.insert(key, CachedFile { file, last_use: self.uses });
        if self.files.len() > limit {
            let (&oldest, _) = self.files.iter().min_by_key(|(_, cached)| cached.last_use)?;
            displaced = self.files.remove(&oldest);
        }
        displaced.map(|cached| cached.file)
    }
}

impl FileHandles {
    /// Keeps all stores together within a quarter of the files that the process may have open.
    pub fn new(open_file_limit: u64) -> Self {
        let limit = (open_file_limit / 4).saturating_sub(OTHER_OPEN_FILES).clamp(1, MAX_OPEN_FILES) as usize;
        Self { limit, open: Mutex::default() }
    }

    /// The most files that are kept open.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Returns the cached file, or opens it. `open` runs without the lock, so that a slow disk holds up neither reads
    /// of other files nor the metrics.
    pub fn get(&self, key: FileKey, open: impl FnOnce() -> Result<File>) -> Result<Arc<File>> {
        if let Some(file) = self.open.lock().touch(key) {
            return Ok(file);
        }
        let file = Arc::new(open()?);
        let _closed = self.open.lock().insert(key, file.clone(), self.limit);
        Ok(file)
    }

    pub fn close(&self, key: FileKey) {
        // Closing a removed file frees its blocks, which must not happen under the lock.
        let _closed = self.open.lock().files.remove(&key);
    }

    pub fn len(&self) -> usize {
        self.open.lock().files.len()
    }
}
