//! The names of metrics, units and labels, by Prometheus's four strategies of translation.

use smallvec::SmallVec;

use super::point::Kind;

const UNITS: [(&str, &str); 26] = [
    ("1", ""),
    ("s", "seconds"),
    ("By", "bytes"),
    ("ms", "milliseconds"),
    ("us", "microseconds"),
    ("ns", "nanoseconds"),
    ("min", "minutes"),
    ("h", "hours"),
    ("d", "days"),
    ("KiBy", "kibibytes"),
    ("MiBy", "mebibytes"),
    ("GiBy", "gibibytes"),
    ("TiBy", "tibibytes"),
    ("KBy", "kilobytes"),
    ("MBy", "megabytes"),
    ("GBy", "gigabytes"),
    ("TBy", "terabytes"),
    ("%", "percent"),
    ("m", "meters"),
    ("g", "grams"),
    ("V", "volts"),
    ("A", "amperes"),
    ("W", "watts"),
    ("J", "joules"),
    ("Hz", "hertz"),
    ("Cel", "celsius"),
];
/// The units after a slash.
const PERIODS: [(&str, &str); 7] =
    [("s", "second"), ("m", "minute"), ("h", "hour"), ("d", "day"), ("w", "week"), ("mo", "month"), ("y", "year")];

/// By byte, whether escaping leaves it as it is in a label's name.
const IS_PLAIN: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0u8;
    while byte.is_ascii() {
        table[byte as usize] = byte.is_ascii_alphanumeric() || byte == b'_';
        byte += 1;
    }
    table
};

/// How OpenTelemetry's names become Prometheus's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Strategy {
    /// Whether characters beyond those of Prometheus 2 become underscores.
    escapes: bool,
    /// Whether a metric's name gets its unit, and `_total` or `_ratio`.
    adds_suffixes: bool,
}

impl Default for Strategy {
    fn default() -> Self {
        Self::ALL[0].1
    }
}

/// A metric's name and unit as they are stored, and the buffers for making them.
#[derive(Default)]
pub struct MetricName {
    pub name: Vec<u8>,
    /// The main unit, and then perhaps an underscore and the period, such as `per_second`.
    pub unit: Vec<u8>,
}

impl Strategy {
    const ALL: [(&str, Self); 4] = [
        ("UnderscoreEscapingWithSuffixes", Self { escapes: true, adds_suffixes: true }),
        ("UnderscoreEscapingWithoutSuffixes", Self { escapes: true, adds_suffixes: false }),
        ("NoUTF8EscapingWithSuffixes", Self { escapes: false, adds_suffixes: true }),
        ("NoTranslation", Self { escapes: false, adds_suffixes: false }),
    ];

    /// The strategy that has this name in Prometheus's `translation_strategy`. An error states what was expected.
    pub fn parse(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found
            .map(|(_, strategy)| strategy)
            .ok_or_else(|| format!("expected one of {}", Self::ALL.map(|(name, _)| name).join(", ")))
    }

    /// Appends the name of the label for an attribute's key.
    #[inline]
    pub(super) fn put_label_name(self, out: &mut Vec<u8>, key: &[u8]) {
        let put_escaped = |out: &mut Vec<u8>| {
            let escape = |&byte: &u8| if byte.is_ascii_alphanumeric() { byte } else { b'_' };
            if key.is_ascii() {
                out.extend(key.iter().map(escape));
            } else {
                // One underscore for each character, so none for its further bytes.
                out.extend(key.iter().filter(|&byte| byte & 0xc0 != 0x80).map(escape));
            }
        };
        let is_plain =
            key.first().is_some_and(u8::is_ascii_alphabetic) && key.iter().all(|&byte| IS_PLAIN[usize::from(byte)]);
        if is_plain || !self.escapes {
            return out.extend_from_slice(key);
        }
        let start = out.len();
        put_escaped(out);
        let prefix: &[u8] = match out[start..] {
            [b'0'..=b'9', ..] => b"key_",
            [b'_', b'_', ..] => return,
            [b'_', ..] => b"key",
            _ => return,
        };
        out.splice(start..start, prefix.iter().copied());
    }

