//! What a node is to Thanos: a set of external labels for each tenant.

use super::{Subject, frame, proto};
use crate::model::{Labels, TenantId, TimeRange};
use crate::store::Overlay;

/// The label by which Thanos Receive tells tenants apart.
const TENANT_LABEL: &str = "tenant_id";

/// The labels that a node announces, and adds to its answers.
pub struct Node<'a> {
    pub external_labels: &'a Labels,
    pub is_multi_tenant: bool,
}

impl Node<'_> {
    fn labels_of(&self, tenant: &TenantId) -> Labels {
        if !self.is_multi_tenant {
            return self.external_labels.clone();
        }
        let others = self.external_labels.iter().filter(|(name, _)| *name != TENANT_LABEL);
        Labels::new(others.chain([(TENANT_LABEL, tenant.as_str())]))
    }

    /// Whether a request may be about any series of the tenant.
    pub fn concerns(&self, subject: &Subject, tenant: &TenantId) -> bool {
        let overlay = self.overlay(subject, tenant);
        subject.selectors.is_empty() || subject.selectors.iter().any(|own| overlay.stored_selector(own).is_some())
    }

    /// How a request sees the series of a tenant.
    pub fn overlay<'s>(&self, subject: &'s Subject, tenant: &TenantId) -> Overlay<'s> {
        Overlay::new(self.labels_of(tenant), &subject.replica_labels)
    }

    /// The answer of `Info`, for a client that may read these tenants.
    ///
    /// The node announces all of time. A Querier asks only every few seconds, and would leave the node out of queries
    /// for samples that have come since, however old those are.
    pub fn info(&self, tenants: &[TenantId]) -> Vec<u8> {
        let TimeRange { start_ms, end_ms } = TimeRange::ALL;
        let label_sets = Vec::from_iter(tenants.iter().map(|tenant| self.labels_of(tenant).wire().to_vec()));
        let partition = |label_set: &Vec<u8>| proto::Partition { label_set: Some(label_set.clone()), start_ms, end_ms };
        let partitions = label_sets.iter().map(partition).collect();
        let info = proto::InfoResponse {
            label_sets: label_sets.into_iter().filter(|label_set| !label_set.is_empty()).collect(),
            component: "receive".into(),
            store: Some(proto::StoreInfo {
                start_ms,
                end_ms,
                can_shard: true,
                can_drop_replica_labels: true,
                partitions,
            }),
            metadata: Some(proto::Served {}),
            exemplars: Some(proto::TimeSpan { start_ms, end_ms }),
            query: Some(proto::Served {}),
        };
        let mut out = Vec::new();
        frame::put(&mut out, &info);
        out
    }
}
