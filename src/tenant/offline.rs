//! The tenants of a data folder that no server has open: finding them for a command, and restoring them all.

use std::path::Path;
use std::sync::Arc;

use super::roster::{self, Roster};
use super::settings::TenantsSettings;
use crate::error::Error;
use crate::io::{Folder, OsDisk, OverlayDisk, Reporter};
use crate::model::TenantId;
use crate::store::{self, Restored, Takeover, Tenancy};

/// The tenants of a stopped data folder or a snapshot.
pub struct FolderTenants {
    /// Those that have a store, `anonymous` first. A snapshot of named tenants may lack `anonymous`.
    pub ids: Vec<TenantId>,
    /// A message for each fault of the roster, and for each listed tenant whose folder is lost.
    pub damage: Vec<String>,
}

impl FolderTenants {
    /// Finds all tenants, or the named one. A removed tenant is found only by its name. Fails while a server has the
    /// folder open.
    pub fn find(path: &Path, named: Option<&TenantId>) -> Result<Self, Error> {
        let reporter = Reporter::silent();
        let root = read_only(path, &reporter)?;
        let roster = Roster::take(&root)?;
        let anonymous = TenantId::anonymous();
        let wanted = match named {
            Some(id) if id.is_anonymous() => Vec::new(),
            Some(id) if roster.tenants.contains_key(id) => vec![id],
            Some(id) => return Err(Error::invalid(format!("{}: has no tenant {id}", path.display()))),
            None => roster.live_ids().collect(),
        };
        let mut found = Self { ids: Vec::new(), damage: reporter.findings().damage };
        if wanted.is_empty() || named.is_none() && store::is_data_folder(&root)? {
            found.ids.push(anonymous);
        }
        if !wanted.is_empty() {
            drop(store::lock_for_reading(&root)?);
        }
        for id in wanted {
            if roster::has_store(&root, id).unwrap_or(true) {
                found.ids.push(id.clone());
            } else {
                found.damage.push(roster::lost_folder(&root, id).to_string());
            }
        }
        Ok(found)
    }
}

/// The folder behind an overlay, so that nothing changes on the disk.
fn read_only(path: &Path, reporter: &Reporter) -> Result<Folder, Error> {
    Ok(Folder::new(Arc::new(OverlayDisk::new(Arc::new(OsDisk))), path)?.reporting_to(reporter))
}

/// `None` if the cold store has none of the tenant's files yet.
pub type RestoreOutcome = Result<Option<Restored>, Error>;

/// Restores the named tenant into its place in the data folder, or else `anonymous` and all other tenants that the cold
/// store has. `point` is the number of a restore point of the named tenant, or of `anonymous`. The other tenants get
/// their newest.
///
/// A tenant that fails keeps no other from being restored.
pub fn restore(
    path: &Path,
    settings: &TenantsSettings,
    named: Option<&TenantId>,
    point: Option<u64>,
) -> Result<Vec<(TenantId, RestoreOutcome)>, Error> {
    let first = named.cloned().unwrap_or_default();
    if !first.is_anonymous() && path.exists() {
        let roster = Roster::take(&read_only(path, &Reporter::silent())?)?;
        if roster.tenants.get(&first).is_some_and(|record| record.standing.is_removed()) {
            return Err(Error::invalid(format!(
                "the tenant {first} has been removed, so the server would erase what is restored; first POST to \
                 /api/v1/admin/tenants/{first}/undo_removal"
            )));
        }
    }
    let (first_path, first_options) = (Tenancy::path(path, &first), settings.options_of(&first));
    let takeover = Takeover::new(&first_path, &first_options)?;
    let mut others = Vec::new();
    // An interrupted restore leaves the whole folder marked as unfinished, and the same command starts over.
    let restored = takeover.restore_with(point, &mut || {
        others.clear();
        for id in if named.is_none() { takeover.tenants()? } else { Vec::new() } {
            let restored = restore_newest(&Tenancy::path(path, &id), &settings.options_of(&id));
            others.extend(restored.transpose().map(|outcome| (id, outcome)));
        }
        Ok(())
    });
    let restored = restored.map_err(|error| match takeover.tenants().ok().filter(|_| named.is_none()).as_deref() {
        Some(all @ [id, ..]) => error.with_advice(&format!(
            "that is about the tenant anonymous. The cold store has {} more, which can be restored singly, as with \
             --tenant {id}",
            all.len()
        )),
        _ => error,
    })?;
    Ok([(first, Ok(Some(restored)))].into_iter().chain(others).collect())
}

/// `None` for the empty folder that an erased tenant leaves in a cold store of files.
fn restore_newest(path: &Path, options: &store::Options) -> Result<Option<Option<Restored>>, Error> {
    let takeover = Takeover::new(path, options)?;
    Ok(match takeover.has_point_and_files()? {
        [false, _] => None,
        [true, true] => Some(Some(takeover.restore(None)?)),
        [true, false] if options.cold_read_only => Some(None),
        // The tenant's next write must find its place in the cold store owned by this data folder.
        [true, false] => takeover.claim().map(|_| Some(None))?,
    })
}
