//! The auth file: a line for each password or token, with the rights that it gives and the tenants that they are for.
//!
//! ```text
//! write              bearer  TOKEN
//! read,admin         basic   USER:PASSWORD
//! write,read@team-a  bearer  TOKEN
//! metrics            anyone
//! ```
//!
//! A secret is looked up by its SHA-256, in a table with a random hash key. So a response's timing reveals neither a
//! secret's bytes, nor its length, nor whether a user exists. No error quotes any part of the file.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::digest::{Context, SHA256, SHA256_OUTPUT_LEN};

use crate::model::TenantId;
use crate::tenant::Selection;

/// The most credentials in a file: two tokens for each of thousands of tenants.
const MAX_CREDENTIALS: usize = 20_000;
/// How much of a user's name is shown.
const MAX_NAME_BYTES: usize = 100;

/// A permission that a route can require.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Write,
    Read,
    Admin,
    /// To scrape the server's own metrics. `Read` includes it.
    Metrics,
}

impl Right {
    const ALL: [Self; 4] = [Self::Write, Self::Read, Self::Admin, Self::Metrics];
}

impl fmt::Display for Right {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(["write", "read", "admin", "metrics"][*self as usize])
    }
}

/// For each [`Right`], the tenants for which it is held, if any.
#[derive(Clone, Default)]
pub struct Grants([Option<Selection>; Right::ALL.len()]);

impl Grants {
    pub fn tenants(&self, right: Right) -> Option<&Selection> {
        self.0[right as usize].as_ref()
    }

