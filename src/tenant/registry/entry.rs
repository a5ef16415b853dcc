//! What the registry knows of one tenant.

use std::sync::{Arc, OnceLock};

use crate::error::Error;
use crate::ingest::{Intake, SampleCounts};
use crate::io::has_passed;
use crate::model::{DAY_MS, HOUR_MS, MINUTE_MS};
use crate::store::{CreatedSeries, Store};
use crate::tenant::Tenant;
use crate::tenant::roster::{Standing, TenantRecord};

/// A tenant without a request for this long is settled and closed. It is as long as the limits on series look back,
/// and longer than any usual sender pauses.
pub const IDLE_MS: i64 = HOUR_MS;
/// Every tenant is opened at least this often, which also finds damage and lost folders.
const VISIT_INTERVAL_MS: i64 = DAY_MS;
/// No visit begins this soon after a request or the start, when senders are still coming back.
pub const QUIET_MS: i64 = 10_000;

/// A store that was open for less than this may have had no background work done.
const BRIEF_MS: i64 = MINUTE_MS;
/// A tenant whose store has been open only briefly for this long, as when stores take turns, gets a visit.
const NEGLECT_MS: i64 = 15 * MINUTE_MS;

pub struct Entry {
    pub phase: Phase,
    pub record: TenantRecord,
    /// Whether the tenant's store has ever been made. Only then does the roster list the tenant.
    pub has_store: bool,
    /// The fingerprint of the options that the store should have.
    pub fingerprint: u64,
    /// Made at its first use, which most tenants of a large roster never have.
    intake: OnceLock<Arc<Intake>>,
    /// While the store is closed, the series that count against its hourly and daily limits.
    pub created: CreatedSeries,
    /// When a request last used the tenant, or else when the server started.
    pub used_ms: i64,
    /// When the record's figures are next taken from the open store, and when that store was opened.
    pub refresh_ms: i64,
    pub opened_ms: i64,
    /// Since when the store has been open only briefly.
    pub neglected_ms: Option<i64>,
    /// Whether a visit or an erasure is under way, and when the last one failed.
    pub is_tended: bool,
    pub tending_failed_ms: Option<i64>,
}

/// The state of a tenant's store.
pub enum Phase {
    Closed,
    /// One thread is opening, closing or erasing the store, and all others wait.
    Changing,
    Open(Arc<Tenant>),
    /// The last try to open the store has failed.
    Failed {
        error: Error,
        at_ms: i64,
    },
}

/// The figures that a record takes from an open store.
pub struct Figures {
    newest_ms: Option<i64>,
    expiry_ms: Option<i64>,
    grace_remaining_ms: i64,
    series: u64,
    bytes: [u64; 2],
    /// By tier and source.
    pub pages_read: Vec<[u64; 3]>,
}

impl Figures {
    pub fn of(store: &Store) -> Self {
        let stats = store.stats();
        Self {
            newest_ms: stats.newest_ms,
            expiry_ms: store.next_expiry_ms(),
            grace_remaining_ms: stats.grace_remaining_ms,
            series: stats.index.series,
            bytes: stats.local_and_cold_bytes(),
            pages_read: stats.engine.tiers.iter().map(|tier| tier.pages_read).collect(),
        }
    }
}

impl Entry {
    pub fn new(record: Option<TenantRecord>, fingerprint: u64, now_ms: i64) -> Self {
        Self {
            phase: Phase::Closed,
            record: record.unwrap_or_default(),
            has_store: record.is_some(),
            fingerprint,
            intake: OnceLock::new(),
            created: CreatedSeries::default(),
            used_ms: now_ms,
            refresh_ms: now_ms,
            opened_ms: now_ms,
            neglected_ms: None,
            is_tended: false,
            tending_failed_ms: None,
        }
    }

    pub fn intake(&self) -> Arc<Intake> {
        self.intake.get_or_init(Arc::default).clone()
    }

    pub fn sample_counts(&self) -> SampleCounts {
        self.intake.get().map(|intake| intake.counts()).unwrap_or_default()
    }

    pub fn open_tenant(&self) -> Option<&Arc<Tenant>> {
        if let Phase::Open(tenant) = &self.phase { Some(tenant) } else { None }
    }

    /// Whether the store is open, and nothing but the registry holds it.
    pub fn is_open_and_unheld(&self) -> bool {
        self.open_tenant().is_some_and(|tenant| Arc::strong_count(tenant) == 1)
    }

    /// Takes the open store out, for the caller to close.
    pub fn begin_closing(&mut self) -> Option<Arc<Tenant>> {
        let tenant = self.open_tenant()?.clone();
        self.phase = Phase::Changing;
        Some(tenant)
    }

    pub fn note_figures(&mut self, figures: &Figures, now_ms: i64) {
        let record = &mut self.record;
        record.newest_ms = figures.newest_ms.unwrap_or(i64::MIN);
        record.expiry_ms = figures.expiry_ms.unwrap_or(i64::MAX);
        let until_grace_ends_ms = Some(figures.grace_remaining_ms).filter(|&ms| ms > 0);
        record.visit_ms = now_ms.saturating_add(until_grace_ends_ms.unwrap_or(i64::MAX).min(VISIT_INTERVAL_MS));
        record.grace_end_ms = until_grace_ends_ms.map_or(i64::MIN, |ms| now_ms.saturating_add(ms));
        record.series = figures.series;
        [record.local_bytes, record.cold_bytes] = figures.bytes;
    }

    pub fn note_closing(&mut self, is_settled: bool, now_ms: i64) {
        let is_maintained = is_settled || has_passed(self.opened_ms, now_ms, BRIEF_MS);
        self.neglected_ms = self.neglected_ms.or(Some(now_ms)).filter(|_| !is_maintained);
    }

    /// Whether the tenant should be opened if need be, settled and closed.
    pub fn is_due_for_visit(&self, now_ms: i64, present_ms: i64) -> bool {
        let record = &self.record;
        let is_idle = record.standing == Standing::Unsettled && has_passed(self.used_ms, now_ms, IDLE_MS);
        let is_overdue = !(1..=VISIT_INTERVAL_MS).contains(&record.visit_ms.saturating_sub(now_ms));
        // An open store sees to its grace period and its settings itself.
        let has_missed_work = self.open_tenant().is_none() && (is_overdue || record.fingerprint != self.fingerprint);
        let is_quiet = has_passed(self.used_ms, now_ms, QUIET_MS);
        let is_neglected = self.open_tenant().is_none()
            && self.neglected_ms.is_some_and(|since_ms| has_passed(since_ms, now_ms, NEGLECT_MS));
        self.has_store
            && !record.standing.is_removed()
            && (is_neglected || is_quiet && (is_idle || has_missed_work || present_ms >= record.expiry_ms))
    }
}
