//! The roster: the file that lists a data folder's tenants, so that a start need not open them.
//!
//! ```text
//! roster: header | time of saving, signed varint | tenant count varint | tenants | checksum
//! tenant: id length varint | id | state u8 | elapsed grace in ms varint | settings hash u64 | newest sample, next expiry,
//!         next visit and end of a grace period, signed varints | series, local bytes and cold bytes, varints
//! ```
//!
//! The folders under `tenants/` decide which tenants exist. The roster adds what a closed tenant cannot tell: its size,
//! when it next needs maintenance, and whether it has been removed. It also shows when a tenant's folder is lost.
//! Without the roster nothing is deleted that should stay: removed tenants come back, and each tenant is opened once.

use std::collections::BTreeMap;

use crate::io::framing::format::{self, FileKind};
use crate::io::{Folder, Result, StorageError};
use crate::model::TenantId;
use crate::model::varint::{self, Malformed, Reader};
use crate::store::{Countdown, ROSTER_FILE, TENANTS_FOLDER, Tenancy};

const KIND: FileKind = FileKind { magic: *b"PTIERROS", version: 2 };

/// What is known of a tenant while its store is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TenantRecord {
    pub standing: Standing,
    /// The fingerprint of the options with which the store was last opened.
    pub fingerprint: u64,
    /// The time of the newest sample, or `i64::MIN`.
    pub newest_ms: i64,
    /// The present at which files of the store can next be freed.
    pub expiry_ms: i64,
    /// The clock's time at which the store is next opened in any case.
    pub visit_ms: i64,
    /// The clock's time at which the grace period of a stricter setting next ends, or `i64::MIN`.
    pub grace_end_ms: i64,
    pub series: u64,
    pub local_bytes: u64,
    pub cold_bytes: u64,
}

/// Where a tenant is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The store has been open since it last settled, and may have samples that are in no datafile or restore point.
    Unsettled,
    Settled,
    /// The tenant is hidden, and its files go when the grace period has passed.
    Removed(Countdown),
    /// The files are being deleted.
    Erasing,
}

impl Standing {
    pub fn is_removed(self) -> bool {
        matches!(self, Self::Removed(_) | Self::Erasing)
    }
}

impl Default for TenantRecord {
    /// Of a tenant of which nothing is known, and which is therefore due for a visit.
    fn default() -> Self {
        Self {
            standing: Standing::Unsettled,
            fingerprint: 0,
            newest_ms: i64::MIN,
            expiry_ms: i64::MIN,
            visit_ms: i64::MIN,
            grace_end_ms: i64::MIN,
            series: 0,
            local_bytes: 0,
            cold_bytes: 0,
        }
    }
}

/// The tenants of a data folder, besides `anonymous`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    pub saved_ms: i64,
    pub tenants: BTreeMap<TenantId, TenantRecord>,
}

impl Roster {
    /// Reads the roster, and adds the tenants that have a folder and are not listed. Changes nothing.
    pub fn take(root: &Folder) -> Result<Self> {
        let outcome = "no sample is lost, but the removals of tenants that were under way are undone";
        let loaded = KIND.load_if_sound(root, ROSTER_FILE, "roster of tenants", outcome, Self::parse)?;
        let mut roster = loaded.unwrap_or_default();
        roster.tenants.extend(Self::unlisted(root, &roster)?.tenants);
        Ok(roster)
    }

    /// The tenants that have a folder, and that `known` does not list.
    pub fn unlisted(root: &Folder, known: &Self) -> Result<Self> {
        let names = root.existing(TENANTS_FOLDER).list_if_there()?;
        // Both lists are sorted, so one pass finds the names that are new.
        let mut listed = known.tenants.keys().map(TenantId::as_str).peekable();
        let new = names.iter().map(String::as_str).filter(|&name| {
            while listed.next_if(|&id| id < name).is_some() {}
            listed.peek() != Some(&name)
        });
        let new = new.filter_map(|name| TenantId::parse(name).ok()).filter(|id| !id.is_anonymous());
        // A folder that cannot be read counts, so that its tenant gets the error and the others go on.
        let found = new.filter(|id| has_store(root, id).unwrap_or(true));
        Ok(Self { saved_ms: 0, tenants: found.map(|id| (id, TenantRecord::default())).collect() })
    }

