//! One URL to send requests to, over HTTP/1.1 with or without TLS. Calls block, and reuse the connection.

mod arguments;
mod credentials;
#[cfg(test)]
mod tests;

use std::error::Error;
use std::io;
use std::time::{Duration, SystemTime};

use arguments::{EXPECTED_URL, parse_header, route};
use bytes::Bytes;
pub use credentials::CredentialFiles;
use credentials::{authorization, tls_config};
use hyper::Uri;
use reqwest::header::{self, HeaderMap};
use reqwest::{Client, RequestBuilder, Response, StatusCode, Url};
use rustls::ClientConfig;
use tokio::runtime::Runtime;

/// How much of an error's body is quoted.
const QUOTED_BYTES: usize = 500;

/// A failed request, with a message that names the URL.
#[derive(Debug)]
pub enum RequestError {
    /// A retry may succeed.
    Transient(String),
    /// A retry may succeed, and the server has asked for this pause before it.
    Deferred(String, Duration),
    /// The server answered 400, or 409 as Thanos does: it rejects the request's contents.
    Rejected(String),
    /// A retry would fail in the same way.
    Permanent(String),
}

impl RequestError {
    pub fn into_message(self) -> String {
        let (Self::Transient(text) | Self::Deferred(text, _) | Self::Rejected(text) | Self::Permanent(text)) = self;
        text
    }
}

#[derive(Clone, Copy)]
struct Timeouts {
    /// For opening a connection, with its TLS handshake.
    connect: Duration,
    /// For a response's headers, and then for each piece of its body.
    silence: Duration,
}

impl Timeouts {
    /// The silence is long because a large Prometheus sorts all series of a window before it sends its first byte.
    const DEFAULT: Self = Self { connect: Duration::from_secs(30), silence: Duration::from_mins(5) };
}

/// A blocking HTTP client for one URL.
pub struct Endpoint {
    /// The URL as the operator wrote it, plus the route. Messages quote it, and the state file's name depends on it.
    uri: Uri,
    /// The same URL, normalised for reqwest.
    url: Url,
    /// The credentials and the operator's own headers, which every request carries.
    headers: HeaderMap,
    tls: ClientConfig,
    client: Client,
    /// Runs only during a call.
    runtime: Runtime,
    timeouts: Timeouts,
}

impl Endpoint {
    /// `url` is a server's base URL, to which `/api/v1/` and the `action` are added, or the full URL of a route.
    pub fn new(url: &str, action: &str, files: &CredentialFiles) -> Result<Self, String> {
        Self::with_timeouts(url, action, files, Timeouts::DEFAULT)
    }

    fn with_timeouts(url: &str, action: &str, files: &CredentialFiles, timeouts: Timeouts) -> Result<Self, String> {
        let uri = route(url, action)?;
        let tls = tls_config(&uri, files)?;
        let headers = HeaderMap::from_iter(authorization(files)?.map(|value| (header::AUTHORIZATION, value)));
        Self::assemble(uri, headers, tls, timeouts)
    }

