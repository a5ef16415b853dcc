//! The limits under which a tier frees its files. During a grace period they are looser than the tier's options.

use crate::sync::RwLock;

/// The retention, the quota and the exemptions that are in force for a tier.
#[derive(Default)]
pub struct TierLimits(RwLock<InForce>);

#[derive(Default)]
struct InForce {
    retention_ms: Option<i64>,
    quota_bytes: Option<u64>,
    held: HeldFiles,
}

/// The numbers of the datafiles that have to stay although their samples are too old. A quota may still drop them.
#[derive(Default)]
pub struct HeldFiles {
    /// The files that the tier's retention must not drop.
    pub from_expiry: Vec<u64>,
    /// The files that retention filters must not thin.
    pub from_filters: Vec<u64>,
}

impl TierLimits {
    /// The retention by which files are sealed, merged and dropped.
    pub fn retention_ms(&self) -> Option<i64> {
        self.0.read().retention_ms
    }

    /// The quota by which files are sized and dropped.
    pub fn quota_bytes(&self) -> Option<u64> {
        self.0.read().quota_bytes
    }

    pub fn set(&self, retention_ms: Option<i64>, quota_bytes: Option<u64>) {
        let limits = &mut *self.0.write();
        limits.retention_ms = retention_ms;
        limits.quota_bytes = quota_bytes;
    }

    pub fn hold_files(&self, held: HeldFiles) {
        self.0.write().held = held;
    }

    pub(super) fn may_expire(&self, number: u64) -> bool {
        !self.0.read().held.from_expiry.contains(&number)
    }

    pub(super) fn may_filter(&self, number: u64) -> bool {
        !self.0.read().held.from_filters.contains(&number)
    }
}
