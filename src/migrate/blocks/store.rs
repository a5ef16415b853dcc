//! The place that has the blocks: a local folder or a bucket. Names are relative to it, with slashes between their parts.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use crate::io::objects::{BucketReader, Credentials};
use crate::migrate::endpoint::RequestError;
use crate::migrate::retry::Retrier;

/// Why a part of a block cannot be read. Each message names the file.
#[derive(Debug)]
pub enum Fault {
    /// These bytes are wrong. Others in the same block may be sound.
    Damage(String),
    /// A file is gone or closed to the import, so the rest of its block is given up.
    Unreadable(String),
    /// The bucket has been out of reach for all of `--retry-for`, which ends the import.
    Outage(String),
}

impl Fault {
    pub fn into_message(self) -> String {
        let (Self::Damage(message) | Self::Unreadable(message) | Self::Outage(message)) = self;
        message
    }
}

enum Place {
    Folder(PathBuf),
    Bucket(BucketReader),
}

/// Read-only access to a folder or a bucket.
pub struct BlockStore {
    place: Place,
    /// The path or URL for messages, without a slash at its end.
    location: String,
    /// What tells this place from others in a state file.
    identity: String,
}

impl BlockStore {
    /// `text` is a path or a `file://` URL. An error does not quote it, as a mistyped URL may hold a password.
    pub fn folder(text: &str) -> Result<Self, String> {
        let url_path = text.strip_prefix("file://");
        let mut path = PathBuf::from(url_path.unwrap_or(text));
        if let Some(escaped) = url_path.filter(|_| !path.exists()) {
            path = (*percent_encoding::percent_decode_str(escaped).decode_utf8_lossy()).into();
        }
        let expected = "expected a URL such as http://127.0.0.1:9090 or s3://BUCKET/PREFIX, or a folder";
        let absolute = path.canonicalize().map_err(|error| format!("{expected}; as a folder: {error}"))?;
        if !absolute.is_dir() {
            return Err(format!("{expected}, and found a file"));
        }
        let location = path.to_string_lossy().trim_end_matches('/').into();
        Ok(Self { identity: absolute.to_string_lossy().into(), place: Place::Folder(absolute), location })
    }

    /// Makes no request.
    pub fn bucket(url: &str, endpoint: Option<&str>, credentials: Credentials) -> Result<Self, String> {
        let place = Place::Bucket(BucketReader::open(url, endpoint, credentials)?);
        let location = url.trim_end_matches('/').to_owned();
        Ok(Self { place, identity: format!("{location} {}", endpoint.unwrap_or_default()), location })
    }

    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// The full path or URL of a file or folder.
    pub(super) fn locate(&self, name: &str) -> String {
        if name.is_empty() { self.location.clone() } else { format!("{}/{name}", self.location) }
    }
}

/// A store with the retries of one import.
#[derive(Clone, Copy)]
pub struct Files<'a> {
    pub store: &'a BlockStore,
    pub retrier: &'a Retrier,
}

impl Files<'_> {
    /// The names of the folders directly inside a folder, sorted.
    pub fn folders(self, folder: &str) -> Result<Vec<String>, Fault> {
        let mut names = self.retry(folder, |place| match place {
            Place::Folder(root) => {
                let folders =
                    entries(&root.join(folder))?.into_iter().filter(|(_, entry)| entry.is_dir() || entry.is_symlink());
                Ok(folders.map(|(name, _)| name).collect())
            }
            Place::Bucket(bucket) => bucket.folders(folder),
        })?;
        names.sort_unstable();
        Ok(names)
    }

    /// The files of a block's folder, chunks included, each with its name inside that folder and its size.
    pub fn list(self, folder: &str) -> Result<Vec<(String, u64)>, Fault> {
        self.retry(folder, |place| match place {
            Place::Folder(root) => list_block_folder(&root.join(folder)),
            Place::Bucket(bucket) => {
                let prefix = join(folder, "");
                let inside = |(name, size): (String, u64)| Some((name.strip_prefix(&prefix)?.to_owned(), size));
                Ok(bucket.list(folder)?.into_iter().filter_map(inside).collect())
            }
        })
    }

    /// Reads exactly this range of a file.
    pub fn read(self, name: &str, range: Range<u64>) -> Result<Bytes, Fault> {
        let len = (range.end - range.start) as usize;
        self.retry(name, |place| match place {
            // An object store refuses an empty range.
            _ if len == 0 => Ok(Bytes::new()),
            Place::Folder(root) => {
                let mut bytes = vec![0; len];
                File::open(root.join(name))?.read_exact_at(&mut bytes, range.start).map(|()| bytes.into())
            }
            Place::Bucket(bucket) => {
                let bytes = bucket.read(name, range.clone())?;
                if bytes.len() == len { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
            }
        })
    }

    pub fn damage(self, name: &str, what: impl std::fmt::Display) -> Fault {
        Fault::Damage(format!("{}: {what}", self.store.locate(name)))
    }

    fn retry<T>(self, name: &str, attempt: impl Fn(&Place) -> io::Result<T>) -> Result<T, Fault> {
        let message = |error| format!("{}: cannot read it: {error}", self.store.locate(name));
        let outcome = self.retrier.run(|| match attempt(&self.store.place) {
            Err(error) if BucketReader::is_transient(&error) => Err(RequestError::Transient(message(error))),
            outcome => Ok(outcome),
        });
        outcome.map_err(Fault::Outage)?.map_err(|error| Fault::Unreadable(message(error)))
    }
}

/// The name of something inside a folder. The store's own folder has the empty name.
pub fn join(folder: &str, name: &str) -> String {
    if folder.is_empty() { name.into() } else { format!("{folder}/{name}") }
}

/// What a local folder holds, with links followed. An entry that vanishes meanwhile is left out. A link that leads
/// nowhere stays a link, so that reading it fails: its volume may not be mounted.
fn entries(folder: &Path) -> io::Result<Vec<(String, fs::Metadata)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let metadata = fs::metadata(entry.path()).or_else(|error| match error.kind() {
            io::ErrorKind::NotFound => fs::symlink_metadata(entry.path()),
            _ => Err(error),
        });
        match metadata {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            metadata => found.push((entry.file_name().to_string_lossy().into(), metadata?)),
        }
    }
    Ok(found)
}

/// Lists no special files, since opening a pipe would wait forever.
fn list_block_folder(folder: &Path) -> io::Result<Vec<(String, u64)>> {
    let mut found = entries(folder)?;
    if found.iter().any(|(name, metadata)| name == "chunks" && metadata.is_dir()) {
        found.extend(
            entries(&folder.join("chunks"))?.into_iter().map(|(name, metadata)| (join("chunks", &name), metadata)),
        );
    }
    found.retain(|(_, metadata)| metadata.is_file() || metadata.is_symlink());
    Ok(found.into_iter().map(|(name, file)| (name, file.len())).collect())
}
