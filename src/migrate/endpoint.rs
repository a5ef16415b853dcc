//! One URL to send requests to, over HTTP/1.1 with or without TLS. Calls block, and reuse the connection.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::Engine;
use bytes::Bytes;
use hyper::Uri;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Client, RequestBuilder, Response, StatusCode, Url};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::runtime::Runtime;

use crate::io::{pem, text_file};

const EXPECTED_URL: &str = "expected a URL such as http://127.0.0.1:9090";
/// How much of an error's body is quoted.
const QUOTED_BYTES: usize = 500;

/// The files with an endpoint's credentials and trusted authorities. Secrets are never given on the command line, where
/// `ps` shows them.
#[derive(Debug, Default)]
pub struct CredentialFiles {
    pub token: Option<PathBuf>,
    pub basic_auth: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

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

/// Validates a URL and completes it to a route. An error does not quote the URL, which may hold a password.
fn route(url: &str, action: &str) -> Result<Uri, String> {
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
fn parse_header(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    let expected = || "expected NAME: VALUE, such as 'X-Scope-OrgID: team-a'".to_owned();
    let (name, value) = text.split_once([':', '=']).ok_or_else(expected)?;
    let name: HeaderName = name.trim().parse().map_err(|_| expected())?;
    if name.as_str().starts_with("content-") || [header::TRANSFER_ENCODING, header::ACCEPT_ENCODING].contains(&name) {
        return Err(format!("the import decides on {name} itself"));
    }
    Ok((name, value.trim().parse().map_err(|_| expected())?))
}

/// The pause that a `Retry-After` header asks for, in seconds or until a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

/// Reads and parses a file. An error names the file, and quotes nothing from it.
fn from_file<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, String> {
    text_file::read(path).and_then(|text| parse(&text)).map_err(|error| format!("{}: {error}", path.display()))
}

/// The `Authorization` header, from the token file or else the basic-auth file.
fn authorization(files: &CredentialFiles) -> Result<Option<HeaderValue>, String> {
    let bearer = |text: &str| {
        let token = Some(text.trim()).filter(|token| !token.is_empty());
        token.and_then(|token| format!("Bearer {token}").parse().ok()).ok_or("expected a token on one line".into())
    };
    let basic = |text: &str| {
        let line = Some(text.trim_end_matches(['\r', '\n'])).filter(|line| line.contains(':') && !line.contains('\n'));
        let encoded = line.map(|line| base64::engine::general_purpose::STANDARD.encode(line));
        encoded.and_then(|text| format!("Basic {text}").parse().ok()).ok_or("expected USER:PASSWORD on one line".into())
    };
    let token = files.token.as_ref().map(|path| from_file(path, bearer));
    token.or_else(|| files.basic_auth.as_ref().map(|path| from_file(path, basic))).transpose()
}

/// The TLS settings for `uri`. They are built here, not by reqwest, so that an error can name the faulty file.
fn tls_config(uri: &Uri, files: &CredentialFiles) -> Result<ClientConfig, String> {
    // Plain HTTP trusts no authority, and so works on a system without certificates.
    let mut roots = RootCertStore::empty();
    if uri.scheme_str() == Some("https") {
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        ServerName::try_from(host).map_err(|error| format!("{uri}: {error}"))?;
        let authorities = match &files.ca {
            Some(path) => from_file(path, pem::certificates)?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let (usable, _unusable) = roots.add_parsable_certificates(authorities);
        if usable == 0 {
            return Err("found no usable certificate authority to trust; name a file of them: see --help".into());
        }
    } else if files.ca.is_some() || files.identity.is_some() {
        return Err("certificates need an https URL".into());
    }
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but the other provider is a large C build")]
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let builder =
        builder.with_safe_default_protocol_versions().map_err(|error| format!("cannot set up TLS: {error}"))?;
    let builder = builder.with_root_certificates(roots);
    match &files.identity {
        None => Ok(builder.with_no_client_auth()),
        Some((cert, key)) => builder
            .with_client_auth_cert(from_file(cert, pem::certificates)?, from_file(key, pem::private_key)?)
            .map_err(|error| format!("{} and {}: {error}", cert.display(), key.display())),
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;

    /// Reads a request without a body, and sends `response`.
    fn respond(stream: &mut TcpStream, response: &str) {
        BufReader::new(&*stream).lines().find(|line| line.as_ref().unwrap().is_empty()).unwrap().unwrap();
        stream.write_all(response.as_bytes()).unwrap();
    }

    fn listen(scheme: &str, files: &CredentialFiles) -> (TcpListener, Endpoint) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let timeouts = Timeouts { silence: Duration::from_secs(30), ..Timeouts::DEFAULT };
        (listener, Endpoint::with_timeouts(&url, "write", files, timeouts).unwrap())
    }

    #[test]
    fn a_connection_is_reused_and_is_replaced_without_an_error_once_the_server_closes_it() {
        let (listener, endpoint) = listen("http", &CredentialFiles::default());
        for _ in 0..3 {
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    let (mut stream, _) = listener.accept().unwrap();
                    (0..3).for_each(|_| respond(&mut stream, "HTTP/1.1 204 No Content\r\n\r\n"));
                });
                (0..3).for_each(|_| _ = endpoint.post("x", Bytes::new()).unwrap());
            });
        }
    }

    #[test]
    fn a_redirect_is_reported_and_not_followed() {
        let (listener, endpoint) = listen("http", &CredentialFiles::default());
        let redirect = "HTTP/1.1 307 Temporary Redirect\r\nlocation: /other\r\ncontent-length: 0\r\n\r\n";
        std::thread::spawn(move || respond(&mut listener.accept().unwrap().0, redirect));
        let expected = format!("{}: 307 Temporary Redirect: go to /other", endpoint.uri());
        let outcome = endpoint.post("x", Bytes::new());
        assert!(matches!(&outcome, Err(RequestError::Permanent(text)) if *text == expected), "{outcome:?}");
    }

    #[test]
    fn a_conflict_is_a_rejection_and_a_busy_server_may_name_its_pause() {
        let in_an_hour = httpdate::fmt_http_date(SystemTime::now() + Duration::from_mins(61));
        for (status, retry_after, expected) in [
            (409, "", "rejected"),
            (429, "120", "2 min"),
            (503, &in_an_hour, "60 min"),
            (503, "Sun, 06 Nov 1994 08:49:37 GMT", "transient"),
            (503, "-1", "transient"),
            (403, "1", "permanent"),
        ] {
            let (listener, endpoint) = listen("http", &CredentialFiles::default());
            let response = format!("HTTP/1.1 {status} X\r\nretry-after: {retry_after}\r\ncontent-length: 0\r\n\r\n");
            std::thread::spawn(move || respond(&mut listener.accept().unwrap().0, &response));
            let found = match endpoint.post("x", Bytes::new()).unwrap_err() {
                RequestError::Deferred(_, pause) => format!("{} min", pause.as_secs() / 60),
                RequestError::Transient(_) => "transient".into(),
                RequestError::Rejected(_) => "rejected".into(),
                RequestError::Permanent(_) => "permanent".into(),
            };
            assert_eq!(found, expected, "{status} {retry_after}");
        }
    }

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
    fn a_tls_error_is_permanent_and_a_broken_connection_is_transient() {
        let ca = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&ca, rcgen::generate_simple_self_signed([]).unwrap().cert.pem()).unwrap();
        let (listener, endpoint) =
            listen("https", &CredentialFiles { ca: Some(ca.path().into()), ..CredentialFiles::default() });
        let _open = std::thread::spawn(move || {
            let (mut stream, _) = listener.accept()?;
            stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").map(|()| stream)
        });
        let expected = format!("{}: received corrupt message", endpoint.uri());
        let outcome = endpoint.post("x", Bytes::new());
        assert!(matches!(&outcome, Err(RequestError::Permanent(text)) if text.starts_with(&expected)), "{outcome:?}");

        let (listener, endpoint) = listen("http", &CredentialFiles::default());
        std::thread::spawn(move || respond(&mut listener.accept().unwrap().0, ""));
        let expected = format!("{}: connection closed before message completed", endpoint.uri());
        let outcome = endpoint.post("x", Bytes::new());
        assert!(matches!(&outcome, Err(RequestError::Transient(text)) if *text == expected), "{outcome:?}");
    }

    /// Each case shortens only the timeout that should expire.
    #[test]
    fn a_silent_server_times_out_in_the_handshake_the_headers_and_the_body() {
        let ca = tempfile::NamedTempFile::new().unwrap();
        let authority = rcgen::generate_simple_self_signed([]).unwrap();
        std::fs::write(&ca, authority.cert.pem()).unwrap();
        let head = "HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\n";
        for (scheme, said) in [("https", ""), ("http", ""), ("http", head)] {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let url = format!("{scheme}://{}", listener.local_addr().unwrap());
            let is_tls = scheme == "https";
            let files = CredentialFiles { ca: is_tls.then(|| ca.path().into()), ..CredentialFiles::default() };
            let mut timeouts = Timeouts::DEFAULT;
            assert_eq!([timeouts.connect, timeouts.silence].map(|timeout| timeout.as_secs()), [30, 300]);
            *(if is_tls { &mut timeouts.connect } else { &mut timeouts.silence }) = Duration::from_secs(1);
            let endpoint = Endpoint::with_timeouts(&url, "read", &files, timeouts).unwrap();
            let _open = std::thread::spawn(move || {
                let (mut stream, _) = listener.accept()?;
                stream.read_exact(&mut [0]).and_then(|()| stream.write_all(said.as_bytes())).map(|()| stream)
            });
            let outcome = endpoint.post("x", Bytes::new()).and_then(|mut answer| endpoint.next_piece(&mut answer));
            assert!(
                matches!(&outcome, Err(RequestError::Transient(text)) if text.ends_with("within 1 s")),
                "{outcome:?}"
            );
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