    /// Translates a metric's name and unit. The name is left empty if nothing of the sent one remains.
    pub(super) fn translate(self, sent_name: &[u8], sent_unit: &[u8], kind: Kind, out: &mut MetricName) {
        let MetricName { name, unit } = out;
        name.clear();
        let [main, period] = self.put_unit(unit, sent_unit);
        let ending: &[u8] = match kind {
            Kind::Counter => b"total",
            Kind::Gauge if sent_unit == b"1" => b"ratio",
            _ => b"",
        };
        if sent_name.is_empty() || (self.escapes && words(sent_name).next().is_none()) {
            return;
        }
        match (self.escapes, self.adds_suffixes) {
            (true, true) if sent_unit.is_empty() && is_final(sent_name, ending) => name.extend_from_slice(sent_name),
            (true, true) => {
                let mut all = SmallVec::<[&[u8]; 16]>::from_iter(words(sent_name));
                for part in [main, period] {
                    if !all.contains(&part) {
                        all.push(part);
                    }
                }
                put_joined(name, all.into_iter().filter(|&word| word != ending).chain([ending]));
            }
            (true, false) => put_joined(name, sent_name.split(|&byte| !is_of_word(byte) && byte != b'_')),
            (false, true) => {
                let stem = without_ending(without_ending(sent_name, ending), period);
                put_joined(name, [stem, if stem.ends_with(main) { b"" } else { main }, period, ending]);
            }
            (false, false) => name.extend_from_slice(sent_name),
        }
        if self.escapes && name.first().is_some_and(u8::is_ascii_digit) {
            name.insert(0, b'_');
        }
    }

    /// Replaces `out` with a unit in words, and returns its main part and its period. Either may be empty.
    fn put_unit<'a>(self, out: &'a mut Vec<u8>, sent: &[u8]) -> [&'a [u8]; 2] {
        if sent.is_empty() {
            out.clear();
            return [b"", b""];
        }
        let mut parts = sent.splitn(2, |&byte| byte == b'/').map(<[u8]>::trim_ascii);
        let [main, period] = [&UNITS[..], &PERIODS].map(|known| {
            // Braces hold a remark, such as `{request}`.
            let part = parts.next().filter(|part| !part.iter().any(|byte| b"{}".contains(byte))).unwrap_or_default();
            known.iter().find(|(short, _)| short.as_bytes() == part).map_or(part, |(_, word)| word.as_bytes())
        });
        let put = |out: &mut Vec<u8>, part| {
            if self.escapes { put_joined(out, words(part)) } else { put_joined(out, [part]) }
        };
        out.clear();
        put(out, main);
        let main_len = out.len();
        if !period.is_empty() && (!self.escapes || words(period).next().is_some()) {
            put(out, b"per");
            put(out, period);
        }
        let (main, period) = out.split_at(main_len);
        [main, period.strip_prefix(b"_").unwrap_or(period)]
    }
}

/// Whether a name has only plain words with single underscores between them, and `ending` as its last word alone.
fn is_final(name: &[u8], ending: &[u8]) -> bool {
    let stem =
        if ending.is_empty() { Some(name) } else { name.strip_suffix(ending).and_then(|stem| stem.strip_suffix(b"_")) };
    stem.is_some_and(|stem| {
        stem.iter().all(|&byte| IS_PLAIN[usize::from(byte)])
            && stem.split(|&byte| byte == b'_').all(|word| !word.is_empty() && word != ending)
    })
}

fn is_of_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b':'
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| !is_of_word(byte)).filter(|word| !word.is_empty())
}

/// Appends the parts that are not empty, each after an underscore unless `out` is empty.
fn put_joined<'a>(out: &mut Vec<u8>, parts: impl IntoIterator<Item = &'a [u8]>) {
    for part in parts.into_iter().filter(|part| !part.is_empty()) {
        out.extend((!out.is_empty()).then_some(b'_'));
        out.extend_from_slice(part);
    }
}

/// A name without this ending and the character that sets the ending off.
fn without_ending<'a>(name: &'a [u8], ending: &[u8]) -> &'a [u8] {
    match name.strip_suffix(ending) {
        Some([stem @ .., gap]) if !ending.is_empty() && !stem.is_empty() && gap.is_ascii() => stem,
        _ => name,
    }
}
