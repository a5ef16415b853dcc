//! The stores that a subcommand works on: those of all tenants in a data folder, or of the one that `--tenant` names.

use std::path::PathBuf;

use clap::{Arg, ArgMatches};

use super::flags::flag;
use super::{CliError, resolve, sources};
use crate::model::TenantId;
use crate::store::{Options, Tenancy};
use crate::tenant::FolderTenants;

/// The flags of a subcommand that works on a data folder. The subcommand accepts all of the server's flags, so that one
/// config file or command line serves both. Its help shows only the common ones and those in `used`.
pub fn folder_flags(used: &'static [&str]) -> impl Iterator<Item = Arg> {
    let tenant = flag("tenant", "ID").help("Only this tenant [default: all]");
    let tenant = tenant.value_parser(|text: &str| TenantId::parse(text).map_err(|id| format!("expected {id}")));
    let settings = sources::flags().map(move |flag| match flag.get_id().as_str() {
        "data-dir" => flag.help("The data folder or snapshot [default: ./data]"),
        "config" => flag.help("The server's config file"),
        "cold-store" | "cold-endpoint" | "cold-credentials" => flag.help_heading(None),
        name if used.contains(&name) => flag.help_heading(None),
        _ => flag.hide(true),
    });
    settings.chain([tenant])
}

/// The store of one tenant in a stopped data folder.
pub struct FolderStore {
    pub id: TenantId,
    pub path: PathBuf,
    pub options: Options,
}

pub struct FolderStores {
    pub stores: Vec<FolderStore>,
    /// Whether the output has to say which tenant each part is about.
    pub names_tenants: bool,
    /// A message for each tenant whose folder is lost, and for each fault of the roster.
    pub damage: Vec<String>,
}

impl FolderStores {
    pub fn find(matches: &ArgMatches) -> Result<Self, CliError> {
        let config = resolve(matches)?.server;
        let named = matches.get_one::<TenantId>("tenant");
        let FolderTenants { ids, damage } =
            FolderTenants::find(&config.data_dir, named).map_err(|error| error.to_string())?;
        let names_tenants = named.is_none() && ids.iter().any(|id| !id.is_anonymous());
        let store = |id| FolderStore {
            path: Tenancy::path(&config.data_dir, &id),
            options: config.tenants.options_of(&id),
            id,
        };
        Ok(Self { stores: ids.into_iter().map(store).collect(), names_tenants, damage })
    }

    /// Runs `work` on each store, under a heading if there are several. A tenant that fails does not keep the others
    /// from being tried, and a lost tenant counts as a failure.
    pub fn report_each(&self, work: impl Fn(&FolderStore) -> Result<(), CliError>) -> Result<(), CliError> {
        self.damage.iter().try_for_each(|line| super::print(&format!("damage: {line}\n")))?;
        let mut failed = Vec::new();
        for store in &self.stores {
            if !self.names_tenants {
                work(store)?;
                continue;
            }
            super::print(&format!("tenant {}:\n", store.id))?;
            let failure = work(store).err().map(|error| format!("failed: {}\n", error.message));
            failed.extend(failure.as_ref().map(|_| store.id.as_str()));
            super::print(&(failure.unwrap_or_default() + "\n"))?;
        }
        match (failed.len(), self.damage.len()) {
            (0, 0) => Ok(()),
            (0, count) => Err(format!("found damage in {count} place(s) of the list of tenants").into()),
            (count, _) => Err(format!("{count} of {} tenants failed: {}", self.stores.len(), failed.join(", ")).into()),
        }
    }
}
