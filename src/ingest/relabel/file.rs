//! The file of relabelling rules: a YAML list, with the fields, defaults and checks of Prometheus's `relabel_config`.

use std::collections::BTreeMap;
use std::path::Path;

use super::rules::{Action, RelabelRules, Rule, RuleRegex};
use super::yaml::{self, Node, Value};
use crate::io::text_file;
use crate::model::labels::MAX_LABELS;

/// Ten times the rules of the largest common Kubernetes setups.
const MAX_RULES: usize = 1000;
/// The keys under which the list may stand, as when it is pasted from `prometheus.yml`.
const LIST_KEYS: [&str; 3] = ["write_relabel_configs", "metric_relabel_configs", "relabel_configs"];
const ACTIONS: &str =
    "replace, keep, drop, keepequal, dropequal, hashmod, labelmap, labeldrop, labelkeep, lowercase or uppercase";
/// The fields that are text, with their defaults.
const TEXT_FIELDS: [(&str, &str); 6] = [
    ("action", "replace"),
    ("separator", ";"),
    ("regex", "(.*)"),
    ("target_label", ""),
    ("replacement", "$1"),
    ("modulus", "0"),
];
const SOURCE_LABELS: &str = "source_labels";

impl RelabelRules {
    /// Reads a file of rules. An error names the file and the line.
    pub fn load(path: &Path) -> Result<Self, String> {
        let rules = text_file::read_repeatably(path).and_then(|text| match text.trim() {
            // A failed copy can leave an empty file.
            "" if path.is_file() => Err("it is empty; if no rules are meant, put [] in it".into()),
            _ => Self::parse(&text),
        });
        rules.map_err(|error| format!("--relabel-config {}: {error}", path.display()))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let document = yaml::parse(text).and_then(|document| document.map_or(Ok(Vec::new()), |top| rules(&top)));
        let rules = document.map_err(|error| format!("{error}{}", text_file::paste_hint(text).unwrap_or_default()))?;
        Ok(Self { rules, hash: xxhash_rust::xxh3::xxh3_128(text.as_bytes()) })
    }
}

fn rules(top: &Node) -> Result<Vec<Rule>, String> {
    let is_list_key = |key: &Node| matches!(&key.value, Value::Text(key) if LIST_KEYS.contains(&key.as_str()));
    let list = match &top.value {
        Value::Map(pair) if pair.len() == 2 && is_list_key(&pair[0]) => &*pair[1],
        _ => top,
    };
    match &list.value {
        Value::Null => Ok(Vec::new()),
        Value::List(items) if items.len() > MAX_RULES => {
            items[MAX_RULES].error(format!("there are over {MAX_RULES} rules"))
        }
        Value::List(items) => items.iter().map(|item| RuleFields::of(item)?.rule()).collect(),
        _ => list.error("expected a list of rules, each starting with a dash, as in \"- action: labeldrop\""),
    }
}

/// The fields that one rule gives.
struct RuleFields<'a> {
    rule: &'a Node,
    /// Each field's key and value, by name.
    given: BTreeMap<&'a str, [&'a Node; 2]>,
}

impl<'a> RuleFields<'a> {
    fn of(rule: &'a Node) -> Result<Self, String> {
        let Value::Map(nodes) = &rule.value else {
            return rule.error("expected a rule with fields such as action and regex");
        };
        let mut given = BTreeMap::new();
        for [key, value] in nodes.as_chunks().0 {
            let name = text_of(key, "a field's name")?;
            if name != SOURCE_LABELS && TEXT_FIELDS.iter().all(|&(known, _)| known != name) {
                let known = TEXT_FIELDS.map(|(name, _)| name).join(", ");
                return key.error(format!("unknown field {name:?}; expected one of {SOURCE_LABELS}, {known}"));
            }
            if given.insert(name, [&**key, &**value]).is_some() {
                return key.error(format!("{name} is set twice; does a rule lack its dash?"));
            }
        }
        Ok(Self { rule, given })
    }

