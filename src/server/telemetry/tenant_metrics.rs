//! The metrics of each tenant, in a bounded size.

use std::cmp::Reverse;

use super::exposition;
use crate::tenant::{TenantState, TenantSummary};

/// The most tenants that have metrics of their own: about 6,000 series, and half a megabyte of text.
const MAX_LISTED: usize = 500;

/// Appends the metrics of the tenants that matter most, and with `is_whole_server` also the number of all tenants.
pub fn put(out: &mut String, tenants: &[TenantSummary], is_whole_server: bool) {
    if is_whole_server {
        let count = |state| tenants.iter().filter(|tenant| tenant.state == state).count() as f64;
        exposition::put(out, "promtier_tenants", TenantState::ALL.map(|state| (Some(state.name()), count(state))));
        let unlisted = tenants.len().saturating_sub(MAX_LISTED);
        exposition::put(out, "promtier_tenants_unlisted", [(None, unlisted as f64)]);
    }
    let mut listed = Vec::from_iter(tenants);
    listed.sort_by_key(|tenant| Reverse(importance(tenant)));
    listed.truncate(MAX_LISTED);
    listed.sort_by_key(|tenant| &tenant.id);
    let mut put = |name, of: &dyn Fn(&TenantSummary) -> Option<u64>| {
        let samples = listed.iter().filter_map(|tenant| Some((Some(tenant.id.as_str()), of(tenant)? as f64)));
        exposition::put(out, name, samples);
    };
    put("promtier_tenant_up", &|tenant| Some((tenant.state != TenantState::Failed).into()));
    put("promtier_tenant_samples_stored_total", &|tenant| Some(tenant.samples.stored));
    put("promtier_tenant_samples_refused_total", &|tenant| Some(tenant.samples.refused));
    put("promtier_tenant_samples_throttled_total", &|tenant| Some(tenant.samples.throttled));
    put("promtier_tenant_samples_dropped_total", &|tenant| Some(tenant.samples.dropped));
    put("promtier_tenant_sample_rate_limit", &|tenant| tenant.settings.intake.rate.per_second);
    put("promtier_tenant_series", &|tenant| Some(tenant.series));
    put("promtier_tenant_active_series", &|tenant| Some(active_series(tenant)));
    put("promtier_tenant_active_series_limit", &|tenant| tenant.settings.store.max_active_series);
    put("promtier_tenant_bytes", &|tenant| Some(tenant.local_bytes));
    put("promtier_tenant_cold_bytes", &|tenant| tenant.settings.store.cold_store.as_ref().map(|_| tenant.cold_bytes));
    put("promtier_tenant_grace_remaining_seconds", &|tenant| {
        tenant.grace_remaining_ms.map(|ms| (ms as u64).div_ceil(1000))
    });
}

/// The count that `--max-active-series` goes by, or without that limit the series that have pages in memory.
fn active_series(tenant: &TenantSummary) -> u64 {
    let Some((stats, _)) = tenant.stats.as_deref() else { return 0 };
    stats.active_series.map_or(stats.engine.memory.series as u64, |[active, _]| active)
}

/// Tenants that an alert may be about come first, and then the largest.
fn importance(tenant: &TenantSummary) -> impl Ord + use<> {
    let needs_attention = tenant.state == TenantState::Failed || tenant.grace_remaining_ms.is_some();
    let has_refusals = tenant.samples.refused + tenant.samples.throttled > 0;
    (needs_attention, has_refusals, active_series(tenant), tenant.local_bytes)
}
