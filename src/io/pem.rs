//! Certificates and keys in PEM. An error says what was expected, and the caller adds the file's name.

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        _ => Err("expected whole certificates in PEM, each after a line -----BEGIN CERTIFICATE-----".into()),
    }
}

/// Parses a private key. The parser's errors are replaced, since they may quote the key.
pub fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|error| match error {
        _ if pem.contains("ENCRYPTED") => "the key has a passphrase; remove it with openssl pkey".into(),
        pem::Error::NoItemsFound => "expected a key in PEM, after a line like -----BEGIN PRIVATE KEY-----".into(),
        _ => "its PEM is cut short or damaged".into(),
    })
}
