//! Where a tenant's data lies: in the data folder, in its snapshots, and in the cold store.
//!
//! The tenant `anonymous` has the top of each of those. Any other tenant has the same layout under `tenants/ID/`.

use std::path::{Path, PathBuf};

use crate::io::{Folder, Result};
use crate::model::TenantId;

/// The folder that holds the tenants other than `anonymous`.
pub const TENANTS_FOLDER: &str = "tenants";
/// The file beside that folder in which the layer above lists the tenants.
pub const ROSTER_FILE: &str = "roster";

/// Whose store it is, and what the server that opens it knows besides the settings.
#[derive(Clone, Debug, Default)]
pub struct Tenancy {
    pub id: TenantId,
    /// Whether the stores of other tenants share the server.
    pub has_neighbours: bool,
    /// Whether the config file has a table for this tenant, whose settings win over flags.
    pub has_table: bool,
    /// How long the server has been running without a jump of the clock.
    pub steady_ms: i64,
    /// Whether the server is running already, so that requests wait for the store.
    pub is_late: bool,
    /// Whether the server holds the lock of the store's folder, as it does for the data folder itself.
    pub is_locked: bool,
}

impl Tenancy {
    /// The tenant's path below the top. `None` for `anonymous`.
    pub fn subfolder(id: &TenantId) -> Option<String> {
        (!id.is_anonymous()).then(|| format!("{TENANTS_FOLDER}/{id}"))
    }

    /// The tenant's folder in a data folder or a snapshot.
    pub fn path(top: &Path, id: &TenantId) -> PathBuf {
        Self::subfolder(id).map_or_else(|| top.into(), |subfolder| top.join(subfolder))
    }

    /// As [`Self::path`], without any disk access.
    pub fn folder(top: &Folder, id: &TenantId) -> Folder {
        Self::subfolder(id).map_or_else(|| top.clone(), |subfolder| top.existing(&subfolder))
    }

    /// As [`Self::folder`], and durably creates the folder if need be.
    pub fn create_folder(top: &Folder, id: &TenantId) -> Result<Folder> {
        if id.is_anonymous() { Ok(top.clone()) } else { top.create_child(TENANTS_FOLDER)?.create_child(id.as_str()) }
    }

    /// The reverse of [`Self::folder`].
    pub(super) fn top(&self, folder: &Folder) -> Folder {
        if self.id.is_anonymous() { folder.clone() } else { folder.parent().parent() }
    }
}
