//! Builds the client of a container in Azure Blob Storage, from the `AZURE_*` variables.

use object_store::ObjectStore;
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};

use super::service::{self, OR_A_ROLE, is_plain};
use super::{Credentials, describe};

/// The kinds of credential that the variables can give, each with the settings that it needs. The first whole one counts.
const CREDENTIAL_TYPES: [(&str, &[AzureConfigKey]); 4] = [
    ("access_key", &[AzureConfigKey::AccessKey]),
    ("sas_token", &[AzureConfigKey::SasKey]),
    ("bearer_token", &[AzureConfigKey::Token]),
    ("client_secret", &[AzureConfigKey::ClientId, AzureConfigKey::ClientSecret, AzureConfigKey::AuthorityId]),
];

/// Makes no request.
pub fn container(
    variables: &[(String, String)],
    name: &str,
    endpoint: Option<&str>,
    credentials: Credentials,
) -> Result<impl ObjectStore + use<>, String> {
    use AzureConfigKey::{AccountName, Client, Endpoint, MsiEndpoint, Token};
    let mut builder = MicrosoftAzureBuilder::new();
    for (key, value) in service::settings(variables, "AZURE_") {
        builder = builder.with_config(key, value);
    }
    if let Some((_, url)) = variables.iter().find(|(name, _)| name == "IDENTITY_ENDPOINT") {
        builder = builder.with_config(MsiEndpoint, url);
    }
    let value = |key: &AzureConfigKey| builder.get_config_value(key);
    let account = value(&AccountName).ok_or("set AZURE_STORAGE_ACCOUNT_NAME")?;
    if !is_plain(&account, |c| "-_.".contains(c))
        || !value(&Token).is_none_or(|text| is_plain(&text, |c| c.is_ascii_graphic()))
    {
        return Err("AZURE_STORAGE_ACCOUNT_NAME or AZURE_STORAGE_TOKEN holds a space or an unusual character".into());
    }
    // Left to itself, the crate would ask the instance's metadata service.
    let credential_type = match CREDENTIAL_TYPES.iter().find(|(_, keys)| keys.iter().all(|key| value(key).is_some())) {
        Some((credential_type, _)) => credential_type,
        None if credentials == Credentials::Role => "auto",
        None => return Err(format!("set AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN, {OR_A_ROLE}")),
    };
    let endpoint = endpoint.map(String::from).or(value(&Endpoint));
    for (key, value) in service::prepare_http(endpoint.as_deref())? {
        builder = builder.with_config(Client(key), value);
    }
    if let Some(endpoint) = endpoint {
        builder = builder.with_endpoint(endpoint).with_use_emulator(false);
    }
    let builder = builder.with_container_name(name).with_credential_type(credential_type);
    builder.with_retry(service::no_retries()).build().map_err(|error| match credential_type {
        // The crate's error quotes a byte of the key.
        "access_key" if error.to_string().contains("Access Key") => "AZURE_STORAGE_ACCOUNT_KEY is not base64".into(),
        _ => describe(&error),
    })
}
