//! Takes files as they are at one moment into another folder, or to the cold store, while their owner goes on.
//!
//! A file that never changes again is shared by a hard link. One that still grows is opened at once, and its bytes so
//! far are copied later, so the owner is held up only for the links. It may replace or remove the file meanwhile. For an
//! upload, all files are opened.

use super::cold::Blob;
use super::{File, Folder, Result};

/// How much is copied at a time.
const COPY_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Capture {
    is_for_upload: bool,
    /// Each with the folder and the name that it is to have.
    contents: Vec<(Folder, String, Content)>,
}

pub enum Content {
    /// So many of its bytes.
    File(File, u64),
    Bytes(Vec<u8>),
    /// For an upload only: a file that the cold store has already.
    Uploaded(Blob),
    /// Likewise, and a restore leaves it there.
    Stubbed(Blob),
}

impl Capture {
    pub fn for_upload() -> Self {
        Self { is_for_upload: true, contents: Vec::new() }
    }

    pub fn is_for_upload(&self) -> bool {
        self.is_for_upload
    }

    /// Takes a file that is only ever replaced whole. Where the file system has no hard links, it is copied.
    pub fn share(&mut self, from: &Folder, name: &str, to: &Folder) -> Result<()> {
        if !self.is_for_upload {
            match from.link(name, to) {
                Err(error) if error.is_unsupported_link() => {}
                result => return result,
            }
        }
        self.copy(from, name, u64::MAX, to)
    }

    /// Likewise, for a file that may be missing. Says whether it is there.
    pub fn share_if_there(&mut self, from: &Folder, name: &str, to: &Folder) -> Result<bool> {
        self.share(from, name, to)
            .map(|()| true)
            .or_else(|error| if error.is_not_found() { Ok(false) } else { Err(error) })
    }

    /// Takes what a file holds now, up to `most_bytes`. Those bytes must not change.
    pub fn copy(&mut self, from: &Folder, name: &str, most_bytes: u64, to: &Folder) -> Result<()> {
        let source = from.open(name)?;
        let size_bytes = source.size()?.min(most_bytes);
        self.add(to, name, Content::File(source, size_bytes));
        Ok(())
    }

    pub fn add(&mut self, to: &Folder, name: &str, content: Content) {
        self.contents.push((to.clone(), name.into(), content));
    }

    /// Makes and syncs the copies. All names are durable once their folders are synced.
    pub fn finish(self) -> Result<()> {
        for (to, name, content) in self.contents {
            let (source, size_bytes) = match content {
                Content::File(source, size_bytes) => (source, size_bytes),
                Content::Bytes(bytes) => {
                    to.replace(&name, &bytes)?;
                    continue;
                }
                Content::Uploaded(_) | Content::Stubbed(_) => unreachable!("only an upload has these"),
            };
            let (target, mut buffer) = (to.create(&name)?, Vec::new());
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

    /// What has been taken, by its path inside `root`.
    pub fn into_contents(self, root: &Folder) -> impl Iterator<Item = (String, Content)> {
        self.contents.into_iter().map(move |(to, name, content)| {
            (format!("{}/{name}", to.path().strip_prefix(root.path()).unwrap_or(to.path()).display()), content)
        })
    }
}
