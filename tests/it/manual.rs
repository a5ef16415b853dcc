//! Holds the manual's links to the files and headings that exist.

use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages_in(folder: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(root().join(folder)).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "md")).collect()
}

/// A page's text, without its blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// The anchor that GitHub gives each heading of a page.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let kept = heading.chars().filter(|&c| c.is_alphanumeric() || "_- ".contains(c));
        kept.collect::<String>().trim().to_lowercase().replace(' ', "-")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let code = Regex::new("`[^`\n]*`").unwrap();
    let link = Regex::new(r"\]\(([^)#:\s]*)(?:#([^)\s]+))?\)").unwrap();
    let mut count = 0;
    for page in [pages_in(""), pages_in("docs")].concat() {
        for found in link.captures_iter(&code.replace_all(&prose(&page), "code")) {
            let target = if found[1].is_empty() { page.clone() } else { page.with_file_name(&found[1]) };
            let has_anchor = || found.get(2).is_none_or(|anchor| anchors(&target).contains(&anchor.as_str().into()));
            // The packaged crate leaves the benchmarks beside peers and the fuzz targets out.
            let is_left_out = |folder: &str| found[1].contains(folder) && !root().join(folder).exists();
            let is_found =
                (target.exists() && has_anchor()) || ["benches/peers", "fuzz", ".ci"].into_iter().any(is_left_out);
            assert!(is_found, "{}: {}", page.display(), &found[0]);
            count += 1;
        }
    }
    assert!(count > 100, "only {count} links were found");
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = prose(&root().join("README.md"));
    for page in pages_in("docs") {
        assert!(readme.contains(&format!("(docs/{}", page.file_name().unwrap().display())), "{}", page.display());
    }
}
