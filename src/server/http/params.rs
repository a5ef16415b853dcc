//! A request's parameters, from its form body and its query string.

use std::ops::Range;

use super::error::HttpError;
use super::multipart;

/// The most parameters in a request: far above the `match[]` lists of dashboards, and few enough for a linear search.
const MAX_PARAMS: usize = 10_000;

/// A request's body, if that body is a form.
pub enum FormBody {
    None,
    UrlEncoded(Vec<u8>),
    Multipart { body: Vec<u8>, boundary: String },
}

/// A request's parameters, as names and values in the order given. Bytes that are not UTF-8 become U+FFFD.
#[derive(Debug, Default)]
pub struct Params {
    pairs: Vec<(String, String)>,
    /// The positions of those that the query string has.
    in_url: Range<usize>,
}

impl Params {
    /// As in Prometheus, a URL-encoded form wins over the query string, and the query string over a multipart form.
    pub fn parse(form: &FormBody, query: &str) -> Result<Self, HttpError> {
        let mut params = Self::default();
        if let FormBody::UrlEncoded(body) = form {
            params.add_encoded(body)?;
        }
        let url_start = params.pairs.len();
        params.add_encoded(query.as_bytes())?;
        params.in_url = url_start..params.pairs.len();
        if let FormBody::Multipart { body, boundary } = form {
            let malformed = |cause| HttpError::invalid(format!("the body is not valid multipart/form-data: {cause}"));
            for field in multipart::Fields::new(body, boundary).map_err(malformed)? {
                let (name, value) = field.map_err(malformed)?;
                params.add(name, String::from_utf8_lossy(value).into())?;
            }
        }
        Ok(params)
    }

    fn add_encoded(&mut self, pairs: &[u8]) -> Result<(), HttpError> {
        form_urlencoded::parse(pairs).try_for_each(|(name, value)| self.add(name.into(), value.into()))
    }

    fn add(&mut self, name: String, value: String) -> Result<(), HttpError> {
        if self.pairs.len() == MAX_PARAMS {
            return Err(HttpError::invalid(format!("the request has over {MAX_PARAMS} parameters")));
        }
        self.pairs.push((name, value));
        Ok(())
    }

    /// The first value of this name. An empty one counts as absent.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next().filter(|value| !value.is_empty())
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.pairs.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// The parameters of the query string, and those of the form before and after it.
    pub fn by_source(&self) -> [&[(String, String)]; 3] {
        let Range { start, end } = self.in_url;
        [&self.pairs[start..end], &self.pairs[..start], &self.pairs[end..]]
    }

    pub fn pairs(&self) -> &[(String, String)] {
        &self.pairs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_encoded_form_wins_over_the_query_string_and_names_may_repeat() {
        let params = Params::parse(&FormBody::UrlEncoded(b"a=1+%2B&e=".into()), "a=2&m%5B%5D=%ff&bare").unwrap();
        assert_eq!(Vec::from_iter(params.all("a")), ["1 +", "2"]);
        assert_eq!(["a", "m[]", "e", "z"].map(|name| params.get(name)), [Some("1 +"), Some("\u{fffd}"), None, None]);
        assert!(Params::parse(&FormBody::UrlEncoded(b"a".into()), &"a&".repeat(MAX_PARAMS)).is_err());
    }

    #[test]
    fn a_multipart_form_follows_the_query_string_and_counts_against_the_limit() {
        let body = b"--x\r\nContent-Disposition: form-data; name=a\r\n\r\n1+%2B\xff\r\n--x--".into();
        let form = FormBody::Multipart { body, boundary: "x".into() };
        assert_eq!(Vec::from_iter(Params::parse(&form, "a=2").unwrap().all("a")), ["2", "1+%2B\u{fffd}"]);
        assert!(Params::parse(&form, &"a&".repeat(MAX_PARAMS - 1)).is_ok());
        assert!(Params::parse(&form, &"a&".repeat(MAX_PARAMS)).is_err());
    }
}
