//! Parses a `multipart/form-data` body (RFC 7578) that has been received whole.
//!
//! A part with a file name is a field like any other, so that `curl -F query=@file` works. As in Go, a line may end in
//! a bare line feed. A body that is cut short is an error, because a missing field could widen a delete.

use super::headers;

/// The fields of a form in the order sent, each as its name and its content. An error describes the fault in the body,
/// and ends the iteration.
pub struct Fields<'a> {
    boundary: &'a [u8],
    /// What follows the last delimiter that was read. `None` after the closing delimiter or an error.
    rest: Option<&'a [u8]>,
}

type Parsed<T> = Result<T, &'static str>;

impl<'a> Fields<'a> {
    pub fn new(body: &'a [u8], boundary: &'a str) -> Parsed<Self> {
        let mut fields = Self { boundary: boundary.as_bytes(), rest: None };
        // Text before the first delimiter is a preamble, which means nothing.
        fields.take_part(body).ok_or("it has no line with the boundary that Content-Type names")?;
        Ok(fields)
    }

    /// Returns the bytes before the next delimiter line, and moves past that line. `None` if there is no such line.
    fn take_part(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let mut length = 0;
        for line in lines(bytes) {
            let after_boundary = line.strip_prefix(b"--").and_then(|line| line.strip_prefix(self.boundary));
            if let Some(suffix @ (b"" | b"--")) = after_boundary.map(<[u8]>::trim_ascii_end) {
                self.rest = suffix.is_empty().then_some(&bytes[length + line.len()..]);
                return Some(&bytes[..length]);
            }
            length += line.len();
        }
        None
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = Parsed<(String, &'a [u8])>;

    fn next(&mut self) -> Option<Self::Item> {
        let rest = self.rest.take()?;
        let part = self.take_part(rest).ok_or("it ends before its closing boundary");
        let field = part.and_then(parse_part);
        if field.is_err() {
            self.rest = None;
        }
        Some(field)
    }
}

/// Splits a part into the name in its headers and its content.
fn parse_part(part: &[u8]) -> Parsed<(String, &[u8])> {
    let mut name = None;
    let mut content = part;
    for line in lines(part) {
        content = &content[line.len()..];
        if without_line_end(line).is_empty() {
            break;
        }
        let line = String::from_utf8_lossy(line);
        let (header, value) = line.split_once(':').ok_or("a part lacks the empty line after its headers")?;
        if header.eq_ignore_ascii_case("content-disposition") {
            name = headers::parameter(value, "name");
        } else if header.eq_ignore_ascii_case("content-transfer-encoding")
            && !["7bit", "8bit", "binary"].iter().any(|plain| value.trim().eq_ignore_ascii_case(plain))
        {
            return Err("a part has a Content-Transfer-Encoding; send its text as it is");
        }
    }
    // The line end before a delimiter belongs to the delimiter.
    Ok((name.ok_or("a part has no name in a Content-Disposition header")?, without_line_end(content)))
}

fn lines(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split_inclusive(|&byte| byte == b'\n')
}

fn without_line_end(bytes: &[u8]) -> &[u8] {
    bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(bytes)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn parse(body: &[u8]) -> Parsed<Vec<(String, &[u8])>> {
        Fields::new(body, "xy")?.collect()
    }

    proptest! {
        #[test]
        fn fields_read_back_and_no_cut_body_passes(
            sent in vec(("[a-z;=\\[\\]]{1,6}", "(\r\n|\n|--x|--xyz|é|a){0,8}"), 0..4)
        ) {
            let part = |(name, value): &(String, String)| {
                let disposition = format!("Content-Disposition: form-data; name=\"{name}\"");
                format!("--xy\r\n{disposition}\r\nContent-Type: text/plain\r\n\r\n{value}\r\n")
            };
            let body = String::from_iter(sent.iter().map(part)) + "--xy--";
            let wanted = Vec::from_iter(sent.iter().map(|(name, value)| (name.clone(), value.as_bytes())));
            prop_assert_eq!(parse(body.as_bytes()), Ok(wanted));
            for length in 0..body.len() {
                prop_assert!(parse(&body.as_bytes()[..length]).is_err());
            }
        }
    }

    #[test]
    fn a_preamble_padding_bare_line_feeds_and_file_names_are_accepted() {
        let body =
            b"preamble\n--xy \t\ncontent-disposition: form-data; filename=q.txt; name=query\n\nup\n--xy--\nepilogue";
        assert_eq!(parse(body), Ok(vec![("query".to_owned(), &b"up"[..])]));
    }

    #[test]
    fn each_malformed_form_gets_an_error_that_names_the_cause() {
        for (body, words) in [
            ("query=up", "no line with the boundary"),
            ("--xy\r\n\r\nup\r\n--xy--", "no name"),
            ("--xy\r\nContent-Disposition: form-data; name=a\r\nup\r\n--xy--", "empty line"),
            ("--xy\r\nContent-Transfer-Encoding: base64\r\n\r\ndXA=\r\n--xy--", "Content-Transfer-Encoding"),
        ] {
            assert!(parse(body.as_bytes()).unwrap_err().contains(words), "{body}");
        }
    }
}
