//! One line of VictoriaMetrics's export: a part of a series, as JSON.
//!
//! ```text
//! {"metric":{"__name__":"up","job":"node"},"values":[1,null,"Infinity"],"timestamps":[1000,2000,3000]}
//! ```
//!
//! `null` is a stale marker. The line is parsed by hand, because `serde_json` may round a number's last digit wrongly,
//! and refuses a whole line for a label that is not UTF-8. The receiver refuses only that label's series.

use std::borrow::Cow;

use crate::model::varint::Malformed;
use crate::model::{Sample, labels};

/// A parsed line. Its buffers serve for one line after another.
#[derive(Default)]
pub struct Line {
    labels: Vec<u8>,
    times: Vec<i64>,
    values: Vec<f64>,
}

impl Line {
    /// Replaces the contents with those of `text`. A blank line has no samples.
    pub fn parse(&mut self, text: &[u8]) -> Result<(), Malformed> {
        self.labels.clear();
        self.times.clear();
        self.values.clear();
        let mut scanner = Scanner(text.trim_ascii());
        if scanner.0.is_empty() {
            return Ok(());
        }
        scanner.list(*b"{}", |scanner| match &*scanner.key()? {
            b"metric" => self.read_labels(scanner),
            b"values" => scanner.list(*b"[]", |scanner| scanner.value().map(|value| self.values.push(value))),
            b"timestamps" => scanner.list(*b"[]", |scanner| scanner.time().map(|time_ms| self.times.push(time_ms))),
            _ => Err(Malformed),
        })?;
        if scanner.0.is_empty() && self.times.len() == self.values.len() { Ok(()) } else { Err(Malformed) }
    }

    fn read_labels(&mut self, scanner: &mut Scanner<'_>) -> Result<(), Malformed> {
        let mut pairs = Vec::new();
        scanner.list(*b"{}", |scanner| {
            pairs.push((scanner.key()?, scanner.string()?));
            Ok(())
        })?;
        if !self.labels.is_empty() {
            return Err(Malformed);
        }
        pairs.sort_unstable();
        pairs.iter().for_each(|(name, value)| labels::put_label(&mut self.labels, name, value));
        Ok(())
    }

    /// The labels in wire form, sorted by name.
    pub fn labels(&self) -> &[u8] {
        &self.labels
    }

    pub fn samples(&self) -> impl Iterator<Item = Sample> {
        self.times.iter().zip(&self.values).map(|(&time_ms, &value)| Sample::new(time_ms, value))
    }
}

/// The unread rest of a line.
struct Scanner<'a>(&'a [u8]);

impl<'a> Scanner<'a> {
    /// Skips spaces, and then `mark` if that comes next.
    fn skip(&mut self, mark: u8) -> bool {
        self.0 = self.0.trim_ascii_start();
        self.0.strip_prefix(&[mark]).map(|rest| self.0 = rest).is_some()
    }

    fn require(&mut self, mark: u8) -> Result<(), Malformed> {
        if self.skip(mark) { Ok(()) } else { Err(Malformed) }
    }

    /// Reads items with commas between them and brackets around them.
    fn list(
        &mut self,
        [open, close]: [u8; 2],
        mut item: impl FnMut(&mut Self) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        self.require(open)?;
        if self.skip(close) {
            return Ok(());
        }
        loop {
            item(self)?;
            if !self.skip(b',') {
                return self.require(close);
            }
        }
    }

    fn key(&mut self) -> Result<Cow<'a, [u8]>, Malformed> {
        let key = self.string()?;
        self.require(b':').map(|()| key)
    }

    fn string(&mut self) -> Result<Cow<'a, [u8]>, Malformed> {
        let quoted = self.0.trim_ascii_start();
        self.require(b'"')?;
        let mut len = 0;
        loop {
            match self.0.get(len).ok_or(Malformed)? {
                b'"' => break,
                b'\\' => len += 2,
                _ => len += 1,
            }
        }
        let inside = &self.0[..len];
        self.0 = &self.0[len + 1..];
        if !inside.contains(&b'\\') {
            return Ok(inside.into());
        }
        let text: String = serde_json::from_slice(&quoted[..len + 2]).map_err(|_| Malformed)?;
        Ok(text.into_bytes().into())
    }

    /// An array's item, without spaces.
    fn word(&mut self) -> Result<&'a str, Malformed> {
        let len = self.0.iter().position(|byte| matches!(byte, b',' | b']')).ok_or(Malformed)?;
        let (word, rest) = self.0.split_at(len);
        self.0 = rest;
        str::from_utf8(word.trim_ascii()).map_err(|_| Malformed)
    }

    fn value(&mut self) -> Result<f64, Malformed> {
        match self.word()? {
            "null" => Ok(Sample::stale(0).value),
            word => word.trim_matches('"').parse().map_err(|_| Malformed),
        }
    }

    fn time(&mut self) -> Result<i64, Malformed> {
        self.word()?.parse().map_err(|_| Malformed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Labels;

    const LINE: &str = r#"{"metric":{"__name__":"m","z":"é\"\n\u003c","A":"],}"},
        "values":[2.2250738585072011e-308, null,"Infinity","-Infinity",-0],"timestamps":[1,2,3,4,5]}"#;

    #[test]
    fn a_line_gives_sorted_labels_and_exact_values() {
        let mut line = Line::default();
        line.parse(LINE.as_bytes()).unwrap();
        assert_eq!(line.labels(), Labels::new([("__name__", "m"), ("z", "é\"\n<"), ("A", "],}")]).wire());
        let values = [f64::from_bits((1 << 52) - 1), Sample::stale(0).value, f64::INFINITY, f64::NEG_INFINITY, -0.0];
        let expected = (1..).zip(values).map(|(time_ms, value)| Sample::new(time_ms, value));
        assert_eq!(Vec::from_iter(line.samples()), Vec::from_iter(expected));
    }

    #[test]
    fn a_line_that_is_cut_or_uneven_is_malformed() {
        let mut line = Line::default();
        (1..LINE.len()).for_each(|len| assert!(line.parse(&LINE.as_bytes()[..len]).is_err(), "{len}"));
        for text in [r#"{"values":[1],"timestamps":[]}"#, r#"{"values":[x],"timestamps":[1]}"#, "{}x", "timeout"] {
            assert!(line.parse(text.as_bytes()).is_err(), "{text}");
        }
    }
}
