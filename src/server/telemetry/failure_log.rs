//! The log line for a failed request. All APIs use it, so `--log-level debug` shows their failures alike.

use std::fmt::{self, Write};

use hyper::StatusCode;

use crate::server::http::params::Params;

/// The parameters that describe a query. Others stay out of the log, since a proxy may add a secret.
const LOGGED_PARAMS: [&str; 11] =
    ["query", "match[]", "chart", "context", "time", "start", "end", "step", "after", "before", "range"];
/// Enough for a query with its range, or for the first selectors of a lookup.
const MAX_LOGGED_PARAMS: usize = 8;
/// How much of a message or a value is logged. The longest queries of common dashboards fit.
const MAX_LOGGED_BYTES: usize = 2048;

/// A request that failed, and why.
pub struct FailedRequest<'a> {
    pub route: &'a str,
    pub status: StatusCode,
    pub message: &'a str,
    /// `None` if the request failed before its parameters were parsed.
    pub params: Option<&'a Params>,
}

impl FailedRequest<'_> {
    /// Logs a fault of the server as an error, and any other failure at the debug level.
    pub fn log(&self) {
        if self.status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!("{self}");
        } else {
            tracing::debug!("{self}");
        }
    }
}

/// Always one line, whatever the client has sent.
impl fmt::Display for FailedRequest<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}: ", self.route, self.status)?;
        for char in shortened(self.message).chars() {
            if char.is_control() { write!(out, "{}", char.escape_default())? } else { out.write_char(char)? }
        }
        let pairs = self.params.into_iter().flat_map(Params::pairs);
        let logged = pairs.filter(|(name, _)| LOGGED_PARAMS.contains(&name.as_str()));
        logged.take(MAX_LOGGED_PARAMS).try_for_each(|(name, value)| write!(out, "; {name}={:?}", shortened(value)))
    }
}

fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_LOGGED_BYTES)]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::http::params::FormBody;

    #[test]
    fn the_line_is_one_bounded_line_without_unknown_parameters() {
        let line = |query_string: &str| {
            let params = Params::parse(&FormBody::None, query_string).unwrap();
            FailedRequest { route: "/q", status: StatusCode::BAD_REQUEST, message: "a\nb", params: Some(&params) }
                .to_string()
        };
        assert_eq!(line("query=up%0A%1B&token=s3cret"), r#"/q: 400 Bad Request: a\nb; query="up\n\u{1b}""#);
        let long = line(&format!("match[]={}&", "x".repeat(2 * MAX_LOGGED_BYTES)).repeat(100));
        assert_eq!(long.matches('x').count(), MAX_LOGGED_PARAMS * MAX_LOGGED_BYTES);
    }
}
