//! Runs the fuzz targets on their seeds, and on seeds with one bit flipped.

use super::*;
use crate::ingest::remote_write::DecodeLimits;

type Seeds = fn(&Path) -> Vec<Vec<u8>>;
type SampleRun = fn(&[u8], &Path);

fn in_scratch<T>(job: impl FnOnce(&Path) -> T) -> T {
    job(tempfile::tempdir().unwrap().path())
}

#[test]
fn the_fuzz_targets_pass_on_their_seeds_and_on_bit_flips_of_them() {
    let targets: [(Seeds, SampleRun, usize); 10] = [
        (write::seeds, write::run, 100),
        (ingest::seeds, ingest::run, 10),
        (read::seeds, read::run, 50),
        (pages::seeds, pages::run, 100),
        (extents::seeds, extents::run, 0),
        (files::seeds, files::run, 0),
        (layers::seeds, layers::run, 10),
        (blocks::seeds, blocks::run, 40),
        (victoria::seeds, victoria::run, 300),
        (rollups::seeds, rollups::run, 100),
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    for (seeds, run, changes) in targets {
        for seed in in_scratch(seeds) {
            in_scratch(|scratch| run(&seed, scratch));
            for _ in 0..changes {
                let mut changed = seed.clone();
                changed[rng.usize(..seed.len())] ^= 1 << rng.u8(..8);
                in_scratch(|scratch| run(&changed, scratch));
            }
        }
    }
}

/// Runs a target that needs no folder on its seeds, after up to four changes of a byte and perhaps a cut.
fn run_on_mutations(seeds: Seeds, run: SampleRun) {
    let mut rng = fastrand::Rng::with_seed(1);
    for seed in in_scratch(seeds) {
        for _ in 0..2000 {
            let mut changed = seed.clone();
            for _ in 0..rng.u8(..5) {
                let byte = if rng.bool() { rng.u8(..) } else { seed[rng.usize(..seed.len())] };
                changed[rng.usize(..seed.len())] = byte;
            }
            changed.truncate(rng.usize(..8 * seed.len()));
            run(&changed, Path::new(""));
        }
    }
}

#[test]
fn the_text_parser_passes_on_mutations_of_its_seeds() {
    run_on_mutations(text::seeds, text::run);
}

#[test]
fn the_otlp_decoder_passes_on_mutations_of_its_seeds() {
    run_on_mutations(otlp::seeds, otlp::run);
}

#[test]
fn the_seeds_are_valid_and_have_every_kind_of_file() {
    for seed in in_scratch(ingest::seeds) {
        let batch = write::version(seed[0]).decode(&seed[1..], DecodeLimits::for_message_bytes(1 << 20)).unwrap();
        let report = in_scratch(|scratch| open(scratch, &forever()).unwrap().appender().write(&batch).unwrap());
        assert!(report.refusal.is_none() && report.stored_histograms > 0 && report.stored_exemplars > 0, "{report:?}");
    }
    for seed in in_scratch(blocks::seeds) {
        let found = in_scratch(|scratch| blocks::read(&seed, scratch));
        let has_contents = found.floats.len() + found.histograms > 30 || found.rollups.len() == 4;
        assert!(found.damage.is_empty() && has_contents, "{found:?}");
    }
    in_scratch(read::seeds).iter().for_each(|seed| _ = Request::decode(seed).unwrap());
    let files = in_scratch(files::intact_files);
    for magic in [
        "PTIERWAL", "PTIERCKP", "PTIERNDF", "PTIERJV1", "PTIERJV2", "PTIERMAN", "PTEXEMPL", "PTMETA", "PTREPLIC",
        "PTIXLOG", "PTIXSEG",
    ] {
        assert!(files.iter().any(|(_, bytes)| bytes.starts_with(magic.as_bytes()) && bytes.len() > 28), "{magic}");
    }
}
