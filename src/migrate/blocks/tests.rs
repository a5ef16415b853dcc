//! Reads blocks that the fuzz target's writer makes. `tests/it/block_import.rs` reads those of Prometheus and promtool.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::*;
use crate::internals::fuzzing::block_writer::{
    BlockParts, Collector, aggregate_chunk, float_chunk, histogram_aggregate_chunk,
};
use crate::model::Labels;
use crate::model::{Bucket, Samples, Step};
use crate::store::RollupMessage;

fn labels(pairs: &[(&str, &str)]) -> Labels {
    Labels::new([("__name__", "m")].into_iter().chain(pairs.iter().copied()))
}

fn samples(times: impl IntoIterator<Item = i64>, value: f64) -> Vec<Sample> {
    times.into_iter().map(|time_ms| Sample::new(time_ms, value)).collect()
}

/// A block with chunks of five samples, and a `meta.json` that fits them.
fn parts(series: &[(Labels, Vec<Sample>)], thanos: Value) -> BlockParts {
    let times = || series.iter().flat_map(|(_, samples)| samples).map(|sample| sample.time_ms);
    let meta = json!({"version": 1, "minTime": times().min(), "maxTime": times().max().unwrap() + 1, "thanos": thanos});
    let chunks =
        |(labels, samples): &(Labels, Vec<Sample>)| (labels.clone(), samples.chunks(5).map(float_chunk).collect());
    BlockParts::new(&meta, &Vec::from_iter(series.iter().map(chunks)))
}

/// Writes a block. One with a higher number counts as written later.
fn write(home: &Path, number: usize, parts: &BlockParts) -> PathBuf {
    let folder = home.join(format!("{number:026}"));
    parts.write(&folder);
    folder
}

fn read(home: &Path, selection: &Selection, edits: &LabelEdits, window_ms: Option<i64>) -> Result<Collector, String> {
    resume(home, selection, edits, window_ms, None)
}

/// The omissions are the last notes, and those that fail an import start with "left out".
fn resume(
    home: &Path,
    selection: &Selection,
    edits: &LabelEdits,
    window_ms: Option<i64>,
    resumed: Option<Checkpoint>,
) -> Result<Collector, String> {
    let store = &BlockStore::folder(home.to_str().unwrap()).unwrap();
    let mut found = Collector::default();
    let source = BlockSource { store, selection, label_edits: edits, window_ms, retrier: Retrier::default(), resumed };
    let Omissions { history, remarks } = source.copy(&mut found)?;
    found.notes.extend(remarks.into_iter().chain(history.iter().map(|what| format!("left out {what}"))));
    Ok(found)
}

fn read_all(home: &Path) -> Result<Collector, String> {
    read(home, &Selection::new(vec![], TimeRange::ALL), &LabelEdits::default(), None)
}

/// The samples of each series in the order of their arrival, after the edits.
fn by_series(found: &Collector, edits: &LabelEdits) -> BTreeMap<Labels, Vec<Sample>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    for (wire, sample) in &found.floats {
        let mut edited = Vec::new();
        edits.apply(wire, &mut edited);
        all.entry(Labels::from_canonical(edited)).or_default().push(*sample);
    }
    all
}

fn plain(found: &Collector) -> Vec<(Labels, Vec<Sample>)> {
    by_series(found, &LabelEdits::default()).into_iter().collect()
}

