//! Runs the real binary under writers, readers, rotation and `kill -9`, and fails if anything acknowledged is lost.
//!
//! ```text
//! cargo bench --bench soak        SOAK_SECONDS=1200 and SOAK_PODS=2 by default; SOAK_BINARY=path runs another build
//! ```
//!
//! Every value follows from its series and time, so the readers need only know how far each writer has been
//! acknowledged. The samples' clock starts in the past and runs 2,400 times as fast, so raw files rotate every few
//! seconds. The server is killed during the first and last quarter, or five minutes. A kill would hide a leak, so in
//! between it runs on, and its heap must level off.
//!
//! A series that has stopped leaves memory up to 20 minutes later by the real clock. So that a run of that length has a
//! steady state, the same few pods come and go in it. With a large `SOAK_PODS` every pod is new, which needs an hour.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use std::{env, fs, thread};

use prost::Message;

#[allow(dead_code, reason = "generated for all of both protocols")]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/prometheus.rs"));
    include!(concat!(env!("OUT_DIR"), "/read_request.rs"));
}

const WRITERS: usize = 4;
const READERS: u64 = 2;
/// A slot is one series at a time, whose `pod` label changes now and then.
const SLOTS_PER_WRITER: usize = 128;
const SCRAPES_PER_POD: i64 = 20_000;
const SCRAPE_MS: i64 = 15_000;
const SCRAPES_PER_HOUR: i64 = 240;
const SCRAPES_PER_REQUEST: i64 = 16;
const REQUEST_INTERVAL: Duration = Duration::from_millis(100);
/// How many scrapes a writer may be ahead of the slowest.
const MAX_LEAD: i64 = 4 * SCRAPES_PER_REQUEST;
const RAW_HOURS: i64 = 8;
/// The parts of the heap that the server reports: a column's heading, the line of `/metrics`, and the unit.
const GAUGES: [(&str, &str, u64); 7] = [
    ("series", "promtier_active_series", 1),
    ("hot", "promtier_page_bytes{state=\"hot\"}", 1 << 20),
    ("dirty", "promtier_page_bytes{state=\"dirty\"}", 1 << 20),
    ("clean", "promtier_page_bytes{state=\"clean\"}", 1 << 20),
    ("extents", "promtier_cache_bytes{cache=\"extent\"}", 1 << 20),
    ("open", "promtier_cache_bytes{cache=\"open\"}", 1 << 20),
    ("index", "promtier_index_memory_bytes", 1 << 20),
];
/// A timeout that only ends a run that hangs.
const PATIENCE: Duration = Duration::from_secs(60);

struct Soak {
    binary: PathBuf,
    home: tempfile::TempDir,
    address: SocketAddr,
    /// The time of scrape 0, which is never sent. A whole hour.
    origin_ms: i64,
    /// How many names a slot's pods have before the first comes back.
    pods: i64,
    /// By writer, the last scrape that got its 2xx.
    acknowledged: [AtomicI64; WRITERS],
    /// A counter that is odd from a kill until the next server is ready. Only a request that overlaps such a time may
    /// fail.
    epoch: AtomicU64,
    checks: AtomicU64,
    is_over: AtomicBool,
}

/// A guard that ends the run when its thread ends, also by a panic.
struct Leash<'a>(&'a Soak);

impl Drop for Leash<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn value(slot: usize, scrape: i64) -> f64 {
    fastrand::Rng::with_seed((slot as u64) << 40 | scrape as u64).f64()
}

fn compress(message: &impl Message) -> Vec<u8> {
    snap::raw::Encoder::new().compress_vec(&message.encode_to_vec()).unwrap()
}

impl Soak {
    fn start(&self) -> Server {
        let log = fs::File::options().create(true).append(true).open(self.home.path().join("log")).unwrap();
        let mut command = Command::new(&self.binary);
        command.env_clear().current_dir(self.home.path()).stderr(log);
        command.args(["--listen", &self.address.to_string(), "--retention", &format!("{RAW_HOURS}h,forever")]);
        // The samples' clock is in the past, and the files of such a backfill would stay for a grace period.
        command.args(["--grace-period", "0"]);
        // The readers ask for an ever longer history, so a cache with room to grow would look like a leak.
        command.args(["--page-cache-size", "4MiB", "--memory-limit", "256MiB"]);
        let mut server = Server(command.spawn().unwrap());
        let started = Instant::now();
        while !matches!(self.exchange("GET /-/ready", &[]), Some((200, _))) {
            assert!(server.0.try_wait().unwrap().is_none() && started.elapsed() < PATIENCE, "it does not start");
            thread::sleep(Duration::from_millis(20));
        }
        self.epoch.fetch_add(1, SeqCst);
        server
    }

