//! Holds the source to the table of layers in `docs/architecture.md`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

/// Each module with the number of its layer, from the top.
fn layers() -> BTreeMap<&'static str, usize> {
    let rows = include_str!("../../docs/architecture.md").lines().skip_while(|line| !line.starts_with("| Layer |"));
    let (mut layers, mut layer) = (BTreeMap::new(), 0);
    for row in rows.skip(2).take_while(|line| line.starts_with('|')) {
        let cells = Vec::from_iter(row.split('|').map(str::trim));
        layer += usize::from(!cells[1].is_empty());
        layers.extend(cells[2].split(", ").map(|module| (module.trim_matches('`'), layer)));
    }
    layers
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.into()],
    }
}

#[test]
fn a_module_uses_only_the_layers_below_its_own() {
    let (layers, root) = (layers(), Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    let (used, mut faults) = (Regex::new(r"\bcrate::(\w+|\{)").unwrap(), Vec::new());
    for file in files_under(&root).iter().filter(|file| file.extension().is_some_and(|end| end == "rs")) {
        let name = file.strip_prefix(&root).unwrap().to_str().unwrap();
        let module = name.split(['/', '.']).next().unwrap();
        if ["lib", "main", "internals"].contains(&module) {
            continue;
        }
        let own = layers.get(module).unwrap_or_else(|| panic!("docs/architecture.md gives {module} no layer"));
        // A path through the crate's root names no module, and so is a fault too.
        for found in used.captures_iter(&fs::read_to_string(file).unwrap()) {
            if &found[1] != module && layers.get(&found[1]).is_none_or(|other| other <= own) {
                faults.push(format!("{name} uses {}", &found[0]));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