#[test]
fn overlapping_blocks_give_each_sample_once_and_in_order_as_a_plain_map_does() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let home = tempfile::tempdir().unwrap();
        let range = if rng.bool() { TimeRange::ALL } else { TimeRange::new(rng.i64(-50..100), rng.i64(100..250)) };
        let mut model = BTreeMap::<Labels, BTreeMap<i64, Sample>>::new();
        for number in 0..rng.usize(1..12) {
            let (start_ms, cluster) = (rng.i64(-50..200), ["eu", "us"][rng.usize(..2)]);
            let mut series = Vec::new();
            for pairs in
                [&[][..], &[("a", "1")], &[("a", "1"), ("b", "2")], &[("z", "1")]].into_iter().skip(rng.usize(..4))
            {
                let times = (start_ms..start_ms + rng.i64(1..90)).step_by(rng.usize(1..4));
                let sample =
                    |time_ms| if rng.u8(..5) == 0 { Sample::stale(time_ms) } else { Sample::new(time_ms, rng.f64()) };
                let samples = Vec::from_iter(times.map(sample));
                for &sample in samples.iter().filter(|sample| range.contains(sample.time_ms)) {
                    let stored = model.entry(labels(&[pairs, &[("cluster", cluster)]].concat())).or_default();
                    let slot = stored.entry(sample.time_ms).or_insert(sample);
                    *slot = if sample.is_stale() { *slot } else { sample };
                }
                series.push((labels(pairs), samples));
            }
            let external = json!({"cluster": cluster, "replica": rng.u8(..2).to_string(), "__org_id__": "x"});
            write(home.path(), number, &parts(&series, json!({"labels": external})));
        }
        let edits = LabelEdits::parse([].into_iter(), ["replica"].into_iter()).unwrap();
        let window_ms = rng.bool().then(|| rng.i64(5..60));
        let found = read(home.path(), &Selection::new(vec![], range), &edits, window_ms).unwrap();
        let expected = model.into_iter().map(|(labels, samples)| (labels, Vec::from_iter(samples.into_values())));
        assert_eq!(by_series(&found, &edits), BTreeMap::from_iter(expected), "seed {seed}");
        for &(sent, done) in &found.steps {
            assert!(found.floats[sent..].iter().all(|(_, sample)| sample.time_ms > done.done_ms), "seed {seed}");
        }
        if let Some(&(_, done)) = rng.choice(&found.steps) {
            let rest = resume(home.path(), &Selection::new(vec![], range), &edits, window_ms, Some(done)).unwrap();
            let mut later = found;
            later.floats.retain(|(_, sample)| sample.time_ms > done.done_ms);
            assert_eq!(by_series(&rest, &edits), by_series(&later, &edits), "seed {seed}");
        }
    }
}

#[test]
fn more_blocks_than_are_merged_at_once_lose_nothing() {
    for stagger_ms in [0, 1] {
        let home = tempfile::tempdir().unwrap();
        let mut expected = Vec::new();
        for number in 0..2 * plan::MAX_MERGED_BLOCKS as i64 + 1 {
            let own = samples([stagger_ms * number, 100 + number], 1.0);
            write(home.path(), number as usize, &parts(&[(labels(&[]), own.clone())], Value::Null));
            expected.extend(own);
        }
        let [found, expected] = [plain(&read_all(home.path()).unwrap()).remove(0).1, expected]
            .map(|all| std::collections::BTreeSet::from_iter(all.iter().map(|sample| sample.time_ms)));
        assert_eq!(found, expected);
    }
}

#[test]
fn selectors_see_external_labels_and_a_series_own_label_wins() {
    let home = tempfile::tempdir().unwrap();
    let series = [(labels(&[]), samples([1], 1.0)), (labels(&[("site", "own")]), samples([1], 2.0))];
    write(home.path(), 0, &parts(&series, json!({"labels": {"site": "eu"}})));
    let expected = [(labels(&[("site", "eu")]), samples([1], 1.0)), series[1].clone()];
    assert_eq!(plain(&read_all(home.path()).unwrap()), expected);
    let selector = vec![crate::model::Matcher::compile("site", crate::model::MatchKind::Regex, "e.").unwrap()];
    let found = read(home.path(), &Selection::new(vec![selector], TimeRange::ALL), &LabelEdits::default(), None);
    assert_eq!(plain(&found.unwrap()), expected[..1]);
}

#[test]
fn samples_beyond_the_times_in_meta_json_are_not_lost() {
    let home = tempfile::tempdir().unwrap();
    let series = [(labels(&[]), samples(0..30, 1.0))];
    let folder = write(home.path(), 0, &parts(&series, Value::Null));
    fs::write(folder.join("meta.json"), "\u{feff}{\"version\": 1,\r\n\"minTime\": 10, \"maxTime\": 20}").unwrap();
    assert_eq!(plain(&read_all(home.path()).unwrap()), series);
}

