//! Builds the client of a bucket in S3, from the `AWS_*` variables.

use object_store::ObjectStore;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};

use super::service::{self, OR_A_ROLE, is_plain};
use super::{Credentials, describe};

/// Makes no request. `variables` holds the settings from the `AWS_*` variables.
pub fn bucket(
    variables: AmazonS3Builder,
    name: &str,
    endpoint: Option<&str>,
    credentials: Credentials,
) -> Result<impl ObjectStore + use<>, String> {
    use AmazonS3ConfigKey::{AccessKeyId, Client, Endpoint, Region, S3Endpoint, SecretAccessKey, Token};
    let mut builder = variables.with_bucket_name(name).with_retry(service::no_retries()).with_disable_bulk_delete(true);
    let value = |key| builder.get_config_value(&key);
    let has_keys = [AccessKeyId, SecretAccessKey].into_iter().all(|key| value(key).is_some_and(|key| !key.is_empty()));
    if credentials == Credentials::Variables && !has_keys {
        return Err(format!("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, {OR_A_ROLE}"));
    }
    if ![AccessKeyId, Token].into_iter().filter_map(value).all(|text| is_plain(&text, |c| c.is_ascii_graphic()))
        || !value(Region).is_none_or(|region| is_plain(&region, |c| "-_.".contains(c)))
    {
        return Err("AWS_ACCESS_KEY_ID, AWS_SESSION_TOKEN or AWS_REGION holds a space or an unusual character".into());
    }
    let endpoint = endpoint.map(String::from).or(value(S3Endpoint)).or(value(Endpoint));
    for (key, value) in service::prepare_http(endpoint.as_deref())? {
        builder = builder.with_config(Client(key), value);
    }
    if let Some(endpoint) = endpoint {
        builder = builder.with_config(S3Endpoint, endpoint);
    }
    builder.build().map_err(|error| describe(&error))
}
