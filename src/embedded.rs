//! The library's public store: one tenant with its own threads and caches, for programs that embed promtier.

use std::path::Path;

use crate::error::Error;
use crate::model::{Matcher, Sample, TimeRange};
use crate::runtime::{Budget, Resources};
use crate::store::{Options, Series, WriteBatch, WriteReport};
use crate::tenant::Tenant;

/// A time series store in a data folder, open for writing and reading.
///
/// A store can be shared between threads, and any call may block on the disk. Flushes, retention and compaction run on
/// background threads, which the store starts itself.
///
/// Dropping a store loses no data, but calling [`Store::close`] first makes the next open quicker.
pub struct Store(pub(crate) Tenant);

impl Store {
    /// Opens the data folder at `path`, and creates it if it does not exist. After a crash, this replays the
    /// write-ahead log (WAL).
    ///
    /// # Errors
    ///
    /// Fails if the options are invalid, if another process has the folder open, or if the folder cannot be read or was
    /// written in a newer format.
    pub fn open(path: impl AsRef<Path>, options: &Options) -> Result<Self, Error> {
        Tenant::open(path.as_ref(), options, &Resources::new(options.page_cache_bytes)).map(Self)
    }

    /// Writes a batch of samples durably. When this returns `Ok`, all accepted samples have been fsynced. The
    /// [`WriteReport`] accounts for any samples that were rejected.
    ///
    /// Samples may come in any order, and be of any age that a tier still retains. If a series gets two samples with
    /// the same timestamp, the later write wins, except that a stale marker never replaces a number.
    ///
    /// # Errors
    ///
    /// After an error, the batch may or may not have been stored. Writing the batch again is always safe.
    pub fn write(&self, batch: &WriteBatch<'_>) -> Result<WriteReport, Error> {
        self.0.store().appender().write(batch)
    }

    /// Returns the series that match all of `matchers`, sorted by their labels.
    ///
    /// The result includes every matching series that has a sample in `range`. It may also include series whose samples
    /// are only near `range`.
    pub fn select(&self, matchers: &[Matcher], range: TimeRange) -> Result<Vec<Series>, Error> {
        self.0.store().querier().select(matchers, range)
    }

    /// Returns the samples of `series` in `range`, oldest first.
    ///
    /// Where the raw samples have expired, the result has the first and the last sample of each rollup bucket. A native
    /// histogram is returned as the sum of its observations.
    pub fn read(&self, series: &Series, range: TimeRange) -> Result<Vec<Sample>, Error> {
        self.0.store().querier().read(series, range)
    }

    /// Deletes the samples and exemplars in `range` of the selected series, durably and from every tier.
    ///
    /// A series is selected if it matches all the matchers of at least one selector. Samples that are written after the
    /// call are not affected.
    ///
    /// A rollup bucket that lies partly in `range` keeps whatever the finer tiers still hold outside `range`. The disk
    /// space is freed by compaction; see [`Store::compact`].
    ///
    /// # Errors
    ///
    /// After an error, the delete takes effect either completely or not at all once the disk works again.
    pub fn delete(&self, selectors: &[Vec<Matcher>], range: TimeRange) -> Result<(), Error> {
        self.0.delete(selectors, range, &Budget::default())
    }

    /// Moves every sample written so far into a datafile, which leaves the WAL empty.
    ///
    /// Durability does not need a flush, since [`Store::write`] has already fsynced the samples. A flush writes pages
    /// that are not full yet, which take extra disk space until they are compacted.
    pub fn flush(&self) -> Result<(), Error> {
        self.0.store().flush()
    }

    /// Compacts all datafiles that are not compacted yet, without throttling, and removes the series that have no
    /// samples left.
    ///
    /// When this returns, data that was deleted before the call is gone from all files in the data folder, except for
    /// those of snapshots. Compaction also runs gradually in the background.
    ///
    /// # Errors
    ///
    /// A damaged file is left unchanged, and the error names the file.
    pub fn compact(&self) -> Result<(), Error> {
        self.0.store().compact()
    }

    /// Takes a snapshot, and returns the name of its folder in the data folder's `snapshots/`.
    ///
    /// The snapshot holds every write that returned before this call. It can be opened as a data folder, in place or
    /// after being copied elsewhere. To delete a snapshot, remove its folder.
    ///
    /// Sealed files are shared through hard links, so a snapshot takes little space until the store drops those files.
    /// Cold datafiles stay in the cold store, which keeps them for as long as the snapshot's folder exists.
    pub fn snapshot(&self) -> Result<String, Error> {
        self.0.store().snapshot()
    }

    /// Brings the cold store up to date.
    ///
    /// When this returns, a restore would include every write that returned before the call, and unused objects have
    /// been deleted. The datafiles that were due to move have left the local disk, or come back to it.
    ///
    /// The same work also runs periodically in the background.
    ///
    /// # Errors
    ///
    /// Fails if no cold store is configured, or if a request to the cold store fails.
    pub fn sync_cold(&self) -> Result<(), Error> {
        self.0.store().sync_cold()
    }

    /// Stops accepting writes, ends the background work, and checkpoints the pages in memory so that the next open need
    /// not replay the WAL.
    ///
    /// Reads keep working, and the folder stays locked, until the store is dropped.
    pub fn close(&self) -> Result<(), Error> {
        self.0.close()
    }
}
