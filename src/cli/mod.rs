//! The command line: gathers the settings, then serves or runs a subcommand.

mod completions;
mod config_file;
mod flags;
mod folder;
mod logging;
mod migrate;
mod report;
mod serve;
mod settings;
mod sources;
mod takeover;
mod values;
mod variables;
mod watch;

use std::io::Write;
use std::process::ExitCode;

use clap::{ArgMatches, Command};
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
        Some(("config", matches)) => serve::print_config(matches),
        Some(("verify", matches)) => report::verify(matches),
        Some(("inspect", matches)) => report::inspect(matches),
        Some(("import", matches)) => migrate::import(matches),
        Some(("repair", matches)) => migrate::repair(matches),
        Some(("export", matches)) => migrate::export(matches),
        Some(("restore", matches)) => takeover::restore(matches),
        Some(("adopt", matches)) => takeover::adopt(matches),
        Some(("completions", matches)) => completions::print_script(matches),
        _ => serve::serve(&matches),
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
    Command::new("promtier")
        .version(env!("CARGO_PKG_VERSION"))
        .about(concat!(
            env!("CARGO_PKG_DESCRIPTION"),
            "\n\nWithout a command it runs the server: remote write at /api/v1/write, remote read at /api/v1/read, \
             Prometheus's query API, and a page for a browser at /."
        ))
        .after_help(
            "Durations are written as 90d or 1h30m, and sizes as 512MiB. A list such as 90d,2y has a value for each tier, \
             raw samples first, and its last value also stands for any further tiers.\n\n\
             Each flag is also a variable (PROMTIER_DATA_DIR) and a key of the config file (data-dir). \
             A flag wins over a variable, and a variable over the file.\n\n\
             Example:\n  promtier --data-dir /var/lib/promtier --retention 30d,1y,forever",
        )
        .args(sources::flags())
        .args_conflicts_with_subcommands(true)
        .subcommand(serve::config_command())
        .subcommands(report::commands())
        .subcommands(migrate::commands())
        .subcommands(takeover::commands())
        .subcommand(completions::command())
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

fn print(text: &str) -> Result<(), CliError> {
    Ok(std::io::stdout().write_all(text.as_bytes()).map_err(|error| format!("cannot print: {error}"))?)
}
