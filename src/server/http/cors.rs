//! CORS: which web pages may read responses in a browser.
//!
//! By default none may: a server on loopback is within reach of every page that its user visits.

use hyper::HeaderMap;
use hyper::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, HeaderValue, ORIGIN, VARY,
};

use super::reply::{self, Response};

/// The allowed origins, spelled as browsers send them, or `*`.
#[derive(Clone, Debug, Default)]
pub struct CorsOrigins(Vec<String>);

impl CorsOrigins {
    /// Parses a comma-separated list, or `none`. An error describes the expected form.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text == "none" {
            return Ok(Self::default());
        }
        let origins = Vec::from_iter(text.split(',').map(|origin| origin.trim().trim_end_matches('/').to_lowercase()));
        let is_host = |host: &str| !host.is_empty() && !host.contains(['/', '*', ' ']);
        if origins.iter().all(|origin| origin == "*" || origin.split_once("://").is_some_and(|(_, host)| is_host(host)))
        {
            return Ok(Self(origins));
        }
        Err("expected origins such as https://example.org:3000, separated by commas, or * or none".into())
    }

    /// Whether the page at this address, or of this origin, may read responses.
    pub fn allows(&self, page: &[u8]) -> bool {
        let is_under = |origin: &str| matches!(page.strip_prefix(origin.as_bytes()), Some([] | [b'/', ..]));
        self.0.iter().any(|origin| origin == "*" || is_under(origin))
    }

    /// Adds the headers that let the requesting page read the response, if its origin is allowed.
    pub fn grant(&self, request: &HeaderMap, response: &mut HeaderMap) {
        if !self.0.is_empty() {
            response.append(VARY, HeaderValue::from_static("Origin"));
        }
        if let Some(origin) = request.get(ORIGIN).filter(|origin| self.allows(origin.as_bytes())) {
            response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            response.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
        }
    }
}

/// The response to `OPTIONS`. It permits nothing until `grant` has added the origin.
pub fn preflight(request: &HeaderMap, methods: &'static str) -> Response {
    let mut response = reply::no_content();
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static(methods));
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    if let Some(asked) = request.get(ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_origins_match() {
        let origins = CorsOrigins::parse("https://A.example/, http://b.example:3000").unwrap();
        let pages =
            ["https://a.example", "http://b.example:3000/page", "https://a.example.org", "http://b.example", ""];
        assert_eq!(pages.map(|page| origins.allows(page.as_bytes())), [true, true, false, false, false]);
        assert!(CorsOrigins::parse("*").unwrap().allows(b"") && !CorsOrigins::parse("none").unwrap().allows(b"none"));
        for text in ["", "a.example", "https://*.example", "https://a.example/page"] {
            assert!(CorsOrigins::parse(text).is_err(), "{text}");
        }
    }
}
