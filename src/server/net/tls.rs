//! From PEM files to TLS 1.2 and 1.3, with rustls's own choice of ciphers.

use std::sync::Arc;

use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::io::pem::{certificates, private_key};
use crate::server::loaded_file::LoadedFile;

/// Builds the TLS acceptor. With `client_ca`, only clients with a certificate from one of those authorities complete
/// the handshake.
pub fn acceptor(cert: &LoadedFile, key: &LoadedFile, client_ca: Option<&LoadedFile>) -> Result<TlsAcceptor, String> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but the other provider is a large C build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = |pem: &str| {
        let mut roots = RootCertStore::empty();
        for certificate in certificates(pem)? {
            roots.add(certificate).map_err(|error| format!("it has an unusable certificate: {error}"))?;
        }
        let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
        builder.build().map_err(|error| error.to_string())
    };
    let verifier = client_ca.map_or(Ok(WebPkiClientVerifier::no_client_auth()), |file| file.parse(verifier))?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| format!("cannot set up TLS: {error}"))?
        .with_client_cert_verifier(verifier)
        .with_single_cert(cert.parse(certificates)?, key.parse(private_key)?)
        .map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                format!("{}: it is not the key of the first certificate in {}", key.name, cert.name)
            }
            rustls::Error::InvalidCertificate(_) => {
                format!("{}: expected an X.509 version 3 certificate: {error}", cert.name)
            }
            _ => format!("{}: expected RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519: {error}", key.name),
        })?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}
