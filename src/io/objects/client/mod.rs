//! A real object store or a folder, through the `object_store` crate.
//!
//! Requests run on the clients' own thread, so any other thread may wait for them. No error message holds a credential:
//! settings that contain one are rejected, and only the status and the error code of a server's response are kept.

mod azure;
mod gcs;
mod retry;
mod s3;
mod service;
mod shared;
mod staging;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::client::{HttpError, HttpErrorKind};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutMode};
use ring::rand::{SecureRandom, SystemRandom};

use self::retry::RetryPolicy;
pub(super) use self::retry::is_transient;
use super::probe::{self, ConditionalWrites};
use super::{GetRequest, Objects, PART_BYTES};
use crate::io::CancelToken;
use shared::ClientRuntime;
pub use shared::ObjectClients;

/// How many requests of one read are under way together.
const REQUESTS_AT_ONCE: usize = 16;
/// How soon an upload notices that it has been cancelled.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The longest error message, which has room for a URL and a chain of causes.
const MAX_MESSAGE_BYTES: usize = 600;

/// Where the keys to a bucket come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Credentials {
    /// The service's variables alone: `AWS_*`, `GOOGLE_*` or `AZURE_*`.
    Variables,
    /// The variables or, if they have no keys, the role of the pod, task or instance. A role needs requests to other
    /// services.
    Role,
}

enum Service {
    S3,
    Google,
    Azure,
}

enum StoreLocation<'a> {
    Bucket(Service, &'a str, Path),
    Folder(Path),
}

fn parse_url(url: &str) -> Result<StoreLocation<'_>, String> {
    let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    let bucket = |service, rest| {
        let (bucket, prefix) = str::split_once(rest, '/').unwrap_or((rest, ""));
        let prefix = Path::parse(prefix).ok().filter(|_| is_name(bucket) && !rest.contains(['@', '?']))?;
        Some(StoreLocation::Bucket(service, bucket, prefix))
    };
    let location = match url.split_once("://") {
        Some(("s3", rest)) => bucket(Service::S3, rest),
        Some(("gs", rest)) => bucket(Service::Google, rest),
        Some(("az", rest)) => bucket(Service::Azure, rest),
        Some(("file", path)) if path.starts_with('/') && path != "/" => {
            Path::parse(path).ok().map(StoreLocation::Folder)
        }
        _ => None,
    };
    location.ok_or_else(|| {
        "expected s3://BUCKET/PREFIX, gs://BUCKET/PREFIX or az://CONTAINER/PREFIX without credentials, or \
         file:///ABSOLUTE/PATH"
            .into()
    })
}

/// An error says what was expected.
pub fn check_url(url: &str) -> Result<(), String> {
    parse_url(url).map(drop)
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

/// The [`Objects`] of one bucket or folder, with timeouts and retries.
pub struct Client {
    store: Arc<dyn ObjectStore>,
    /// The folder of a `file://` store.
    local_root: Option<PathBuf>,
    policy: RetryPolicy,
    runtime: Arc<ClientRuntime>,
}

impl Client {
    fn new(
        url: &str,
        endpoint: Option<&str>,
        credentials: Credentials,
        runtime: Arc<ClientRuntime>,
    ) -> Result<Self, String> {
        match parse_url(url)? {
            StoreLocation::Bucket(service, name, prefix) => {
                let whole: Box<dyn ObjectStore> = match service {
                    Service::S3 => Box::new(s3::bucket(AmazonS3Builder::from_env(), name, endpoint, credentials)?),
                    Service::Google => Box::new(gcs::bucket(&service::variables(), name, endpoint, credentials)?),
                    Service::Azure => Box::new(azure::container(&service::variables(), name, endpoint, credentials)?),
                };
                let store = Arc::new(PrefixStore::new(whole, prefix));
                Ok(Self { store, local_root: None, policy: RetryPolicy::DEFAULT, runtime })
            }
            StoreLocation::Folder(path) => {
                let files = LocalFileSystem::new().with_fsync(true);
                // The crate resolves the paths of objects only, so this asks for one inside the folder.
                let inside = files.path_to_filesystem(&path.parts().chain(["object".into()]).collect());
                let root = inside.map_err(|error| describe(&error))?.parent().map(PathBuf::from);
                let store = Arc::new(PrefixStore::new(files, path));
                Ok(Self { store, local_root: root, policy: RetryPolicy::DEFAULT, runtime })
            }
        }
    }

    /// Runs `work` on the clients' runtime, and blocks until it ends or `cancel` is cancelled.
    fn run<T: Send + 'static>(
        &self,
        cancel: CancelToken<'_>,
        work: impl Future<Output = io::Result<T>> + Send + 'static,
    ) -> io::Result<T> {
        let (sender, receiver) = mpsc::channel();
        let task = self.runtime.handle.spawn(async move { _ = sender.send(work.await) });
        loop {
            match receiver.recv_timeout(POLL_INTERVAL) {
                Ok(outcome) => return outcome,
                Err(mpsc::RecvTimeoutError::Disconnected) => return Err(io::Error::other("the client has failed")),
                Err(mpsc::RecvTimeoutError::Timeout) if !cancel.is_cancelled() => {}
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    task.abort();
                    return Err(io::Error::other("promtier is stopping"));
                }
            }
        }
    }
}

