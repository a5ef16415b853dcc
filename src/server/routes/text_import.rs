//! `/api/v1/import/prometheus`: samples as text, with labels in the path as Pushgateway takes them.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hyper::header::CONTENT_TYPE;
use hyper::{HeaderMap, StatusCode};
use percent_encoding::percent_decode_str;

use super::{Call, write_runner};
use crate::ingest::text::{Text, TextFormat};
use crate::model::labels::{MAX_LABELS, NAME};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::reply::{self, Response};
use crate::server::http::{headers, request_body};
use crate::store::OTHERS_STORED;

pub async fn import(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    // The path as it was sent, in which an encoded slash and an empty segment can still be seen.
    let in_path = call.head.uri.path().split_once("/metrics/").map(|(_, labels)| labels);
    let has_labels = in_path.is_some();
    let labels = in_path.map_or(Ok(Vec::new()), path_labels);
    let labels = labels.map_err(|cause| HttpError::invalid(format!("invalid path: {cause}; nothing was stored")))?;
    let text = Text { format: format(&call.head.headers)?, labels, now_ms: app.resources.clock.now_ms() };
    let encoding = request_body::optional_encoding(&call.head.headers)?;
    let report = write_runner::run(app, call, text, encoding).await?;
    match report.refusal {
        Some(refusal) => {
            let causes = refusal.strip_suffix(OTHERS_STORED).unwrap_or(&refusal);
            Err(HttpError::invalid(format!("{causes}; samples stored: {}", report.stored_samples)))
        }
        // Pushgateway's clients take only 200 and 202 for success.
        None if has_labels => Ok(reply::text("")),
        None => Ok(reply::no_content()),
    }
}

/// curl calls any body a form, so an unknown type is no error.
fn format(headers: &HeaderMap) -> Result<TextFormat, HttpError> {
    let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    match headers::without_parameters(content_type).to_ascii_lowercase().as_str() {
        "application/openmetrics-text" => Ok(TextFormat::OpenMetrics),
        "text/plain" if headers::parameter(content_type, "version").is_some() => Ok(TextFormat::Prometheus),
        other @ ("application/vnd.google.protobuf" | "application/x-protobuf" | "multipart/form-data") => {
            let message =
                format!("Content-Type is {other}; expected Prometheus's text format or OpenMetrics as the body");
            Err(HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message))
        }
        _ => Ok(TextFormat::Unnamed),
    }
}

/// The labels in `NAME/VALUE/NAME@base64/VALUE`.
fn path_labels(path: &str) -> Result<Vec<(String, String)>, String> {
    let decode = |segment| percent_decode_str(segment).decode_utf8().map_err(|_| "it is not valid UTF-8");
    let mut segments = path.strip_suffix('/').unwrap_or(path).split('/');
    let mut labels = Vec::<(String, String)>::new();
    while let Some(name) = segments.next() {
        let name = decode(name)?;
        let value = segments.next().filter(|value| !value.is_empty());
        let value = decode(value.ok_or_else(|| format!("the label {name:?} has no value"))?)?;
        let (name, value) = match name.strip_suffix("@base64") {
            None => (&*name, value.into_owned()),
            Some(name) => {
                let bytes = URL_SAFE_NO_PAD.decode(value.trim_end_matches('=')).ok();
                let text = bytes.and_then(|bytes| String::from_utf8(bytes).ok());
                (name, text.ok_or_else(|| format!("the value of {name:?} is not text in URL-safe base64"))?)
            }
        };
        if name.is_empty() || name == NAME {
            return Err(format!("a label there cannot have the name {name:?}"));
        } else if labels.iter().any(|(earlier, _)| earlier == name) {
            return Err(format!("the label {name:?} is repeated"));
        } else if labels.len() == MAX_LABELS {
            return Err(format!("it has over {MAX_LABELS} labels"));
        }
        labels.push((name.into(), value));
    }
    Ok(labels)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_gives_labels_or_names_its_fault() {
        let labels = path_labels("job/a%2Fb%20c/dir@base64/L3Zhci90bXA/none@base64/=/").unwrap();
        assert_eq!(format!("{labels:?}"), r#"[("job", "a/b c"), ("dir", "/var/tmp"), ("none", "")]"#);
        for (path, words) in [
            ("job", "no value"),
            ("job//instance/a", "no value"),
            ("job/a/instance/", "no value"),
            ("job/a/job/b", "repeated"),
            ("job/a/__name__/b", "__name__"),
            ("job@base64/!", "base64"),
            ("job/%ff", "UTF-8"),
        ] {
            assert!(path_labels(path).unwrap_err().contains(words), "{path}");
        }
    }
}
