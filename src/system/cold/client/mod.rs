//! A real object store, S3 or a folder, through the `object_store` crate.
//!
//! Requests run on a thread of the client's own, so any thread may wait for them. No message that leaves here holds a
//! credential: settings with one are refused, and of a server's answer only the status and the code are kept.

#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, GetOptions, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use ring::rand::{SecureRandom, SystemRandom};
use tokio::runtime::Runtime;

use super::{Objects, PART_BYTES, Request};

/// How long the store may stay silent. S3 answers within a second or not at all, and a dashboard's user still waits.
const SILENCE_LIMIT: Duration = Duration::from_secs(10);
/// For one object, either way: a part at under 1 Mbit/s.
const TRANSFER_LIMIT: Duration = Duration::from_mins(2);
/// Enough for a dropped connection or a passing 503. Longer faults are the callers' matter.
const RETRIES: usize = 2;
/// How many requests of one read are under way together.
const REQUESTS_AT_ONCE: usize = 16;
/// How soon an upload notices that it is no longer wanted.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Room for a URL and a chain of causes.
const MAX_MESSAGE_BYTES: usize = 600;

/// Where the keys to a bucket come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credentials {
    /// The `AWS_*` variables alone.
    Variables,
    /// Without keys there, the role of the pod, the task or the instance, which takes requests to other services.
    Role,
}

enum Location<'a> {
    Bucket(&'a str, Path),
    Folder(Path),
}

fn locate(url: &str) -> Result<Location<'_>, String> {
    let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    let location = match url.split_once("://") {
        Some(("s3", rest)) if !rest.contains(['@', '?']) => {
            let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
            Path::parse(prefix).ok().filter(|_| is_name(bucket)).map(|prefix| Location::Bucket(bucket, prefix))
        }
        Some(("file", path)) if path.starts_with('/') && path != "/" => Path::parse(path).ok().map(Location::Folder),
        _ => None,
    };
    location.ok_or_else(|| "expected s3://BUCKET/PREFIX without credentials, or file:///ABSOLUTE/PATH".into())
}

/// An error says what was expected.
pub fn check_url(url: &str) -> Result<(), String> {
    locate(url).map(drop)
}

/// An error says what was expected.
pub fn check_endpoint(url: &str) -> Result<(), String> {
    let is_web = |uri: hyper::Uri| matches!(uri.scheme_str(), Some("http" | "https"));
    if url.parse().is_ok_and(is_web) && reqwest::Url::parse(url).is_ok() && !url.contains(['@', '?', '#']) {
        Ok(())
    } else {
        Err("expected a URL such as https://s3.example.org:8333, without credentials".into())
    }
}

/// `variables` has what the `AWS_*` variables say.
fn bucket(
    variables: AmazonS3Builder,
    name: &str,
    endpoint: Option<&str>,
    credentials: Credentials,
) -> Result<impl ObjectStore, String> {
    use AmazonS3ConfigKey::{AccessKeyId, Client, Endpoint, Region, S3Endpoint, SecretAccessKey, Token};
    let retry = RetryConfig { max_retries: RETRIES, retry_timeout: SILENCE_LIMIT, ..RetryConfig::default() };
    let mut builder = variables
        .with_bucket_name(name)
        .with_retry(retry)
        .with_disable_bulk_delete(true)
        .with_config(Client(ClientConfigKey::Timeout), format!("{}s", TRANSFER_LIMIT.as_secs()));
    let value = |key| builder.get_config_value(&key);
    let has_keys = [AccessKeyId, SecretAccessKey].into_iter().all(|key| value(key).is_some_and(|key| !key.is_empty()));
    if credentials == Credentials::Variables && !has_keys {
        return Err("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use --cold-credentials role".into());
    }
    // They go into headers and URLs, where the crate takes them to be fit.
    let is_plain =
        |text: String, marks: &dyn Fn(char) -> bool| text.chars().all(|c| c.is_ascii_alphanumeric() || marks(c));
    if ![AccessKeyId, Token].into_iter().filter_map(value).all(|text| is_plain(text, &|c| c.is_ascii_graphic()))
        || !value(Region).is_none_or(|region| is_plain(region, &|c| "-_.".contains(c)))
    {
        return Err("AWS_ACCESS_KEY_ID, AWS_SESSION_TOKEN or AWS_REGION holds a space or an unusual character".into());
    }
    if let Some(endpoint) = endpoint.map(String::from).or(value(S3Endpoint)).or(value(Endpoint)) {
        check_endpoint(&endpoint).map_err(|expected| format!("its endpoint: {expected}"))?;
        if endpoint.starts_with("http:") {
            // A system without certificates can still use plain HTTP.
            builder = builder.with_allow_http(true).with_config(Client(ClientConfigKey::NoSystemCertificates), "true");
        }
        builder = builder.with_config(S3Endpoint, endpoint);
    }
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but the other provider is a large C build")]
    let provider = rustls::crypto::ring::default_provider();
    // It fails only if one is installed already.
    let _ = provider.install_default();
    builder.build().map_err(|error| describe(&error))
}

pub struct Client {
    store: Arc<dyn ObjectStore>,
    transfer_limit: Duration,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
}

