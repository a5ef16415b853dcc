//! Connects libFuzzer to the targets, which live in `promtier::internals::fuzzing` so that the main build checks them.

use std::fs;
use std::path::Path;

/// Runs `job` with an empty folder, which is removed afterwards.
pub fn in_scratch<T>(job: impl FnOnce(&Path) -> T) -> T {
    job(tempfile::tempdir().expect("a scratch folder").path())
}

/// Puts valid inputs where `cargo fuzz run` looks for the target's corpus.
pub fn write_seeds(target: &str, seeds: &[Vec<u8>]) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).expect("the corpus folder");
    for (nth, seed) in seeds.iter().enumerate() {
        fs::write(corpus.join(format!("seed-{nth}")), seed).expect("a seed file");
    }
}

/// The fuzz target for the module of this name.
#[macro_export]
macro_rules! target {
    ($name:ident) => {
        use promtier::internals::fuzzing::$name::{run, seeds};

        libfuzzer_sys::fuzz_target!(
            init: $crate::write_seeds(stringify!($name), &$crate::in_scratch(seeds)),
            |input: &[u8]| $crate::in_scratch(|scratch| run(input, scratch))
        );
    };
}
