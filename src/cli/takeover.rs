//! `promtier restore` and `promtier adopt`: the two ways in which a data folder comes to own a cold store.

use std::fmt::Write;

use clap::{ArgMatches, Command, value_parser};

use super::flags::flag;
use super::folder::{FolderStore, FolderStores, folder_flags};
use super::{CliError, print, resolve};
use crate::model::{TenantId, TimeRange, duration};
use crate::store::{Restored, Takeover, Tenancy};
use crate::tenant;

const OWNER_HELP: &str = "Only one data folder, the owner, may write to a cold store.";

pub fn commands() -> [Command; 2] {
    let point = flag("point", "NUMBER").value_parser(value_parser!(u64));
    [
        Command::new("restore")
            .about("Rebuild a lost data folder from its cold store")
            .after_help(format!(
                "{OWNER_HELP} The new folder becomes the owner, unless --cold-read-only is given.\n\n\
                 Example:\n  promtier restore --cold-store s3://metrics/node-1 --data-dir /var/lib/promtier"
            ))
            .args(folder_flags(&["cold-read-only", "skip-damaged"]))
            .mut_arg("data-dir", |flag| flag.help("A new or empty folder [default: ./data]"))
            .mut_arg("cold-read-only", |flag| {
                flag.help("Change nothing in the cold store, to try a restore beside the running server")
            })
            .mut_arg("skip-damaged", |flag| flag.help("Leave missing or damaged objects out instead of failing"))
            .arg(
                point.help("An earlier restore point, by the number that adopt or the log gave [default: the newest]"),
            ),
        Command::new("adopt")
            .about(
                "Let a copy or a backup of a data folder write to the original's cold store, in the original's place",
            )
            .after_help(format!(
                "{OWNER_HELP} Stop the server of the folder that is to become the owner, and run this command with \
                 that server's flags."
            ))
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
