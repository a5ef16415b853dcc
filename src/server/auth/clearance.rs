//! The tenants for which one request has the right that its route needs.

use std::sync::Arc;

use hyper::StatusCode;

use super::Right;
use crate::model::TenantId;
use crate::server::http::error::HttpError;
use crate::tenant::Selection;

/// What a request may do with one right.
pub struct Clearance {
    pub(super) right: Right,
    /// The tenants for which everyone has the right.
    pub(super) anyone: Option<Selection>,
    pub(super) holder: Holder,
}

/// Who the request's `Authorization` header shows it to be.
pub(super) enum Holder {
    Nobody,
    Unknown,
    Known { name: Arc<str>, tenants: Option<Selection> },
}

impl Clearance {
    fn own_tenants(&self) -> Option<&Selection> {
        if let Holder::Known { tenants, .. } = &self.holder { tenants.as_ref() } else { None }
    }

    /// All tenants for which the request has the right.
    pub fn tenants(&self) -> Option<Selection> {
        self.own_tenants().into_iter().chain(&self.anyone).cloned().reduce(|all, more| all.union(&more))
    }

    /// The name of the request's credential, if the request needs one for some tenant.
    pub fn credential(&self) -> Option<Arc<str>> {
        let Holder::Known { name, .. } = &self.holder else { return None };
        (self.anyone != Some(Selection::All)).then(|| name.clone())
    }

    /// Who the request is if it names no tenant: the one tenant that its credential is bound to, or else `anonymous`.
    pub fn default_tenant(&self) -> Result<TenantId, HttpError> {
        // A mistyped token must not send its tenant's samples to another.
        if matches!(self.holder, Holder::Unknown) {
            return Err(self.denial(""));
        }
        let anonymous = TenantId::anonymous();
        match self.own_tenants().or(self.anyone.as_ref()) {
            Some(Selection::Named(ids)) if ids.len() == 1 => Ok(ids[0].clone()),
            _ if self.allows(&anonymous) => Ok(anonymous),
            _ => Err(self.denial(" for the tenant anonymous; name a tenant in the header X-Scope-OrgID")),
        }
    }

    /// As `default_tenant`, but a request that has the right for several tenants and not for `anonymous` is the first.
    pub fn default_or_first_tenant(&self) -> Result<TenantId, HttpError> {
        let has_no_default = !matches!(self.holder, Holder::Unknown) && !self.allows(&TenantId::anonymous());
        match self.own_tenants().or(self.anyone.as_ref()) {
            Some(Selection::Named(ids)) if has_no_default && !ids.is_empty() => Ok(ids[0].clone()),
            _ => self.default_tenant(),
        }
    }

    fn allows(&self, id: &TenantId) -> bool {
        self.own_tenants().into_iter().chain(&self.anyone).any(|tenants| tenants.has(id))
    }

    /// Fails with a 401 or 403 unless the request has the right for all of these tenants.
    pub fn require(&self, wanted: &Selection) -> Result<(), HttpError> {
        match wanted {
            Selection::All if self.tenants() == Some(Selection::All) => Ok(()),
            Selection::All => Err(self.denial(" for all tenants")),
            Selection::Named(ids) => match ids.iter().find(|id| !self.allows(id)) {
                Some(id) => Err(self.denial(&format!(" for the tenant {id}"))),
                None => Ok(()),
            },
        }
    }

    /// As `require`, on a server that has no tenant but `anonymous`.
    pub fn require_anonymous(&self) -> Result<(), HttpError> {
        let for_whom = " for the tenant anonymous, which every request is without --multi-tenant";
        if self.allows(&TenantId::anonymous()) { Ok(()) } else { Err(self.denial(for_whom)) }
    }

    /// The error for a request that lacks the right. `for_whom` is empty, or starts with a space.
    pub(super) fn denial(&self, for_whom: &str) -> HttpError {
        match self.holder {
            Holder::Nobody => {
                deny("missing", StatusCode::UNAUTHORIZED, format!("this route needs a password or a token{for_whom}"))
            }
            Holder::Unknown => deny("wrong", StatusCode::UNAUTHORIZED, "the user, password or token is wrong".into()),
            Holder::Known { .. } => deny(
                "right",
                StatusCode::FORBIDDEN,
                format!("these credentials lack the right \"{}\"{for_whom}", self.right),
            ),
        }
    }
}

pub(super) fn deny(reason: &'static str, status: StatusCode, message: String) -> HttpError {
    metrics::counter!("promtier_http_denied_total", "reason" => reason).increment(1);
    HttpError::new(status, message)
}
