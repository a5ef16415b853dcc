//! What a query asks for and who has sent it, in the forms for the log, the API and the crash file.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::model::varint::{self, Reader};
use crate::model::{TenantId, TimeRange, duration};
use crate::tenant::Selection;

/// How much of a query's text, or of an error's message, is kept. The longest queries of common dashboards fit.
pub const MAX_TEXT_BYTES: usize = 2048;
/// How much of a list of tenants the crash file has room for.
const MAX_STORED_TENANT_BYTES: usize = 1024;
/// Ends a text that has been cut.
const ELLIPSIS: char = '…';

/// The sender of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Client {
    pub address: SocketAddr,
    /// The name of the credential that let the request in, if the request needed one. Never a secret.
    pub credential: Option<Arc<str>>,
    /// The request's tenants, with `|` between them. `None` without `--multi-tenant`, and until they are known.
    pub tenant: Option<Arc<str>>,
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, credential: None, tenant: None }
    }

    pub fn tenants(&self) -> impl Iterator<Item = &str> {
        self.tenant.iter().flat_map(|joined| joined.split('|'))
    }
}

/// A query of any kind, in a bounded size.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub route: Cow<'static, str>,
    pub client: Client,
    /// Empty until the request has been parsed.
    pub text: String,
    pub range: TimeRange,
    pub step_ms: Option<i64>,
    /// A hash of the parameters by which a proxy has confined the query, if it has any.
    pub confinement: Option<u128>,
}

/// Whose queries a request may list and cancel: those that read nothing but its own tenants. A confined request sees
/// only the queries that are confined in the same way.
pub struct Viewer {
    pub tenants: Selection,
    pub confinement: Option<u128>,
}

impl Viewer {
    pub fn sees(&self, query: &Description) -> bool {
        let is_own = |tenant| TenantId::parse(tenant).is_ok_and(|id| self.tenants.has(&id));
        query.client.tenants().all(is_own) && self.confinement.is_none_or(|own| query.confinement == Some(own))
    }
}

/// Logs an event with the fields of a [`Description`], followed by any other fields and the message. The log quotes
/// and escapes the fields that are text, so a query cannot forge a line.
macro_rules! log_query {
    ($level:ident, $description:expr, $($rest:tt)+) => {{
        let description: &$crate::server::queries::Description = $description;
        let [start, end, step] = description.printed_times();
        tracing::$level!(
            route = &*description.route,
            query = Some(description.text.as_str()).filter(|text| !text.is_empty()),
            start = start.as_deref(),
            end = end.as_deref(),
            step = step.as_deref(),
            client = %description.client.address,
            credential = description.client.credential.as_deref(),
            tenant = description.client.tenant.as_deref(),
            $($rest)+
        )
    }};
}
pub(crate) use log_query;

/// Joins the parts, and cuts the result at [`MAX_TEXT_BYTES`].
pub fn bounded_text(parts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut text = String::new();
    for part in parts {
        let part = part.as_ref();
        let room_bytes = MAX_TEXT_BYTES - text.len();
        text.push_str(&part[..part.floor_char_boundary(room_bytes)]);
        if part.len() > room_bytes {
            text.push(ELLIPSIS);
            break;
        }
    }
    text
}

impl Description {
    pub fn new(route: &'static str, client: Client) -> Self {
        Self {
            route: route.into(),
            client,
            text: String::new(),
            range: TimeRange::ALL,
            step_ms: None,
            confinement: None,
        }
    }

    /// The start and the end, where the range has them.
    fn bounds_ms(&self) -> [Option<i64>; 2] {
        [self.range.start_ms, self.range.end_ms].map(|ms| Some(ms).filter(|ms| ![i64::MIN, i64::MAX].contains(ms)))
    }

    /// The length of a range with both ends, to the nearest second.
    pub fn range_s(&self) -> Option<i64> {
        let [start_ms, end_ms] = self.bounds_ms();
        Some(end_ms?.checked_sub(start_ms?)?.checked_add(500)?.div_euclid(1000))
    }

    /// The start, the end and the step, for the log.
    pub fn printed_times(&self) -> [Option<String>; 3] {
        let [start, end] = self.bounds_ms().map(|ms| ms.map(TimeRange::print_time));
        [start, end, self.step_ms.map(duration::print)]
    }

    pub fn to_json(&self) -> Value {
        let seconds = |ms: Option<i64>| ms.map(|ms| ms as f64 / 1000.0);
        let [start, end] = self.bounds_ms().map(seconds);
        json!({
            "route": self.route,
            "query": self.text,
            "start": start,
            "end": end,
            "step": seconds(self.step_ms),
            "client": self.client.address.to_string(),
            "credential": self.client.credential.as_deref(),
            "tenant": self.client.tenant.as_deref(),
        })
    }

    pub(super) fn put(&self, out: &mut Vec<u8>) {
        for ms in [self.range.start_ms, self.range.end_ms, self.step_ms.unwrap_or(0)] {
            varint::put_signed(out, ms);
        }
        let Client { address, credential, tenant } = &self.client;
        let [credential, tenant] = [credential, tenant].map(|text| text.as_deref().unwrap_or_default());
        let tenant = &tenant[..tenant.len().min(MAX_STORED_TENANT_BYTES)];
        for text in [&self.route, address.to_string().as_str(), credential, tenant, &self.text] {
            varint::put_bytes(out, text.as_bytes());
        }
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let range = TimeRange::new(reader.signed().ok()?, reader.signed().ok()?);
        let step_ms = Some(reader.signed().ok()?).filter(|&ms| ms > 0);
        let mut next_text = || str::from_utf8(reader.bytes().ok()?).ok();
        let route = next_text()?.to_owned().into();
        let address = next_text()?.parse().ok()?;
        let [credential, tenant] = [next_text()?, next_text()?].map(|text| (!text.is_empty()).then(|| text.into()));
        let client = Client { address, credential, tenant };
        Some(Self { route, client, text: next_text()?.into(), range, step_ms, confinement: None })
    }
}

#[cfg(test)]
impl Description {
    pub fn of_text(text: &str) -> Self {
        let client =
            Client { address: ([127, 0, 0, 1], 9).into(), credential: Some("ann".into()), tenant: Some("a|b".into()) };
        Self { text: bounded_text([text]), ..Self::new("/api/v1/query", client) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_text_over_the_limit_is_cut_and_marked() {
        let most = "x".repeat(MAX_TEXT_BYTES - 2);
        assert_eq!(bounded_text([&most, "é", ""]), format!("{most}é"));
        assert_eq!(bounded_text([&most, "xé", "more"]), format!("{most}x…"));
    }
}
