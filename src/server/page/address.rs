//! The address at which a visitor reaches the server. Behind a reverse proxy it differs from the listen address.

use hyper::HeaderMap;
use hyper::header::HOST;
use hyper::http::uri::Authority;

use crate::server::Config;

/// The longest path prefix, far longer than any real one. The page repeats the prefix in every link.
const MAX_PREFIX_BYTES: usize = 256;

/// Where the visitor has reached the server. All parts come from request headers, so the page must escape them.
pub struct Address {
    /// The scheme and the host.
    origin: String,
    /// The path that a proxy has removed, such as `/lts`. Empty if there is none.
    pub prefix: String,
}

impl Address {
    pub fn new(headers: &HeaderMap, config: &Config) -> Self {
        let header = |name: &str| headers.get(name)?.to_str().ok();
        let host = header(HOST.as_str()).and_then(|host| host.parse::<Authority>().ok());
        let host = host.map_or_else(|| config.listen.to_string(), |host| host.to_string());
        let is_secure = config.access.tls_cert.is_some() || header("x-forwarded-proto") == Some("https");
        let origin = format!("{}://{host}", if is_secure { "https" } else { "http" });
        Self { origin, prefix: forwarded_prefix(headers).unwrap_or_default() }
    }

    /// The server's URL without a final slash. It is the likeliest one to work for a sender too.
    pub fn url(&self) -> String {
        format!("{}{}", self.origin, self.prefix)
    }

    /// The link to the page itself, which ends in a slash. Without a prefix it is relative, and so also works behind a
    /// proxy that sends no `X-Forwarded-Prefix`.
    pub fn home(&self) -> String {
        if self.prefix.is_empty() { "./".into() } else { format!("{}/", self.prefix) }
    }
}

/// Joins the values of `X-Forwarded-Prefix`, of which each proxy in a chain adds one. `None` unless all are plain
/// paths, so that the header cannot point a link at another host.
fn forwarded_prefix(headers: &HeaderMap) -> Option<String> {
    let mut prefix = String::new();
    for list in headers.get_all("x-forwarded-prefix") {
        for path in list.to_str().ok()?.split(',').map(|path| path.trim().trim_end_matches('/')) {
            if !path.is_empty() && !path.strip_prefix('/')?.split('/').all(is_plain_segment) {
                return None;
            }
            prefix.push_str(path);
        }
    }
    (prefix.len() <= MAX_PREFIX_BYTES).then_some(prefix)
}

fn is_plain_segment(segment: &str) -> bool {
    // A browser resolves `.` and `..` also when they are percent-encoded.
    let is_dots = percent_encoding::percent_decode_str(segment).all(|byte| byte == b'.');
    !is_dots && segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~%:@+=".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefix(values: &[&str]) -> Option<String> {
        let header = |value: &&str| ("x-forwarded-prefix".parse().unwrap(), value.parse().unwrap());
        forwarded_prefix(&values.iter().map(header).collect())
    }

    #[test]
    fn the_prefixes_of_a_chain_of_proxies_are_joined() {
        assert_eq!(prefix(&["/lts/"]).unwrap(), "/lts");
        assert_eq!(prefix(&["/"]).unwrap(), "");
        assert_eq!(prefix(&["/a, /b%20c", "/services/promtier:9201"]).unwrap(), "/a/b%20c/services/promtier:9201");
    }

    #[test]
    fn a_prefix_that_is_no_plain_path_is_ignored() {
        let longest = format!("/{}", "a".repeat(MAX_PREFIX_BYTES - 1));
        assert!(prefix(&[&longest]).is_some());
        let too_long = longest + "a";
        for value in [
            "//host.example",
            "/\\host.example",
            "https://host.example",
            "/a/../b",
            "/%2E%2e",
            "/a?b",
            "/\"><b>",
            &too_long,
        ] {
            assert_eq!(prefix(&[value]), None, "{value}");
        }
    }
}
