//! What an endpoint proves itself with, and whom it trusts: the `Authorization` header and the TLS settings.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::Engine;
use hyper::Uri;
use reqwest::header::HeaderValue;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};

use crate::io::{pem, text_file};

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

/// Reads and parses a file. An error names the file, and quotes nothing from it.
fn from_file<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, String> {
    text_file::read(path).and_then(|text| parse(&text)).map_err(|error| format!("{}: {error}", path.display()))
}

/// The `Authorization` header, from the token file or else the basic-auth file.
pub fn authorization(files: &CredentialFiles) -> Result<Option<HeaderValue>, String> {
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
pub fn tls_config(uri: &Uri, files: &CredentialFiles) -> Result<ClientConfig, String> {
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
