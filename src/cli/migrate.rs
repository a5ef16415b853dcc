//! The flags of `promtier import`, `promtier repair` and `promtier export`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use super::flags::{flag, switch};
use super::folder::{FolderStore, FolderStores, folder_flags};
use super::values::{self, ParseResult};
use super::{CliError, print, usage};
use crate::io::objects::Credentials;
use crate::migrate::blocks::BlockStore;
use crate::migrate::{CredentialFiles, Endpoint, Export, Import, LabelEdits, Repair, Selection, Source};
use crate::model::{Matcher, TimeRange, calendar};
use crate::store;

const FROM_HELP: &str = "The URL of a server with remote read or of a VictoriaMetrics, or TSDB blocks in a folder or at \
                         s3://BUCKET/PREFIX, gs://... or az://...";

pub fn commands() -> [Command; 3] {
    let import = Command::new("import")
        .about("Copy history into a running promtier, from a server or from TSDB blocks")
        .after_help(
            "If it is interrupted, the same command goes on from there.\n\n\
             Examples:\n  promtier import --from http://127.0.0.1:9090 --to http://127.0.0.1:9201 --start 2026-01-01\n  \
             promtier import --from s3://thanos --to http://127.0.0.1:9201 --drop-label replica",
        )
        .arg(flag("from", "SOURCE").help(FROM_HELP).required(true))
        .arg(flag("to", "URL").help("The server to write to, such as http://127.0.0.1:9201").required(true))
        .args(selection_flags())
        .args(label_flags())
        .arg(switch("rollups").help("From a promtier, also copy the rollups of times whose raw samples have expired"))
        .arg(flag("window", "DURATION").help("How much time is read at once [default: 2h, or a block]").value_parser(window))
        .arg(retry_flag())
        .arg(
            flag("state-file", "FILE").help("Where progress is noted until the end [default: promtier-import-HASH.state]")
                .value_parser(value_parser!(PathBuf)),
        )
        .args(access_flags("from"))
        .args(bucket_flags())
        .args(access_flags("to"));
    let repair = Command::new("repair")
        .about("Fill the gaps of one running promtier from another that got the same writes")
        .after_help("Example:\n  promtier repair --from http://node-a:9201 --to http://node-b:9201 --dry-run")
        .arg(flag("from", "URL").help("The server that has the data").required(true))
        .arg(flag("to", "URL").help("The server that may lack some").required(true))
        .args(selection_flags())
        .arg(switch("dry-run").help("Only report what differs"))
        .arg(switch("undo-deletes").help("Also copy what has been deleted on --to"))
        .arg(flag("window", "DURATION").help("How much time is compared at once [default: 7d]").value_parser(window))
        .arg(retry_flag())
        .args(access_flags("from"))
        .args(access_flags("to"));
    let export = Command::new("export")
        .about("Print the raw samples of a snapshot or a stopped server's data folder, as OpenMetrics")
        .after_help("Example:\n  promtier export --data-dir /var/lib/promtier --match 'up{job=\"node\"}' > up.om")
        .args(folder_flags(&["skip-damaged"]))
        .mut_arg("skip-damaged", |flag| flag.help("Leave damaged data out instead of failing"))
        .args(selection_flags());
    [import, repair, export]
}

fn retry_flag() -> Arg {
    flag("retry-for", "DURATION")
        .help("How long a failing step is tried again")
        .default_value("10m")
        .value_parser(values::duration)
}

fn selection_flags() -> [Arg; 3] {
    let selector = |text: &str| crate::promql::parse_selector(text).map_err(|error| error.to_string());
    let time_flag =
        |name, help: &'static str| flag(name, "TIME").help(help).allow_negative_numbers(true).value_parser(time);
    [
        flag("match", "SELECTOR")
            .help("Only these series, as in up{job=\"node\"}. May be repeated [default: all]")
            .action(ArgAction::Append)
            .value_parser(selector),
        time_flag("start", "The first time, as 2026-01-31T12:00:00Z, 2026-01-31 or Unix seconds [default: the oldest]"),
        time_flag("end", "The last time, which is included [default: the newest]"),
    ]
}

