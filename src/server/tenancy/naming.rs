//! Which tenants a request is for: by its headers, its credential and its route.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hyper::HeaderMap;

use crate::model::TenantId;
use crate::server::auth::Clearance;
use crate::server::http::error::HttpError;
use crate::tenant::Selection;

pub const THANOS_HEADER: &str = "thanos-tenant";
/// The headers of Mimir and of Thanos.
const HEADERS: [&str; 2] = ["x-scope-orgid", THANOS_HEADER];
/// The tenant that a Thanos router gives to a write that names none.
const THANOS_DEFAULT: &[u8] = b"default-tenant";
/// The most tenants in one request. All their stores are open together.
const MAX_NAMED_TENANTS: usize = 100;
/// How much of a header a message repeats: more than any id.
const SHOWN_BYTES: usize = 200;

/// Which tenants a route is about. Every route has to state this, and a handler reaches no others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// The route touches no tenant's data.
    Nothing,
    /// Exactly one tenant.
    One,
    /// One tenant, or several as `a|b`.
    Several,
    /// As `Several`. A request that names none and has no default is for the first tenant that it has the right for,
    /// since a browser cannot send a header for a page.
    SeveralOrFirst,
    /// The tenants that the request names, or else all for which it has the right.
    NamedOrAll,
    /// The whole server, which needs the right for all tenants.
    Server,
}

/// Decides whom requests are for.
pub struct Naming {
    is_multi_tenant: bool,
    has_warned: AtomicBool,
}

impl Naming {
    pub fn new(is_multi_tenant: bool) -> Self {
        Self { is_multi_tenant, has_warned: false.into() }
    }

    /// The headers that name tenants. An empty one is an error, as in Mimir, since it is most likely an unset variable,
    /// which must not lead to the data of `anonymous`.
    pub fn headers(&self) -> &'static [&'static str] {
        if self.is_multi_tenant { &HEADERS } else { &[] }
    }

    /// The tenants of a request, or the 400, 401 or 403 that the request gets. `None` for [`Reach::Nothing`].
    pub fn select(
        &self,
        reach: Reach,
        headers: &HeaderMap,
        clearance: &Clearance,
    ) -> Result<Option<Selection>, HttpError> {
        if !self.is_multi_tenant {
            self.warn_of_header(headers);
            clearance.require_anonymous()?;
        }
        let selection = match reach {
            Reach::Nothing => return Ok(None),
            Reach::Server => Selection::All,
            Reach::NamedOrAll if !self.is_multi_tenant => return Ok(Some(Selection::All)),
            Reach::One | Reach::Several | Reach::SeveralOrFirst if !self.is_multi_tenant => {
                Selection::Named(vec![TenantId::anonymous()])
            }
            Reach::NamedOrAll => match named(headers)? {
                Some(ids) => Selection::Named(ids),
                None => return Ok(clearance.tenants()),
            },
            Reach::One | Reach::Several | Reach::SeveralOrFirst => match named(headers)? {
                Some(ids) if reach == Reach::One && ids.len() > 1 => {
                    return Err(HttpError::invalid("this route takes one tenant, and the request names several"));
                }
                Some(ids) => Selection::Named(ids),
                None if reach == Reach::SeveralOrFirst => Selection::Named(vec![clearance.default_or_first_tenant()?]),
                None => Selection::Named(vec![clearance.default_tenant()?]),
            },
        };
        clearance.require(&selection).map(|()| Some(selection))
    }

    /// Warns once if a Thanos router forwards the write of a tenant that this server cannot keep apart.
    pub fn note_forwarded(&self, tenant: &[u8]) {
        let is_named = !matches!(tenant, b"" | b"anonymous" | THANOS_DEFAULT);
        if is_named && !self.is_multi_tenant && !self.has_warned.swap(true, Relaxed) {
            let tenant = String::from_utf8_lossy(&tenant[..tenant.len().min(SHOWN_BYTES)]);
            tracing::warn!(
                "a write from Thanos names the tenant {tenant:?}, which is ignored without --multi-tenant; all requests \
                 share the same data"
            );
        }
    }

    fn warn_of_header(&self, headers: &HeaderMap) {
        if let Some((name, value)) = given(headers).next().filter(|_| !self.has_warned.swap(true, Relaxed)) {
            tracing::warn!(
                "a request names the tenant {value:?} in its header {name}, which is ignored without --multi-tenant; \
                 all requests share the same data"
            );
        }
    }
}

/// Each tenant header, with the start of its value.
fn given(headers: &HeaderMap) -> impl Iterator<Item = (&'static str, String)> {
    let shown = |bytes: &[u8]| String::from_utf8_lossy(&bytes[..bytes.len().min(SHOWN_BYTES)]).into_owned();
    HEADERS
        .into_iter()
        .flat_map(move |name| headers.get_all(name).iter().map(move |value| (name, shown(value.as_bytes()))))
}

/// The tenants in the headers. Headers that disagree are an error, since a proxy may have added one to the client's.
fn named(headers: &HeaderMap) -> Result<Option<Vec<TenantId>>, HttpError> {
    let mut values =
        HEADERS.into_iter().flat_map(|name| headers.get_all(name)).map(|value| value.as_bytes().trim_ascii());
    let Some(first) = values.next() else { return Ok(None) };
    let invalid = |cause: &str| {
        let shown = Vec::from_iter(given(headers).take(2).map(|(name, value)| format!("{name} is {value:?}")));
        HttpError::invalid(format!("the header {}; {cause}", shown.join(", and ")))
    };
    if values.any(|other| other != first) {
        return Err(invalid("all tenant headers must agree"));
    }
    let ids = TenantId::parse_list(&String::from_utf8_lossy(first)).map_err(|id| invalid(&format!("expected {id}")))?;
    if ids.len() > MAX_NAMED_TENANTS {
        return Err(invalid(&format!("a request may name at most {MAX_NAMED_TENANTS} tenants")));
    }
    Ok(Some(ids))
}
