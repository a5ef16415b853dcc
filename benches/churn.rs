//! Thirty simulated days of churn: 20,000 active series, all replaced every six hours, under a seven-day retention.
//! Prints each day's memory, disk and open files, and fails unless they are flat after the retention has set in.
//!
//! `cargo bench --features internals --bench churn`. Linux only, as it reads `/proc`.

use std::error::Error;
use std::path::Path;
use std::time::{Duration, Instant};

use promtier::internals::{ManualClock, maintain, open_with_clock};
use promtier::{Labels, Options, Sample, WriteBatch};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ACTIVE_SERIES: i64 = 20_000;
const SERIES_PER_POD: i64 = 100;
const MINUTES_PER_DAY: i64 = 24 * 60;
const POD_LIFE_MINUTES: i64 = 6 * 60;
const DAYS: i64 = 30;
const START_MS: i64 = 1_750_032_000_000;
/// The first day of the steady state. Files and index entries outlive their samples by up to a day.
const FIRST_STEADY_DAY: usize = 9;
/// How far the last week's peaks may lie above those of the first steady week.
const TOLERANCE: f64 = 1.15;

const COLUMNS: [&str; 7] = ["heap MiB", "mapped MiB", "tiers MiB", "index MiB", "log MiB", "open files", "files"];

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let mut options = Options::default();
    options.retention = vec![Some(Duration::from_hours(7 * 24))];
    let clock = ManualClock::new(START_MS);
    let store = open_with_clock(folder.path(), &options, clock.clone())?;
    let mut labels = Vec::new();
    let mut peaks = vec![[0.0f64; COLUMNS.len()]; DAYS as usize];
    println!("day {}", COLUMNS.map(|name| format!("{name:>11}")).concat());
    for minute in 0..DAYS * MINUTES_PER_DAY {
        if minute % POD_LIFE_MINUTES == 0 {
            labels = (0..ACTIVE_SERIES).map(|number| series(minute / POD_LIFE_MINUTES, number)).collect();
        }
        clock.advance(60_000);
        let mut batch = WriteBatch::new();
        (0..).zip(&labels).for_each(|(number, labels)| batch.add(labels, [sample(minute, number)]));
        store.write(&batch)?;
        maintain(&store)?;

        let day = &mut peaks[(minute / MINUTES_PER_DAY) as usize];
        if minute % 30 == 29 {
            day.iter_mut().zip(measure(folder.path())?).for_each(|(peak, now)| *peak = peak.max(now));
        }
        if (minute + 1) % MINUTES_PER_DAY == 0 {
            println!("{:3} {}", (minute + 1) / MINUTES_PER_DAY, day.map(|peak| format!("{peak:11.1}")).concat());
        }
    }
    store.close()?;
    drop(store);
    let started = Instant::now();
    open_with_clock(folder.path(), &options, clock)?;
    println!("opening it again takes {:.0?}", started.elapsed());

    let week_peak =
        |first_day: usize, column: usize| peaks[first_day..][..7].iter().fold(0.0, |peak, day| day[column].max(peak));
    let grows = |&column: &usize| {
        week_peak(DAYS as usize - 7, column) > TOLERANCE * week_peak(FIRST_STEADY_DAY - 1, column) + 1.0
    };
    match (0..COLUMNS.len()).find(grows) {
        Some(column) => Err(format!("{} keeps growing", COLUMNS[column]).into()),
        None => Ok(()),
    }
}

fn series(generation: i64, number: i64) -> Labels {
    let pod = format!("web-{generation:04x}-{:03}", number / SERIES_PER_POD);
    let name = format!("app_metric_{}", number % SERIES_PER_POD);
    Labels::new([("__name__", &*name), ("job", "web"), ("namespace", "shop"), ("instance", &pod), ("pod", &pod)])
}

/// A series' sample in a minute. A fifth of the series are counters, a tenth gauges and the rest constant, as in real
/// recordings.
fn sample(minute: i64, number: i64) -> Sample {
    let noise = fastrand::Rng::with_seed((minute * ACTIVE_SERIES + number) as u64).u8(..64);
    let value = match number % 10 {
        0 | 1 => (minute % POD_LIFE_MINUTES * 100) as f64 + f64::from(noise),
        2 => f64::from(noise) / 100.0,
        _ => number as f64,
    };
    Sample::new(START_MS + 60_000 * minute + number / SERIES_PER_POD * 250, value)
}

/// The figures that `COLUMNS` names.
fn measure(data: &Path) -> Result<[f64; COLUMNS.len()], Box<dyn Error>> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let memory_mib = |field: &str| -> Result<f64, Box<dyn Error>> {
        let kib = status.split_once(field).and_then(|(_, rest)| rest.split_whitespace().next()).ok_or(field)?;
        Ok(kib.parse::<f64>()? / 1024.0)
    };
    let mut files = 0.0;
    let mut disk_mib = |folder: &str| -> std::io::Result<f64> {
        let sizes =
            std::fs::read_dir(data.join(folder))?.map(|entry| Ok(entry?.metadata()?.len() as f64 / 1_048_576.0));
        sizes.inspect(|_| files += 1.0).sum()
    };
    let tiers = disk_mib("tier0")? + disk_mib("tier1")? + disk_mib("tier2")?;
    let index = disk_mib("index")?;
    let log = disk_mib("wal")?;
    let open_files = std::fs::read_dir("/proc/self/fd")?.count();
    Ok([memory_mib("RssAnon:")?, memory_mib("RssFile:")?, tiers, index, log, open_files as f64, files])
}
