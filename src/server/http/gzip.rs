//! Gzip for buffered responses. Compression takes time, so it must run off the reactor.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use hyper::header::{ACCEPT_ENCODING, CONTENT_ENCODING, HeaderValue, VARY};
use hyper::{HeaderMap, Response};

/// The smallest body worth compressing. A smaller one fits in one packet anyway.
const MIN_BYTES: usize = 1400;

/// Compresses the response's body if it is large enough and the request accepts gzip.
pub fn compress(request: &HeaderMap, response: &mut Response<Vec<u8>>) {
    if response.body().len() < MIN_BYTES {
        return;
    }
    response.headers_mut().append(VARY, HeaderValue::from_static("Accept-Encoding"));
    if !request.get_all(ACCEPT_ENCODING).iter().filter_map(|list| list.to_str().ok()).any(accepts_gzip) {
        return;
    }
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    if let Ok(compressed) = encoder.write_all(response.body()).and_then(|()| encoder.finish()) {
        *response.body_mut() = compressed;
        response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
}

fn accepts_gzip(list: &str) -> bool {
    list.split(',').any(|entry| {
        let (name, weight) = entry.split_once(';').unwrap_or((entry, ""));
        let is_refused = weight.trim().strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0));
        name.trim().eq_ignore_ascii_case("gzip") && !is_refused
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gzip_is_accepted_unless_absent_or_of_weight_zero() {
        let lists = ["gzip", "br, GZIP;q=0.5", "gzip; q=0.0, br", "identity", "x-gzip2"];
        assert_eq!(lists.map(accepts_gzip), [true, true, false, false, false]);
    }
}
