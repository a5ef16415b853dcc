//! A request's path: splitting off the query string, normalising, and matching against a route's pattern.

use std::borrow::Cow;

use hyper::Uri;

/// The path and the query string. Netdata's Python client sends the `?` between them as `%3F`.
pub fn split_target(uri: &Uri) -> (&str, &str) {
    let path = uri.path();
    let is_route = |path| collapse_slashes(path).matches('/').count() <= "/api/v1/".matches('/').count();
    let encoded = || path.split_once("%3F").filter(|(path, _)| is_route(path));
    uri.query().map(|query| (path, query)).or_else(encoded).unwrap_or((path, ""))
}

/// The path with each run of slashes reduced to one. Clients double a slash when their base URL ends in one.
pub fn collapse_slashes(path: &str) -> Cow<'_, str> {
    if !path.contains("//") {
        return path.into();
    }
    let mut chars = Vec::from_iter(path.chars());
    chars.dedup_by(|next, previous| (*previous, *next) == ('/', '/'));
    String::from_iter(chars).into()
}

/// Matches `path` against a pattern, and returns the segment that stands for `{name}`, still percent-encoded. The
/// segment is empty for a pattern without a parameter. `{name...}` stands for any number of segments.
pub fn match_path<'a>(pattern: &str, path: &'a str) -> Option<&'a str> {
    let Some((prefix, rest)) = pattern.split_once('{') else { return (pattern == path).then_some("") };
    let (name, suffix) = rest.split_once('}')?;
    let part = path.strip_prefix(prefix)?.strip_suffix(suffix)?;
    (!part.is_empty() && (name.ends_with("...") || !part.contains('/'))).then_some(part)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_encoded_question_mark_splits_a_route_but_not_a_path_parameter() {
        for (target, parts) in [
            ("/api/v1/data%3Fchart=a/b", ("/api/v1/data", "chart=a/b")),
            ("//api//v1/data%3Fchart=a//b", ("//api//v1/data", "chart=a//b")),
            ("/api/v1/data?chart=%3F", ("/api/v1/data", "chart=%3F")),
            ("/api/v1/label/a%3F/values", ("/api/v1/label/a%3F/values", "")),
        ] {
            assert_eq!(split_target(&Uri::from_static(target)), parts);
        }
    }

    #[test]
    fn a_path_parameter_is_one_whole_segment() {
        let found = ["/a/x/b", "/a//b", "/a/x/y/b", "/a/b"].map(|path| match_path("/a/{name}/b", path));
        assert_eq!(found, [Some("x"), None, None, None]);
        assert_eq!(["/a", "/a/"].map(|path| match_path("/a", path)), [Some(""), None]);
    }
}
