//! The command line: gathers the settings, then serves or runs a subcommand.

mod config_file;
mod migrate;
mod report;
mod settings;
mod sources;
mod takeover;
mod values;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::{Arg, ArgMatches, Command};
use sources::Chosen;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// As clap exits on a flag that it does not know.
const USAGE: u8 = 2;

/// Does what the `promtier` program does, with this process's arguments and environment.
///
/// It installs the process's log subscriber, metrics recorder and signal handlers, so call it once, from `main`.
pub fn run_cli() -> ExitCode {
    let matches = command().get_matches();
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
        |Failure { status, message }| {
            _ = writeln!(std::io::stderr(), "promtier: {message}");
            ExitCode::from(status)
        },
        |()| ExitCode::SUCCESS,
    )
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

/// The flags of a subcommand that works on a data folder. It takes all of the server's, so that one config file or
/// command line serves both, and shows those that it heeds.
fn folder_flags(heeded: &'static [&str]) -> impl Iterator<Item = Arg> {
    sources::flags().map(move |flag| match flag.get_id().as_str() {
        "data-dir" => flag.help("The data folder or snapshot [default: ./data]"),
        "config" | "cold-store" | "cold-endpoint" | "cold-credentials" => flag.help_heading(None),
        name if heeded.contains(&name) => flag.help_heading(None),
        _ => flag.hide(true),
    })
}

struct Failure {
    status: u8,
    message: String,
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self { status: 1, message }
    }
}

fn choose(matches: &ArgMatches) -> Result<Chosen, Failure> {
    sources::choose(matches, |name| std::env::var_os(name)).map_err(|message| Failure { status: USAGE, message })
}

/// Like `choose`, and tries the files and keys that only a server needs.
fn choose_for_server(matches: &ArgMatches) -> Result<Chosen, Failure> {
    let chosen = choose(matches)?;
    chosen.settings.server.access.check().map_err(|message| Failure { status: USAGE, message })?;
    chosen
        .settings
        .server
        .store
        .connect_cold()
        .map_err(|error| Failure { status: USAGE, message: error.to_string() })?;
    Ok(chosen)
}

fn serve(matches: &ArgMatches) -> Result<(), Failure> {
    let settings = choose_for_server(matches)?.settings;
    let logger = tracing_subscriber::fmt()
        .with_max_level(settings.log_level)
        .with_target(false)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        // It would report a failed write with `eprintln!`, which panics when the log's disk is full.
        .log_internal_errors(false);
    // The cold store's client would tell of each retry, several times a second during an outage.
    let quieter = Targets::new().with_default(settings.log_level).with_target("object_store", Level::WARN);
    logger.finish().with(quieter).try_init().map_err(|error| format!("cannot start logging: {error}"))?;
    Ok(crate::server::serve(settings.server)?)
}

fn print_config(matches: &ArgMatches) -> Result<(), Failure> {
    print(&choose_for_server(matches)?.to_toml())
}

fn print(text: &str) -> Result<(), Failure> {
    Ok(std::io::stdout().write_all(text.as_bytes()).map_err(|error| format!("cannot print: {error}"))?)
}