    /// Adds the first word of a line.
    fn add(&mut self, word: &str) -> Result<(), String> {
        let (names, tenants) = match word.split_once('@') {
            None => (word, Selection::All),
            Some((names, "*")) => (names, Selection::All),
            Some((names, ids)) => {
                let expected = |id| format!("* after the @, or ids with | between them, each {id}");
                (names, Selection::Named(TenantId::parse_list(ids).map_err(expected)?))
            }
        };
        for name in names.split(',') {
            let right = Right::ALL.into_iter().find(|right| right.to_string() == name);
            let right = right
                .ok_or("rights first: write, read, admin or metrics, or several with commas and no spaces between")?;
            for right in [Some(right), (right == Right::Read).then_some(Right::Metrics)].into_iter().flatten() {
                let held = &mut self.0[right as usize];
                *held = Some(held.take().map_or_else(|| tenants.clone(), |held| held.union(&tenants)));
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
enum Scheme {
    Basic,
    Bearer,
}

impl Scheme {
    fn digest(self, secret: &[u8]) -> [u8; SHA256_OUTPUT_LEN] {
        let mut context = Context::new(&SHA256);
        context.update(&[self as u8]);
        context.update(secret);
        context.finish().as_ref().try_into().expect("that is the length of a SHA-256")
    }
}

/// A parsed auth file: what each secret grants, by its digest, and what everyone is granted.
#[derive(Default)]
pub struct Credentials {
    anyone: Grants,
    known: HashMap<[u8; SHA256_OUTPUT_LEN], Credential>,
}

/// All lines of one secret.
#[derive(Default)]
pub struct Credential {
    pub grants: Grants,
    /// What logs and lists call the credential: a password's user, or a token's last line.
    pub name: Arc<str>,
}

impl Credentials {
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut credentials = Self::default();
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if !line.is_empty() && !line.starts_with('#') {
                credentials.add(line, number).map_err(|expected| format!("line {number}: expected {expected}"))?;
            }
        }
        match credentials.known.len() {
            0 if credentials.anyone.0.iter().all(Option::is_none) => {
                Err("it lets nobody in; expected lines like \"write bearer TOKEN\"".into())
            }
            0..=MAX_CREDENTIALS => Ok(credentials),
            _ => Err(format!("it has over {MAX_CREDENTIALS} credentials")),
        }
    }

    fn add(&mut self, line: &str, number: usize) -> Result<(), String> {
        let (rights, rest) = first_word(line);
        Grants::default().add(rights)?;
        let (scheme, secret) = match first_word(rest) {
            ("anyone", "") => return self.anyone.add(rights),
            ("basic", secret) if secret.split_once(':').is_some_and(|(_, password)| !password.is_empty()) => {
                (Scheme::Basic, secret)
            }
            ("basic", _) => return Err("USER:PASSWORD after \"basic\"".into()),
            ("bearer", token) if !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()) => {
                (Scheme::Bearer, token)
            }
            ("bearer", _) => return Err("one word of ASCII after \"bearer\"".into()),
            _ => return Err("\"basic USER:PASSWORD\", \"bearer TOKEN\" or \"anyone\" after the rights".into()),
        };
        let name = match (scheme, secret.split_once(':')) {
            (Scheme::Basic, Some((user, _))) if !user.is_empty() => {
                user[..user.floor_char_boundary(MAX_NAME_BYTES)].into()
            }
            _ => format!("line {number}").into(),
        };
        let credential = self.known.entry(scheme.digest(secret.as_bytes())).or_default();
        credential.name = name;
        credential.grants.add(rights)
    }

    /// What needs no credentials.
    pub fn anyone(&self) -> &Grants {
        &self.anyone
    }

    /// The credential that an `Authorization` header has the secret of.
    pub fn find(&self, header: &[u8]) -> Option<&Credential> {
        let (scheme, secret) = first_word(str::from_utf8(header).ok()?.trim());
        self.known.get(&match scheme.to_ascii_lowercase().as_str() {
            "basic" => Scheme::Basic.digest(&STANDARD.decode(secret).ok()?),
            "bearer" => Scheme::Bearer.digest(secret.as_bytes()),
            _ => return None,
        })
    }
}

/// The first word, and the rest without the space before it.
fn first_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace).map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_gets_the_rights_of_the_lines_that_it_matches_exactly() {
        let file =
            "# a comment\r\n\r\n write\tbearer  t0ken \nread basic ann:pä ss:#word\nadmin,metrics bearer t0ken\n";
        let credentials = Credentials::parse(file).unwrap();
        let rights = |header: &str| {
            let grants = &credentials.find(header.as_bytes())?.grants;
            Some(Vec::from_iter(Right::ALL.into_iter().filter(|&right| grants.tenants(right).is_some())))
        };
        let basic = |pair: &str| format!("Basic {}", STANDARD.encode(pair));
        assert_eq!(rights("bEARER  t0ken"), Some(vec![Right::Write, Right::Admin, Right::Metrics]));
        assert_eq!(rights(&basic("ann:pä ss:#word")), Some(vec![Right::Read, Right::Metrics]));
        let name = |header: &str| credentials.find(header.as_bytes()).unwrap().name.to_string();
        assert_eq!([name("Bearer t0ken"), name(&basic("ann:pä ss:#word"))], ["line 5", "ann"]);
        for header in ["", "Bearer", "Bearer t0ke", "Bearer t0kenn", "Bearer T0KEN", "t0ken", "Token t0ken", "Basic !"]
        {
            assert_eq!(rights(header), None, "{header}");
        }
        for header in [basic("t0ken"), basic("ann:"), basic("bob:pä ss:#word"), "Bearer ann:pä ss:#word".into()] {
            assert_eq!(rights(&header), None, "{header}");
        }
        assert!(!Right::ALL.into_iter().any(|right| credentials.anyone().tenants(right).is_some()));
    }

    #[test]
    fn each_right_is_held_for_the_tenants_of_all_its_lines() {
        let file = "write,read@b|a bearer t\nread@c bearer t\nadmin@* bearer t\nadmin@a bearer t";
        let credentials = Credentials::parse(file).unwrap();
        let grants = &credentials.find(b"Bearer t").unwrap().grants;
        let named = |ids| Some(Selection::Named(TenantId::parse_list(ids).unwrap()));
        let expected = [named("a|b"), named("a|b|c"), Some(Selection::All), named("a|b|c")];
        assert_eq!(Right::ALL.map(|right| grants.tenants(right).cloned()), expected);
    }

    #[test]
    fn an_error_gives_the_line_and_never_the_secret() {
        let many = |count| String::from_iter((0..count).map(|number| format!("read bearer s3cret{number}\n")));
        for (file, expected) in [
            ("s3cret", "line 1: expected rights first"),
            ("\r\nread, write bearer s3cret", "line 2: expected rights first"),
            ("read s3cret", "line 1: expected \"basic"),
            ("read anyone s3cret", "line 1: expected \"basic"),
            ("read basic s3cret", "USER:PASSWORD"),
            ("read basic s3cret:", "USER:PASSWORD"),
            ("read bearer s3cret # note", "one word"),
            ("read bearer", "one word"),
            ("# read bearer s3cret", "lets nobody in"),
            ("read@ bearer s3cret", "line 1: expected * after the @"),
            ("read@a,write@s3cret bearer x", "line 1: expected * after the @"),
            (&many(MAX_CREDENTIALS + 1), "over 20000"),
        ] {
            let error = Credentials::parse(file).err().unwrap();
            assert!(error.contains(expected) && !error.contains("s3cret"), "{error}");
        }
        assert!(Credentials::parse(&many(MAX_CREDENTIALS)).is_ok());
    }
}
