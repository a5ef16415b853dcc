//! Starts programs on loopback, and ends them with their test.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::client::{Client, Http};

/// A timeout that only ends a test that hangs. No test depends on how long anything takes.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(outcome) = attempt() {
            return outcome;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A size in the kernel's status of a process. `None` once the process has ended.
pub fn status_bytes(pid: u32, name: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    Some(line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10)
}

pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn start(command: &mut Command, log: PathBuf) -> Self {
        let file = File::create(&log).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")), log }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    /// Waits until the program has logged its port, and is ready on that port.
    pub fn ready(&mut self, announcement: &str) -> Client {
        eventually("a server to be ready", || {
            assert!(self.child.try_wait().unwrap().is_none(), "it exited");
            let log = self.log();
            let (line, _) = log.split_once(announcement)?.1.split_once('\n')?;
            let address = line.split([' ', '=', '"']).find_map(|word| word.parse().ok()).unwrap();
            let client = Client { address, http: Http::One };
            (client.get("/-/ready").status == 200).then_some(client)
        })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The peak resident memory of the process.
    pub fn peak_memory_bytes(&self) -> u64 {
        status_bytes(self.id(), "VmHWM").unwrap()
    }

    /// The CPU time that the process's thread of this name has used.
    pub fn thread_time(&self, name: &str) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap().flatten();
        let mut all = threads.filter_map(|thread| fs::read_to_string(thread.path().join("stat")).ok());
        let own = all.find(|stat| stat.contains(&format!("({name})"))).unwrap();
        // User and kernel time, in hundredths of a second.
        Duration::from_millis(own.split(' ').skip(13).take(2).map(|ticks| 10 * ticks.parse::<u64>().unwrap()).sum())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("a process to exit", || self.child.try_wait().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.log());
        }
    }
}

/// A command for the binary, with an empty environment, so that the caller's variables cannot affect a test.
pub fn promtier() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_promtier"));
    command.env_clear();
    command
}

/// Wraps a command, with its variables, in resource limits. Each limit is given as the arguments of the shell's
/// `ulimit`.
pub fn limited(plain: &Command, limits: &[&str]) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.env_clear().envs(plain.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let script = format!("ulimit {} && exec \"$0\" \"$@\"", limits.join(" && ulimit "));
    shell.args(["-c", &script]).arg(plain.get_program());
    shell
}

/// How a subcommand ended.
#[derive(Debug)]
pub struct Outcome {
    status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { status: output.status.code(), stdout, stderr }
    }

    #[track_caller]
    pub fn expect(self, status: i32, words: &str) -> Self {
        let matches = self.status == Some(status) && (self.stdout.contains(words) || self.stderr.contains(words));
        assert!(matches, "expected {status} {words:?}, got {:?} {:.2000}{}", self.status, self.stdout, self.stderr);
        self
    }
}

/// Runs a subcommand to its end, in the working folder `home`.
pub fn run(home: &Path, arguments: &[&str]) -> Outcome {
    Outcome::of(promtier().args(arguments).current_dir(home))
}

/// A running promtier with a folder of its own.
pub struct Server {
    pub process: Process,
    pub client: Client,
    home: TempDir,
}

impl Server {
    pub fn start(flags: &[&str]) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), flags)
    }

    pub fn start_limited(limits: &[&str], flags: &[&str]) -> Self {
        let home = tempfile::tempdir().unwrap();
        Self::run(limited(&Self::command(home.path()), limits).args(flags), home)
    }

    /// Starts in a folder with these files, which the flags may name by their bare names.
    pub fn start_with(files: &[(&str, &str)], flags: &[&str]) -> Self {
        let home = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| fs::write(home.path().join(name), text).unwrap());
        Self::start_in(home, flags)
    }

    fn start_in(home: TempDir, flags: &[&str]) -> Self {
        Self::run(Self::command(home.path()).current_dir(home.path()).args(flags), home)
    }

    fn run(command: &mut Command, home: TempDir) -> Self {
        let mut process = Process::start(command, home.path().join("log"));
        Self { client: process.ready("listening on "), process, home }
    }

    /// A command for a server in `home`. Its settings are variables, so that a test's flags can override them.
    pub fn command(home: &Path) -> Command {
        let mut command = promtier();
        command.env("PROMTIER_DATA_DIR", home.join("data"));
        command.env("PROMTIER_LISTEN", "127.0.0.1:0").env("PROMTIER_RETENTION", "forever");
        command
    }

    pub fn home(&self) -> &Path {
        self.home.path()
    }

    /// Kills the process if it still runs, and starts another on the same folder.
    pub fn restart(self, flags: &[&str]) -> Self {
        drop(self.process);
        Self::start_in(self.home, flags)
    }

    pub fn stop(&mut self) {
        self.process.signal(Signal::TERM);
        assert!(self.process.wait().success());
    }

    pub fn clients(&self) -> [Client; 2] {
        [Http::One, Http::Two].map(|http| Client { http, ..self.client })
    }
}
