//! Holds the source to the tables of layers in `docs/architecture.md`, and to the rules that go with them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

/// A source file, without its tests.
struct SourceFile {
    /// The path below `src/`.
    name: String,
    /// The path of the file's module.
    module: Vec<String>,
    code: String,
}

/// Each module of the table with this heading, with the number of its layer, from the top.
fn layers(heading: &str) -> BTreeMap<&'static str, usize> {
    let rows = include_str!("../../docs/architecture.md").lines().skip_while(|line| !line.starts_with(heading));
    let mut layers = BTreeMap::new();
    let mut layer = 0;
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

/// The files of the product. Tests may use any layer, and so may `internals`.
fn source_files() -> Vec<SourceFile> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let comment = Regex::new(r"(?m)^\s*//.*$").unwrap();
    let mut files = Vec::new();
    for path in files_under(&root) {
        let name = path.strip_prefix(&root).unwrap().to_str().unwrap().to_owned();
        let Some(stem) = name.strip_suffix(".rs") else { continue };
        let module = Vec::from_iter(stem.trim_end_matches("/mod").split('/').map(String::from));
        if ["lib", "main", "internals"].contains(&&*module[0]) || module.iter().any(|part| part == "tests") {
            continue;
        }
        let text = fs::read_to_string(&path).unwrap();
        let code = comment.replace_all(text.split("mod tests {").next().unwrap(), "").into_owned();
        files.push(SourceFile { name, module, code });
    }
    assert!(files.len() > 100);
    files
}

impl SourceFile {
    /// Every path that starts with `crate` or `super`, made absolute. A list in braces gives one path for each item.
    fn used_paths(&self) -> Vec<Vec<String>> {
        let path = Regex::new(r"\b(crate::|(?:super::)+)((?:\w+::)*)(\w+|\{[^;]*\})").unwrap();
        let mut paths = Vec::new();
        for found in path.captures_iter(&self.code) {
            let kept = if &found[1] == "crate::" { 0 } else { self.module.len() - found[1].matches("super").count() };
            for item in found[3].trim_matches(['{', '}']).split(',').map(str::trim).filter(|item| !item.is_empty()) {
                let rest = format!("{}{item}", &found[2]);
                paths.push(self.module[..kept].iter().cloned().chain(rest.split("::").map(String::from)).collect());
            }
        }
        paths
    }
}

/// Checks the modules directly inside `parent`. An item of the parent itself has no layer, so using one is a fault too.
fn assert_layered(heading: &str, parent: &[&str]) {
    let layers = layers(heading);
    let child = |path: &[String]| path.get(parent.len()).filter(|_| path[..parent.len()] == *parent).cloned();
    let mut faults = Vec::new();
    for file in source_files() {
        let Some(module) = child(&file.module) else { continue };
        let own = layers.get(&*module).unwrap_or_else(|| panic!("docs/architecture.md gives {module} no layer"));
        for path in file.used_paths() {
            if child(&path).is_some_and(|used| used != module && layers.get(&*used).is_none_or(|other| other <= own)) {
                faults.push(format!("{} uses {}", file.name, path.join("::")));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

/// The names of the files in these top-level modules whose code matches `pattern`.
fn files_with(pattern: &str, modules: impl Fn(&str) -> bool) -> Vec<String> {
    let pattern = Regex::new(pattern).unwrap();
    let files = source_files().into_iter().filter(|file| modules(&file.module[0]) && pattern.is_match(&file.code));
    files.map(|file| file.name).collect()
}

#[test]
fn a_module_uses_only_the_layers_below_its_own() {
    assert_layered("| Layer |", &[]);
}

#[test]
fn a_module_of_the_store_uses_only_the_stores_layers_below_its_own() {
    assert_layered("| Layer of `store` |", &["store"]);
}

#[test]
fn a_module_of_the_engine_uses_only_the_engines_layers_below_its_own() {
    assert_layered("| Layer of `engine` |", &["engine"]);
}

#[test]
fn a_types_methods_stay_in_the_types_own_folder() {
    let inherent_impl = Regex::new(r"(?m)^impl(?:<[^{]*?>)? (\w+)(?:<[^{ ]*(?:, [^{ ]*)*>)? \{").unwrap();
    let files = source_files();
    let mut faults = Vec::new();
    for file in &files {
        let folder = Path::new(&file.name).parent();
        for found in inherent_impl.captures_iter(&file.code) {
            let definition = Regex::new(&format!(r"\b(struct|enum|type) {}\b", &found[1])).unwrap();
            let defines =
                |other: &SourceFile| Path::new(&other.name).parent() == folder && definition.is_match(&other.code);
            if !files.iter().any(defines) {
                faults.push(format!("{} extends {}", file.name, &found[1]));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn only_the_server_sets_gauges() {
    assert_eq!(files_with(r"gauge!|\.absolute\(", |module| module != "server"), [""; 0]);
}

#[test]
fn a_store_and_its_readers_start_no_threads() {
    let may_start_threads = |module: &str| ["runtime", "server", "ingest", "migrate", "cli"].contains(&module);
    assert_eq!(
        files_with(r"thread::(spawn|scope|Builder)|ThreadPoolBuilder", |module| !may_start_threads(module)),
        [""; 0]
    );
}

#[test]
fn every_lock_outside_the_simulators_has_a_rank() {
    let mut unranked = files_with(r"parking_lot|std::sync::(\{[^}]*)?(Mutex|RwLock)", |module| module != "sync");
    unranked.sort();
    // The SIGBUS handler may not touch the thread's record of its locks.
    assert_eq!(unranked, ["io/bus_error.rs", "io/objects/simulated.rs", "io/sim_disk.rs"]);
}
