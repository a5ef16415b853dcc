//! Where each setting comes from: a flag, else a `PROMTIER_*` variable, else the config file, else its default.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, value_parser};

use super::logging::LogFormat;
use super::settings::{HEADINGS, REPEATED, SETTINGS, SWITCH, Setting, Settings};
use super::{config_file, values, variables};

const CONFIG: &str = "config";

/// A flag for each setting, and `--config`.
pub fn flags() -> impl Iterator<Item = Arg> {
    let flag = |name: &'static str| Arg::new(name).long(name).value_parser(value_parser!(OsString));
    let settings = SETTINGS.iter().enumerate().map(move |(index, setting)| {
        let heading = SETTINGS[..=index].iter().rev().find_map(heading_started_by);
        let flag = flag(setting.name).value_name(setting.value_name).help_heading(heading);
        if setting.value_name == SWITCH {
            flag.help(setting.help).num_args(0..=1).require_equals(true).default_missing_value("true")
        } else {
            let action = if setting.value_name.ends_with(REPEATED) { ArgAction::Append } else { ArgAction::Set };
            flag.help(format!("{} [default: {}]", setting.help, setting.default)).action(action)
        }
    });
    std::iter::once(flag(CONFIG).value_name("FILE").help("A TOML file with any of these settings")).chain(settings)
}

/// The heading of the help under which `setting` comes first, if there is one.
fn heading_started_by(setting: &Setting) -> Option<&'static str> {
    HEADINGS.iter().find(|(_, first)| *first == setting.name).map(|(title, _)| *title)
}

/// The settings in force, and the source of each.
pub struct ResolvedSettings {
    pub settings: Settings,
    values: Vec<ResolvedValue>,
}

/// The text of one setting, and where it came from.
struct ResolvedValue {
    setting: &'static Setting,
    text: String,
    source: String,
}

/// Takes each setting from its source, then parses and validates it. `variable` looks up an environment variable.
pub fn resolve(matches: &ArgMatches, variable: impl Fn(&str) -> Option<OsString>) -> Result<ResolvedSettings, String> {
    let given = |name: &str| {
        let variable_name = variables::name_for(name);
        match matches.get_raw(name) {
            Some(texts) => Some((Vec::from_iter(texts).join(OsStr::new(",")), format!("the flag --{name}"))),
            // Templates for containers leave variables empty to mean unset.
            None => Some((
                variable(&variable_name).filter(|text| !text.is_empty())?,
                format!("the variable {variable_name}"),
            )),
        }
    };
    let path = given(CONFIG).map(|(path, _)| PathBuf::from(path));
    let mut in_file = path.as_deref().map(config_file::read).transpose()?.unwrap_or_default();

    let mut resolved = ResolvedSettings { settings: Settings::blank(), values: Vec::new() };
    for setting in SETTINGS {
        let name = setting.name;
        let (text, source) = given(name)
            .or_else(|| Some((in_file.remove(name)?.into(), format!("the config file {:?}", path.as_ref()?))))
            .unwrap_or_else(|| (setting.default.into(), "the default".into()));
        // A URL may have been given with credentials in it.
        let shown = if setting.value_name == "URL" { "unusable".into() } else { format!("{text:?}") };
        let bad = |expected: &str| format!("{name} is {shown}, from {source}: {expected}");
        let text = text.to_str().ok_or_else(|| bad("expected UTF-8"))?;
        (setting.apply)(&mut resolved.settings, text).map_err(|expected| bad(&expected))?;
        // The store's rules are checked after each setting, so that an error names the setting that broke them.
        let store = &resolved.settings.server.store;
        if let Err(error) = store.per_tier().and(store.dedup()).and(store.filters()) {
            return Err(bad(error.to_string().trim_start_matches(&format!("{name}: "))));
        }
        resolved.settings.server.flags.push((name, text.into()));
        resolved.values.push(ResolvedValue { setting, text: text.into(), source });
    }
    Ok(resolved)
}

/// The format of the log, as far as it can be told when the arguments or other settings may be bad.
pub fn log_format(arguments: &[OsString], variable: impl Fn(&str) -> Option<OsString>) -> LogFormat {
    const NAME: &str = "log-format";
    let given = |name: &str| {
        let value_at = |at: usize| match arguments[at].to_str()?.strip_prefix("--")?.strip_prefix(name)? {
            "" => arguments.get(at + 1).cloned(),
            rest => rest.strip_prefix('=').map(OsString::from),
        };
        let in_variable = || variable(&variables::name_for(name)).filter(|text| !text.is_empty());
        (0..arguments.len()).find_map(value_at).or_else(in_variable)
    };
    let in_file = || Some(config_file::read(given(CONFIG)?.as_ref()).ok()?.remove(NAME)?.into());
    let format = given(NAME).or_else(in_file).and_then(|text| values::log_format(text.to_str()?).ok());
    format.unwrap_or(LogFormat::Text)
}

