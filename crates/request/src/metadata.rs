//! A row's metadata, and its limits.

use crate::filter::terms::MAX_FIELD;
use serde_json::Value;
use std::time::SystemTime;

const MAX_METADATA: usize = 1 << 20;
const MAX_METADATA_DEPTH: usize = 32;

/// Starts the stored metadata of a row that expires, before its expiry as u64. No JSON starts so.
const EXPIRES: u8 = 1;

fn split(bytes: &[u8]) -> (Option<u64>, &[u8]) {
    match bytes.strip_prefix(&[EXPIRES]).and_then(<[u8]>::split_first_chunk) {
        Some((&expiry, json)) => (Some(u64::from_le_bytes(expiry)), json),
        None => (None, bytes),
    }
}

/// The [expiry](crate::expiry) that is stored with a row's metadata.
#[inline]
pub fn expiry_of(bytes: &[u8]) -> Option<u64> {
    split(bytes).0
}

/// Nothing if it is not JSON.
pub fn parse_metadata(bytes: &[u8]) -> Option<Value> {
    let (_, json) = split(bytes);
    if json.is_empty() { Some(Value::Null) } else { serde_json::from_slice(json).ok() }
}

/// Null takes no bytes.
pub fn encode_metadata(metadata: &Value, expires: Option<SystemTime>) -> Vec<u8> {
    let json = if metadata.is_null() { Vec::new() } else { metadata.to_string().into_bytes() };
    match expires.map(crate::expiry::to_millis) {
        // The time 0 is before every expiry.
        Some(expiry) => [&[EXPIRES][..], &expiry.max(1).to_le_bytes(), &json].concat(),
        None => json,
    }
}

/// Whether `value` or anything inside it passes `test`.
fn holds(value: &Value, test: fn(&Value) -> bool) -> bool {
    test(value)
        || match value {
            Value::Array(items) => items.iter().any(|item| holds(item, test)),
            Value::Object(fields) => fields.values().any(|field| holds(field, test)),
            _ => false,
        }
}

/// Some of `serde_json`'s optional features give such keys a meaning, and could then not read them back.
fn has_reserved_key(value: &Value) -> bool {
    value
        .as_object()
        .is_some_and(|fields| fields.keys().any(|key| key.starts_with("$serde_json::")))
}

/// Only with `serde_json`'s arbitrary precision is there one, and no other build could read it back.
fn is_infinite(value: &Value) -> bool {
    value.is_number() && value.as_f64().is_none()
}

fn nests_within(value: &Value, depth: usize) -> bool {
    match value {
        Value::Array(items) => depth > 0 && items.iter().all(|item| nests_within(item, depth - 1)),
        Value::Object(fields) => {
            depth > 0 && fields.values().all(|field| nests_within(field, depth - 1))
        }
        _ => true,
    }
}

/// The length of its encoding, or what is wrong with it.
pub fn check_metadata(metadata: &Value) -> Result<usize, String> {
    let fields = match metadata {
        Value::Null => return Ok(0),
        Value::Object(fields) => fields,
        _ => return Err("has metadata that is not an object".into()),
    };
    if let Some(name) = fields.keys().find(|name| name.len() > MAX_FIELD) {
        return Err(format!(
            "has a metadata field whose name has {} bytes, and the limit is {MAX_FIELD}",
            name.len()
        ));
    } else if !nests_within(metadata, MAX_METADATA_DEPTH) {
        return Err(format!("has metadata nested deeper than the limit of {MAX_METADATA_DEPTH}"));
    } else if holds(metadata, has_reserved_key) {
        return Err("has a metadata key that starts with $serde_json::, which is reserved".into());
    } else if holds(metadata, is_infinite) {
        return Err("has a number in its metadata that is too large for a 64-bit float".into());
    }
    match encode_metadata(metadata, None).len() {
        len @ ..=MAX_METADATA => Ok(len),
        len => Err(format!("has {len} bytes of metadata, and the limit is {MAX_METADATA}")),
    }
}

/// The same for metadata as it is stored. Its size is checked before it is parsed.
pub(crate) fn check_stored_metadata(bytes: &[u8]) -> Result<(), String> {
    let (expiry, json) = split(bytes);
    if json.len() > MAX_METADATA {
        return Err(format!("has more than the limit of {MAX_METADATA} bytes of metadata"));
    } else if expiry.is_some_and(|expiry| !(1..1 << 48).contains(&expiry)) {
        return Err("has an expiry out of range".into());
    }
    check_metadata(&parse_metadata(bytes).ok_or("has metadata that is not JSON")?).map(drop)
}

/// About the memory that a parsed value takes.
pub fn footprint(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::String(text) => text.len(),
            Value::Array(items) => items.iter().map(footprint).sum(),
            Value::Object(fields) => fields
                .iter()
                .map(|(name, field)| size_of::<String>() + name.len() + footprint(field))
                .sum::<usize>(),
            _ => 0,
        }
}
