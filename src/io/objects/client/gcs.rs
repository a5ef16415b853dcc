//! Builds the client of a bucket in Google Cloud Storage, from the `GOOGLE_*` variables.

use object_store::ObjectStore;
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};

use super::service::{self, OR_A_ROLE, is_plain};
use super::{Credentials, describe};

/// Makes no request.
pub fn bucket(
    variables: &[(String, String)],
    name: &str,
    endpoint: Option<&str>,
    credentials: Credentials,
) -> Result<impl ObjectStore + use<>, String> {
    use GoogleConfigKey::{ApplicationCredentials, BaseUrl, BearerToken, Client, ServiceAccount, ServiceAccountKey};
    let mut builder = GoogleCloudStorageBuilder::new();
    for (key, value) in service::settings(variables, "GOOGLE_") {
        builder = builder.with_config(key, value);
    }
    let value = |key| builder.get_config_value(&key);
    let sources = [ApplicationCredentials, ServiceAccount, ServiceAccountKey, BearerToken];
    // Without any of these, the crate would ask the instance's metadata service.
    if credentials == Credentials::Variables && sources.into_iter().all(|key| value(key).is_none()) {
        return Err(format!("set GOOGLE_APPLICATION_CREDENTIALS to the key file of a service account, {OR_A_ROLE}"));
    }
    if !value(BearerToken).is_none_or(|token| is_plain(&token, |c| c.is_ascii_graphic())) {
        return Err("GOOGLE_BEARER_TOKEN holds a space or an unusual character".into());
    }
    let endpoint = endpoint.map(String::from).or(value(BaseUrl));
    for (key, value) in service::prepare_http(endpoint.as_deref())? {
        builder = builder.with_config(Client(key), value);
    }
    if let Some(endpoint) = endpoint {
        builder = builder.with_base_url(endpoint.trim_end_matches('/'));
    }
    builder.with_bucket_name(name).with_retry(service::no_retries()).build().map_err(|error| explain(&error))
}

/// The crate's errors about a key may quote the key, or a path that is a key by mistake.
fn explain(error: &object_store::Error) -> String {
    let mut causes = std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source());
    if let Some(cause) = causes.find_map(|cause| cause.downcast_ref::<std::io::Error>()) {
        format!("cannot read Google's key file: {cause}")
    } else if error.to_string().contains("service account file") {
        "Google's key is not the JSON of a service account or of a user".into()
    } else {
        describe(error)
    }
}
