//! The client for the programs that evaluate rules, whose lists of rules and alerts promtier passes on.
//!
//! The client talks only to the URL in the settings: it uses no proxy, follows no redirect, and sends none of the
//! credentials of promtier's own clients.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::StatusCode;
use hyper::header::VIA;
use reqwest::{Client, Url};
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::OnceCell;

use super::admission::limiter::{ConcurrencyLimiter, QueueBytes};
use super::http::error::HttpError;
use crate::runtime::memory::MemoryPool;

/// The `Via` header of a request that has been passed on.
pub const PASSED_ON: &str = "1.1 promtier";
/// The time for a whole answer: under the 30 seconds that Grafana waits.
const TIMEOUT: Duration = Duration::from_secs(20);
/// The most requests under way. Many, so that one tenant's silent ruler does not hold up the others.
const CONCURRENT_REQUESTS: u32 = 64;
/// Room for some 20,000 rules or alerts.
const MAX_ANSWER_BYTES: usize = 16 << 20;
/// The limit on all requests and answers in memory.
const QUEUED_BYTES: usize = 4 * MAX_ANSWER_BYTES;
/// How much of a failed answer a message quotes.
const QUOTED_BYTES: usize = 200;

/// Checks a ruler's base URL. An error states what was expected.
pub fn check_url(text: &str) -> Result<(), String> {
    // Whoever may read can see the settings, so a password has no place in one.
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && !text.contains(['@', '?', '#']) => Ok(()),
        _ => Err("expected a URL such as http://127.0.0.1:8880, without credentials or parameters".into()),
    }
}

/// The way to the rulers of all tenants.
pub struct RulerClient {
    pub limiter: ConcurrencyLimiter,
    /// Made at the first request, since that reads the system's certificates.
    client: OnceCell<Client>,
}

/// A ruler's answer, which counts against the limits until it has been sent.
struct Answer {
    json: Vec<u8>,
    _queue_bytes: QueueBytes,
}

impl AsRef<[u8]> for Answer {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}

impl RulerClient {
    pub fn new(queue_timeout: Duration, memory: &Arc<MemoryPool>) -> Self {
        let limiter = ConcurrencyLimiter::new("ruler", CONCURRENT_REQUESTS, QUEUED_BYTES, queue_timeout);
        Self { limiter: limiter.within(memory), client: OnceCell::new() }
    }

    /// The JSON that the ruler at `base_url` has for `target`, which is a route with its parameters.
    pub async fn get(&self, base_url: &str, target: &str, tenant: Option<&Arc<str>>) -> Result<Bytes, HttpError> {
        let mut slot = self.limiter.enqueue_for(tenant)?;
        let _permit = self.limiter.enqueue_for(tenant)?.acquire().await?;
        let make_client =
            || async { tokio::task::spawn_blocking(client).await.unwrap_or_else(|_| Err(HttpError::bug())) };
        let client = self.client.get_or_try_init(make_client).await?;
        let mut request = client.get(format!("{}{target}", base_url.trim_end_matches('/'))).header(VIA, PASSED_ON);
        if let Some(tenant) = tenant {
            request = request.header("x-scope-orgid", &**tenant);
        }
        let mut response = request.send().await.map_err(unanswered)?;
        let mut json = Vec::new();
        while let Some(piece) = response.chunk().await.map_err(unanswered)? {
            if json.len() + piece.len() > MAX_ANSWER_BYTES {
                return Err(bad_gateway(format!(
                    "has an answer of over {MAX_ANSWER_BYTES} bytes; ask for fewer rules"
                )));
            }
            slot.grow(piece.len())?;
            json.extend_from_slice(&piece);
        }
        let status = response.status();
        if status == StatusCode::OK && json.trim_ascii_start().starts_with(b"{") {
            json.shrink_to_fit();
            return Ok(Bytes::from_owner(Answer { json, _queue_bytes: slot.into_bytes() }));
        }
        let text = String::from_utf8_lossy(&json[..json.len().min(QUOTED_BYTES)]);
        let error = bad_gateway(format!("has answered {status}, and no list in JSON: {:?}", text.trim()));
        // The parameters are the client's, and so is the fault.
        Err(if status == StatusCode::BAD_REQUEST { HttpError::invalid(error.message) } else { error })
    }
}

fn bad_gateway(what: String) -> HttpError {
    HttpError::new(StatusCode::BAD_GATEWAY, format!("the ruler at --ruler-url {what}"))
}

fn unanswered(error: reqwest::Error) -> HttpError {
    if error.is_timeout() {
        return bad_gateway(format!("has not answered within {} s", TIMEOUT.as_secs()));
    }
    // The outer errors only repeat the URL, with the client's parameters.
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(inner) = cause.source() {
        cause = inner;
    }
    bad_gateway(format!("cannot be reached: {cause}"))
}

fn client() -> Result<Client, HttpError> {
    let cannot_start = |error: &dyn std::error::Error| bad_gateway(format!("cannot be asked: {error}"));
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but the other provider is a large C build")]
    let tls = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let tls = tls.with_safe_default_protocol_versions().map_err(|error| cannot_start(&error))?;
    Client::builder()
        .tls_backend_preconfigured(tls.with_root_certificates(roots).with_no_client_auth())
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .pool_max_idle_per_host(0)
        .timeout(TIMEOUT)
        .build()
        .map_err(|error| cannot_start(&error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_may_have_a_path_but_no_secret() {
        assert!(["http://127.0.0.1:8880", "https://ruler/prometheus/"].iter().all(|url| check_url(url).is_ok()));
        for url in ["", "ruler:8880", "file:///a", "http://", "http://me:secret@ruler", "http://ruler?token=a"] {
            assert!(check_url(url).is_err(), "{url}");
        }
    }
}
