//! Small files that people write: settings, credentials and certificates.
//!
//! Editors on Windows add a byte-order mark or save UTF-16. Both are accepted, and so is any kind of line end.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::sync::Mutex;

/// The size limit: several times a bundle of all public certificate authorities. It keeps a file that was named by
/// mistake, such as a datafile, out of memory.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Reads a text file. An error quotes nothing from the file, and the caller adds the file's name.
pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
        Err(error) => Err(format!("cannot read it: {error}")),
        Ok(len) if len as u64 > MAX_FILE_BYTES => Err("it is over 1MiB".into()),
        Ok(_) => decode(&bytes),
    }
}

/// As [`read`], for a file that each reload reads again. A pipe gives its text only once, so that text is kept.
pub fn read_repeatably(path: &Path) -> Result<String, String> {
    static PIPED: LazyLock<Mutex<BTreeMap<PathBuf, String>>> = LazyLock::new(Mutex::default);
    if let Some(text) = PIPED.lock().get(path) {
        return Ok(text.clone());
    }
    let is_regular = path.is_file();
    let text = read(path)?;
    if !is_regular {
        PIPED.lock().insert(path.into(), text.clone());
    }
    Ok(text)
}

/// A hint for a syntax error whose cause is hard to see: characters or fences that were pasted from a web page. The
/// hint starts with a semicolon.
pub fn paste_hint(text: &str) -> Option<String> {
    let is_lookalike =
        |&found: &char| !found.is_ascii() && (found.is_whitespace() || "\u{200b}\u{feff}“”‘’–".contains(found));
    match text.chars().find(is_lookalike) {
        Some(found) => {
            Some(format!("; it has U+{:04X}, where only plain spaces, quotes and dashes work", found as u32))
        }
        None => text.lines().any(|line| line.starts_with("```")).then(|| "; remove the Markdown fences".into()),
    }
}

/// Decodes UTF-8 or UTF-16, removes a byte-order mark, and turns all line ends into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text = String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit))).ok();
        text.filter(|text| odd.is_empty() && !text.contains('\0'))
            .ok_or("it is neither UTF-8 nor UTF-16; save it as UTF-8")
    };
    // All these files start with an ASCII character, so without a byte-order mark the position of the zero byte gives
    // the byte order.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from(str::from_utf8(bytes).map_err(|error| {
            let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?),
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