fn label_flags() -> [Arg; 2] {
    [
        flag("add-label", "NAME=VALUE").help("Give every series this label. May be repeated"),
        flag("drop-label", "NAME").help("Take this label off every series, so that replicas merge. May be repeated"),
    ]
    .map(|flag| flag.action(ArgAction::Append))
}

fn access_heading(side: &str) -> &'static str {
    if side == "from" { "Access to --from" } else { "Access to --to" }
}

/// The flags that apply only if `--from` is a bucket.
fn bucket_flags() -> [Arg; 2] {
    [
        flag("from-endpoint", "URL").help("The URL of the bucket's service, as for a self-hosted S3"),
        flag("from-credentials", "SOURCE")
            .help("env for keys in AWS_*, GOOGLE_* or AZURE_*, or role to ask the metadata service [default: env]")
            .value_parser(values::asks_for_role),
    ]
    .map(|flag| flag.help_heading(access_heading("from")))
}

/// The flags for the server at one end.
fn access_flags(side: &str) -> [Arg; 6] {
    let file = |name: &str, help: &'static str| {
        let flag = flag(format!("{side}-{name}-file"), "FILE").help(help).value_parser(value_parser!(PathBuf));
        flag.help_heading(access_heading(side))
    };
    [
        flag(format!("{side}-header"), "HEADER")
            .help("A header such as 'X-Scope-OrgID: team-a'. May be repeated")
            .action(ArgAction::Append)
            .help_heading(access_heading(side)),
        file("token", "A bearer token"),
        file("basic-auth", "USER:PASSWORD, on one line").conflicts_with(format!("{side}-token-file")),
        file("ca", "Certificate authorities in PEM, to trust in place of the system's"),
        file("cert", "A client certificate in PEM").requires(format!("{side}-key-file")),
        file("key", "Its private key in PEM").requires(format!("{side}-cert-file")),
    ]
}

fn window(text: &str) -> ParseResult<i64> {
    let window_ms = crate::model::duration::parse(text).map_err(|error| error.to_string())?;
    if window_ms >= 1000 { Ok(window_ms) } else { Err("expected 1s or more".into()) }
}

/// Parses Unix seconds, an RFC 3339 time, or a date, which stands for its first millisecond in UTC.
fn time(text: &str) -> ParseResult<i64> {
    let time_ms = match text.parse::<f64>() {
        // Milliseconds given by mistake end up beyond the year 9999, and are refused.
        Ok(seconds) => Some((seconds * 1000.0).round() as i64)
            .filter(|&time_ms| seconds.is_finite() && calendar::date_time(time_ms).is_some()),
        Err(_) => calendar::parse_rfc3339(text).or_else(|| calendar::parse_rfc3339(&format!("{text}T00:00:00Z"))),
    };
    time_ms.ok_or_else(|| "expected a time such as 2026-01-31T12:00:00Z, a date, or seconds since 1970".into())
}

fn selection(matches: &ArgMatches) -> Result<Selection, CliError> {
    let time_ms = |name, default| matches.get_one(name).copied().unwrap_or(default);
    let range = TimeRange::new(time_ms("start", i64::MIN), time_ms("end", i64::MAX));
    if range.is_empty() {
        return Err(usage("--end is before --start".into()));
    }
    Ok(Selection::new(matches.get_many::<Vec<Matcher>>("match").into_iter().flatten().cloned().collect(), range))
}

fn endpoint(matches: &ArgMatches, side: &str, action: &str) -> Result<Endpoint, CliError> {
    let file = |name: &str| matches.get_one::<PathBuf>(&format!("{side}-{name}-file")).cloned();
    let files = CredentialFiles {
        token: file("token"),
        basic_auth: file("basic-auth"),
        ca: file("ca"),
        identity: file("cert").zip(file("key")),
    };
    let url = matches.get_one::<String>(side).map_or("", String::as_str);
    let mut endpoint = Endpoint::new(url, action, &files).map_err(|error| usage(format!("--{side}: {error}")))?;
    for text in texts(matches, &format!("{side}-header")) {
        endpoint.add_header(text).map_err(|error| usage(format!("--{side}-header: {error}")))?;
    }
    Ok(endpoint)
}

fn texts<'a>(matches: &'a ArgMatches, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    matches.get_many::<String>(name).into_iter().flatten().map(String::as_str)
}

