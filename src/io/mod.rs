//! Access to the disk, the cold store and the clock, and the framing that all files share. All three are behind traits,
//! so that tests can simulate power cuts, outages and the passing of time.

mod anchor;
pub mod bus_error;
mod cancel;
mod capture;
mod clock;
mod disk;
mod error;
mod findings;
mod folder;
pub mod framing;
mod mapped_file;
pub mod objects;
mod os_disk;
mod overlay_disk;
pub mod pem;
#[cfg(test)]
pub mod pinned;
#[cfg(test)]
pub mod sim_disk;
pub mod text_file;

pub use anchor::{Anchor, Anchors};
pub use cancel::CancelToken;
pub use capture::{Capture, Content};
#[cfg(any(test, feature = "internals"))]
pub use clock::ManualClock;
pub use clock::{Clock, SystemClock, has_passed};
#[cfg(test)]
pub use disk::DiskFile;
pub use disk::{Disk, Mapped};
pub use error::{Result, StorageError};
pub use findings::{Findings, Reporter};
pub use folder::{File, Folder};
pub use mapped_file::{MappedFile, rewrite_faulted};
pub use os_disk::OsDisk;
pub use overlay_disk::OverlayDisk;

/// How many threads can run at once, within any limit that a container sets.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