    fn assemble(uri: Uri, headers: HeaderMap, tls: ClientConfig, timeouts: Timeouts) -> Result<Self, String> {
        let client = client(tls.clone(), timeouts.connect)?;
        let url = Url::parse(&uri.to_string()).map_err(|_| EXPECTED_URL)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| format!("cannot start the runtime: {error}"))?;
        Ok(Self { uri, url, headers, tls, client, runtime, timeouts })
    }

    /// Adds a header, given as `NAME: VALUE`, to every request.
    pub fn add_header(&mut self, text: &str) -> Result<(), String> {
        let (name, value) = parse_header(text)?;
        if self.headers.contains_key(&name) {
            return Err(format!("{name} is given twice"));
        }
        self.headers.try_insert(name, value).map(drop).map_err(|_| "there are too many headers".into())
    }

    /// The same endpoint with a connection of its own.
    pub(super) fn duplicate(&self) -> Result<Self, String> {
        Self::assemble(self.uri.clone(), self.headers.clone(), self.tls.clone(), self.timeouts)
    }

    /// Another route under the same `/api/v1/`, with the same query and access. `None` if the URL has no such part.
    pub(super) fn sibling(&self, route: &str) -> Option<Self> {
        let (prefix, _) = self.uri.path().rsplit_once("/api/v1/")?;
        let query = self.uri.query().map_or(String::new(), |query| format!("?{query}"));
        let url = format!("{}://{}{prefix}/api/v1/{route}{query}", self.uri.scheme_str()?, self.uri.authority()?);
        Self::assemble(url.parse().ok()?, self.headers.clone(), self.tls.clone(), self.timeouts).ok()
    }

    /// Changes how long the server may stay silent.
    pub(super) fn with_silence(mut self, silence: Duration) -> Self {
        self.timeouts.silence = silence;
        self
    }

    pub(super) fn uri(&self) -> &Uri {
        &self.uri
    }

    /// The URL and the headers that may choose a tenant. Credentials are left out, as they may change between runs.
    pub(super) fn identity(&self) -> String {
        let chosen = self.headers.iter().filter(|(name, _)| *name != header::AUTHORIZATION);
        chosen.fold(self.uri.to_string(), |text, (name, value)| format!("{text} {name}={value:?}"))
    }

    /// Posts a snappy-compressed body. Like the other requests, returns once the headers of a 2xx response have arrived.
    pub(super) fn post(&self, version_header: &'static str, body: Bytes) -> Result<Response, RequestError> {
        let request = self
            .client
            .post(self.url.clone())
            .header(header::CONTENT_TYPE, "application/x-protobuf")
            .header(header::CONTENT_ENCODING, "snappy")
            .header(version_header, "0.1.0");
        self.send(request.body(body))
    }

    pub(super) fn post_form(&self, form: String) -> Result<Response, RequestError> {
        let request = self.client.post(self.url.clone());
        self.send(request.header(header::CONTENT_TYPE, "application/x-www-form-urlencoded").body(form))
    }

    pub(super) fn post_bytes(&self, body: Bytes) -> Result<Response, RequestError> {
        self.send(
            self.client.post(self.url.clone()).header(header::CONTENT_TYPE, "application/octet-stream").body(body),
        )
    }

    /// The whole body of a response, which may have up to `max_bytes`.
    pub(super) fn body(&self, mut response: Response, max_bytes: usize) -> Result<Vec<u8>, RequestError> {
        let mut body = Vec::new();
        while let Some(piece) = self.next_piece(&mut response)? {
            if body.len() + piece.len() > max_bytes {
                return Err(RequestError::Permanent(format!(
                    "{}: its answer is over {} MiB",
                    self.uri,
                    max_bytes >> 20
                )));
            }
            body.extend_from_slice(&piece);
        }
        Ok(body)
    }

    pub(super) fn get(&self) -> Result<Response, RequestError> {
        self.send(self.client.get(self.url.clone()))
    }

    fn send(&self, request: RequestBuilder) -> Result<Response, RequestError> {
        let mut response = self.wait(async {
            // Lets the pooled connection notice that the server has closed it, or that the last response was dropped.
            tokio::task::yield_now().await;
            request.headers(self.headers.clone()).send().await
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let text = match response.headers().get(header::LOCATION).filter(|location| !location.is_empty()) {
            Some(location) => [b"go to ", location.as_bytes()].concat().into(),
            None => self.next_piece(&mut response).unwrap_or_default().unwrap_or_default(),
        };
        let text = String::from_utf8_lossy(&text[..text.len().min(QUOTED_BYTES)]).trim().replace(char::is_control, " ");
        let message = format!("{}: {status}: {text}", self.uri);
        let is_busy =
            status.is_server_error() || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
        Err(match (status, retry_after(response.headers())) {
            (StatusCode::BAD_REQUEST | StatusCode::CONFLICT, _) => RequestError::Rejected(message),
            (_, Some(pause)) if is_busy => RequestError::Deferred(message, pause),
            _ if is_busy => RequestError::Transient(message),
            _ => RequestError::Permanent(message),
        })
    }

    /// The next bytes of a response's body, or `None` at its end.
    pub(super) fn next_piece(&self, response: &mut Response) -> Result<Option<Bytes>, RequestError> {
        self.wait(response.chunk())
    }

    /// Blocks on `work` for up to the silence timeout.
    fn wait<T>(&self, work: impl Future<Output = reqwest::Result<T>>) -> Result<T, RequestError> {
        match self.runtime.block_on(async { tokio::time::timeout(self.timeouts.silence, work).await }) {
            Ok(outcome) => outcome.map_err(|error| self.classify(&error)),
            Err(_) => Err(self.timed_out(self.timeouts.silence)),
        }
    }

    fn timed_out(&self, timeout: Duration) -> RequestError {
        RequestError::Transient(format!("{}: no answer within {} s", self.uri, timeout.as_secs()))
    }

    /// Network errors are transient. TLS errors are permanent, as are URLs and headers that reqwest rejects.
    fn classify(&self, error: &reqwest::Error) -> RequestError {
        if error.is_connect() && error.is_timeout() {
            return self.timed_out(self.timeouts.connect);
        }
        // The errors that wrap these two kinds only repeat the URL and name reqwest's layers.
        let wrappers = causes(error).position(|cause| cause.is::<io::Error>() || cause.is::<hyper::Error>());
        let shown = causes(error).skip(wrappers.unwrap_or(0));
        let message = shown.fold(self.uri.to_string(), |message, cause| format!("{message}: {cause}"));
        if error.is_builder() || causes(error).any(is_from_tls) {
            RequestError::Permanent(message)
        } else {
            RequestError::Transient(message)
        }
    }
}

/// A response's content type, or the empty text.
pub(super) fn content_type(response: &Response) -> String {
    let value = response.headers().get(header::CONTENT_TYPE);
    value.map_or(String::new(), |value| String::from_utf8_lossy(value.as_bytes()).into())
}

/// A client that talks only to the given URLs, and leaves retries and all other timeouts to its caller.
fn client(tls: ClientConfig, connect_timeout: Duration) -> Result<Client, String> {
    let builder = Client::builder()
        .tls_backend_preconfigured(tls)
        .user_agent(concat!("promtier/", env!("CARGO_PKG_VERSION")))
        .http1_only()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .connect_timeout(connect_timeout)
        .tcp_keepalive(None)
        .tcp_keepalive_interval(None)
        .tcp_keepalive_retries(None);
    // The default would drop a connection whose receiver stalls for 30 seconds.
    #[cfg(target_os = "linux")]
    let builder = builder.tcp_user_timeout(None);
    builder.build().map_err(|error| format!("cannot set up the HTTP client: {error}"))
}

/// An error and its chain of sources.
fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// Looks inside nested `io::Error`s, because their `source` skips the error that they wrap.
fn is_from_tls(error: &(dyn Error + 'static)) -> bool {
    error.is::<rustls::Error>()
        || error.downcast_ref().and_then(io::Error::get_ref).is_some_and(|inner| is_from_tls(inner))
}

/// The pause that a `Retry-After` header asks for, in seconds or until a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}
