//! A gRPC client that shares no code with the server: grpcio makes the calls, and messages are built and read by the
//! numbers of their fields, without `proto/thanos.proto`.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{Child, Stdio};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Buf;
use promtier::Labels;
use prost::encoding::{decode_varint, encode_varint};
use serde_json::{Value, json};

use crate::peers::peer;

/// A protobuf message.
#[derive(Clone, Debug, Default)]
pub struct Fields(pub Vec<u8>);

impl Fields {
    pub fn number(mut self, field: u64, number: i64) -> Self {
        encode_varint(field << 3, &mut self.0);
        encode_varint(number as u64, &mut self.0);
        self
    }

    pub fn bytes(mut self, field: u64, bytes: impl AsRef<[u8]>) -> Self {
        encode_varint(field << 3 | 2, &mut self.0);
        encode_varint(bytes.as_ref().len() as u64, &mut self.0);
        self.0.extend(bytes.as_ref());
        self
    }

    /// Adds a matcher for a regular expression.
    pub fn matcher(self, field: u64, name: &str, pattern: &str) -> Self {
        self.bytes(field, Self::default().number(1, 2).bytes(2, name).bytes(3, pattern).0)
    }

    /// Each value of a field: its number or the bits of its float, and its bytes.
    fn values(&self, field: u64) -> Vec<(u64, &[u8])> {
        let (mut rest, mut values) = (&self.0[..], Vec::new());
        while !rest.is_empty() {
            let tag = decode_varint(&mut rest).unwrap();
            let number = if tag & 7 == 1 { rest.get_u64_le() } else { decode_varint(&mut rest).unwrap() };
            let bytes = rest.split_off(..if tag & 7 == 2 { number as usize } else { 0 }).unwrap();
            values.extend((tag >> 3 == field).then_some((number, bytes)));
        }
        values
    }

    pub fn int(&self, field: u64) -> i64 {
        self.values(field).last().map_or(0, |value| value.0 as i64)
    }

    pub fn float(&self, field: u64) -> f64 {
        f64::from_bits(self.int(field) as u64)
    }

    pub fn all(&self, field: u64) -> Vec<Self> {
        self.values(field).iter().map(|value| Self(value.1.into())).collect()
    }

    #[track_caller]
    pub fn one(&self, field: u64) -> Self {
        let [only] = self.all(field).try_into().unwrap();
        only
    }

    pub fn texts(&self, field: u64) -> Vec<String> {
        self.all(field).into_iter().map(|text| String::from_utf8(text.0).unwrap()).collect()
    }

    /// The labels in field 1, which must be sorted and of different names.
    pub fn labels(&self) -> Labels {
        let pairs = Vec::from_iter(self.all(1).iter().map(|label| (label.texts(1).concat(), label.texts(2).concat())));
        assert!(pairs.is_sorted_by(|a, b| a.0 < b.0), "{pairs:?}");
        Labels::new(pairs.iter().map(|(name, value)| (&**name, &**value)))
    }
}

/// A client of one server.
pub struct Grpc {
    python: Child,
    address: SocketAddr,
    pub metadata: Vec<(&'static str, &'static str)>,
    /// The authority that the client trusts, and any key and certificate of its own.
    pub tls: Option<[Option<String>; 3]>,
}

impl Grpc {
    pub fn new(address: SocketAddr) -> Self {
        let mut python = peer("python-grpc");
        python.env_clear().args(["-c", include_str!("client.py")]).stdin(Stdio::piped()).stdout(Stdio::piped());
        Self { python: python.spawn().unwrap(), address, metadata: Vec::new(), tls: None }
    }

    fn exchange(&mut self, method: &str, message: &Fields) -> Value {
        let call = json!({
            "address": self.address.to_string(),
            "method": format!("/thanos.{method}"),
            "message": BASE64_STANDARD.encode(&message.0),
            "metadata": self.metadata,
            "tls": self.tls,
        });
        writeln!(self.python.stdin.as_mut().unwrap(), "{call}").unwrap();
        let line = BufReader::new(self.python.stdout.as_mut().unwrap()).lines().next().unwrap();
        serde_json::from_str(&line.unwrap()).unwrap()
    }

    /// The messages that answer a call, which must succeed.
    #[track_caller]
    pub fn call(&mut self, method: &str, message: &Fields) -> Vec<Fields> {
        let outcome = self.exchange(method, message);
        assert_eq!(outcome["code"], "OK", "{}", outcome["details"]);
        let decode = |message: &Value| Fields(BASE64_STANDARD.decode(message.as_str().unwrap()).unwrap());
        outcome["messages"].as_array().unwrap().iter().map(decode).collect()
    }

    #[track_caller]
    pub fn unary(&mut self, method: &str, message: &Fields) -> Fields {
        let [only] = self.call(method, message).try_into().unwrap();
        only
    }

    #[track_caller]
    pub fn fails(&mut self, method: &str, message: &Fields, code: &str, words: &str) {
        let outcome = self.exchange(method, message);
        let details = outcome["details"].as_str().unwrap_or_default();
        assert!(outcome["code"] == code && details.contains(words), "{method}: {} {details}", outcome["code"]);
    }
}

impl Drop for Grpc {
    fn drop(&mut self) {
        _ = self.python.kill();
        _ = self.python.wait();
    }
}
