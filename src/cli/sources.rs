//! Where each setting comes from: a flag, else a `PROMTIER_*` variable, else the config file, else its default.
//! A tenant's table in the config file comes before all of those.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Arg, ArgAction, ArgMatches, value_parser};

use super::flags::flag;
use super::logging::LogFormat;
use super::settings::{self, Applies, FOLLOWING_TIERS, GROUPS, REPEATED, SWITCH, Setting, Settings};
use super::{config_file, values, variables};
use crate::ingest::RelabelRules;
use crate::model::TenantId;

const CONFIG: &str = "config";

/// A flag for each setting, and `--config`.
pub fn flags() -> impl Iterator<Item = Arg> {
    let settings = GROUPS
        .iter()
        .flat_map(|(heading, settings)| settings.iter().map(|setting| setting_flag(setting).help_heading(*heading)));
    std::iter::once(text_flag(CONFIG, "FILE").help("A TOML file with any of these settings")).chain(settings)
}

/// A flag whose value is parsed later, together with those from the other sources.
fn text_flag(name: &'static str, value_name: &'static str) -> Arg {
    flag(name, value_name).value_parser(value_parser!(OsString))
}

fn setting_flag(setting: &Setting) -> Arg {
    let flag = text_flag(setting.name, setting.value_name);
    if setting.value_name == SWITCH {
        return flag.help(setting.help).num_args(0..=1).require_equals(true).default_missing_value("true");
    }
    let action = if setting.value_name.ends_with(REPEATED) { ArgAction::Append } else { ArgAction::Set };
    flag.help(format!("{} [default: {}]", setting.help, setting.default)).action(action)
}

/// The texts of all settings, and where each came from.
#[derive(Clone)]
pub struct SettingTexts {
    /// In the order of the table of settings.
    top: Vec<SettingText>,
    /// Each tenant's own, in the same order.
    tenants: BTreeMap<TenantId, Vec<SettingText>>,
}

#[derive(Clone)]
struct SettingText {
    setting: &'static Setting,
    text: Arc<str>,
    source: String,
}

impl SettingText {
    fn apply(&self, settings: &mut Settings) -> Result<(), String> {
        (self.setting.apply)(settings, &self.text).map_err(|expected| self.error(&expected))
    }

    fn error(&self, expected: &str) -> String {
        let Self { setting, text, source } = self;
        // A URL may have been given with credentials in it.
        let shown = if setting.value_name == "URL" { "unusable".into() } else { format!("{text:?}") };
        format!(
            "{} is {shown}, from {source}: {}",
            setting.name,
            expected.trim_start_matches(&format!("{}: ", setting.name))
        )
    }

    fn toml_line(&self) -> String {
        let value = match self.text.parse() {
            Ok(on) if self.setting.value_name == SWITCH => toml::Value::Boolean(on),
            _ => toml::Value::String(self.text.to_string()),
        };
        format!("{:<40} # from {}\n", format!("{} = {value}", self.setting.name), self.source)
    }
}

