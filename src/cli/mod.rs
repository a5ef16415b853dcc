//! The command line: gathers the settings, then serves or runs a subcommand.

mod config_file;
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
use clap::{Arg, ArgMatches, Command};
use logging::LogFormat;
use sources::ResolvedSettings;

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
    sources::flags().map(move |flag| match flag.get_id().as_str() {
        "data-dir" => flag.help("The data folder or snapshot [default: ./data]"),
        "config" | "cold-store" | "cold-endpoint" | "cold-credentials" => flag.help_heading(None),
        name if used.contains(&name) => flag.help_heading(None),
        _ => flag.hide(true),
    })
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

fn resolve(matches: &ArgMatches) -> Result<ResolvedSettings, CliError> {
    sources::resolve(matches, |name| std::env::var_os(name))
        .map_err(|message| CliError { status: USAGE_STATUS, message })
}

/// Like `resolve`, and also checks the files and keys that only a server needs.
fn resolve_for_server(matches: &ArgMatches) -> Result<ResolvedSettings, CliError> {
    let resolved = resolve(matches)?;
    resolved.settings.server.access.check().map_err(|message| CliError { status: USAGE_STATUS, message })?;
    resolved
        .settings
        .server
        .store
        .connect_cold(&ObjectClients::default(), &Reporter::default())
        .map_err(|error| CliError { status: USAGE_STATUS, message: error.to_string() })?;
    Ok(resolved)
}

fn serve(matches: &ArgMatches) -> Result<(), CliError> {
    crate::server::survive_hangups().map_err(|error| format!("cannot listen for signals: {error}"))?;
    let settings = resolve_for_server(matches)?.settings;
    logging::start(settings.log_level, settings.log_format)?;
    for warning in variables::warnings(std::env::vars_os()) {
        tracing::warn!("{warning}");
    }
    Ok(crate::server::serve(settings.server)?)
}

fn print_config(matches: &ArgMatches) -> Result<(), CliError> {
    print(&resolve_for_server(matches)?.to_toml())
}

fn print(text: &str) -> Result<(), CliError> {
    Ok(std::io::stdout().write_all(text.as_bytes()).map_err(|error| format!("cannot print: {error}"))?)
}
