//! The rules by which Grafana accepts and lays out a provisioned dashboard.

use std::collections::BTreeSet;

use regex::Regex;
use serde_json::Value;
use yaml_rust2::YamlLoader;

use super::{DATA_SOURCES, dashboards, file, panels};
use crate::json::{items, text};

/// Grafana compares titles in this form, so neither case nor punctuation tells two apart.
fn slug(title: &str) -> String {
    let words = title.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty());
    Vec::from_iter(words).join("-").to_lowercase()
}

#[test]
fn no_dashboard_has_the_name_of_its_folder_or_the_name_or_uid_of_another() {
    let config = YamlLoader::load_from_str(&file("grafana/provisioning/dashboards/promtier.yml")).unwrap().remove(0);
    let mut slugs = BTreeSet::from([slug(config["providers"][0]["folder"].as_str().unwrap())]);
    let mut uids = BTreeSet::new();
    let uid_form = Regex::new("^[a-zA-Z0-9_-]{1,40}$").unwrap();
    for dashboard in dashboards() {
        let [title, uid] = ["title", "uid"].map(|key| text(&dashboard[key]));
        assert!(slugs.insert(slug(&title)), "the name {title:?} is taken");
        assert!(uid_form.is_match(&uid) && uids.insert(uid), "{title} has a bad uid");
        // An id is a row of one Grafana's database.
        assert!(dashboard["id"].is_null(), "{title} has an id");
    }
    assert_eq!(uids.len(), 3);
}

#[test]
fn each_dashboard_starts_on_a_provisioned_data_source_and_each_query_follows_the_menu() {
    let config = YamlLoader::load_from_str(&file(DATA_SOURCES)).unwrap().remove(0);
    for dashboard in dashboards() {
        let (menu, variables) = items(&dashboard["templating"]["list"]).split_first().unwrap();
        assert_eq!(menu["current"]["value"].as_str(), config["datasources"][0]["uid"].as_str());
        for user in variables.iter().chain(panels(&dashboard)) {
            assert_eq!(user["datasource"]["uid"], format!("${{{}}}", text(&menu["name"])), "{user}");
        }
    }
}

#[test]
fn panels_fill_the_grid_without_overlap_and_have_ids_of_their_own() {
    const COLUMNS: u64 = 24;
    let are_distinct = |list: &Value, key: &str| {
        BTreeSet::from_iter(items(list).iter().map(|item| item[key].to_string())).len() == items(list).len()
    };
    for dashboard in dashboards() {
        assert!(are_distinct(&dashboard["panels"], "id"));
        let mut cells = BTreeSet::new();
        for panel in items(&dashboard["panels"]) {
            let [x, y, width, height] = ["x", "y", "w", "h"].map(|key| panel["gridPos"][key].as_u64().unwrap());
            let mut own = (y..y + height).flat_map(|row| (x..x + width).map(move |column| row * COLUMNS + column));
            assert!(x + width <= COLUMNS && own.all(|cell| cells.insert(cell)), "{} is misplaced", panel["title"]);
        }
        assert_eq!(cells.last().unwrap() + 1, cells.len() as u64, "{} has a hole", dashboard["title"]);
        for panel in panels(&dashboard) {
            assert!(!items(&panel["targets"]).is_empty() && are_distinct(&panel["targets"], "refId"), "{panel}");
            assert!(["stat", "timeseries"].contains(&&*text(&panel["type"])) && panel["description"].is_string());
        }
    }
}
