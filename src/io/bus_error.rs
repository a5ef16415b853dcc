//! Names the mapped file whose unreadable page has raised SIGBUS.
//!
//! The process still dies, as the faulting instruction cannot be resumed. Before that, the handler logs the file's path
//! and creates an empty *mark* beside the file, which the next start reports as damage.
//!
//! Signal handlers belong to the process, so the table of mappings does too. The handler allocates nothing and makes
//! only async-signal-safe system calls: each mapping's log line and mark path are prepared when the file is mapped.

use std::collections::BTreeMap;
use std::ffi::{CString, c_int, c_void};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};

use memmap2::Mmap;

/// The suffix that turns a file's name into the name of its mark.
pub const MARK_SUFFIX: &str = ".unreadable";
/// How many milliseconds the handler waits for another thread to finish changing the table.
const MAX_LOCK_WAIT_MS: usize = 1000;

/// All live mappings, by the address of their first byte. No thread reads a mapping while it holds this lock.
static MAPPINGS: Mutex<BTreeMap<usize, MappingInfo>> = Mutex::new(BTreeMap::new());
static PREVIOUS_ACTION: OnceLock<libc::sigaction> = OnceLock::new();
static LOGS_JSON: AtomicBool = AtomicBool::new(false);
static CREATES_MARKS: AtomicBool = AtomicBool::new(false);

/// What the handler needs to report a fault in one mapping.
struct MappingInfo {
    size_bytes: usize,
    log_line: String,
    mark_path: CString,
}

/// A mapping that the handler can name for as long as it lives.
pub struct NamedMapping(Mmap);

impl NamedMapping {
    pub fn new(map: Mmap, path: &Path) -> io::Result<Self> {
        let mapping = MappingInfo {
            size_bytes: map.len(),
            log_line: log_line(path, LOGS_JSON.load(Relaxed)),
            mark_path: CString::new([path.as_os_str().as_bytes(), MARK_SUFFIX.as_bytes()].concat())?,
        };
        MAPPINGS.lock().unwrap_or_else(PoisonError::into_inner).insert(map.as_ptr().addr(), mapping);
        Ok(Self(map))
    }
}

impl AsRef<[u8]> for NamedMapping {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for NamedMapping {
    fn drop(&mut self) {
        MAPPINGS.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.0.as_ptr().addr());
    }
}

fn log_line(path: &Path, is_json: bool) -> String {
    let message = format!(
        "{}: a page of this mapped file cannot be read (SIGBUS), so promtier stops; the disk is failing, or the file \
         was cut short",
        path.display()
    );
    if is_json {
        format!("{}\n", serde_json::json!({"level": "error", "message": message}))
    } else {
        format!("ERROR {message}\n")
    }
}

/// Makes the handler's line a JSON object, for the files that are mapped from now on.
pub fn log_as_json() {
    LOGS_JSON.store(true, Relaxed);
}

/// Installs the handler, once for the process. A command that must not change the data folder creates no marks.
pub fn install_handler(creates_marks: bool) {
    CREATES_MARKS.store(creates_marks, Relaxed);
    // SAFETY: all zeros are a valid `sigaction` with an empty mask. Both pointers are valid for the call, and the
    // handler has the signature that `SA_SIGINFO` calls for.
    PREVIOUS_ACTION.get_or_init(|| unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        let mut previous = action;
        action.sa_sigaction = handle as *const () as libc::sighandler_t;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, &mut previous);
        previous
    });
}

/// On return the faulting instruction runs again. It then meets the default action, which ends the process, or for an
/// address outside all mappings the previous handler: on some systems a stack overflow raises SIGBUS too.
extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _context: *mut c_void) {
    // SAFETY: with `SA_SIGINFO` the kernel passes a valid `siginfo_t`.
    let address = unsafe { (*info).si_addr() }.addr();
    let is_mapped_file = report(address);
    // SAFETY: these calls are async-signal-safe, and `previous` came from `sigaction` itself.
    unsafe {
        match PREVIOUS_ACTION.get() {
            Some(previous) if !is_mapped_file => _ = libc::sigaction(signal, previous, std::ptr::null_mut()),
            _ => {
                libc::signal(signal, libc::SIG_DFL);
                // Ends the process even if the page can be read at the second try.
                libc::raise(signal);
            }
        }
    }
}

/// Logs and marks the file that is mapped at `address`. Returns false if there is none.
fn report(address: usize) -> bool {
    // `try_lock` is one atomic operation, and so cannot deadlock in a handler as `lock` could.
    let try_lock = |_| {
        // SAFETY: `poll` is async-signal-safe, and without descriptors it only sleeps.
        MAPPINGS.try_lock().map_err(|_| unsafe { libc::poll(std::ptr::null_mut(), 0, 1) }).ok()
    };
    let Some(mappings) = (0..MAX_LOCK_WAIT_MS).find_map(try_lock) else { return false };
    let nearest = mappings.range(..=address).next_back();
    let Some((_, mapping)) = nearest.filter(|&(start, mapping)| address - start < mapping.size_bytes) else {
        return false;
    };
    // SAFETY: `write` and `open` are async-signal-safe, and the lock keeps both strings alive.
    unsafe {
        libc::write(libc::STDERR_FILENO, mapping.log_line.as_ptr().cast(), mapping.log_line.len());
        if CREATES_MARKS.load(Relaxed) {
            libc::open(mapping.mark_path.as_ptr(), libc::O_WRONLY | libc::O_CREAT | libc::O_CLOEXEC, 0o666);
        }
    }
    true
}