    /// Sends a request in HTTP/1.0, so that the answer is everything up to the end of the connection.
    fn exchange(&self, target: &str, body: &[u8]) -> Option<(u16, Vec<u8>)> {
        let mut stream = TcpStream::connect(self.address).ok()?;
        let mut answer = Vec::new();
        let head = format!("{target} HTTP/1.0\r\nContent-Length: {}\r\n\r\n", body.len());
        stream.set_read_timeout(Some(PATIENCE)).ok()?;
        stream.write_all(&[head.as_bytes(), body].concat()).and_then(|()| stream.read_to_end(&mut answer)).ok()?;
        let body = answer.split_off(answer.windows(4).position(|bytes| bytes == b"\r\n\r\n")? + 4);
        Some((str::from_utf8(answer.get(9..12)?).ok()?.parse().ok()?, body))
    }

    /// The body of a 2xx. `None` if a kill may have got in the way.
    fn ask(&self, target: &str, body: &[u8]) -> Option<Vec<u8>> {
        let epoch = self.epoch.load(SeqCst);
        let answer = self.exchange(target, body);
        let was_calm = epoch.is_multiple_of(2) && epoch == self.epoch.load(SeqCst);
        match answer {
            Some((204, body)) => Some(body),
            _ if !was_calm => None,
            Some((200, body)) => Some(body),
            other => panic!("{target}: {:?}", other.map(|(status, body)| (status, String::from_utf8(body)))),
        }
    }

    fn progress(&self) -> impl Iterator<Item = i64> {
        self.acknowledged.iter().map(|scrape| scrape.load(SeqCst))
    }

    fn write(&self, writer: usize) {
        let _leash = Leash(self);
        while !self.is_over.load(SeqCst) {
            let began = Instant::now();
            let done = self.acknowledged[writer].load(SeqCst);
            let series = (writer * SLOTS_PER_WRITER..(writer + 1) * SLOTS_PER_WRITER).map(|slot| {
                let pod = (done + 97 * slot as i64) / SCRAPES_PER_POD % self.pods;
                let labels = [("__name__", "soak".into()), ("instance", (slot / 16).to_string())].into_iter();
                let labels = labels.chain([("pod", pod.to_string()), ("slot", slot.to_string())]);
                proto::TimeSeries {
                    labels: labels.map(|(name, value)| proto::Label { name: name.into(), value }).collect(),
                    samples: (done + 1..=done + SCRAPES_PER_REQUEST).map(|scrape| self.sample(slot, scrape)).collect(),
                    ..Default::default()
                }
            });
            let request = compress(&proto::WriteRequest { series: series.collect(), ..Default::default() });
            let may_go_on = self.progress().all(|other| done <= other + MAX_LEAD);
            if may_go_on && self.ask("POST /api/v1/write", &request).is_some() {
                self.acknowledged[writer].store(done + SCRAPES_PER_REQUEST, SeqCst);
            }
            thread::sleep(REQUEST_INTERVAL.saturating_sub(began.elapsed()));
        }
    }

    fn sample(&self, slot: usize, scrape: i64) -> proto::Sample {
        proto::Sample { value: Some(value(slot, scrape)), time_ms: self.origin_ms + SCRAPE_MS * scrape }
    }

    fn read(&self, seed: u64) {
        let _leash = Leash(self);
        let mut dice = fastrand::Rng::with_seed(seed);
        while !self.is_over.load(SeqCst) {
            self.check(dice.usize(..WRITERS * SLOTS_PER_WRITER));
            thread::sleep(2 * REQUEST_INTERVAL);
        }
    }

