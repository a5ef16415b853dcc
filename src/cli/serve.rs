//! `promtier` without a command, which serves, and `promtier config`, which checks all that a start would.

use clap::{ArgMatches, Command};

use super::settings::Settings;
use super::sources::{self, SettingTexts};
use super::watch::Watcher;
use super::{CliError, gather, logging, print, usage, variables};
use crate::io::Reporter;
use crate::io::objects::ObjectClients;
use crate::server::{Reloaded, SettingsCheck};

pub fn config_command() -> Command {
    Command::new("config")
        .about("Check the settings without starting, and print each with where it came from")
        .args(sources::flags())
}

/// Parses the settings, and checks the files and keys that only a server needs.
fn checked(texts: &SettingTexts) -> Result<Settings, CliError> {
    let settings = texts.parse_with_rules().map_err(usage)?;
    settings.server.access.check().map_err(usage)?;
    let cold = settings.tenant.store.connect_cold(&ObjectClients::default(), &Reporter::default());
    cold.map_err(|error| usage(error.to_string()))?;
    Ok(settings)
}

pub fn serve(matches: &ArgMatches) -> Result<(), CliError> {
    crate::server::survive_hangups().map_err(|error| format!("cannot listen for signals: {error}"))?;
    let mut running = gather(matches).map_err(usage)?;
    // Made before the rules are loaded, so that the watcher misses no change.
    let watcher = running.parse().map_err(usage)?.watches_config.then(|| Watcher::new(matches, &running));
    let settings = checked(&running)?;
    logging::start(settings.log_level, settings.log_format)?;
    for warning in variables::warnings(std::env::vars_os()) {
        tracing::warn!("{warning}");
    }
    warn_of_tenant_settings(&settings);
    watcher.map_or(Ok(()), Watcher::start)?;
    let matches = matches.clone();
    let reload = move |check: &SettingsCheck<'_>| {
        let mut texts = gather(&matches)?;
        // A file that the next start would refuse is refused now, when somebody is watching.
        texts.parse()?;
        let needs_restart = texts.keep_fixed(&running);
        let settings = texts.parse_with_rules()?;
        check(&settings.server.tenants)?;
        running = texts;
        logging::set_level(settings.log_level);
        warn_of_tenant_settings(&settings);
        Ok(Reloaded { tenants: settings.server.tenants, slow_query_age: settings.server.slow_query_age, needs_restart })
    };
    Ok(crate::server::serve(settings.server, Box::new(reload))?)
}

fn warn_of_tenant_settings(settings: &Settings) {
    let tenants = &settings.server.tenants;
    if let Some(id) = tenants.overrides.keys().find(|id| !id.is_anonymous()).filter(|_| !tenants.is_multi_tenant) {
        tracing::warn!("the config file has a table for the tenant {id}, which has no effect without --multi-tenant");
    }
}

pub fn print_config(matches: &ArgMatches) -> Result<(), CliError> {
    let texts = gather(matches).map_err(usage)?;
    checked(&texts)?;
    print(&texts.to_toml())
}
