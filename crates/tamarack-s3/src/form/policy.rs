//! The policy with which a key's holder has signed a form: until when it may be sent, and with which fields.

use std::ops::RangeInclusive;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use tamarack_objects::{Caller, Store};
use tamarack_rpc::limits::OBJECT_BYTES;

use crate::access::sender::find_key;
use crate::form::reader::Fields;
use crate::protocol::error::{Error, Result, s3_error};
use crate::protocol::time::parse_time;
use crate::request::signature::{ALGORITHM, verify_form};

/// The fields that need no condition. A checksum can only make an upload fail.
const FREE_FIELDS: [&str; 5] = ["awsaccesskeyid", "signature", "x-amz-signature", "policy", "x-amz-security-token"];
const FREE_PREFIXES: [&str; 2] = ["x-ignore-", "x-amz-checksum-"];

/// Who has signed a form, and what they allow its file to be.
pub(super) struct Grant {
    pub(super) caller: Caller,
    pub(super) sizes: RangeInclusive<u64>,
}

struct Policy {
    expiration_unix_ms: u64,
    conditions: Vec<Condition>,
}

enum Condition {
    Equals(String, String),
    StartsWith(String, String),
    Length(u64, u64),
}

fn invalid(why: impl std::fmt::Display) -> Error {
    s3_error!(InvalidPolicyDocument, "The form's policy is not valid: {why}.")
}

/// A form without a policy is judged as an unsigned request is.
pub(super) async fn check(store: &Store, fields: &Fields) -> Result<Grant> {
    let field = |name: &str| {
        fields.get(name).ok_or_else(|| s3_error!(InvalidArgument, "A signed form needs the field {name}."))
    };
    let (key_id, scope, signature) = if let Some(credential) = fields.get("x-amz-credential") {
        if field("x-amz-algorithm")? != ALGORITHM {
            return Err(s3_error!(InvalidArgument, "The only signing algorithm is {ALGORITHM}."));
        }
        let parts = credential.split_once('/').filter(|it| it.1.ends_with("/s3/aws4_request"));
        let (id, scope) =
            parts.ok_or_else(|| s3_error!(InvalidArgument, "The credential must be scoped to the service s3."))?;
        (id, Some(scope), field("x-amz-signature")?)
    } else if FREE_FIELDS.iter().any(|name| fields.contains_key(*name)) {
        (&**field("awsaccesskeyid")?, None, field("signature")?)
    } else {
        return Ok(Grant { caller: Caller::anonymous(), sizes: 0..=OBJECT_BYTES });
    };
    let policy = field("policy")?;
    let key = find_key(store, key_id).await?;
    verify_form(&key.secret, scope, policy, signature)?;
    let policy = parse(policy)?;
    if policy.expiration_unix_ms < store.host.date().latest {
        return Err(s3_error!(AccessDenied, "The form's policy has expired."));
    }
    Ok(Grant { caller: key.caller, sizes: enforce(&policy.conditions, fields)? })
}

fn parse(policy: &str) -> Result<Policy> {
    let json = BASE64_STANDARD
        .decode(policy.split_whitespace().collect::<String>())
        .map_err(|_| invalid("it is not base64"))?;
    let json: Value = serde_json::from_slice(&json).map_err(invalid)?;
    let expiration = json["expiration"].as_str().filter(|it| it.contains('T')).and_then(parse_time);
    let expiration_unix_ms =
        expiration.ok_or_else(|| invalid("it needs an expiration, such as 2026-01-31T23:59:59Z"))?;
    let mut conditions = Vec::new();
    for item in json["conditions"].as_array().ok_or_else(|| invalid("it needs a list of conditions"))? {
        let unknown =
            || invalid(format!("{item} is not a field with its value, eq, starts-with or content-length-range"));
        conditions.extend(read_conditions(item).filter(|it| !it.is_empty()).ok_or_else(unknown)?);
    }
    Ok(Policy { expiration_unix_ms, conditions })
}

fn read_conditions(item: &Value) -> Option<Vec<Condition>> {
    let text = |value: &Value| value.as_str().map(str::to_owned).or(value.as_number().map(ToString::to_string));
    if let Some(pairs) = item.as_object() {
        return pairs
            .iter()
            .map(|(name, value)| Some(Condition::Equals(name.to_ascii_lowercase(), text(value)?)))
            .collect();
    }
    let [operator, first, second] = &item.as_array()?.iter().map(text).collect::<Option<Vec<_>>>()?[..] else {
        return None;
    };
    let field = || Some(first.strip_prefix('$')?.to_ascii_lowercase());
    Some(vec![match &*operator.to_ascii_lowercase() {
        "eq" => Condition::Equals(field()?, second.clone()),
        "starts-with" => Condition::StartsWith(field()?, second.clone()),
        "content-length-range" => Condition::Length(first.parse().ok()?, second.parse().ok()?),
        _ => return None,
    }])
}

/// Every condition must hold, and every field must have one.
fn enforce(conditions: &[Condition], fields: &Fields) -> Result<RangeInclusive<u64>> {
    let refusal = |why: String| Err(s3_error!(AccessDenied, "The form does not fit its policy: {why}."));
    let value = |name: &str| fields.get(name).map_or("", String::as_str);
    let mut sizes = 0..=OBJECT_BYTES;
    let mut covered = Vec::new();
    for condition in conditions {
        match condition {
            Condition::Length(least, most) => sizes = *least.max(sizes.start())..=*most.min(sizes.end()),
            Condition::Equals(name, wanted) if value(name) != wanted => {
                return refusal(format!("{name} must be {wanted:?}"));
            }
            // A browser goes by the last of several types, so each must fit.
            Condition::StartsWith(name, start)
                if !value(name).starts_with(start)
                    || (name == "content-type"
                        && value(name).split(',').any(|it| !it.trim_start().starts_with(start))) =>
            {
                return refusal(format!("{name} must start with {start:?}"));
            }
            Condition::Equals(name, _) | Condition::StartsWith(name, _) => covered.push(name),
        }
    }
    let is_free = |name: &str| FREE_FIELDS.contains(&name) || FREE_PREFIXES.iter().any(|it| name.starts_with(it));
    match fields.keys().find(|name| !is_free(name) && !covered.contains(name)) {
        Some(name) => refusal(format!("no condition names the field {name:?}")),
        None => Ok(sizes),
    }
}