#[test]
fn a_changed_or_missing_byte_is_named_or_harmless_and_never_gives_a_wrong_sample() {
    let home = tempfile::tempdir().unwrap();
    let series = [(labels(&[("a", "1")]), samples(0..10, 1.0)), (labels(&[("a", "2")]), samples(0..10, 2.0))];
    let mut damaged = parts(&series, Value::Null);
    damaged.delete(0, TimeRange::new(2, 6));
    let folder = write(home.path(), 0, &damaged);
    let sound = (labels(&[]), samples(5..15, 3.0));
    write(home.path(), 1, &parts(std::slice::from_ref(&sound), Value::Null));
    let whole = read_all(home.path()).unwrap();
    assert_eq!(plain(&whole), [sound.clone(), (series[0].0.clone(), samples([0, 1, 7, 8, 9], 1.0)), series[1].clone()]);
    for name in ["index", "chunks/000001", "tombstones"] {
        let path = folder.join(name);
        let bytes = fs::read(&path).unwrap();
        let mut most_saved = 0;
        for at in 0..bytes.len() {
            let flipped = [&bytes[..at], &[bytes[at] ^ 0x55], &bytes[at + 1..]].concat();
            for changed in [&flipped[..], &bytes[..at]] {
                fs::write(&path, changed).unwrap();
                let found = read_all(home.path()).unwrap();
                assert!(found.floats.iter().all(|sample| whole.floats.contains(sample)), "{name} at {at}");
                assert_eq!(plain(&found)[0], sound);
                match &found.damage[..] {
                    [] => assert_eq!(found.floats, whole.floats, "{name} at {at}"),
                    [message] if message.starts_with(path.to_str().unwrap()) => {
                        most_saved = most_saved.max(found.floats.len() - sound.1.len());
                    }
                    other => panic!("{name} at {at}: {other:?}"),
                }
            }
        }
        // Without its tombstones, a block would bring deleted samples back.
        assert_eq!(most_saved >= 10, name != "tombstones", "{name}: {most_saved}");
        fs::write(&path, bytes).unwrap();
    }
}

