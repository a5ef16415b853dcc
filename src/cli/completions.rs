//! `promtier completions`: the script with which a shell completes commands and flags.

use clap::{Arg, ArgMatches, Command, value_parser};
use clap_complete::Shell;

use super::{CliError, print};

pub fn command() -> Command {
    Command::new("completions")
        .about("Print a script with which a shell completes promtier's commands and flags")
        .arg(Arg::new("shell").value_name("SHELL").required(true).value_parser(value_parser!(Shell)))
        .after_help("Example, for ~/.bashrc:\n  source <(promtier completions bash)")
}

pub fn print_script(matches: &ArgMatches) -> Result<(), CliError> {
    let shell = *matches.get_one::<Shell>("shell").expect("it is required");
    // The generator would panic if standard output were closed.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut super::command(), "promtier", &mut script);
    print(&String::from_utf8_lossy(&script))
}
