//! The id of a tenant, by Mimir's rules.

use std::fmt;
use std::sync::Arc;

/// The longest id, as in Mimir.
const MAX_BYTES: usize = 150;
/// What an id may have besides ASCII letters and digits.
const MARKS: &str = "!-_.*'()";
const ANONYMOUS: &str = "anonymous";

/// A tenant's id. It is always one plain element of a path, and needs no escaping in a label, a log or a URL.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TenantId(Arc<str>);

impl TenantId {
    /// The error says what was expected, and does not repeat the text.
    pub fn parse(text: &str) -> Result<Self, String> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || MARKS.contains(c);
        if (1..=MAX_BYTES).contains(&text.len()) && text.chars().all(is_allowed) && !matches!(text, "." | "..") {
            return Ok(Self(text.into()));
        }
        Err(format!("a tenant id of 1 to {MAX_BYTES} ASCII letters, digits and {MARKS}, other than . and .."))
    }

    /// Parses ids with `|` between them. The result is sorted, and has each id once.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        let mut ids = text.split('|').map(Self::parse).collect::<Result<Vec<_>, _>>()?;
        ids.sort_unstable();
        ids.dedup();
        Ok(ids)
    }

    /// The reverse of [`Self::parse_list`].
    pub fn join(ids: &[Self]) -> String {
        Vec::from_iter(ids.iter().map(Self::as_str)).join("|")
    }

    /// The tenant whose store is the data folder itself, and who a request without a tenant is.
    pub fn anonymous() -> Self {
        Self(ANONYMOUS.into())
    }

    pub fn is_anonymous(&self) -> bool {
        self.as_str() == ANONYMOUS
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for TenantId {
    fn default() -> Self {
        Self::anonymous()
    }
}

impl fmt::Display for TenantId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.as_str())
    }
}

impl fmt::Debug for TenantId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_follows_mimirs_rules_and_is_never_a_path() {
        for text in ["a", "Team-1_x.y", "!*'()", "...", ".a", &"x".repeat(MAX_BYTES)] {
            assert_eq!(TenantId::parse(text).unwrap().as_str(), text);
        }
        let too_long = "x".repeat(MAX_BYTES + 1);
        for text in ["", ".", "..", "a/b", "../a", r"a\b", "a b", "a:b", "a|b", "a\0", "é", "a%2fb", "\"", &too_long] {
            assert!(TenantId::parse(text).is_err(), "{text}");
        }
        assert_eq!(TenantId::join(&TenantId::parse_list("b|a|b").unwrap()), "a|b");
        assert!(TenantId::parse_list("a|").is_err());
    }
}
