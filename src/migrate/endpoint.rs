//! One URL to post protobuf to, over HTTP/1.1 with or without TLS. Calls block, and the connection is kept between them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{self, HeaderValue};
use hyper::{Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio_rustls::TlsConnector;

use crate::system::{pem, text_file};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// A large Prometheus sorts all series of a window before its first byte.
const SILENCE_TIMEOUT: Duration = Duration::from_mins(5);
/// How much of an error's body is quoted.
const QUOTED_BYTES: usize = 500;

/// Files that say whom to trust and who we are. Secrets never stand on the command line, where `ps` shows them.
#[derive(Debug, Default)]
pub struct Access {
    pub token: Option<PathBuf>,
    pub basic_auth: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// A call that failed, with a message that names the URL.
#[derive(Debug)]
pub enum Fault {
    /// Trying again may help.
    Passing(String),
    /// The server has judged the request itself.
    Refused(String),
    Lasting(String),
}

pub struct Endpoint {
    uri: Uri,
    authorization: Option<HeaderValue>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    sender: Option<SendRequest<Full<Bytes>>>,
    runtime: Runtime,
    connect_timeout: Duration,
    silence_timeout: Duration,
}

impl Endpoint {
    /// `url` is a server's base, to which `/api/v1/` and the `action` are added, or the whole of a route.
    pub fn new(url: &str, action: &str, access: &Access) -> Result<Self, String> {
        let uri = route(url, action)?;
        let tls = match uri.scheme_str() {
            Some("https") => {
                let name = ServerName::try_from(host(&uri).to_owned()).map_err(|error| format!("{uri}: {error}"))?;
                Some((connector(access)?, name))
            }
            _ if access.ca.is_some() || access.identity.is_some() => {
                return Err("certificates need an https URL".into());
            }
            _ => None,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| format!("cannot start the runtime: {error}"))?;
        let (authorization, connect_timeout, silence_timeout) =
            (authorization(access)?, CONNECT_TIMEOUT, SILENCE_TIMEOUT);
        Ok(Self { uri, authorization, tls, sender: None, runtime, connect_timeout, silence_timeout })
    }

    pub(super) fn uri(&self) -> &Uri {
        &self.uri
    }

    /// Posts a snappy body, and returns once a 2xx has come.
    pub(super) fn post(&mut self, version_header: &'static str, body: Bytes) -> Result<Response<Incoming>, Fault> {
        let mut request = Request::post(self.uri.path_and_query().map_or("/", |target| target.as_str()))
            .header(header::HOST, self.uri.authority().map_or("", |authority| authority.as_str()))
            .header(header::USER_AGENT, concat!("promtier/", env!("CARGO_PKG_VERSION")))
            .header(header::CONTENT_TYPE, "application/x-protobuf")
            .header(header::CONTENT_ENCODING, "snappy")
            .header(version_header, "0.1.0");
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let request = request.body(Full::new(body)).map_err(|error| Fault::Lasting(self.describe(&error)))?;
        let kept = self.sender.take().filter(|sender| self.is_usable(sender));
        let mut sender = kept.map_or_else(|| self.wait(self.connect_timeout, self.connect()), Ok)?;
        let mut response = self.wait(self.silence_timeout, async {
            sender.ready().await?;
            Ok(sender.send_request(request).await?)
        })?;
        self.sender = Some(sender);
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let text = match response.headers().get(header::LOCATION) {
            Some(location) => [b"go to ", location.as_bytes()].concat().into(),
            None => self.next_piece(&mut response).unwrap_or_default().unwrap_or_default(),
        };
        let text = String::from_utf8_lossy(&text[..text.len().min(QUOTED_BYTES)]).trim().replace(char::is_control, " ");
        let message = format!("{}: {status}: {text}", self.uri);
        Err(match status {
            StatusCode::BAD_REQUEST => Fault::Refused(message),
            StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => Fault::Passing(message),
            _ if status.is_server_error() => Fault::Passing(message),
            _ => Fault::Lasting(message),
        })
    }

    /// The next bytes of an answer, or `None` at its end.
    pub(super) fn next_piece(&self, response: &mut Response<Incoming>) -> Result<Option<Bytes>, Fault> {
        let frame = self.wait(self.silence_timeout, async { Ok(response.body_mut().frame().await.transpose()?) })?;
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }

    /// Lets the connection notice that the server has closed it, or that the last answer was left unread.
    fn is_usable(&self, sender: &SendRequest<Full<Bytes>>) -> bool {
        self.runtime.block_on(tokio::task::yield_now());
        sender.is_ready()
    }

    async fn connect(&self) -> Result<SendRequest<Full<Bytes>>, Cause> {
        let port = self.uri.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let stream = TcpStream::connect((host(&self.uri), port)).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            Some((connector, name)) => handshake(connector.connect(name.clone(), stream).await?).await,
            None => handshake(stream).await,
        }
    }

    fn wait<T>(&self, limit: Duration, work: impl Future<Output = Result<T, Cause>>) -> Result<T, Fault> {
        match self.runtime.block_on(async { tokio::time::timeout(limit, work).await }) {
            Ok(Ok(outcome)) => Ok(outcome),
            Ok(Err(cause)) if causes(&*cause).any(is_from_tls) => Err(Fault::Lasting(self.describe(&*cause))),
            Ok(Err(cause)) => Err(Fault::Passing(self.describe(&*cause))),
            Err(_) => Err(Fault::Passing(format!("{}: no answer within {} s", self.uri, limit.as_secs()))),
        }
    }

    fn describe(&self, error: &(dyn std::error::Error + 'static)) -> String {
        causes(error).fold(self.uri.to_string(), |message, cause| format!("{message}: {cause}"))
    }
}

type Cause = Box<dyn std::error::Error>;

fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}

fn is_from_tls(error: &(dyn std::error::Error + 'static)) -> bool {
    error.downcast_ref().and_then(std::io::Error::get_ref).is_some_and(|inner| inner.is::<rustls::Error>())
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<SendRequest<Full<Bytes>>, Cause> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

/// Without the brackets around an IPv6 address.
fn host(uri: &Uri) -> &str {
    uri.host().unwrap_or_default().trim_matches(['[', ']'])
}

/// An error does not quote the URL, which may hold a password.
fn route(url: &str, action: &str) -> Result<Uri, String> {
    let expected = || "expected a URL such as http://127.0.0.1:9090".to_owned();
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
    if uri.query().is_some() || [action, "push", "receive"].contains(&path.rsplit('/').next().unwrap_or_default()) {
        return Ok(uri);
    }
    format!("{scheme}://{authority}{path}/api/v1/{action}").parse().map_err(|_| expected())
}

/// An error names the file, and quotes nothing from it.
fn from_file<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, String> {
    text_file::read(path).and_then(|text| parse(&text)).map_err(|error| format!("{}: {error}", path.display()))
}

fn authorization(access: &Access) -> Result<Option<HeaderValue>, String> {
    let bearer = |text: &str| {
        let token = Some(text.trim()).filter(|token| !token.is_empty());
        token.and_then(|token| format!("Bearer {token}").parse().ok()).ok_or("expected a token on one line".into())
    };
    let basic = |text: &str| {
        let line = Some(text.trim_end_matches(['\r', '\n'])).filter(|line| line.contains(':') && !line.contains('\n'));
        let encoded = line.map(|line| base64::engine::general_purpose::STANDARD.encode(line));
        encoded.and_then(|text| format!("Basic {text}").parse().ok()).ok_or("expected USER:PASSWORD on one line".into())
    };
    let token = access.token.as_ref().map(|path| from_file(path, bearer));
    token.or_else(|| access.basic_auth.as_ref().map(|path| from_file(path, basic))).transpose()
}

fn connector(access: &Access) -> Result<TlsConnector, String> {
    let authorities = match &access.ca {
        Some(path) => from_file(path, pem::certificates)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(authorities).0 == 0 {
        return Err("found no usable certificate authority to trust; name a file of them: see --help".into());
    }
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but the other provider is a large C build")]
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let builder =
        builder.with_safe_default_protocol_versions().map_err(|error| format!("cannot set up TLS: {error}"))?;
    let builder = builder.with_root_certificates(roots);
    let config = match &access.identity {
        None => builder.with_no_client_auth(),
        Some((cert, key)) => builder
            .with_client_auth_cert(from_file(cert, pem::certificates)?, from_file(key, pem::private_key)?)
            .map_err(|error| format!("{} and {}: {error}", cert.display(), key.display()))?,
    };
    Ok(Arc::new(config).into())
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;

    /// With a second in place of the one wait, and the other as it is.
    #[test]
    fn a_silent_server_is_given_up_on_for_now_at_each_stage() {
        let (ca, authority) =
            (tempfile::NamedTempFile::new().unwrap(), rcgen::generate_simple_self_signed([]).unwrap());
        std::fs::write(&ca, authority.cert.pem()).unwrap();
        let head = "HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\n";
        for (scheme, said) in [("https", ""), ("http", ""), ("http", head)] {
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            let (url, is_tls) = (format!("{scheme}://{}", listener.local_addr().unwrap()), scheme == "https");
            let access = Access { ca: is_tls.then(|| ca.path().into()), ..Access::default() };
            let mut endpoint = Endpoint::new(&url, "read", &access).unwrap();
            assert_eq!([endpoint.connect_timeout, endpoint.silence_timeout].map(|wait| wait.as_secs()), [30, 300]);
            *(if is_tls { &mut endpoint.connect_timeout } else { &mut endpoint.silence_timeout }) =
                Duration::from_secs(1);
            let _open = std::thread::spawn(move || {
                let (mut stream, _) = listener.accept()?;
                stream.read_exact(&mut [0]).and_then(|()| stream.write_all(said.as_bytes())).map(|()| stream)
            });
            let outcome = endpoint.post("x", Bytes::new()).and_then(|mut answer| endpoint.next_piece(&mut answer));
            assert!(matches!(&outcome, Err(Fault::Passing(text)) if text.ends_with("within 1 s")), "{outcome:?}");
        }
    }

    #[test]
    fn a_base_gets_its_route_and_a_whole_route_stays() {
        for (url, whole) in [
            ("http://a:1", "http://a:1/api/v1/write"),
            ("https://[::1]/prometheus/", "https://[::1]/prometheus/api/v1/write"),
            ("http://a/api/v1/write", "http://a/api/v1/write"),
            ("http://a/api/v1/push", "http://a/api/v1/push"),
            ("http://a/in?db=b", "http://a/in?db=b"),
        ] {
            assert_eq!(route(url, "write").unwrap(), whole);
        }
        for url in ["", "a:1", "ftp://a", "http://", "http://:1", "http://a:99999", "http://ann:s3cret@a", "http://a b"]
        {
            assert!(!route(url, "read").unwrap_err().contains("s3cret"), "{url}");
        }
    }
}
