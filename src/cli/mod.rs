//! The command line: gathers the settings, then serves or runs a subcommand.

mod config_file;
mod folder;
mod logging;
mod migrate;
mod report;
mod settings;
mod sources;
mod takeover;
mod values;
mod variables;

use std::io::Write;
use std::process::ExitCode;

use crate::io::Reporter;
use crate::io::objects::ObjectClients;
use crate::model::TenantId;
use crate::server::{Reloaded, SettingsCheck};
use clap::{Arg, ArgMatches, Command};
use logging::LogFormat;
use settings::Settings;
use sources::SettingTexts;

/// The exit status for bad usage, the same as clap's for an unknown flag.
const USAGE_STATUS: u8 = 2;

/// Does what the `promtier` program does, with this process's arguments and environment.
///
/// It installs the process's log subscriber, metrics recorder and signal handlers, so call it once, from `main`.
pub fn run_cli() -> ExitCode {
    let matches = match command().try_get_matches() {
        Ok(matches) => matches,
        Err(error) if error.use_stderr() && fatal_format() == LogFormat::Json => {
            logging::write_fatal(LogFormat::Json, error.render().to_string().trim_end());
            return ExitCode::from(USAGE_STATUS);
        }
        Err(error) => error.exit(),
    };
    // The server writes these warnings to its log instead.
    if matches.subcommand().is_some() {
        for warning in variables::warnings(std::env::vars_os()) {
            _ = writeln!(std::io::stderr(), "promtier: warning: {warning}");
        }
    }
    crate::io::bus_error::install_handler(matches.subcommand().is_none());
    let outcome = match matches.subcommand() {
        Some(("config", matches)) => print_config(matches),
        Some(("verify", matches)) => report::verify(matches),
        Some(("inspect", matches)) => report::inspect(matches),
        Some(("import", matches)) => migrate::import(matches),
        Some(("repair", matches)) => migrate::repair(matches),
        Some(("export", matches)) => migrate::export(matches),
        Some(("restore", matches)) => takeover::restore(matches),
        Some(("adopt", matches)) => takeover::adopt(matches),
        _ => serve(&matches),
    };
    outcome.map_or_else(
        |CliError { status, message }| {
            logging::write_fatal(fatal_format(), &message);
            ExitCode::from(status)
        },
        |()| ExitCode::SUCCESS,
    )
}

/// The format for an error that ends the program. Only a server has a log, so a subcommand's error is text.
fn fatal_format() -> LogFormat {
    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    if arguments.first().is_some_and(|first| command().find_subcommand(first).is_some()) {
        return LogFormat::Text;
    }
    sources::log_format(&arguments, |name| std::env::var_os(name))
}

fn command() -> Command {
    let config = Command::new("config").about("Check the settings, and print them as TOML with where each came from");
    Command::new("promtier")
        .version(env!("CARGO_PKG_VERSION"))
        .about(concat!(
            env!("CARGO_PKG_DESCRIPTION"),
            "\n\nWithout a command it serves remote write at /api/v1/write, remote read at /api/v1/read, \
             and Prometheus's query API."
        ))
        .after_help(
            "Durations are written as 90d or 1h30m, sizes as 512MiB, and a value for each tier as 90d,2y.\n\n\
             Each flag is also a variable (PROMTIER_DATA_DIR) and a key of the config file (data-dir). \
             A flag wins over a variable, and a variable over the file.\n\n\
             Example:\n  promtier --data-dir /var/lib/promtier --retention 30d,1y,forever",
        )
        .args(sources::flags())
        .args_conflicts_with_subcommands(true)
        .subcommand(config.args(sources::flags()))
        .subcommands(report::commands())
        .subcommands(migrate::commands())
        .subcommands(takeover::commands())
}

/// The flags of a subcommand that works on a data folder. The subcommand accepts all of the server's flags, so that one
/// config file or command line serves both. Its help shows only the common ones and those in `used`.
fn folder_flags(used: &'static [&str]) -> impl Iterator<Item = Arg> {
    let tenant = Arg::new("tenant").long("tenant").value_name("ID").help("Only this tenant [default: all]");
    let tenant = tenant.value_parser(|text: &str| TenantId::parse(text).map_err(|id| format!("expected {id}")));
    let settings = sources::flags().map(move |flag| match flag.get_id().as_str() {
        "data-dir" => flag.help("The data folder or snapshot [default: ./data]"),
        "config" | "cold-store" | "cold-endpoint" | "cold-credentials" => flag.help_heading(None),
        name if used.contains(&name) => flag.help_heading(None),
        _ => flag.hide(true),
    });
    settings.chain([tenant])
}

/// A message for standard error, and the exit status.
struct CliError {
    status: u8,
    message: String,
}

impl From<String> for CliError {
    fn from(message: String) -> Self {
        Self { status: 1, message }
    }
}

fn usage(message: String) -> CliError {
    CliError { status: USAGE_STATUS, message }
}

fn gather(matches: &ArgMatches) -> Result<SettingTexts, String> {
    SettingTexts::gather(matches, |name| std::env::var_os(name))
}

fn resolve(matches: &ArgMatches) -> Result<Settings, CliError> {
    gather(matches).and_then(|texts| texts.parse()).map_err(usage)
}

/// Like `resolve`, and also checks the files and keys that only a server needs.
fn resolve_for_server(matches: &ArgMatches) -> Result<(SettingTexts, Settings), CliError> {
    let texts = gather(matches).map_err(usage)?;
    let settings = texts.parse_with_rules().map_err(usage)?;
    settings.server.access.check().map_err(usage)?;
    let cold = settings.tenant.store.connect_cold(&ObjectClients::default(), &Reporter::default());
    cold.map_err(|error| usage(error.to_string()))?;
    Ok((texts, settings))
}

fn serve(matches: &ArgMatches) -> Result<(), CliError> {
    crate::server::survive_hangups().map_err(|error| format!("cannot listen for signals: {error}"))?;
    let (mut running, settings) = resolve_for_server(matches)?;
    logging::start(settings.log_level, settings.log_format)?;
    for warning in variables::warnings(std::env::vars_os()) {
        tracing::warn!("{warning}");
    }
    warn_of_unused_tables(&settings);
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
        warn_of_unused_tables(&settings);
        Ok(Reloaded { tenants: settings.server.tenants, slow_query_age: settings.server.slow_query_age, needs_restart })
    };
    Ok(crate::server::serve(settings.server, Box::new(reload))?)
}

fn warn_of_unused_tables(settings: &Settings) {
    let tenants = &settings.server.tenants;
    if let Some(id) = tenants.overrides.keys().find(|id| !id.is_anonymous()).filter(|_| !tenants.is_multi_tenant) {
        tracing::warn!("the config file has a table for the tenant {id}, which has no effect without --multi-tenant");
    }
}

fn print_config(matches: &ArgMatches) -> Result<(), CliError> {
    print(&resolve_for_server(matches)?.0.to_toml())
}

fn print(text: &str) -> Result<(), CliError> {
    Ok(std::io::stdout().write_all(text.as_bytes()).map_err(|error| format!("cannot print: {error}"))?)
}