    /// Compares a slot's raw samples with the acknowledged ones, bit for bit, and then checks its whole history in the
    /// rollups.
    fn check(&self, slot: usize) -> Option<()> {
        let last = self.acknowledged[slot / SLOTS_PER_WRITER].load(SeqCst);
        let kept = RAW_HOURS * SCRAPES_PER_HOUR;
        let [start_ms, end_ms] = [last - kept, last].map(|scrape| self.origin_ms + SCRAPE_MS * scrape);
        let matchers = vec![proto::Matcher { name: "slot".into(), text: slot.to_string(), ..Default::default() }];
        let queries = vec![proto::Query { start_ms, end_ms, matchers, hints: None }];
        let answer =
            self.ask("POST /api/v1/read", &compress(&proto::ReadRequest { queries, accepted_forms: vec![] }))?;
        let answer = proto::ReadResponse::decode(&*snap::raw::Decoder::new().decompress_vec(&answer).unwrap()).unwrap();
        // Older samples may have expired while the request was under way.
        let first = (self.progress().max()? + SCRAPES_PER_REQUEST - kept).max(1);
        let mut found = Vec::from_iter(answer.results[0].series.iter().flat_map(|series| series.samples.clone()));
        found.retain(|sample| sample.time_ms >= self.sample(slot, first).time_ms);
        found.sort_by_key(|sample| sample.time_ms);
        let is_whole = found.iter().copied().eq((first..=last).map(|scrape| self.sample(slot, scrape)));
        assert!(is_whole, "slot {slot}: scrapes {first} to {last} came back as {} samples", found.len());

        let hours = last / SCRAPES_PER_HOUR;
        let values = (1..=hours * SCRAPES_PER_HOUR).map(|scrape| value(slot, scrape));
        let totals = [("count", (hours * SCRAPES_PER_HOUR) as f64), ("sum", values.sum())];
        for (function, expected) in totals.into_iter().filter(|_| hours > 0) {
            let query = format!("sum({function}_over_time(soak{{slot=\"{slot}\"}}[{hours}h]))");
            let query = String::from_iter(form_urlencoded::byte_serialize(query.as_bytes()));
            let time = self.origin_ms / 1000 + 3600 * hours;
            let answer = self.ask(&format!("GET /api/v1/query?query={query}&time={time}"), &[])?;
            let answer: serde_json::Value = serde_json::from_slice(&answer).unwrap();
            let found = answer["data"]["result"][0]["value"][1].as_str().and_then(|text| text.parse::<f64>().ok());
            let is_close = found.is_some_and(|found| (found - expected).abs() <= 1e-9 * expected);
            assert!(is_close, "slot {slot}: expected the {function} {expected} over {hours} hours, got {answer}");
        }
        self.checks.fetch_add(1, SeqCst);
        Some(())
    }

    /// How many raw datafiles have been dropped: their numbers start at 1.
    fn rotations(&self) -> u64 {
        let names = fs::read_dir(self.home.path().join("data/tier0")).unwrap().flatten().map(|entry| entry.file_name());
        let number = |name: &str| name.strip_prefix("datafile-1-")?.strip_suffix(".ndf")?.parse::<u64>().ok();
        names.filter_map(|name| number(name.to_str()?)).min().unwrap_or(1) - 1
    }