fn source(matches: &ArgMatches) -> Result<Source, CliError> {
    let from = matches.get_one::<String>("from").map_or("", String::as_str);
    let scheme = from.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
    let is_server = matches!(scheme.as_deref(), Some("http" | "https"));
    let is_folder = matches!(scheme.as_deref(), None | Some("file"));
    let refuse = |flags: &[Arg], kind: &str| match flags.iter().find(|flag| matches.contains_id(flag.get_id().as_str()))
    {
        Some(flag) => Err(usage(format!("--{} applies only if --from is {kind}", flag.get_id()))),
        None => Ok(()),
    };
    if is_server || is_folder {
        refuse(&bucket_flags(), "a bucket")?;
    }
    if is_server {
        return Ok(Source::Server(Box::new(endpoint(matches, "from", "read")?)));
    }
    refuse(&access_flags("from"), "a server's URL")?;
    let store = if is_folder {
        BlockStore::folder(from)
    } else {
        let asks_for_role = matches.get_one("from-credentials") == Some(&true);
        let credentials = if asks_for_role { Credentials::Role } else { Credentials::Variables };
        BlockStore::bucket(from, texts(matches, "from-endpoint").next(), credentials)
    };
    store.map(Source::Blocks).map_err(|error| usage(format!("--from: {error}")))
}

pub fn import(matches: &ArgMatches) -> Result<(), CliError> {
    let import = Import {
        from: source(matches)?,
        to: endpoint(matches, "to", "write")?,
        selection: selection(matches)?,
        label_edits: LabelEdits::parse(texts(matches, "add-label"), texts(matches, "drop-label")).map_err(usage)?,
        with_rollups: matches.get_flag("rollups"),
        window_ms: matches.get_one("window").copied(),
        retry_for: *matches.get_one::<Duration>("retry-for").expect("it has a default"),
        state_path: matches.get_one("state-file").cloned(),
    };
    print(&format!("{}\n", import.run()?))
}

pub fn repair(matches: &ArgMatches) -> Result<(), CliError> {
    let repair = Repair {
        from: endpoint(matches, "from", "read")?,
        to: endpoint(matches, "to", "write")?,
        selection: selection(matches)?,
        window_ms: matches.get_one("window").copied(),
        retry_for: *matches.get_one::<Duration>("retry-for").expect("it has a default"),
        is_dry_run: matches.get_flag("dry-run"),
        undoes_deletes: matches.get_flag("undo-deletes"),
    };
    print(&format!("{}\n", repair.run()?))
}

pub fn export(matches: &ArgMatches) -> Result<(), CliError> {
    let FolderStores { stores, names_tenants, damage } = FolderStores::find(matches)?;
    let selection = selection(matches)?;
    let print_line = |line: &str| _ = writeln!(std::io::stderr(), "{line}");
    let report_damage = |damage: &[String]| damage.iter().for_each(|line| print_line(&format!("damage: {line}")));
    let require_sound = |damage: &[String], is_skipped: bool| match damage.is_empty() || is_skipped {
        true => Ok(()),
        false => Err("the folder is damaged; --skip-damaged exports the rest".to_owned()),
    };
    report_damage(&damage);
    require_sound(&damage, stores.first().is_some_and(|store| store.options.skip_damaged))?;
    let out = &mut std::io::stdout().lock();
    let mut export = Export::new(&selection, out);
    for FolderStore { id, path, options } in &stores {
        let (store, findings) = store::open_read_only(path, options);
        report_damage(&findings.damage);
        let store = store.map_err(|error| error.to_string())?;
        require_sound(&findings.damage, options.skip_damaged)?;
        export.add(store.querier(), names_tenants.then_some(id))?;
    }
    export.finish()?.iter().for_each(|line| print_line(line));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_flags_take_absolute_times_and_reject_milliseconds() {
        for text in ["1970-01-02", "86400", "1970-01-02T01:00:00+01:00", "86400.0001"] {
            assert_eq!(time(text), Ok(86_400_000), "{text}");
        }
        for text in ["9999-12-31", "9999-12-31T00:00:00Z", "253402214400"] {
            assert_eq!(time(text), Ok(253_402_214_400_000), "{text}");
        }
        for text in ["", "NaN", "inf", "1700000000000", "1970-01-02T00:00:00", "yesterday"] {
            assert!(time(text).is_err(), "{text}");
        }
    }
}