impl Objects for Client {
    fn put(&self, name: &str, bytes: Bytes, must_be_new: bool, cancel: CancelToken<'_>) -> io::Result<()> {
        let store = self.store.clone();
        let policy = self.policy;
        let path = path_of(name)?;
        let mode = if must_be_new { PutMode::Create } else { PutMode::Overwrite };
        self.run(cancel, async move {
            let attempt = |limit| within(limit, store.put_opts(&path, bytes.clone().into(), mode.clone().into()));
            policy.run(&policy.upload_limits(bytes.len()), attempt).await.map(drop)
        })
    }

    fn get(&self, requests: Vec<GetRequest>) -> io::Result<Vec<Bytes>> {
        let gets = Vec::from_iter(requests.into_iter().map(|request| {
            let store = self.store.clone();
            let policy = self.policy;
            async move {
                let attempt = |silence_limit| get(&*store, &request, silence_limit, policy.transfer_limit);
                policy.run(&policy.silence_limits, attempt).await
            }
        }));
        self.run(CancelToken::NEVER, stream::iter(gets).buffered(REQUESTS_AT_ONCE).try_collect())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let store = self.store.clone();
        let policy = self.policy;
        let folder = path_of(folder)?;
        self.run(CancelToken::NEVER, async move {
            policy.run(&policy.silence_limits, |limit| list(&*store, &folder, limit)).await
        })
    }

