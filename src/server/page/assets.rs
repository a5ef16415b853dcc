//! The files that the page loads, which are part of the binary.

use std::sync::LazyLock;

use xxhash_rust::xxh3::Xxh3;

/// A file under `/page/`.
pub struct Asset {
    pub name: &'static str,
    pub content_type: &'static str,
    pub text: &'static str,
}

macro_rules! assets {
    ($($script:literal)*) => {
        &[
            Asset { name: "style.css", content_type: "text/css; charset=utf-8", text: include_str!("style.css") },
            Asset { name: "icon.svg", content_type: "image/svg+xml", text: include_str!("icon.svg") },
            $(Asset {
                name: concat!($script, ".js"),
                content_type: "text/javascript; charset=utf-8",
                text: include_str!(concat!("scripts/", $script, ".js")),
            }),*
        ]
    };
}

pub static ASSETS: &[Asset] = assets!(
    "address" "answer" "api" "badge" "cardinality" "catalog" "chart" "completion" "csv" "dom" "editor" "explore"
    "functions" "legend" "main" "matching" "metrics" "notes" "queries" "range" "result" "scales" "series" "server"
    "status" "syntax" "tables" "time" "units"
);

/// The entity tag of every asset. It changes with any of them, so a browser never mixes the files of two releases.
pub static ENTITY_TAG: LazyLock<String> = LazyLock::new(|| {
    let mut hasher = Xxh3::new();
    ASSETS.iter().for_each(|asset| hasher.update(asset.text.as_bytes()));
    format!("\"{:016x}\"", hasher.digest())
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_script_that_is_imported_is_served() {
        let imports = ASSETS.iter().flat_map(|asset| asset.text.split(" from \"./").skip(1));
        let names = Vec::from_iter(imports.map(|rest| rest.split('"').next().unwrap()));
        assert!(names.len() > ASSETS.len());
        for name in names {
            assert!(ASSETS.iter().any(|asset| asset.name == name), "{name}");
        }
    }
}
