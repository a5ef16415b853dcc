//! The names of the `PROMTIER_*` environment variables, and warnings about those that name no setting.
//!
//! An unknown variable is not an error, because promtier shares its environment with whatever starts it.

use std::collections::BTreeMap;
use std::ffi::OsString;

const PREFIX: &str = "PROMTIER_";

/// The variable for a flag: `PROMTIER_DATA_DIR` for `data-dir`.
pub fn name_for(flag: &str) -> String {
    format!("{PREFIX}{}", flag.to_uppercase().replace('-', "_"))
}

/// A warning for each `PROMTIER_*` variable that promtier does not read. A warning never shows the value, which may be
/// a secret.
pub fn warnings(environment: impl IntoIterator<Item = (OsString, OsString)>) -> Vec<String> {
    let text = |bytes: OsString| bytes.to_string_lossy().into_owned();
    let variables = environment.into_iter().map(|(name, value)| (text(name), text(value)));
    let variables = BTreeMap::from_iter(variables.filter(|(name, _)| name.starts_with(PREFIX)));
    let known = Vec::from_iter(super::sources::flags().map(|flag| name_for(flag.get_id().as_str())));
    let unknown = variables.keys().filter(|name| !known.contains(name) && !is_set_by_kubernetes(name, &variables));
    let warning = |name: &String| {
        format!("the variable {} names no setting and is ignored; --help lists the settings", name.escape_debug())
    };
    unknown.map(warning).collect()
}

/// Whether this is one of the variables that Kubernetes gives every pod for a service named `promtier` or `promtier-…`.
fn is_set_by_kubernetes(name: &str, variables: &BTreeMap<String, String>) -> bool {
    let words = Vec::from_iter(name.split('_'));
    match words[..] {
        [.., "SERVICE", "HOST"] => true,
        // The name of a port may follow.
        _ if words.windows(2).any(|pair| pair == ["SERVICE", "PORT"]) => true,
        [.., "PORT", number, "TCP" | "UDP" | "SCTP"]
        | [.., "PORT", number, "TCP" | "UDP" | "SCTP", "PROTO" | "PORT" | "ADDR"] => number.parse::<u16>().is_ok(),
        // Kubernetes sets `PROMTIER_PORT=tcp://10.0.0.1:9201`. A bare number is somebody's attempt at `--listen`.
        [ref service @ .., "PORT"] => {
            variables[name].contains("://") || variables.contains_key(&format!("{}_SERVICE_HOST", service.join("_")))
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn warnings_for(variables: &[(&str, &str)]) -> Vec<String> {
        warnings(variables.iter().map(|(name, value)| (name.into(), value.into())))
    }

    #[test]
    fn an_unknown_variable_is_named_without_its_value() {
        for name in ["PROMTIER_RETENTON", "PROMTIER_PORT", "PROMTIER_HOST", "PROMTIER_SERVICE", "PROMTIER_PORT_X_TCP"] {
            let found = warnings_for(&[(name, "s3cret"), ("PROMTIER_COLD_SERVICE_HOST", "10.0.0.1")]);
            assert!(found.len() == 1 && found[0].contains(name) && !found[0].contains("s3cret"), "{found:?}");
        }
    }

    #[test]
    fn settings_and_the_variables_of_a_kubernetes_service_get_no_warning() {
        let others = [("PROMTIER_DATA_DIR", "d"), ("PROMTIER_CONFIG", "c"), ("PROMTIER", "p"), ("HOME", "h")];
        assert_eq!(warnings_for(&others), [""; 0]);
        for service in ["PROMTIER", "PROMTIER_READ_2"] {
            for (suffix, value) in [
                ("SERVICE_HOST", "10.0.0.1"),
                ("SERVICE_PORT", "9201"),
                ("SERVICE_PORT_HTTP_WEB", "9201"),
                ("PORT", "tcp://10.0.0.1:9201"),
                ("PORT_9201_TCP", "tcp://10.0.0.1:9201"),
                ("PORT_9201_UDP_PROTO", "udp"),
                ("PORT_9201_TCP_PORT", "9201"),
                ("PORT_9201_TCP_ADDR", "10.0.0.1"),
            ] {
                assert_eq!(warnings_for(&[(&format!("{service}_{suffix}"), value)]), [""; 0]);
            }
        }
    }
}
