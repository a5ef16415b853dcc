//! Authentication and authorisation: who may connect, and what they may do.
//!
//! Credentials and certificates come from files, so that no secret is ever a setting, which `ps`, a log or a status
//! page would show. The files are reread while the server runs, so certificates can be renewed and tokens replaced
//! without a restart.

mod clearance;
mod credentials;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{AUTHORIZATION, ORIGIN};
use hyper::{HeaderMap, StatusCode};
use tokio_rustls::TlsAcceptor;

use super::http::error::HttpError;
use super::loaded_file::LoadedFile;
use super::net::tls;
use crate::io::text_file;
use crate::sync::RwLock;
use crate::tenant::Selection;
pub use clearance::Clearance;
use clearance::{Holder, deny};
use credentials::Credentials;
pub use credentials::Right;

/// How often the files are reread. Four small files cost next to nothing, and a revoked token stops working in seconds.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// The paths of the auth file and of the TLS files.
#[derive(Clone, Debug, Default)]
pub struct AccessFiles {
    pub auth: Option<PathBuf>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tls_client_ca: Option<PathBuf>,
}

/// The contents of the [`AccessFiles`] at one moment.
#[derive(Clone, PartialEq)]
struct LoadedFiles {
    auth: Option<LoadedFile>,
    tls_cert: Option<LoadedFile>,
    tls_key: Option<LoadedFile>,
    tls_client_ca: Option<LoadedFile>,
}

impl AccessFiles {
    /// Checks that the files can be read and used.
    pub fn check(&self) -> Result<(), String> {
        AccessControl::load(self).map(drop)
    }

    fn read(&self) -> LoadedFiles {
        let read = |flag: &str, path: &Option<PathBuf>| {
            let path = path.as_ref()?;
            Some(LoadedFile { name: format!("--{flag} {}", path.display()), contents: text_file::read(path) })
        };
        LoadedFiles {
            tls_cert: read("tls-cert-file", &self.tls_cert),
            tls_key: read("tls-key-file", &self.tls_key),
            tls_client_ca: read("tls-client-ca-file", &self.tls_client_ca),
            auth: read("auth-file", &self.auth),
        }
    }
}

impl LoadedFiles {
    fn credentials(&self) -> Result<Option<Credentials>, String> {
        self.auth.as_ref().map(|file| file.parse(Credentials::parse)).transpose()
    }

    fn acceptor(&self) -> Result<Option<TlsAcceptor>, String> {
        match (&self.tls_cert, &self.tls_key, &self.tls_client_ca) {
            (None, None, None) => Ok(None),
            (Some(cert), Some(key), client_ca) => tls::acceptor(cert, key, client_ca.as_ref()).map(Some),
            _ => Err("TLS needs both --tls-cert-file and --tls-key-file".into()),
        }
    }
}

/// The credentials and the TLS configuration in force, which follow changes to their files.
pub struct AccessControl {
    files: AccessFiles,
    at_start: LoadedFiles,
    /// `None` lets everyone do everything.
    credentials: RwLock<Option<Credentials>>,
    acceptor: RwLock<Option<TlsAcceptor>>,
}

impl AccessControl {
    /// Reads the files. An error is a message for the operator.
    pub fn load(files: &AccessFiles) -> Result<Self, String> {
        let loaded = files.read();
        let credentials = RwLock::new(loaded.credentials()?);
        let acceptor = RwLock::new(loaded.acceptor()?);
        Ok(Self { files: files.clone(), at_start: loaded, credentials, acceptor })
    }

