//! `promtier restore` and `promtier adopt`: the two ways in which a data folder comes to own a cold store.

use std::fmt::Write;

use clap::{Arg, ArgMatches, Command, value_parser};

use super::folder::{FolderStore, FolderStores};
use super::{CliError, folder_flags, print, resolve};
use crate::model::{TenantId, TimeRange, duration};
use crate::store::{Restored, Takeover, Tenancy};
use crate::tenant;

pub fn commands() -> [Command; 2] {
    let point = Arg::new("point").long("point").value_name("NUMBER").value_parser(value_parser!(u64));
    [
        Command::new("restore")
            .about("Rebuild a lost data folder from its cold store, and make it that store's owner")
            .args(folder_flags(&["cold-read-only", "skip-damaged"]))
            .mut_arg("data-dir", |flag| flag.help("A new or empty folder [default: ./data]"))
            .mut_arg("cold-read-only", |flag| flag.help("Leave the store to its owner: make a copy to look into"))
            .mut_arg("skip-damaged", |flag| flag.help("Restore around missing or damaged objects instead of failing"))
            .arg(
                point.help(
                    "A restore point that is kept for a former owner or after a loss [default: the newest point]",
                ),
            ),
        Command::new("adopt")
            .about("Make a stopped data folder, such as a copy or a backup, the owner of its cold store")
            .args(folder_flags(&["skip-damaged"]))
            .mut_arg("skip-damaged", |flag| flag.help("Go on though the store lacks some of the folder's datafiles")),
    ]
}

pub fn restore(matches: &ArgMatches) -> Result<(), CliError> {
    let config = resolve(matches)?.server;
    let all = tenant::restore(
        &config.data_dir,
        &config.tenants,
        matches.get_one("tenant"),
        matches.get_one("point").copied(),
    );
    let mut out = String::new();
    let mut flags = String::new();
    let mut failed = Vec::new();
    let mut has_tenants = false;
    for (id, restored) in all.map_err(|error| error.to_string())? {
        has_tenants |= !id.is_anonymous();
        let restored = match restored {
            Ok(restored) => restored,
            Err(error) => {
                _ = writeln!(out, "the tenant {id} is not restored: {error}");
                failed.push(id);
                continue;
            }
        };
        let Some(Restored { point, taken_ms, files, bytes, steps, damage }) = restored else {
            _ = writeln!(out, "the tenant {id} has nothing to restore, as its first upload had not ended");
            continue;
        };
        damage.iter().for_each(|line| _ = writeln!(out, "damage: {line}"));
        let size = indicatif::HumanBytes(bytes);
        let time = TimeRange::print_time(taken_ms);
        let path = Tenancy::path(&config.data_dir, &id);
        _ = writeln!(out, "restored point {point} into {}: {files} files, {size}", path.display());
        _ = writeln!(out, "it holds what was acknowledged before {time}, and may lack anything later");
        let tiers = Vec::from_iter(steps.iter().map(|step| duration::print(step.ms()))).join(",");
        if flags.is_empty() {
            flags = format!("--tiers {}", if tiers.is_empty() { "none" } else { &tiers });
        }
    }
    flags.extend(config.tenants.defaults.store.cold_read_only.then_some(" --cold-read-only"));
    flags.extend(has_tenants.then_some(" --multi-tenant"));
    _ = writeln!(out, "start promtier on it with the same --cold-store and --retention, and {flags}");
    if matches.get_one::<TenantId>("tenant").is_some_and(|id| !id.is_anonymous()) {
        out += "a server that is running on the folder finds the tenant with a reload\n";
    }
    print(&out)?;
    failed.first().map_or(Ok(()), |id| {
        Err(format!("{} tenant(s) are not restored; try each again, as with --tenant {id}", failed.len()).into())
    })
}

pub fn adopt(matches: &ArgMatches) -> Result<(), CliError> {
    FolderStores::find(matches)?.report_each(|FolderStore { path, options, .. }| {
        let kept =
            Takeover::new(path, options).and_then(|takeover| takeover.adopt()).map_err(|error| error.to_string())?;
        let former = kept.map_or(String::new(), |point| format!("; its former owner's last restore point is {point}"));
        print(&format!("{} now owns the cold store{former}\n", path.display()))
    })
}
