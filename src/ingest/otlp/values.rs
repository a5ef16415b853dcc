//! An attribute's value as a label's text: a string as it is, bytes in base64, and all else as JSON.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::fields::{Fault, Field, Result, each_field, each_message};
use crate::model::float;

/// How deep lists and maps may nest in one value. Instrumentations use a single level.
const MAX_DEPTH: usize = 16;

/// The key of a `KeyValue`, and its `AnyValue`.
#[inline]
pub fn key_value(message: &[u8]) -> Result<(&[u8], &[u8])> {
    // Nearly all are a short key and then a short value.
    if let [0x0a, key_len @ ..0x80, ref rest @ ..] = *message
        && let Some((key, &[0x12, value_len @ ..0x80, ref value @ ..])) = rest.split_at_checked(key_len.into())
        && value.len() == usize::from(value_len)
    {
        return Ok((key, value));
    }
    let (mut key, mut value): (&[u8], &[u8]) = (&[], &[]);
    each_field(message, |number, field| {
        match number {
            1 => key = field.bytes()?,
            2 => value = field.bytes()?,
            _ => {}
        }
        Ok(())
    })?;
    Ok((key, value))
}

/// Appends the text of an `AnyValue`. An unset value has none.
#[inline]
pub fn put_text(out: &mut Vec<u8>, value: &[u8]) -> Result {
    match short_string(value) {
        Some(text) => {
            out.extend_from_slice(text);
            Ok(())
        }
        None => put_value(out, value, 0),
    }
}

/// The text of an `AnyValue` that is a string of under 128 bytes, as nearly all are.
#[inline]
pub fn short_string(value: &[u8]) -> Option<&[u8]> {
    match *value {
        [0x0a, len @ ..0x80, ref text @ ..] if text.len() == usize::from(len) => Some(text),
        _ => None,
    }
}

/// Beneath the top, where `depth` is 0, the text is JSON.
fn put_value(out: &mut Vec<u8>, value: &[u8], depth: usize) -> Result {
    let put_string = |out: &mut Vec<u8>, text: &[u8]| {
        if depth == 0 { out.extend_from_slice(text) } else { put_json_string(out, text) }
    };
    let mut chosen: Option<(u64, Field<'_>)> = None;
    each_field(value, |number, field| {
        chosen = Some((number, field)).filter(|_| number <= 7).or(chosen);
        Ok(())
    })?;
    match chosen {
        _ if depth > MAX_DEPTH => return Err(Fault::Malformed),
        None if depth == 0 => {}
        None => out.extend_from_slice(b"null"),
        Some((1, field)) => put_string(out, field.bytes()?),
        Some((2, field)) => out.extend_from_slice(if field.varint()? == 0 { b"false" } else { b"true" }),
        Some((3, field)) => out.extend_from_slice(itoa::Buffer::new().format(field.varint()? as i64).as_bytes()),
        Some((4, field)) => match field.double()? {
            number if number.is_finite() => out.extend_from_slice(float::print(number).replace("e-0", "e-").as_bytes()),
            number if number.is_nan() => put_string(out, b"NaN"),
            number => put_string(out, if number > 0.0 { b"Infinity" } else { b"-Infinity" }),
        },
        Some((5, field)) => put_list(out, field.bytes()?, depth)?,
        Some((6, field)) => put_map(out, field.bytes()?, depth)?,
        Some((_, field)) => put_string(out, STANDARD.encode(field.bytes()?).as_bytes()),
    }
    Ok(())
}

fn put_list(out: &mut Vec<u8>, list: &[u8], depth: usize) -> Result {
    out.push(b'[');
    let start = out.len();
    each_message(list, 1, |item| {
        out.extend((out.len() > start).then_some(b','));
        put_value(out, item, depth + 1)
    })?;
    out.push(b']');
    Ok(())
}

/// Sorts the keys, so that their order makes no new series.
fn put_map(out: &mut Vec<u8>, map: &[u8], depth: usize) -> Result {
    let mut entries = Vec::new();
    each_message(map, 1, |entry| key_value(entry).map(|entry| entries.push(entry)))?;
    entries.sort_by_key(|&(key, _)| key);
    out.push(b'{');
    for (at, (key, value)) in entries.into_iter().enumerate() {
        out.extend((at > 0).then_some(b','));
        put_json_string(out, key);
        out.push(b':');
        put_value(out, value, depth + 1)?;
    }
    out.push(b'}');
    Ok(())
}

fn put_json_string(out: &mut Vec<u8>, text: &[u8]) {
    out.extend_from_slice(serde_json::Value::from(String::from_utf8_lossy(text)).to_string().as_bytes());
}