impl SettingTexts {
    /// Takes each setting from its source. `variable` looks up an environment variable.
    pub fn gather(matches: &ArgMatches, variable: impl Fn(&str) -> Option<OsString>) -> Result<Self, String> {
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
        let mut file = path.as_deref().map(config_file::read).transpose()?.unwrap_or_default();
        let in_file = format!("the config file {:?}", path.unwrap_or_default());

        let mut texts = Self { top: Vec::new(), tenants: BTreeMap::new() };
        for setting in settings::all() {
            let (text, source) = given(setting.name)
                .or_else(|| Some((file.top.remove(setting.name)?.into(), in_file.clone())))
                .unwrap_or_else(|| (setting.default.into(), "the default".into()));
            let value = SettingText { setting, text: text.to_string_lossy().into(), source };
            text.to_str().ok_or_else(|| value.error("expected UTF-8"))?;
            texts.top.push(value);
        }
        for (id, mut own) in file.tenants {
            let source = format!("[tenants.{id}] in {in_file}");
            let value = |setting: &'static Setting| {
                Some(SettingText { setting, text: own.remove(setting.name)?.into(), source: source.clone() })
            };
            texts.tenants.insert(id, settings::all().filter_map(value).collect());
        }
        Ok(texts)
    }

    /// Parses and validates the settings.
    pub fn parse(&self) -> Result<Settings, String> {
        let mut settings = Settings::blank();
        for value in &self.top {
            value.apply(&mut settings)?;
            // The store's rules are checked after each setting, so that an error names the setting that broke them.
            settings.tenant.store.validate().map_err(|error| value.error(&error.to_string()))?;
            settings.tenant.texts.push((value.setting.name, value.text.clone()));
        }
        let defaults = settings.tenant.inherited();
        let mut overrides = BTreeMap::new();
        for (id, values) in &self.tenants {
            let mut own = settings.clone();
            if !id.is_anonymous() {
                own.tenant = defaults.clone();
            }
            for value in values {
                value.apply(&mut own)?;
                own.tenant.set_text(value.setting.name, &value.text);
            }
            own.tenant.store.validate().map_err(|error| format!("[tenants.{id}] in the config file: {error}"))?;
            overrides.insert(id.clone(), Arc::new(own.tenant));
        }
        settings.server.tenants.overrides = overrides;
        settings.server.tenants.defaults = Arc::new(defaults);
        settings.server.tenants.anonymous = Some(Arc::new(settings.tenant.clone()));
        Ok(settings)
    }

    /// As `parse`, and also reads the relabelling rules, which only a server needs.
    pub fn parse_with_rules(&self) -> Result<Settings, String> {
        let mut settings = self.parse()?;
        let mut by_path = HashMap::<PathBuf, Arc<RelabelRules>>::new();
        for tenant in settings.server.tenants.all_mut() {
            let Some(path) = &tenant.relabel_path else { continue };
            let rules = by_path.get(path).cloned().map_or_else(|| RelabelRules::load(path).map(Arc::new), Ok)?;
            by_path.insert(path.clone(), rules.clone());
            tenant.intake.rules = Some(rules);
        }
        Ok(settings)
    }

    /// The files of relabelling rules that the settings name.
    pub fn rule_files(&self) -> BTreeSet<&Path> {
        let values = self.top.iter().chain(self.tenants.values().flatten());
        let named = values.filter(|value| value.setting.name == "relabel-config" && &*value.text != "none");
        named.map(|value| Path::new(&*value.text)).collect()
    }

    /// Puts back the values of `running` for the settings that need a restart, and returns the names of those that
    /// differed.
    pub fn keep_fixed(&mut self, running: &Self) -> Vec<&'static str> {
        let has_other_tiers =
            self.top.iter().zip(&running.top).any(|(a, b)| a.setting.name == "tiers" && a.text != b.text);
        let is_fixed = |value: &SettingText| {
            value.setting.applies == Applies::AtStart
                || has_other_tiers && FOLLOWING_TIERS.contains(&value.setting.name)
        };
        let mut changed = Vec::new();
        for (new, old) in
            self.top.iter_mut().zip(&running.top).filter(|(new, old)| is_fixed(new) && new.text != old.text)
        {
            changed.push(new.setting.name);
            *new = old.clone();
        }
        if has_other_tiers {
            self.tenants.values_mut().for_each(|values| values.retain(|value| !is_fixed(value)));
            for (id, values) in &running.tenants {
                self.tenants
                    .entry(id.clone())
                    .or_default()
                    .extend(values.iter().filter(|value| is_fixed(value)).cloned());
            }
        }
        changed
    }

    /// A config file that gives the same settings.
    pub fn to_toml(&self) -> String {
        let table = |(id, values): (&TenantId, &Vec<SettingText>)| {
            format!("\n[tenants.{id:?}]\n{}", String::from_iter(values.iter().map(SettingText::toml_line)))
        };
        self.top.iter().map(SettingText::toml_line).chain(self.tenants.iter().map(table)).collect()
    }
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
    let in_file = || Some(config_file::read(given(CONFIG)?.as_ref()).ok()?.top.remove(NAME)?.into());
    let format = given(NAME).or_else(in_file).and_then(|text| values::log_format(text.to_str()?).ok());
    format.unwrap_or(LogFormat::Text)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::store::Options;

    fn gathered(flags: &[&str], variables: &[(&str, &str)], file: &str) -> SettingTexts {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("my.toml");
        std::fs::write(&path, format!("{file}\n# Not empty.")).unwrap();
        let matches = crate::cli::command().get_matches_from([&["promtier"], flags].concat());
        let variables = [variables, &[("PROMTIER_CONFIG", path.to_str().unwrap())]].concat();
        let variable = |name: &str| variables.iter().find(|(own, _)| *own == name).map(|(_, text)| text.into());
        SettingTexts::gather(&matches, variable).unwrap()
    }

    fn resolved(flags: &[&str], variables: &[(&str, &str)], file: &str) -> Result<Settings, String> {
        gathered(flags, variables, file).parse()
    }

    #[test]
    fn a_tenants_table_beats_a_flag_and_leaves_the_rest_as_it_is() {
        let flags =
            ["--retention", "9d", "--max-query-series", "7", "--ha-replica-label", "r", "--ha-cluster-label", "c"];
        let file = "[tenants.a]\nretention = '1d'\nha-replica-label = 'none'\nha_cluster_label = 'none'";
        let tenants = resolved(&flags, &[], file).unwrap().server.tenants;
        let [a, b] = ["a", "b"].map(|id| tenants.of(&TenantId::parse(id).unwrap()));
        assert_eq!([a, b].map(|own| own.store.retention[0].unwrap().as_secs() / 86_400), [1, 9]);
        assert_eq!((a.reads.query.series, &a.store.ha_replica_label), (7, &None));
        assert!(a.texts.contains(&("retention", "1d".into())));
        let error = resolved(&[], &[], "[tenants.a]\nretention = '1'").err().unwrap();
        assert!(error.starts_with("retention is \"1\", from [tenants.a] in the config file"), "{error}");
        let error = resolved(&[], &[], "[tenants.a]\ndedup-interval = '7s'").err().unwrap();
        assert!(error.starts_with("[tenants.a] in the config file: dedup-interval:"), "{error}");
    }

    #[test]
    fn a_reload_keeps_what_needs_a_restart_and_the_lists_that_follow_changed_tiers() {
        let running = gathered(&[], &[], "retention = '1d,2d,3d'\n[tenants.a]\nretention = '4d'");
        let reloaded = |file: &str| {
            let mut texts = gathered(&[], &[], &format!("retention = '5d'\nmax-query-series = 6\n{file}"));
            let needs_restart = texts.keep_fixed(&running);
            let tenants = texts.parse().unwrap().server.tenants;
            let days = |id| tenants.of(&TenantId::parse(id).unwrap()).store.retention[0].unwrap().as_secs() / 86_400;
            (needs_restart, ["a", "b", "c"].map(days), tenants.defaults.reads.query.series)
        };
        assert_eq!(reloaded("listen = ':1'\n[tenants.b]\nretention = '7d'"), (vec!["listen"], [5, 7, 5], 6));
        assert_eq!(reloaded("tiers = '1h'\n[tenants.b]\nretention = '7d'"), (vec!["tiers", "retention"], [4, 1, 1], 6));
    }

    #[test]
    fn a_flag_beats_a_variable_beats_the_file() {
        let variables = [("PROMTIER_DATA_DIR", "variable"), ("PROMTIER_TIERS", "2m"), ("PROMTIER_RETENTION", "")];
        let file = "data-dir = 'file'\ntiers = '3m'\nretention = 'forever'\nskip-damaged = true";
        let flags = ["--data-dir", "flag", "--skip-damaged=false", "--enable-admin-api"];
        let Settings { server, tenant, .. } = resolved(&flags, &variables, file).unwrap();
        assert_eq!(server.data_dir, PathBuf::from("flag"));
        assert_eq!((tenant.store.tiers, tenant.store.retention), (vec![Duration::from_mins(2)], vec![None]));
        assert!(!tenant.store.skip_damaged && server.enable_admin_api);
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
            let store = resolved(flags, &[], file)?.tenant.store;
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
        let store = resolved(&[], &[], "").unwrap().tenant.store;
        assert_eq!(format!("{store:?}"), format!("{:?}", Options::default()));
    }

    #[test]
    fn printed_settings_read_back_as_a_config_file() {
        let flags = ["--data-dir", "a\"\\\nb", "--skip-damaged", "--tiers", "none"];
        let first = gathered(&flags, &[], "[tenants.\"a.'b\"]\nskip-damaged = false");
        let second = resolved(&[], &[], &first.to_toml()).unwrap();
        assert_eq!(format!("{:?}", first.parse().unwrap().server), format!("{:?}", second.server));
    }

    #[test]
    fn the_manual_has_each_setting_with_its_default() {
        for Setting { name, default, applies, .. } in settings::all() {
            let changes = ["restart", "reload", "tenant"][*applies as usize];
            let row = format!("| `--{name}` | `{default}` | {changes} |");
            assert!(include_str!("../../docs/configuration.md").contains(&row), "docs/configuration.md lacks: {row}");
        }
    }
}
