//! The check of what a restore would download. Datafiles with stubs are checked with their tiers.

use super::claim::Claim;
use super::point::RestorePoint;
use crate::io::objects::ColdStore;
use crate::io::{Folder, Result};

/// Reads back the files of the newest restore point, and returns its number and time.
pub fn check(root: &Folder, store: &ColdStore) -> Result<Option<(u64, i64)>> {
    let Some(point) = RestorePoint::newest(store)? else { return Ok(None) };
    let name = store.path(&RestorePoint::name(point.number));
    let claim = Claim::load(root)?;
    if claim.check(store, &point).is_err() {
        root.reporter().note(&name, "is the newest restore point, and was made by another data folder");
    }
    for (path, blob) in point.downloads() {
        match blob.0.iter().try_for_each(|&part| store.verify(part)) {
            Err(error) if error.is_missing_object() && RestorePoint::numbers(store)?.last() != Some(&point.number) => {
                root.reporter().note(&name, "was replaced by its owner during the check");
                break;
            }
            Err(error) if error.is_damage() || error.is_missing_object() => {
                root.reporter().report(
                    &error,
                    &format!("a restore would lack {path}; remove the object, and its owner uploads it again"),
                );
            }
            result => result?,
        }
    }
    Ok(Some((point.number, point.taken_ms)))
}