    /// An error at a field's line, or at the rule's if the field is missing.
    fn error<T>(&self, name: &str, message: impl std::fmt::Display) -> Result<T, String> {
        self.given.get(name).map_or(self.rule, |[key, _]| key).error(message)
    }

    fn default_text(name: &str) -> &'static str {
        TEXT_FIELDS.iter().find(|&&(own, _)| own == name).map_or("", |(_, default)| default)
    }

    fn text(&self, name: &str) -> Result<&'a str, String> {
        self.given.get(name).map_or(Ok(Self::default_text(name)), |[_, value]| text_of(value, name))
    }

    fn source_labels(&self) -> Result<Vec<String>, String> {
        let name_of = |item: &Node| match text_of(item, "a source label")? {
            "" => item.error("a source label is empty"),
            name => Ok(name.to_owned()),
        };
        match self.given.get(SOURCE_LABELS).map(|[_, value]| &value.value) {
            None | Some(Value::Null) => Ok(Vec::new()),
            Some(Value::List(items)) if items.len() <= MAX_LABELS => items.iter().map(|item| name_of(item)).collect(),
            _ => self.error(
                SOURCE_LABELS,
                format!("{SOURCE_LABELS} must be a list of up to {MAX_LABELS} names, as in [job]"),
            ),
        }
    }

    fn rule(&self) -> Result<Rule, String> {
        let name = &*self.text("action")?.to_ascii_lowercase();
        let regex = || RuleRegex::compile(self.text("regex")?).or_else(|error| self.error("regex", error));
        let required = |field| match self.text(field)? {
            "" => self.error(field, format!("the action {name} needs a {field}")),
            text => Ok(text.to_owned()),
        };
        let target = || required("target_label");
        let (action, unused): (_, &[&str]) = match name {
            "replace" => {
                let replacement = self.text("replacement")?.into();
                (Action::Replace { regex: regex()?, target: target()?, replacement }, &[])
            }
            "keep" | "drop" => (Action::Filter { regex: regex()?, keeps: name == "keep" }, &[]),
            "keepequal" | "dropequal" => (
                Action::FilterEqual { target: target()?, keeps: name == "keepequal" },
                &["regex", "modulus", "separator", "replacement"],
            ),
            "hashmod" => (Action::HashMod { target: target()?, modulus: self.modulus()? }, &[]),
            "labelmap" => (Action::LabelMap { regex: regex()?, replacement: required("replacement")? }, &[]),
            "labelkeep" | "labeldrop" => (
                Action::FilterLabels { regex: regex()?, keeps: name == "labelkeep" },
                &["target_label", "modulus", "separator", "replacement"],
            ),
            "lowercase" => (Action::Lowercase { target: target()? }, &["replacement"]),
            "uppercase" => (Action::Uppercase { target: target()? }, &["replacement"]),
            _ => return self.error("action", format!("unknown action {name:?}; expected {ACTIONS}")),
        };
        for &field in unused {
            if self.text(field)? != Self::default_text(field) {
                return self.error(field, format!("the action {name} takes no {field}"));
            }
        }
        let source_labels = self.source_labels()?;
        if matches!(action, Action::FilterLabels { .. }) && !source_labels.is_empty() {
            return self
                .error(SOURCE_LABELS, format!("the action {name} takes no {SOURCE_LABELS}; its regex matches names"));
        }
        Ok(Rule { source_labels, separator: self.text("separator")?.into(), action })
    }

    fn modulus(&self) -> Result<u64, String> {
        let modulus = self.text("modulus")?.parse().ok().filter(|&modulus| modulus > 0);
        modulus.map_or_else(|| self.error("modulus", "the action hashmod needs a modulus from 1 up"), Ok)
    }
}

fn text_of<'a>(node: &'a Node, what: &str) -> Result<&'a str, String> {
    match &node.value {
        Value::Null => Ok(""),
        Value::Text(text) => Ok(text),
        _ => node.error(format!("{what} must be text; quote text that starts with a bracket")),
    }
}
