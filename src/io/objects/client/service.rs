//! What the clients of S3, Google Cloud Storage and Azure Blob Storage have in common.

use std::str::FromStr;

use object_store::{ClientConfigKey, RetryConfig};

use super::check_endpoint;
use super::retry::RetryPolicy;

/// The end of a message about missing keys.
pub const OR_A_ROLE: &str = "or use --cold-credentials role (in an import, --from-credentials role)";

/// The process's variables that are text. Templates for containers leave variables empty to mean unset.
pub fn variables() -> Vec<(String, String)> {
    let texts = std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
    texts.filter(|(_, value)| !value.is_empty()).collect()
}

/// The settings of one service, which are the variables that start with `prefix` and that the crate knows.
pub fn settings<'a, Key: FromStr>(
    variables: &'a [(String, String)],
    prefix: &'a str,
) -> impl Iterator<Item = (Key, &'a str)> {
    let own = variables.iter().filter(move |(name, _)| name.starts_with(prefix));
    own.filter_map(|(name, value)| Some((name.to_ascii_lowercase().parse().ok()?, value.as_str())))
}

/// Whether a text has only letters, digits and the given marks. The crate puts settings into headers and URLs, and does
/// not validate them.
pub fn is_plain(text: &str, is_mark: impl Fn(char) -> bool) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || is_mark(c))
}

/// The crate's retries are off, as [`RetryPolicy`] has its own.
pub fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

/// Checks the endpoint, makes TLS ready, and returns the options of the HTTP client.
pub fn prepare_http(endpoint: Option<&str>) -> Result<Vec<(ClientConfigKey, String)>, String> {
    let mut options = vec![(ClientConfigKey::Timeout, format!("{}s", RetryPolicy::DEFAULT.transfer_limit.as_secs()))];
    if let Some(endpoint) = endpoint {
        check_endpoint(endpoint).map_err(|expected| format!("its endpoint: {expected}"))?;
        if endpoint.starts_with("http:") {
            // A system without certificates can still use plain HTTP.
            options.extend(
                [ClientConfigKey::AllowHttp, ClientConfigKey::NoSystemCertificates].map(|key| (key, "true".into())),
            );
        }
    }
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but the other provider is a large C build")]
    let provider = rustls::crypto::ring::default_provider();
    // This fails only if a provider is installed already.
    let _ = provider.install_default();
    Ok(options)
}
