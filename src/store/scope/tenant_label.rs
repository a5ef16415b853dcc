//! The label that tells the tenants of a query apart.
//!
//! A stored label of the same name gets the prefix `original_`, as in Mimir. So does a stored label that has this prefix
//! already, so that no two series come to have the same labels.

use std::borrow::Cow;

use crate::model::{Labels, Matcher, TenantId};

pub const NAME: &str = "__tenant_id__";
const PREFIX: &str = "original_";

fn is_reserved(name: &str) -> bool {
    name.trim_start_matches(PREFIX) == NAME
}

/// The name that a query sees for a stored name.
pub fn shown_name(stored: &str) -> Cow<'_, str> {
    if is_reserved(stored) { format!("{PREFIX}{stored}").into() } else { stored.into() }
}

/// The reverse of [`shown_name`]. `None` for the tenant's label itself.
pub fn stored_name(shown: &str) -> Option<&str> {
    if is_reserved(shown) { shown.strip_prefix(PREFIX) } else { Some(shown) }
}

/// A series' labels with the label of its tenant.
pub fn tenant_labels(stored: &Labels, tenant: &TenantId) -> Labels {
    let pairs = Vec::from_iter(stored.iter().map(|(name, value)| (shown_name(name), value)));
    Labels::new(pairs.iter().map(|(name, value)| (&**name, *value)).chain([(NAME, tenant.as_str())]))
}

/// The matchers for a tenant's stored labels. `None` if the selector excludes the tenant.
pub fn stored_selector(shown: &[Matcher], tenant: &TenantId) -> Option<Vec<Matcher>> {
    let mut matchers = Vec::new();
    for matcher in shown {
        match stored_name(matcher.name()) {
            Some(name) => matchers.push(matcher.renamed(name)),
            None if matcher.matches(tenant.as_str().as_bytes()) => {}
            None => return None,
        }
    }
    Some(matchers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_stored_names_are_shown_alike_and_none_as_the_label_of_the_tenant() {
        for stored in ["job", NAME, "original___tenant_id__", "original_original___tenant_id__", "original_job"] {
            assert_eq!(stored_name(&shown_name(stored)), Some(stored));
        }
        assert_eq!(stored_name(NAME), None);
    }
}