    fn gauges(&self) -> [u64; GAUGES.len()] {
        let text = String::from_utf8(self.ask("GET /metrics", &[]).unwrap()).unwrap();
        GAUGES.map(|(_, name, unit)| {
            let value = text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<f64>().ok());
            value.expect(name) as u64 / unit
        })
    }

    fn verify(&self, folder: &str) {
        let status =
            Command::new(&self.binary).args(["verify", "--data-dir", folder]).current_dir(self.home.path()).status();
        assert!(status.unwrap().success(), "{folder} is damaged");
    }

    /// Kills and watches the server until the time is up. Returns its heap in MiB while it was left alone.
    fn supervise(&self, mut server: Server, length: Duration) -> (Server, Vec<u64>) {
        let _leash = Leash(self);
        let mut dice = fastrand::Rng::new();
        let started = Instant::now();
        let mut next_kill = (length / 10).min(Duration::from_secs(10));
        let mut next_line = Duration::ZERO;
        let mut calm_heap = Vec::new();
        let rough = (length / 4).min(Duration::from_mins(5));
        let headings = ["seconds", "kills", "Msamples", "checks", "dropped", "rss MiB", "heap"];
        print_row(headings.into_iter().chain(GAUGES.map(|(heading, ..)| heading)));
        while started.elapsed() < length && !self.is_over.load(SeqCst) {
            thread::sleep(Duration::from_millis(dice.u64(100..300)));
            let now = started.elapsed();
            let [heap, resident] = ["RssAnon:", "VmRSS:"].map(|name| memory_mib(&server, name));
            if now >= next_line {
                next_line += (length / 20).min(Duration::from_mins(1));
                let samples = self.progress().sum::<i64>() * SLOTS_PER_WRITER as i64;
                let kills = self.epoch.load(SeqCst) / 2 - 1;
                let checks = self.checks.load(SeqCst);
                let rotations = self.rotations();
                let row = [now.as_secs(), kills, samples as u64 / 1_000_000, checks, rotations, resident, heap];
                print_row(row.into_iter().chain(self.gauges()));
            }
            if (rough..length - rough).contains(&now) {
                calm_heap.push(heap);
            } else if now >= next_kill {
                self.epoch.fetch_add(1, SeqCst);
                drop(server);
                server = self.start();
                next_kill = started.elapsed() + Duration::from_millis(dice.u64(..15_000)).min(length / 10);
            }
        }
        (server, calm_heap)
    }
}

fn print_row(cells: impl Iterator<Item = impl std::fmt::Display>) {
    println!("{}", String::from_iter(cells.map(|cell| format!("{cell:>9}"))));
}

fn memory_mib(server: &Server, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.0.id())).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse::<u64>().ok());
    kib.expect("the server has died") >> 10
}

fn main() {
    // `cargo test --all-targets` runs this program too, but without `--bench`.
    if !env::args().any(|argument| argument == "--bench") {
        return;
    }
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse::<u32>().expect(name));
    let length = Duration::from_secs(setting("SOAK_SECONDS", 1200).into());
    let binary = env::var_os("SOAK_BINARY").unwrap_or(env!("CARGO_BIN_EXE_promtier").into());
    let span_ms = SCRAPE_MS * SCRAPES_PER_REQUEST * (length.as_millis() / REQUEST_INTERVAL.as_millis() + 1000) as i64;
    let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
    let soak = &Soak {
        binary: fs::canonicalize(binary).expect("SOAK_BINARY"),
        home: tempfile::Builder::new().prefix("soak").disable_cleanup(true).tempdir().unwrap(),
        address: TcpListener::bind("127.0.0.1:0").and_then(|listener| listener.local_addr()).unwrap(),
        origin_ms: (now_ms - span_ms) / 3_600_000 * 3_600_000,
        pods: setting("SOAK_PODS", 2).into(),
        acknowledged: Default::default(),
        epoch: 1.into(),
        checks: 0.into(),
        is_over: false.into(),
    };
    println!("the data and the server's log are in {}, which stays if the run fails", soak.home.path().display());
    let server = soak.start();
    let (server, calm_heap) = thread::scope(|scope| {
        (0..WRITERS).for_each(|writer| _ = scope.spawn(move || soak.write(writer)));
        (0..READERS).for_each(|seed| _ = scope.spawn(move || soak.read(seed)));
        soak.supervise(server, length)
    });

    soak.epoch.fetch_add(1, SeqCst);
    drop(server);
    soak.verify("data");
    let server = soak.start();
    (0..WRITERS * SLOTS_PER_WRITER).for_each(|slot| soak.check(slot).unwrap());
    drop(server);
    let log = fs::read_to_string(soak.home.path().join("log")).unwrap();
    assert!(!log.contains("ERROR") && !log.contains("panicked"), "the server has logged an error");

    let peaks =
        Vec::from_iter(calm_heap.chunks(calm_heap.len().div_ceil(3).max(1)).filter_map(|third| third.iter().max()));
    println!("nothing acknowledged was lost; the heap's peaks in the thirds of the calm time were {peaks:?} MiB");
    // A shorter run ends before the caches have filled.
    if length >= Duration::from_mins(10) {
        assert!(soak.rotations() > 0, "no datafile was dropped");
        assert!(*peaks[2] <= peaks[0].max(peaks[1]) * 11 / 10, "the heap grows");
    }
    fs::remove_dir_all(soak.home.path()).unwrap();
}