    /// The tenants that have not been removed.
    pub fn live_ids(&self) -> impl Iterator<Item = &TenantId> {
        self.tenants.iter().filter(|(_, record)| !record.standing.is_removed()).map(|(id, _)| id)
    }

    /// Fails if the roster lists tenants and their common folder is empty, as when its volume is not mounted.
    pub fn require_tenants_folder(&self, root: &Folder) -> Result<()> {
        let folder = root.existing(TENANTS_FOLDER);
        // A look at one tenant usually spares the listing of thousands.
        if self.live_ids().next().is_some_and(|id| has_store(root, id).unwrap_or(false)) {
            return Ok(());
        }
        match self.live_ids().count() {
            count if count > 0 && folder.list_if_there()?.is_empty() => Err(folder.unusable(format!(
                "is empty or missing, but should hold {count} tenant(s). Mount its volume or restore the folder. To \
                 accept the loss and go on without those tenants, delete {} and start again",
                root.path().join(ROSTER_FILE).display()
            ))),
            _ => Ok(()),
        }
    }

    pub fn save(&self, root: &Folder) -> Result<()> {
        let mut out = KIND.header();
        varint::put_signed(&mut out, self.saved_ms);
        varint::put(&mut out, self.tenants.len() as u64);
        for (id, record) in &self.tenants {
            varint::put_bytes(&mut out, id.as_str().as_bytes());
            let (state, elapsed_ms) = match record.standing {
                Standing::Unsettled => (0, 0),
                Standing::Settled => (1, 0),
                Standing::Removed(countdown) => (2, countdown.elapsed_ms),
                Standing::Erasing => (3, 0),
            };
            out.push(state);
            varint::put(&mut out, elapsed_ms as u64);
            out.extend(record.fingerprint.to_le_bytes());
            [record.newest_ms, record.expiry_ms, record.visit_ms, record.grace_end_ms]
                .iter()
                .for_each(|&ms| varint::put_signed(&mut out, ms));
            [record.series, record.local_bytes, record.cold_bytes].iter().for_each(|&size| varint::put(&mut out, size));
        }
        format::append_checksum(&mut out, 0);
        root.replace(ROSTER_FILE, &out)
    }

    fn parse(mut reader: Reader<'_>) -> std::result::Result<Self, Malformed> {
        let saved_ms = reader.signed()?;
        let mut tenants = Vec::new();
        for _ in 0..reader.varint()? {
            let id = str::from_utf8(reader.bytes()?).ok().and_then(|text| TenantId::parse(text).ok());
            let standing = match (reader.byte()?, reader.narrow()?) {
                (0, _) => Standing::Unsettled,
                (1, _) => Standing::Settled,
                (2, elapsed_ms) => Standing::Removed(Countdown::from_elapsed(elapsed_ms)),
                (3, _) => Standing::Erasing,
                _ => return Err(Malformed),
            };
            let record = TenantRecord {
                standing,
                fingerprint: reader.u64()?,
                newest_ms: reader.signed()?,
                expiry_ms: reader.signed()?,
                visit_ms: reader.signed()?,
                grace_end_ms: reader.signed()?,
                series: reader.varint()?,
                local_bytes: reader.varint()?,
                cold_bytes: reader.varint()?,
            };
            tenants.push((id.filter(|id| !id.is_anonymous()).ok_or(Malformed)?, record));
        }
        Ok(Self { saved_ms, tenants: tenants.into_iter().collect() })
    }
}

/// Whether a tenant's folder holds anything that a store has put there, besides its lock.
pub fn has_store(root: &Folder, id: &TenantId) -> Result<bool> {
    Ok(Tenancy::folder(root, id).list_if_there()?.iter().any(|name| name != "lock" && !name.starts_with('.')))
}

/// The error for a listed tenant without a store.
pub fn lost_folder(root: &Folder, id: &TenantId) -> StorageError {
    Tenancy::folder(root, id).unusable(format!(
        "is empty or missing, but should hold the tenant {id}. Mount its volume, put the folder back, or run \
         promtier restore --tenant {id}. To accept the loss, remove the tenant with its admin route"
    ))
}
