//! A blocking HTTP client with a connection for each request, in either version of HTTP.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::{HeaderMap, Request, Response, Version};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::ClientConfig;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::Runtime;
use tokio_rustls::TlsConnector;

use crate::process::PATIENCE;
use crate::wire::{self, Form, Query, Series};

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub type Failure = Box<dyn std::error::Error>;

pub const PROTOBUF: &[(&str, &str)] = &[("content-type", "application/x-protobuf"), ("content-encoding", "snappy")];

pub fn form(params: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(params).finish()
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone, Copy, Debug)]
pub enum Http {
    One,
    Two,
}

#[derive(Clone, Copy, Debug)]
pub struct Client {
    pub address: SocketAddr,
    pub http: Http,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub fn collect(response: Response<Incoming>) -> Result<Self, Failure> {
        let (head, body) = response.into_parts();
        let body = RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, body.collect()).await }).unwrap()?;
        Ok(Self { status: head.status.as_u16(), headers: head.headers, body: body.to_bytes() })
    }

    fn envelope(&self) -> Value {
        let envelope: Value = serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("{self:?}"));
        assert_eq!(envelope["status"] == "success", self.status == 200, "{self:?}");
        envelope
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn expect(self, status: u16, words: &str) -> Self {
        let matches = self.status == status && (words.is_empty() || self.text().contains(words));
        assert!(matches, "expected {status} {words:?}, got {} {:.300}", self.status, self.text());
        self
    }
}

impl Client {
    /// Sends a request, and returns once the status has come, with the body unread.
    pub fn begin(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: Vec<u8>,
    ) -> Result<Response<Incoming>, Failure> {
        self.begin_over(None, method, path, headers, body)
    }

    /// Like `begin`, but over TLS if a TLS config is given.
    pub fn begin_over(
        &self,
        tls: Option<&Arc<ClientConfig>>,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: Vec<u8>,
    ) -> Result<Response<Incoming>, Failure> {
        let request = match self.http {
            Http::One => Request::builder().uri(path).header("host", self.address.to_string()),
            Http::Two => Request::builder().uri(format!("http://{}{path}", self.address)).version(Version::HTTP_2),
        };
        let request =
            headers.iter().fold(request.method(method), |request, (name, value)| request.header(*name, *value));
        let request = request.body(Full::new(Bytes::from(body)))?;
        let exchange = async {
            let mut stream: Box<dyn Stream> = Box::new(tokio::net::TcpStream::connect(self.address).await?);
            if let Some(tls) = tls {
                stream = Box::new(TlsConnector::from(tls.clone()).connect(self.address.ip().into(), stream).await?);
            }
            let stream = TokioIo::new(stream);
            Ok(match self.http {
                Http::One => {
                    let (mut sender, connection) = http1::handshake(stream).await?;
                    tokio::spawn(connection);
                    sender.send_request(request).await?
                }
                Http::Two => {
                    let (mut sender, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
                    tokio::spawn(connection);
                    sender.send_request(request).await?
                }
            })
        };
        RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, exchange).await }).unwrap()
    }

    pub fn post(&self, path: &str, headers: &[(&str, &str)], body: Vec<u8>) -> Reply {
        self.begin("POST", path, headers, body).and_then(Reply::collect).unwrap()
    }

    pub fn get(&self, path: &str) -> Reply {
        self.begin("GET", path, &[], Vec::new()).and_then(Reply::collect).unwrap()
    }

    /// Sends a form to a route under `/api/v1/`, and returns the JSON envelope of the answer.
    pub fn api(&self, route: &str, params: &[(&str, &str)]) -> Value {
        let headers = [("content-type", "application/x-www-form-urlencoded")];
        self.post(&format!("/api/v1/{route}"), &headers, form(params).into()).envelope()
    }

    pub fn api_by_get(&self, route: &str, params: &[(&str, &str)]) -> Value {
        self.get(&format!("/api/v1/{route}?{}", form(params))).envelope()
    }

    pub fn write(&self, series: &[Series]) -> Reply {
        self.post("/api/v1/write", PROTOBUF, wire::write_request(series))
    }

    pub fn ask(&self, queries: &[Query], form: Form) -> Reply {
        self.post("/api/v1/read", PROTOBUF, wire::read_request(queries, form))
    }

    /// The series that one remote-read query finds.
    pub fn read(&self, query: Query, form: Form) -> Vec<Series> {
        wire::results(&self.ask(&[query], form).expect(200, ""), 1).remove(0)
    }

    /// The value of one line of `/metrics`.
    pub fn metric(&self, series: &str) -> Option<f64> {
        self.get("/metrics").text().lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    /// A connection on which these bytes have been sent, for requests that hyper would not make.
    pub fn raw(&self, bytes: impl AsRef<[u8]>) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(bytes.as_ref()).unwrap();
        stream
    }
}