impl Client {
    pub fn new(url: &str, endpoint: Option<&str>, credentials: Credentials) -> Result<Self, String> {
        let store: Arc<dyn ObjectStore> = match locate(url)? {
            Location::Bucket(name, prefix) => {
                Arc::new(PrefixStore::new(bucket(AmazonS3Builder::from_env(), name, endpoint, credentials)?, prefix))
            }
            Location::Folder(path) => Arc::new(PrefixStore::new(LocalFileSystem::new().with_fsync(true), path)),
        };
        Self::of(store, TRANSFER_LIMIT)
    }

    fn of(store: Arc<dyn ObjectStore>, transfer_limit: Duration) -> Result<Self, String> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(REQUESTS_AT_ONCE)
            .thread_name("cold-client")
            .enable_all()
            .build();
        let runtime = Some(runtime.map_err(|error| format!("cannot start a thread: {error}"))?);
        Ok(Self { store, transfer_limit, runtime })
    }

    fn run<T: Send + 'static>(
        &self,
        goes_on: &dyn Fn() -> bool,
        work: impl Future<Output = io::Result<T>> + Send + 'static,
    ) -> io::Result<T> {
        let (sender, receiver) = mpsc::channel();
        let runtime = self.runtime.as_ref().expect("it is there until the drop");
        let task = runtime.spawn(async move { _ = sender.send(work.await) });
        loop {
            match receiver.recv_timeout(POLL_INTERVAL) {
                Ok(outcome) => return outcome,
                Err(mpsc::RecvTimeoutError::Disconnected) => return Err(io::Error::other("the client has failed")),
                Err(mpsc::RecvTimeoutError::Timeout) if goes_on() => {}
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    task.abort();
                    return Err(io::Error::other("promtier is stopping"));
                }
            }
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        // A plain drop would wait for a hung file system, and panics inside another runtime.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Objects for Client {
    fn put(&self, name: &str, bytes: Bytes, must_be_new: bool, goes_on: &dyn Fn() -> bool) -> io::Result<()> {
        let (store, path, limit) = (self.store.clone(), Path::from(name), self.transfer_limit);
        let mode = if must_be_new { PutMode::Create } else { PutMode::Overwrite };
        self.run(
            goes_on,
            async move { within(limit, store.put_opts(&path, bytes.into(), mode.into())).await.map(drop) },
        )
    }

    fn get(&self, requests: Vec<Request>) -> io::Result<Vec<Bytes>> {
        let gets =
            Vec::from_iter(requests.into_iter().map(|request| get(self.store.clone(), request, self.transfer_limit)));
        self.run(&|| true, stream::iter(gets).buffered(REQUESTS_AT_ONCE).try_collect())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let (store, folder) = (self.store.clone(), Path::from(folder));
        self.run(&|| true, async move {
            let (mut listing, mut found) = (store.list(Some(&folder)), Vec::new());
            while let Some(object) = within(SILENCE_LIMIT, listing.try_next()).await? {
                found.push((object.location.to_string(), object.size));
            }
            Ok(found)
        })
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        let (store, path) = (self.store.clone(), Path::from(name));
        let outcome = self.run(&|| true, async move { within(SILENCE_LIMIT, store.delete(&path)).await });
        outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    fn nonce(&self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        SystemRandom::new().fill(&mut bytes).map_err(|_| io::Error::other("the system has none to give"))?;
        Ok(u64::from_le_bytes(bytes))
    }
}

async fn get(store: Arc<dyn ObjectStore>, (name, range): Request, limit: Duration) -> io::Result<Bytes> {
    let transfer = async {
        let (path, options) = (Path::from(name), GetOptions { range: range.map(Into::into), ..GetOptions::default() });
        let answer = within(SILENCE_LIMIT, store.get_opts(&path, options)).await?;
        // A buffer that grows by doubling would take up to twice a part.
        let expected_bytes = answer.range.end.saturating_sub(answer.range.start).min(PART_BYTES.into());
        let (mut body, mut bytes) = (answer.into_stream(), Vec::with_capacity(expected_bytes as usize));
        while let Some(chunk) = within(SILENCE_LIMIT, body.try_next()).await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    };
    tokio::time::timeout(limit, transfer).await.map_err(|_| too_slow(limit))?
}

async fn within<T>(limit: Duration, work: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(limit, work).await.map_err(|_| too_slow(limit))?.map_err(|error| match &error {
        object_store::Error::NotFound { .. } => io::Error::new(ErrorKind::NotFound, describe(&error)),
        object_store::Error::AlreadyExists { .. } => io::Error::new(ErrorKind::AlreadyExists, describe(&error)),
        _ => io::Error::other(describe(&error)),
    })
}

fn too_slow(limit: Duration) -> io::Error {
    io::Error::new(ErrorKind::TimedOut, format!("no answer within {} s", limit.as_secs()))
}

/// The error and its deepest cause, without the body of the server's answer: that may quote the key and the token.
fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let text = error.to_string();
    let cause = std::iter::successors(error.source(), |cause| cause.source()).last().map(|cause| cause.to_string());
    let text = cause.filter(|cause| !text.contains(cause)).map_or(text.clone(), |cause| format!("{text}: {cause}"));
    let (own, body) = text.split_at(text.find(['<', '{', '\n']).unwrap_or(text.len()));
    let code = body.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map_or("", |(code, _)| code);
    let message = format!("{own}{code}");
    message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].trim_end_matches([' ', ':']).into()
}
