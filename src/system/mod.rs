//! The disk, the cold store and the clock, behind traits so that tests can cut the power and move time, and the framing
//! that all files share.

mod capture;
mod clock;
pub mod cold;
mod disk;
mod error;
mod findings;
mod folder;
pub mod format;
pub mod ledger;
mod limit;
mod os_disk;
mod overlay;
pub mod packed;
pub mod pem;
pub mod records;
#[cfg(test)]
pub mod sim_disk;
pub mod text_file;

pub use capture::{Capture, Content};
#[cfg(any(test, feature = "internals"))]
pub use clock::ManualClock;
pub use clock::{Clock, SystemClock, has_passed};
pub use disk::{Disk, Mapped};
pub use error::{Result, StorageError};
pub use findings::{Findings, check_log};
pub use folder::{File, Folder};
pub use limit::Limit;
pub use os_disk::OsDisk;
pub use overlay::Overlay;

/// How many threads can run at once, within any limit that a container sets.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