impl ResolvedSettings {
    /// A config file that gives the same settings.
    pub fn to_toml(&self) -> String {
        let line = |ResolvedValue { setting, text, source }: &ResolvedValue| {
            let value = match text.parse() {
                Ok(on) if setting.value_name == SWITCH => toml::Value::Boolean(on),
                _ => toml::Value::String(text.clone()),
            };
            format!("{:<40} # from {source}\n", format!("{} = {value}", setting.name))
        };
        self.values.iter().map(line).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::store::Options;

    fn resolved(flags: &[&str], variables: &[(&str, &str)], file: &str) -> Result<ResolvedSettings, String> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("my.toml");
        std::fs::write(&path, format!("{file}\n# Not empty.")).unwrap();
        let matches = crate::cli::command().get_matches_from([&["promtier"], flags].concat());
        let variables = [variables, &[("PROMTIER_CONFIG", path.to_str().unwrap())]].concat();
        resolve(&matches, |name| variables.iter().find(|(own, _)| *own == name).map(|(_, text)| text.into()))
    }

    #[test]
    fn a_flag_beats_a_variable_beats_the_file() {
        let variables = [("PROMTIER_DATA_DIR", "variable"), ("PROMTIER_TIERS", "2m"), ("PROMTIER_RETENTION", "")];
        let file = "data-dir = 'file'\ntiers = '3m'\nretention = 'forever'\nskip-damaged = true";
        let flags = ["--data-dir", "flag", "--skip-damaged=false", "--enable-admin-api"];
        let server = resolved(&flags, &variables, file).unwrap().settings.server;
        assert_eq!(server.data_dir, PathBuf::from("flag"));
        assert_eq!((server.store.tiers, server.store.retention), (vec![Duration::from_mins(2)], vec![None]));
        assert!(!server.store.skip_damaged && server.enable_admin_api);
    }

    #[test]
    fn a_bad_value_names_its_setting_its_source_and_what_was_expected() {
        let error = resolved(&["--tiers", "5m,7m"], &[], "").err().unwrap();
        assert!(error.starts_with("tiers is \"5m,7m\", from the flag --tiers: expected each step"), "{error}");
        let error = resolved(&[], &[("PROMTIER_DISK_QUOTA", "10")], "").err().unwrap();
        assert!(error.contains("from the variable PROMTIER_DISK_QUOTA: expected a size"), "{error}");
        let error = resolved(&[], &[], "retention = 90").err().unwrap();
        assert!(error.contains("my.toml\": expected a duration") && error.ends_with("or forever"), "{error}");
    }

    #[test]
    fn selectors_come_as_repeats_a_list_or_an_array() {
        let sizes = |flags: &[&str], file| {
            let store = resolved(flags, &[], file)?.settings.server.store;
            Ok::<_, String>(Vec::from_iter(store.detect_anomalies.iter().map(Vec::len)))
        };
        let flag = "--detect-anomalies";
        let second = r#"b{c=",}",d="e"}"#;
        assert_eq!(sizes(&[flag, "a", flag, second], ""), Ok(vec![1, 3]));
        assert_eq!(sizes(&[flag, &format!("a, {second}")], ""), Ok(vec![1, 3]));
        assert_eq!(sizes(&[], r#"detect-anomalies = ['a', 'b{c="d"}']"#), Ok(vec![1, 2]));
        for text in ["", "a,", "a b", "a,{}", "rate(a[5m])"] {
            assert!(sizes(&[flag, text], "").unwrap_err().contains("expected selectors"), "{text}");
        }
    }

    #[test]
    fn default_settings_equal_the_default_options_of_the_library() {
        let store = resolved(&[], &[], "").unwrap().settings.server.store;
        assert_eq!(format!("{store:?}"), format!("{:?}", Options::default()));
    }

    #[test]
    fn printed_settings_read_back_as_a_config_file() {
        let first = resolved(&["--data-dir", "a\"\\\nb", "--skip-damaged", "--tiers", "none"], &[], "").unwrap();
        let second = resolved(&[], &[], &first.to_toml()).unwrap();
        assert_eq!(format!("{:?}", first.settings.server), format!("{:?}", second.settings.server));
    }

    #[test]
    fn the_manual_has_each_setting_with_its_default() {
        for Setting { name, default, .. } in SETTINGS {
            let row = format!("| `--{name}` | `{default}` |");
            assert!(include_str!("../../docs/configuration.md").contains(&row), "docs/configuration.md lacks: {row}");
        }
    }
}
