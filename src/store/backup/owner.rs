//! Ownership of a cold store: checks that the cold store still belongs to this data folder, and that it responds.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::claim::Claim;
use super::point::{self, RestorePoint};
use crate::error::Error;
use crate::io::objects::ColdStore;
use crate::io::{CancelToken, Clock, Folder, Result, StorageError};
use crate::runtime::Resources;
use crate::store::options::Options;
use crate::sync::Mutex;

/// How long a start waits for the probe's writes. The first backup cycle probes a cold store that takes longer.
const START_PROBE_LIMIT: Duration = Duration::from_secs(10);

/// The figures behind the gauges of the cold store. A figure is `None` until it is known.
#[derive(Clone, Copy, Default)]
pub struct BackupStats {
    pub is_up: bool,
    pub interval_ms: Option<i64>,
    /// When the newest restore point was taken, or 0.
    pub point_taken_ms: Option<i64>,
    /// Whether another folder has taken the cold store over.
    pub is_superseded: Option<bool>,
    pub lost_datafiles: Option<usize>,
    pub stored_bytes: Option<u64>,
}

/// A data folder's connection to its cold store. A start makes one before it opens the tiers, which read from the cold
/// store.
pub struct ColdStoreOwner {
    pub store: Arc<ColdStore>,
    pub(super) root: Folder,
    pub(super) clock: Arc<dyn Clock>,
    pub(super) is_read_only: bool,
    pub(super) interval_ms: i64,
    pub(super) grace_period_ms: i64,
    /// The newest restore point at the start, if this folder made it.
    pub(super) point_at_start: Option<RestorePoint>,
    /// Whether the start found something missing or damaged.
    pub(super) has_loss_at_start: bool,
    pub(super) stats: Mutex<BackupStats>,
}

impl ColdStoreOwner {
    /// Connects to the cold store, or returns `None` if there is none. Rejects a cold store that is known to be another
    /// folder's. A cold store that is down is checked when it is back, and that of a store which opens late by the first
    /// backup cycle.
    pub fn open(root: &Folder, options: &Options, resources: &Resources) -> std::result::Result<Option<Self>, Error> {
        let Some(store) = options.connect_cold(&resources.object_clients, root.reporter())? else { return Ok(None) };
        let mut owner = Self {
            store,
            root: root.clone(),
            clock: resources.clock.clone(),
            is_read_only: options.cold_read_only,
            interval_ms: options.cold_interval_ms(),
            grace_period_ms: options.grace_period_ms(),
            point_at_start: None,
            has_loss_at_start: false,
            stats: Mutex::default(),
        };
        if owner.is_read_only {
            return Ok(Some(owner));
        }
        *owner.stats.lock() =
            BackupStats { interval_ms: Some(owner.interval_ms), point_taken_ms: Some(0), ..BackupStats::default() };
        // No request should wait for a cold store that hangs, nor fail where an open store would only stop its backups.
        if options.tenancy.is_late {
            owner.stats.lock().point_taken_ms = None;
            return Ok(Some(owner));
        }
        let mut own_point = None;
        match owner.check_ownership(&mut own_point) {
            Err(error) if error.is_cold() || error.is_damage() => tracing::warn!("{error}; starting without it"),
            // A cold store without points that should have some may be a bare mount point, which must stay empty.
            Ok(numbers) if numbers.is_empty() && Claim::load(root)?.has_point() => {}
            Ok(_) => {
                owner.store.sweep_staging_files(point::FOLDER);
                let started = Instant::now();
                owner.store.probe_conditional_writes(CancelToken::new(&|| started.elapsed() >= START_PROBE_LIMIT));
            }
            Err(error) => return Err(error.into()),
        }
        owner.point_at_start = own_point;
        Ok(Some(owner))
    }

    /// Makes sure that the cold store is this folder's, or empty, and sets `own_point` to the newest restore point.
    /// Returns the numbers of all restore points.
    pub(super) fn check_ownership(&self, own_point: &mut Option<RestorePoint>) -> Result<Vec<u64>> {
        self.stats.lock().point_taken_ms.get_or_insert(0);
        let numbers = RestorePoint::numbers(&self.store)?;
        if numbers.is_empty() && !Claim::load(&self.root)?.has_point() && !self.store.parts()?.is_empty() {
            return Err(self.store.unusable(
                "holds data but no restore point; give this node a prefix of its own. If the data is this folder's, \
                 run promtier adopt",
            ));
        }
        if numbers.last() != own_point.as_ref().map(|own_point| &own_point.number) {
            *own_point = None;
            if let Some(&number) = numbers.last() {
                let newest = RestorePoint::load(&self.store, number)?;
                self.check_claim(Claim::load(&self.root)?, &newest)?;
                self.stats.lock().point_taken_ms = Some(newest.taken_ms);
                *own_point = Some(newest);
            }
        }
        Ok(numbers)
    }

    /// Fails unless this folder made the newest restore point.
    pub(super) fn check_claim(&self, claim: Claim, newest: &RestorePoint) -> Result<()> {
        let result = claim.check(&self.store, newest);
        self.stats.lock().is_superseded = Some(result.is_err());
        result
    }

    /// Succeeds if the cold store answers reads, which ends an outage. One unreadable object is no outage, so the
    /// restore point's copy is tried too.
    pub(super) fn probe(&self) -> Result<()> {
        let newest = RestorePoint::numbers(&self.store)?.pop().unwrap_or(1);
        let read = self
            .store
            .get(&RestorePoint::name(newest))
            .or_else(|_| self.store.get(&RestorePoint::name_of_copy(newest)));
        read.map(drop).or_else(|error| if error.is_missing_object() { Ok(()) } else { Err(error) })
    }

    /// Whether an error is the fault of one object, in a cold store that works.
    pub(super) fn is_object_error(&self, error: &StorageError) -> bool {
        error.is_damage() || error.is_missing_object() || (error.is_cold() && self.probe().is_ok())
    }
}