    fn folders(&self, folder: &str) -> io::Result<Vec<String>> {
        let store = self.store.clone();
        let policy = self.policy;
        let folder = path_of(folder)?;
        let listing = self.run(CancelToken::NEVER, async move {
            // The crate gives all pages of this kind of listing at once, so silence cannot be told from a long list.
            let attempt = |_| within(policy.transfer_limit, store.list_with_delimiter(Some(&folder)));
            policy.run(&policy.silence_limits, attempt).await
        })?;
        Ok(listing.common_prefixes.iter().filter_map(Path::filename).map(String::from).collect())
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        let store = self.store.clone();
        let policy = self.policy;
        let path = path_of(name)?;
        let outcome = self.run(CancelToken::NEVER, async move {
            policy.run(&policy.silence_limits, |limit| within(limit, store.delete(&path))).await
        });
        outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    fn probe(&self, cancel: CancelToken<'_>) -> io::Result<ConditionalWrites> {
        probe::conditional_writes(self, cancel)
    }

    fn sweep_staging_files(&self, folder: &str) -> io::Result<u64> {
        let Some(folder) = self.local_root.as_ref().map(|root| root.join(folder)) else { return Ok(0) };
        let limit = self.policy.transfer_limit;
        self.run(CancelToken::NEVER, async move {
            let sweep = tokio::task::spawn_blocking(move || staging::sweep(&folder));
            tokio::time::timeout(limit, sweep).await.map_err(|_| too_slow(limit))??
        })
    }

    fn nonce(&self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        SystemRandom::new().fill(&mut bytes).map_err(|_| io::Error::other("the system has none to give"))?;
        Ok(u64::from_le_bytes(bytes))
    }
}

/// An object's path. `Path::from` would escape some characters of a tenant's id, and listings would not undo that.
fn path_of(name: &str) -> io::Result<Path> {
    Path::parse(name).map_err(|error| io::Error::new(ErrorKind::InvalidInput, error))
}

async fn get(
    store: &dyn ObjectStore,
    GetRequest { name, range }: &GetRequest,
    silence_limit: Duration,
    transfer_limit: Duration,
) -> io::Result<Bytes> {
    let transfer = async {
        let options = GetOptions { range: range.clone().map(Into::into), ..GetOptions::default() };
        let answer = within(silence_limit, store.get_opts(&path_of(name)?, options)).await?;
        // A buffer that grows by doubling would take up to twice a part.
        let expected_bytes = answer.range.end.saturating_sub(answer.range.start).min(PART_BYTES.into());
        let mut body = answer.into_stream();
        let mut bytes = Vec::with_capacity(expected_bytes as usize);
        while let Some(chunk) = within(silence_limit, body.try_next()).await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    };
    tokio::time::timeout(transfer_limit, transfer).await.map_err(|_| too_slow(transfer_limit))?
}

async fn list(store: &dyn ObjectStore, folder: &Path, silence_limit: Duration) -> io::Result<Vec<(String, u64)>> {
    let mut listing = store.list(Some(folder));
    let mut found = Vec::new();
    while let Some(object) = within(silence_limit, listing.try_next()).await? {
        found.push((object.location.to_string(), object.size));
    }
    Ok(found)
}

async fn within<T>(limit: Duration, work: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
    let outcome = tokio::time::timeout(limit, work).await.map_err(|_| too_slow(limit))?;
    outcome.map_err(|error| io::Error::new(kind_of(&error), describe(&error)))
}

/// Maps a failure to the kinds that callers and [`is_transient`] tell apart.
fn kind_of(error: &object_store::Error) -> ErrorKind {
    // The crate keeps the type with the status private, so the status is parsed from the message.
    let text = error.to_string();
    let status = text.split_once("status code: ").or(text.rsplit_once("(code: "));
    let status = status.and_then(|(_, rest)| rest.get(..3)?.parse::<u16>().ok());
    let has_code = |code: &str| text.contains(&format!("<Code>{code}</Code>"));
    let mut causes = std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source());
    match (error, status) {
        // 501 is not retried: it means that the service lacks a feature.
        (_, Some(408 | 429 | 500 | 502..=599)) => ErrorKind::ResourceBusy,
        _ if has_code("RequestTimeout") || has_code("ConditionalRequestConflict") => ErrorKind::ResourceBusy,
        (object_store::Error::NotFound { .. }, _) => ErrorKind::NotFound,
        // The crate takes every 409 for a name that is taken, but Azure also answers so for a container's state.
        (object_store::Error::AlreadyExists { .. }, _) if text.contains("<Code>Container") => ErrorKind::Other,
        (object_store::Error::AlreadyExists { .. }, _) => ErrorKind::AlreadyExists,
        _ => match causes.find_map(|cause| cause.downcast_ref::<HttpError>()).map(HttpError::kind) {
            Some(HttpErrorKind::Timeout) => ErrorKind::TimedOut,
            Some(_) => ErrorKind::ConnectionAborted,
            None => ErrorKind::Other,
        },
    }
}

fn too_slow(limit: Duration) -> io::Error {
    io::Error::new(ErrorKind::TimedOut, format!("no answer within {} s", limit.as_secs_f64()))
}

/// The error and its deepest cause, without the body of the server's response, which may quote the key and the token.
fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let text = error.to_string();
    let cause = std::iter::successors(error.source(), |cause| cause.source()).last().map(|cause| cause.to_string());
    let text = cause.filter(|cause| !text.contains(cause)).map_or(text.clone(), |cause| format!("{text}: {cause}"));
    let (summary, body) = text.split_at(text.find(['<', '{', '\n']).unwrap_or(text.len()));
    let code = body.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map_or("", |(code, _)| code);
    let message = format!("{summary}{code}");
    message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].trim_end_matches([' ', ':']).into()
}