#[test]
fn each_kind_of_skipped_block_is_named() {
    let series = [(labels(&[]), samples(0..3, 1.0))];
    let meta = |more: &str| format!(r#"{{"version": 1, "minTime": 0, "maxTime": 3, {more}}}"#);
    for (name, text, is_damage, words) in [
        ("meta.json", None, false, "is unfinished"),
        ("deletion-mark.json", Some("{}".into()), false, "marked for deletion"),
        (&*format!("../markers/{:026}-deletion-mark.json", 7), Some("{}".into()), false, "marked for deletion"),
        ("meta.json", Some(meta(r#""compaction": {"deletable": true}"#)), false, "marked for deletion"),
        ("meta.json", Some(meta(r#""thanos": {"downsample": {"resolution": 300000}}"#)), true, "unknown encoding 1"),
        ("meta.json", Some(meta(r#""thanos": {"labels": {"a": 1}}"#)), true, "not all text"),
        ("meta.json", Some(meta(r#""version": 2"#)), true, "version 2"),
        ("meta.json", Some(String::new()), true, "not JSON"),
        ("index", None, true, "index: it is missing"),
        ("chunks/000001", None, true, "000001: it is missing"),
    ] {
        let home = tempfile::tempdir().unwrap();
        let folder = write(home.path(), 7, &parts(&series, Value::Null));
        fs::create_dir(home.path().join("markers")).unwrap();
        text.map_or_else(|| fs::remove_file(folder.join(name)), |text| fs::write(folder.join(name), text)).unwrap();
        let found = read_all(home.path()).unwrap();
        let line = if is_damage { &found.damage[0] } else { &found.notes[0] };
        assert!(line.contains(words) && line.contains(folder.to_str().unwrap()), "{line}");
        assert_eq!((found.floats.len(), found.damage.len()), (0, is_damage.into()), "{words}");
    }
}

#[test]
fn a_part_of_a_block_that_is_over_its_limit_counts_as_damage() {
    use std::os::unix::fs::FileExt;
    let long_labels = labels(&[("a", &"x".repeat(1 << 20))]);
    for (labels, name, offset, bytes, words) in [
        (labels(&[]), "meta.json", 16 << 20, &[0][..], "over 16 MiB"),
        (labels(&[]), "tombstones", 256 << 20, &[0], "over 256 MiB"),
        (labels(&[]), "index", 5, &[0x40, 0, 0, 1], "over 1 GiB"),
        (labels(&[]), "chunks/000001", 8, &[0x81, 0x80, 0x80, 0x08], "an impossible length"),
        (long_labels, "index", 0, &[], "over 1 MiB"),
    ] {
        let home = tempfile::tempdir().unwrap();
        let folder = write(home.path(), 0, &parts(&[(labels, samples(0..3, 1.0))], Value::Null));
        fs::File::options().write(true).open(folder.join(name)).unwrap().write_all_at(bytes, offset).unwrap();
        let damage = read_all(home.path()).unwrap().damage;
        assert!(damage.len() == 1 && damage[0].contains(words), "{damage:?}");
    }
}

#[test]
fn files_that_are_larger_than_the_buffer_are_read_whole() {
    let home = tempfile::tempdir().unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let all = Vec::from_iter((0..400_000).map(|time_ms| Sample::new(time_ms, rng.f64())));
    let meta = json!({"version": 1, "minTime": 0, "maxTime": all.len()});
    let folder =
        write(home.path(), 0, &BlockParts::new(&meta, &[(labels(&[]), all.chunks(50_000).map(float_chunk).collect())]));
    assert!(fs::metadata(folder.join("chunks/000001")).unwrap().len() > 2 << 20);
    assert!(read_all(home.path()).unwrap().floats.iter().map(|(_, sample)| sample).eq(&all));
}

/// A block of one series, downsampled to `step_ms` in chunks of up to 500 samples.
fn downsampled(name: &str, samples: &[Sample], step_ms: i64) -> BlockParts {
    let end_ms = samples[samples.len() - 1].time_ms + 1;
    let meta = json!({"version": 1, "minTime": samples[0].time_ms, "maxTime": end_ms, "thanos": {"downsample": {"resolution": step_ms}}});
    let chunks = samples.chunks(500).map(|part| aggregate_chunk(part, step_ms)).collect();
    BlockParts::new(&meta, &[(Labels::new([("__name__", name)]), chunks)])
}

fn buckets(found: &Collector) -> Vec<Bucket> {
    let message = RollupMessage { series: found.rollups.clone(), ..RollupMessage::default() }.encode();
    let runs = RollupMessage::decode(&message, |_| Ok(())).unwrap().series.into_iter().flat_map(|series| series.runs);
    runs.flat_map(|run| run.buckets).collect()
}

#[test]
fn a_long_downsampled_series_is_cut_only_between_days() {
    let all = Vec::from_iter((0..20_000).map(|at| Sample::new(at * 300_000 + 7, 1.0)));
    let home = tempfile::tempdir().unwrap();
    write(home.path(), 0, &downsampled("m", &all, 300_000));
    let parts = Vec::from_iter(read_all(home.path()).unwrap().rollups.iter().map(|part| part.runs[0].buckets.len()));
    assert_eq!(parts, [57 * 288, 20_000 - 57 * 288]);
}

#[test]
fn downsampled_windows_keep_their_counts_sums_extremes_and_increases() {
    let step = Step::from_ms(300_000).unwrap();
    for seed in 0..60 {
        let mut dice = fastrand::Rng::with_seed(seed);
        let name = ["jobs_total", "unsuffixed", "gauge"][seed as usize % 3];
        let interval_ms = [15_000, 60_000, 200_000][dice.usize(..3)];
        let mut value = 1000.0;
        let all = Samples::from_iter((0..1500).map(|at| {
            let is_reset = name == "gauge" || dice.usize(..if name == "jobs_total" { 30 } else { 400 }) == 0;
            value = if is_reset { 0.0 } else { value } + f64::from(dice.u8(1..50));
            Sample::new(at * interval_ms + 7, value)
        }));
        let home = tempfile::tempdir().unwrap();
        write(home.path(), 0, &downsampled(name, &Vec::from_iter(all.iter()), step.ms()));
        let found = buckets(&read_all(home.path()).unwrap());
        let wanted = Vec::from_iter(Bucket::on_grid(&all, TimeRange::ALL, step));
        let facts = |all: &[Bucket]| {
            Vec::from_iter(all.iter().map(|own| (step.index(own.end_ms()), own.count, own.sum, own.min, own.max)))
        };
        assert_eq!(facts(&found), facts(&wanted), "seed {seed}");
        for until in 1..=wanted.len() {
            let [found, wanted] = [&found, &wanted].map(|all| Bucket::joined(&all[..until]));
            let increase = |own: &Bucket| own.last.value - own.first.value + own.reset_loss;
            // A gauge's first and last values are estimates.
            let error = (increase(&found) - increase(&wanted)).abs();
            assert!(
                error <= if name == "gauge" { 50.0 + 0.1 * increase(&wanted) } else { 0.0 },
                "seed {seed}: {name} up to {until}: {error}"
            );
        }
    }
}

#[test]
fn downsampled_histograms_keep_their_counts_and_increases_and_a_gauge_its_last_value() {
    let step = Step::from_ms(300_000).unwrap();
    for (is_gauge, resets) in [(false, &[][..]), (false, &[207, 310, 1000]), (true, &[207, 310, 1000])] {
        let mut value = 9000.0;
        let all = Vec::from_iter((0..1500).map(|at| {
            value = if resets.contains(&at) { 0.0 } else { value } + 4.0;
            Sample::new(at * 15_000 + 7, value)
        }));
        let meta = json!({"version": 1, "minTime": 0, "maxTime": 1500 * 15_000, "thanos": {"downsample": {"resolution": step.ms()}}});
        let chunks = all.chunks(500).map(|part| histogram_aggregate_chunk(part, step.ms(), is_gauge)).collect();
        let home = tempfile::tempdir().unwrap();
        write(home.path(), 0, &BlockParts::new(&meta, &[(labels(&[]), chunks)]));
        let found = buckets(&read_all(home.path()).unwrap());
        assert!(found.len() == 75 && found.iter().all(|own| own.measurements() == 20 && own.has_estimated_times()));
        for at in 1..found.len() {
            let run = Bucket::joined(&found[..=at]).histograms.unwrap();
            let before = Bucket::joined(&found[..at]).histograms.unwrap();
            if is_gauge {
                assert!(run.traits.has_gauge && run.last.value.count() == all[20 * at + 19].value, "window {at}");
                continue;
            }
            // What the counter had gained in the window of a chunk's last reset counts again after that chunk. The reset
            // between the last two chunks is as in the samples.
            let expected = if !resets.is_empty() && at == 25 { 120.0 } else { 80.0 };
            assert_eq!(run.increase().unwrap().count - before.increase().unwrap().count, expected, "window {at}");
        }
    }
}

#[test]
fn a_selected_series_without_a_name_is_reported_and_costs_only_itself() {
    let home = tempfile::tempdir().unwrap();
    let nameless = Labels::new([("job", "a")]);
    let series = [(labels(&[("job", "a")]), samples(0..9, 1.0)), (nameless.clone(), samples(0..3, 1.0))];
    write(home.path(), 0, &parts(&series, Value::Null));
    for (selector, start_ms, is_reported) in
        [("", 0, true), ("", 3, false), ("{job='a'}", 0, true), ("{__name__!=''}", 0, false)]
    {
        let selectors =
            Vec::from_iter((!selector.is_empty()).then(|| crate::promql::parse_selector(selector).unwrap()));
        let selection = Selection::new(selectors, TimeRange::ALL.since(start_ms));
        let found = read(home.path(), &selection, &LabelEdits::default(), None).unwrap();
        assert_eq!(plain(&found), [(series[0].0.clone(), samples(start_ms..9, 1.0))]);
        assert_eq!(found.nameless, Vec::from_iter(is_reported.then(|| nameless.wire().to_vec())), "{selector}");
    }
}

#[test]
fn a_downsampled_block_is_copied_only_where_no_raw_block_has_its_time() {
    let home = tempfile::tempdir().unwrap();
    let raw = |times| parts(&[(labels(&[]), samples(times, 1.0))], Value::Null);
    write(home.path(), 0, &downsampled("m", &samples((1..200).step_by(2), 1.0), 10));
    write(home.path(), 1, &raw(1..100));
    let found = read_all(home.path()).unwrap();
    assert!(found.notes[0].contains("are estimates"), "{:?}", found.notes);
    assert_eq!(Vec::from_iter(buckets(&found).iter().map(Bucket::end_ms)), Vec::from_iter((109..200).step_by(10)));
    write(home.path(), 3, &downsampled("m", &samples((1..200).step_by(2), 1.0), 20));
    assert_eq!(read_all(home.path()).unwrap().rollups.len(), 1);
    write(home.path(), 2, &raw(100..200));
    let found = read_all(home.path()).unwrap();
    assert!(found.rollups.is_empty() && found.notes[0].ends_with("finer blocks have its time"), "{:?}", found.notes);
}

#[test]
fn blocks_are_found_in_every_layout_but_tenants_are_never_mixed() {
    let home = tempfile::tempdir().unwrap();
    let series = [(labels(&[]), samples(0..3, 1.0))];
    assert!(read_all(home.path()).unwrap_err().ends_with("has no TSDB blocks"));
    let tenant = home.path().join("team-a");
    fs::create_dir_all(tenant.join("wal")).unwrap();
    assert!(read_all(&tenant).unwrap_err().contains("has a WAL but no blocks"));
    let block = write(&tenant, 0, &parts(&series, Value::Null));
    parts(&[(labels(&[]), samples([9], 9.0))], Value::Null).write(&block.with_extension("tmp-for-creation"));
    for folder in [home.path(), &tenant, &block] {
        assert_eq!(plain(&read_all(folder).unwrap()), series);
    }
    let notes = read_all(&tenant).unwrap().notes;
    assert!(notes[1].contains("left out: those after 1970-01-01T00:00:00.002Z"), "{notes:?}");
    write(&home.path().join("team-b"), 1, &parts(&series, Value::Null));
    assert!(read_all(home.path()).unwrap_err().contains("in 2 folders, such as team-a, team-b"));
}

#[test]
fn a_raw_block_stands_for_a_downsampled_one_only_if_it_has_the_same_sources() {
    let home = tempfile::tempdir().unwrap();
    let add = |number, resolution, sources: &[&str]| {
        let raw = parts(&[(labels(&[]), samples(1..9, 1.0))], Value::Null);
        let folder = write(
            home.path(),
            number,
            &if resolution > 0 { downsampled("m", &samples(1..9, 1.0), resolution) } else { raw },
        );
        let thanos = json!({"labels": {"site": "eu"}, "downsample": {"resolution": resolution}});
        let meta =
            json!({"version": 1, "minTime": 0, "maxTime": 9, "compaction": {"sources": sources}, "thanos": thanos});
        fs::write(folder.join("meta.json"), meta.to_string()).unwrap();
    };
    let is_needed = |site| {
        let selector = vec![crate::model::Matcher::compile("site", crate::model::MatchKind::Regex, site).unwrap()];
        let found = read(home.path(), &Selection::new(vec![selector], TimeRange::ALL), &LabelEdits::default(), None);
        !found.unwrap().rollups.is_empty()
    };
    add(0, 300_000, &["first", "second"]);
    add(1, 0, &["first", "backfill"]);
    assert_eq!(["eu", "us"].map(is_needed), [true, false]);
    add(2, 0, &["second"]);
    assert!(!is_needed("eu"));
}

#[test]
fn a_resumed_run_still_copies_downsampled_history_and_takes_a_block_that_came_late() {
    let home = tempfile::tempdir().unwrap();
    let add = |number, times, thanos| write(home.path(), number, &parts(&[(labels(&[]), samples(times, 1.0))], thanos));
    write(home.path(), 0, &downsampled("m", &samples(1..10, 1.0), 300_000));
    add(1, 20..30, Value::Null);
    add(2, 30..40, Value::Null);
    let done = Some(read_all(home.path()).unwrap().steps[0].1);
    let again =
        || resume(home.path(), &Selection::new(vec![], TimeRange::ALL), &LabelEdits::default(), None, done).unwrap();
    add(3, 40..50, Value::Null);
    assert_eq!(plain(&again())[0].1, samples(30..50, 1.0));
    assert_eq!(buckets(&again())[0].count, 9);
    add(4, 10..20, Value::Null);
    assert_eq!(plain(&again())[0].1, samples(10..50, 1.0));
}

#[test]
fn blocks_in_a_folder_beside_others_or_behind_a_broken_link_are_not_passed_over_in_silence() {
    let block = parts(&[(labels(&[]), samples(0..3, 1.0))], Value::Null);
    for tenant in ["team-a", "tenantwiththelengthofaulid"] {
        let home = tempfile::tempdir().unwrap();
        write(home.path(), 0, &block);
        write(&home.path().join("snapshots/one"), 0, &block);
        assert_eq!(read_all(home.path()).unwrap().notes, [""; 0]);
        write(&home.path().join(tenant), 1, &block);
        assert_eq!(read_all(home.path()).unwrap().notes.last().unwrap(), "left out 1 folder(s) beside the blocks");
    }
    let home = tempfile::tempdir().unwrap();
    let tenant = home.path().join("team-a");
    let tombstones = write(&tenant, 0, &block).join("tombstones");
    fs::remove_file(&tombstones).unwrap();
    for link in [tombstones, tenant.join(format!("{:026}", 1))] {
        std::os::unix::fs::symlink(home.path().join("absent"), link).unwrap();
    }
    let found = read_all(home.path()).unwrap();
    assert_eq!((found.floats.len(), found.damage.len()), (0, 2));
    fs::create_dir_all(home.path().join("team-b/wal")).unwrap();
    assert!(read_all(home.path()).unwrap_err().contains("in 2 folders"));
}