    /// The TLS acceptor for a new connection, or `None` if TLS is off.
    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        self.acceptor.read().clone()
    }

    /// A warning for the operator if `address` is reachable beyond loopback without protection.
    pub fn warning(&self, address: SocketAddr) -> Option<String> {
        let AccessFiles { auth, tls_cert, tls_client_ca, .. } = &self.files;
        let danger = match (auth, tls_cert, tls_client_ca) {
            _ if address.ip().to_canonical().is_loopback() => return None,
            (None, _, None) => "without authentication: whoever reaches it can read and write; see --auth-file",
            (Some(_), None, _) => {
                "without TLS: passwords and tokens cross the network in the clear; see --tls-cert-file"
            }
            _ => return None,
        };
        Some(format!("{address} is open beyond loopback {danger}"))
    }

    /// Finds the tenants for which a request has `right`. Fails with a 401 or 403 if there are none.
    pub fn clearance(&self, right: Right, headers: &HeaderMap) -> Result<Clearance, HttpError> {
        // Guard against cross-site requests: any page can make its visitor's browser send a POST, saved password
        // included, but cannot remove these headers.
        let is_from_page = headers.contains_key(ORIGIN) || headers.contains_key("sec-fetch-site");
        if is_from_page && matches!(right, Right::Write | Right::Admin) {
            let message = "web pages may not use this route, and the request has an Origin or Sec-Fetch-Site header";
            return Err(deny("browser", StatusCode::FORBIDDEN, message.into()));
        }
        let credentials = self.credentials.read();
        let Some(credentials) = credentials.as_ref() else {
            return Ok(Clearance { right, anyone: Some(Selection::All), holder: Holder::Nobody });
        };
        let holder = match headers.get(AUTHORIZATION).map(|header| credentials.find(header.as_bytes())) {
            None => Holder::Nobody,
            Some(None) => Holder::Unknown,
            Some(Some(known)) => {
                Holder::Known { name: known.name.clone(), tenants: known.grants.tenants(right).cloned() }
            }
        };
        let clearance = Clearance { right, anyone: credentials.anyone().tenants(right).cloned(), holder };
        if clearance.tenants().is_some() { Ok(clearance) } else { Err(clearance.denial("")) }
    }

    /// Reads the files again and applies them, changed or not. Blocks, and returns the first error.
    pub fn reload(&self) -> Result<(), String> {
        if self.has_files() { self.apply(&self.files.read()) } else { Ok(()) }
    }

    fn has_files(&self) -> bool {
        self.files.auth.is_some() || self.files.tls_cert.is_some()
    }

    /// Applies changes to the files for as long as the runtime lives.
    pub async fn watch_files(self: Arc<Self>) {
        if !self.has_files() {
            return;
        }
        metrics::gauge!("promtier_access_files_stale").set(0);
        let mut tried = self.at_start.clone();
        let mut previous = self.at_start.clone();
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let files = self.files.clone();
            let Ok(loaded) = tokio::task::spawn_blocking(move || files.read()).await else { return };
            // Two reads in a row must agree. A half-written file would make the server reject senders, which then drop
            // samples.
            if loaded == previous && loaded != tried {
                // The error has been logged.
                _ = self.apply(&loaded);
                tried = loaded.clone();
            }
            previous = loaded;
        }
    }

    /// Applies the credentials and the certificates separately, so that a bad certificate does not delay the revoking
    /// of a token, nor the reverse.
    fn apply(&self, loaded: &LoadedFiles) -> Result<(), String> {
        let mut errors = Vec::new();
        match loaded.credentials() {
            Ok(credentials) => *self.credentials.write() = credentials,
            Err(error) => errors.push(error),
        }
        match loaded.acceptor() {
            Ok(acceptor) => *self.acceptor.write() = acceptor,
            Err(error) => errors.push(error),
        }
        metrics::gauge!("promtier_access_files_stale").set(u8::from(!errors.is_empty()));
        if errors.is_empty() {
            tracing::info!("the credentials and certificates now in the files are in force");
        }
        errors.iter().for_each(|error| tracing::error!("{error}; what was read before stays in force"));
        errors.into_iter().next().map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_is_for_addresses_beyond_loopback_that_lack_protection() {
        let warning = |address: &str, [auth, tls_cert, tls_client_ca]: [bool; 3]| {
            let path = |is_set: bool| is_set.then(PathBuf::new);
            let mut access = AccessControl::load(&AccessFiles::default()).unwrap();
            access.files = AccessFiles {
                auth: path(auth),
                tls_cert: path(tls_cert),
                tls_key: None,
                tls_client_ca: path(tls_client_ca),
            };
            access.warning(address.parse().unwrap()).unwrap_or_default()
        };
        for address in ["127.0.0.2:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert_eq!(warning(address, [false; 3]), "");
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            assert!(warning(address, [false; 3]).contains("without authentication"));
            assert!(warning(address, [false, true, false]).contains("without authentication"));
            assert!(warning(address, [true, false, false]).contains("without TLS"));
            assert_eq!(warning(address, [true, true, false]) + &warning(address, [false, true, true]), "");
        }
    }
}
