//! The check of what a restore would download. Datafiles with stubs are checked with their tiers.

use super::claim::Claim;
use super::point::Point;
use crate::system::cold::ColdStore;
use crate::system::{Findings, Folder, Result};

/// Reads back the files of the newest point, and returns its number and time.
pub fn check(root: &Folder, store: &ColdStore) -> Result<Option<(u64, i64)>> {
    let Some(point) = Point::newest(store)? else { return Ok(None) };
    let (name, claim) = (store.path(&Point::name(point.number)), Claim::load(root)?);
    if claim.check(store, &point).is_err() {
        Findings::note(&name, "is the newest restore point, and was made by another data folder");
    }
    for (path, blob) in &point.files {
        match blob.0.iter().try_for_each(|&part| store.verify(part)) {
            Err(error) if error.is_missing_object() && Point::numbers(store)?.last() != Some(&point.number) => {
                Findings::note(&name, "was replaced by its owner during the check");
                break;
            }
            Err(error) if error.is_damage() || error.is_missing_object() => {
                error
                    .report(&format!("a restore would lack {path}; remove the object, and its owner uploads it again"));
            }
            verdict => verdict?,
        }
    }
    Ok(Some((point.number, point.taken_ms)))
}
