//! The URL and the headers of an endpoint, as an operator types them.

use hyper::Uri;
use reqwest::header::{self, HeaderName, HeaderValue};

pub const EXPECTED_URL: &str = "expected a URL such as http://127.0.0.1:9090";

/// Validates a URL and completes it to a route. An error does not quote the URL, which may hold a password.
pub fn route(url: &str, action: &str) -> Result<Uri, String> {
    let expected = || EXPECTED_URL.to_owned();
    let uri: Uri = url.parse().map_err(|_| expected())?;
    let (Some(scheme @ ("http" | "https")), Some(authority)) = (uri.scheme_str(), uri.authority()) else {
        return Err(expected());
    };
    if authority.as_str().contains('@') {
        return Err("the URL holds credentials, which belong in a file: see --help".into());
    }
    let has_port = !authority.as_str().ends_with(authority.host());
    if authority.host().is_empty() || (has_port && uri.port_u16().is_none()) {
        return Err(expected());
    }
    let path = uri.path().trim_end_matches('/');
    if uri.query().is_some()
        || (action == "read" && path.ends_with("/api/v1/export"))
        || [action, "push", "receive"].contains(&path.rsplit('/').next().unwrap_or_default())
    {
        return Ok(uri);
    }
    format!("{scheme}://{authority}{path}/api/v1/{action}").parse().map_err(|_| expected())
}

/// Parses `NAME: VALUE` or `NAME=VALUE`. An error does not quote the value, which may be a secret.
pub fn parse_header(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    let expected = || "expected NAME: VALUE, such as 'X-Scope-OrgID: team-a'".to_owned();
    let (name, value) = text.split_once([':', '=']).ok_or_else(expected)?;
    let name: HeaderName = name.trim().parse().map_err(|_| expected())?;
    if name.as_str().starts_with("content-") || [header::TRANSFER_ENCODING, header::ACCEPT_ENCODING].contains(&name) {
        return Err(format!("the import decides on {name} itself"));
    }
    Ok((name, value.trim().parse().map_err(|_| expected())?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_takes_either_spelling_and_an_error_quotes_no_value() {
        for text in ["X-Scope-OrgID: a=b:c", "x-scope-orgid=a=b:c"] {
            let (name, value) = parse_header(text).unwrap();
            assert_eq!((name.as_str(), value.as_bytes()), ("x-scope-orgid", &b"a=b:c"[..]));
        }
        for text in ["s3cret", ": s3cret", "a b: s3cret", "a: s3cret\nb: c", "Content-Length: s3cret"] {
            assert!(!parse_header(text).unwrap_err().contains("s3cret"), "{text}");
        }
    }

    #[test]
    fn a_base_url_gets_its_route_and_a_full_url_is_kept() {
        for (url, whole) in [
            ("http://a:1", "http://a:1/api/v1/write"),
            ("https://[::1]/prometheus/", "https://[::1]/prometheus/api/v1/write"),
            ("http://a/api/v1/write", "http://a/api/v1/write"),
            ("http://a/api/v1/push", "http://a/api/v1/push"),
            ("http://a/export", "http://a/export/api/v1/write"),
            ("http://a/in?db=b", "http://a/in?db=b"),
        ] {
            assert_eq!(route(url, "write").unwrap(), whole);
        }
        assert_eq!(route("http://a/export", "read").unwrap(), "http://a/export/api/v1/read");
        assert_eq!(route("http://a/api/v1/export", "read").unwrap(), "http://a/api/v1/export");
        for url in ["", "a:1", "ftp://a", "http://", "http://:1", "http://a:99999", "http://ann:s3cret@a", "http://a b"]
        {
            assert!(!route(url, "read").unwrap_err().contains("s3cret"), "{url}");
        }
    }
}
