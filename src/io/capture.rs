//! Captures files as they are at one moment, for a snapshot or an upload, while their owner keeps writing.
//!
//! An immutable file is shared by a hard link. A file that still grows is opened at once, and its bytes up to that
//! moment are copied later. So the owner is blocked only for the links, and may replace or remove a file before the
//! copy. For an upload, all files are opened.

use super::objects::Blob;
use super::{File, Folder, Result};

/// How much is copied at a time.
const COPY_BYTES: u64 = 1 << 20;

/// The files that have been captured and are yet to be copied or uploaded.
#[derive(Default)]
pub struct Capture {
    is_for_upload: bool,
    files: Vec<CapturedFile>,
}

/// A file of a capture, with the folder and the name that its copy gets.
struct CapturedFile {
    to: Folder,
    name: String,
    content: Content,
}

/// Where the bytes of a captured file come from.
pub enum Content {
    /// An open file, and how many of its first bytes were captured.
    File(File, u64),
    Bytes(Vec<u8>),
    /// For an upload only: a file that the cold store has already.
    Uploaded(Blob),
    /// For an upload only: a file that the cold store has already, and that a restore does not download.
    Stubbed(Blob),
}

impl Capture {
    pub fn for_upload() -> Self {
        Self { is_for_upload: true, files: Vec::new() }
    }

    pub fn is_for_upload(&self) -> bool {
        self.is_for_upload
    }

    /// Captures a file that is only ever replaced whole, by a hard link. Where the file system has none, the file is
    /// copied.
    pub fn share(&mut self, from: &Folder, name: &str, to: &Folder) -> Result<()> {
        if !self.is_for_upload {
            match from.link(name, to) {
                Err(error) if error.is_unsupported_link() => {}
                result => return result,
            }
        }
        self.copy(from, name, u64::MAX, to)
    }

    /// Like [`Self::share`], for a file that may be missing. Returns whether the file exists.
    pub fn share_if_there(&mut self, from: &Folder, name: &str, to: &Folder) -> Result<bool> {
        self.share(from, name, to)
            .map(|()| true)
            .or_else(|error| if error.is_not_found() { Ok(false) } else { Err(error) })
    }

    /// Captures a file's current bytes, up to `max_bytes`. Those bytes must not change.
    pub fn copy(&mut self, from: &Folder, name: &str, max_bytes: u64, to: &Folder) -> Result<()> {
        let source = from.open(name)?;
        let size_bytes = source.size()?.min(max_bytes);
        self.add(to, name, Content::File(source, size_bytes));
        Ok(())
    }

    pub fn add(&mut self, to: &Folder, name: &str, content: Content) {
        self.files.push(CapturedFile { to: to.clone(), name: name.into(), content });
    }

    /// Makes and syncs the copies. All names are durable once their folders are synced.
    pub fn finish(self) -> Result<()> {
        for CapturedFile { to, name, content } in self.files {
            let (source, size_bytes) = match content {
                Content::File(source, size_bytes) => (source, size_bytes),
                Content::Bytes(bytes) => {
                    to.replace(&name, &bytes)?;
                    continue;
                }
                Content::Uploaded(_) | Content::Stubbed(_) => unreachable!("only an upload has these"),
            };
            let target = to.create(&name)?;
            let mut buffer = Vec::new();
            for offset in (0..size_bytes).step_by(COPY_BYTES as usize) {
                buffer.resize(COPY_BYTES.min(size_bytes - offset) as usize, 0);
                source.read_at(offset, &mut buffer)?;
                target.write_at(offset, &buffer)?;
            }
            target.sync()?;
            target.uncache(0, 0);
        }
        Ok(())
    }

    /// The captured files, each with its path relative to `root`.
    pub fn into_contents(self, root: &Folder) -> impl Iterator<Item = (String, Content)> {
        self.files.into_iter().map(move |CapturedFile { to, name, content }| {
            (format!("{}/{name}", to.path().strip_prefix(root.path()).unwrap_or(to.path()).display()), content)
        })
    }
}
