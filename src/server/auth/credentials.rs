//! The auth file: a line for each password or token, with the rights that it gives.
//!
//! ```text
//! write       bearer  TOKEN
//! read,admin  basic   USER:PASSWORD
//! metrics     anyone
//! ```
//!
//! Secrets are compared by their SHA-256, with every line and in constant time, so that a response's timing reveals
//! neither a secret's bytes, nor its length, nor whether a user exists. No error quotes any part of the file.

use std::fmt;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::digest::{Context, Digest, SHA256};
use subtle::{ConditionallySelectable, ConstantTimeEq};

/// The most credentials in a file: a token for each server of a large fleet. Every request is compared with them all.
const MAX_CREDENTIALS: usize = 1000;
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

/// A set of rights, as one bit for each.
#[derive(Clone, Copy, Default)]
pub struct Rights(u8);

impl Rights {
    pub fn has(self, right: Right) -> bool {
        self.0 & (1 << right as u8) != 0 || (right == Right::Metrics && self.has(Right::Read))
    }

    fn parse(names: &str) -> Option<Self> {
        let bit =
            |name: &str| Right::ALL.into_iter().find(|right| right.to_string() == name).map(|right| 1 << right as u8);
        names.split(',').try_fold(Self(0), |rights, name| Some(Self(rights.0 | bit(name)?)))
    }
}

#[derive(Clone, Copy)]
enum Scheme {
    Basic,
    Bearer,
}

impl Scheme {
    fn digest(self, secret: &[u8]) -> Digest {
        let mut context = Context::new(&SHA256);
        context.update(&[self as u8]);
        context.update(secret);
        context.finish()
    }
}

/// A parsed auth file: the digest of each secret with its rights, and the rights that everyone has.
#[derive(Default)]
pub struct Credentials {
    anyone: Rights,
    known: Vec<Credential>,
}

struct Credential {
    digest: Digest,
    rights: Rights,
    /// What logs and lists call the credential: a password's user, or a token's line.
    name: Arc<str>,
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
            0 if credentials.anyone.0 == 0 => {
                Err("it lets nobody in; expected lines like \"write bearer TOKEN\"".into())
            }
            0..=MAX_CREDENTIALS => Ok(credentials),
            _ => Err(format!("it has over {MAX_CREDENTIALS} credentials")),
        }
    }

    fn add(&mut self, line: &str, number: usize) -> Result<(), &'static str> {
        let (rights, rest) = first_word(line);
        let rights = Rights::parse(rights)
            .ok_or("rights first: write, read, admin or metrics, or several with commas and no spaces between")?;
        let (scheme, secret) = match first_word(rest) {
            ("anyone", "") => {
                self.anyone.0 |= rights.0;
                return Ok(());
            }
            ("basic", secret) if secret.split_once(':').is_some_and(|(_, password)| !password.is_empty()) => {
                (Scheme::Basic, secret)
            }
            ("basic", _) => return Err("USER:PASSWORD after \"basic\""),
            ("bearer", token) if !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()) => {
                (Scheme::Bearer, token)
            }
            ("bearer", _) => return Err("one word of ASCII after \"bearer\""),
            _ => return Err("\"basic USER:PASSWORD\", \"bearer TOKEN\" or \"anyone\" after the rights"),
        };
        let name = match (scheme, secret.split_once(':')) {
            (Scheme::Basic, Some((user, _))) if !user.is_empty() => {
                user[..user.floor_char_boundary(MAX_NAME_BYTES)].into()
            }
            _ => format!("line {number}").into(),
        };
        self.known.push(Credential { digest: scheme.digest(secret.as_bytes()), rights, name });
        Ok(())
    }

    /// The rights that need no credentials.
    pub fn anyone(&self) -> Rights {
        self.anyone
    }

    /// The rights of all lines that match an `Authorization` header, and the name of the last. `None` if none does.
    pub fn rights_of(&self, header: &[u8]) -> Option<(Rights, &Arc<str>)> {
        let (scheme, secret) = first_word(str::from_utf8(header).ok()?.trim());
        let digest = match scheme.to_ascii_lowercase().as_str() {
            "basic" => Scheme::Basic.digest(&STANDARD.decode(secret).ok()?),
            "bearer" => Scheme::Bearer.digest(secret.as_bytes()),
            _ => return None,
        };
        let (mut bits, mut last) = (0, 0u32);
        for (at, known) in (0u32..).zip(&self.known) {
            let matches = known.digest.as_ref().ct_eq(digest.as_ref());
            bits |= u8::conditional_select(&0, &known.rights.0, matches);
            last.conditional_assign(&at, matches);
        }
        (bits != 0).then(|| (Rights(bits), &self.known[last as usize].name))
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
            let (rights, _) = credentials.rights_of(header.as_bytes())?;
            Some(Vec::from_iter(Right::ALL.into_iter().filter(|&right| rights.has(right))))
        };
        let basic = |pair: &str| format!("Basic {}", STANDARD.encode(pair));
        assert_eq!(rights("bEARER  t0ken"), Some(vec![Right::Write, Right::Admin, Right::Metrics]));
        assert_eq!(rights(&basic("ann:pä ss:#word")), Some(vec![Right::Read, Right::Metrics]));
        let name = |header: &str| credentials.rights_of(header.as_bytes()).unwrap().1.to_string();
        assert_eq!([name("Bearer t0ken"), name(&basic("ann:pä ss:#word"))], ["line 5", "ann"]);
        for header in ["", "Bearer", "Bearer t0ke", "Bearer t0kenn", "Bearer T0KEN", "t0ken", "Token t0ken", "Basic !"]
        {
            assert_eq!(rights(header), None, "{header}");
        }
        for header in [basic("t0ken"), basic("ann:"), basic("bob:pä ss:#word"), "Bearer ann:pä ss:#word".into()] {
            assert_eq!(rights(&header), None, "{header}");
        }
        assert!(!Right::ALL.into_iter().any(|right| credentials.anyone().has(right)));
    }

    #[test]
    fn an_error_gives_the_line_and_never_the_secret() {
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
            (&"read bearer s3cret\n".repeat(MAX_CREDENTIALS + 1), "over 1000"),
        ] {
            let error = Credentials::parse(file).err().unwrap();
            assert!(error.contains(expected) && !error.contains("s3cret"), "{error}");
        }
        assert!(Credentials::parse(&"read bearer s3cret\n".repeat(MAX_CREDENTIALS)).is_ok());
    }
}
