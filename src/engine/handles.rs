//! The datafiles that are open for reading. Past the limit, the one that was used longest ago is closed.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::cache::FileKey;
use crate::system::{File, Result};

/// Files that are open besides those being read: two for each tier's writer, the logs, and files being replaced.
const OTHER_OPEN_FILES: u64 = 20;
/// More than every tier's datafiles together at the usual 50 each.
const MAX_OPEN_FILES: u64 = 512;

pub struct Handles {
    limit: usize,
    open: Mutex<OpenFiles>,
}

#[derive(Default)]
struct OpenFiles {
    /// Each with the value of `uses` at its last use.
    files: HashMap<FileKey, (Arc<File>, u64)>,
    uses: u64,
}

impl Handles {
    /// Keeps the store within a quarter of the files that the process may have open.
    pub fn new(open_file_limit: u64) -> Self {
        let limit = (open_file_limit / 4).saturating_sub(OTHER_OPEN_FILES).clamp(1, MAX_OPEN_FILES) as usize;
        Self { limit, open: Mutex::default() }
    }

    pub fn get(&self, key: FileKey, open: impl FnOnce() -> Result<File>) -> Result<Arc<File>> {
        let OpenFiles { files, uses } = &mut *self.open.lock();
        *uses += 1;
        if let Some((file, last_use)) = files.get_mut(&key) {
            *last_use = *uses;
            return Ok(file.clone());
        }
        if files.len() >= self.limit {
            let oldest = files.values().map(|&(_, last_use)| last_use).min();
            files.retain(|_, &mut (_, last_use)| Some(last_use) != oldest);
        }
        let file = Arc::new(open()?);
        files.insert(key, (file.clone(), *uses));
        Ok(file)
    }

    pub fn close(&self, key: FileKey) {
        self.open.lock().files.remove(&key);
    }

    pub fn len(&self) -> usize {
        self.open.lock().files.len()
    }
}
