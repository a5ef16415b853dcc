//! Companion series, which promtier keeps about other series and marks with the reserved label.
//!
//! They have entries like any other series, but never enter the cache. A sender that uses the label therefore always
//! misses the cache, and is rejected without a check on the fast path.

use crate::model::labels;

pub fn is_companion(canonical: &[u8]) -> bool {
    labels::pairs(canonical).any(|(name, _)| name == labels::COMPANION.as_bytes())
}
