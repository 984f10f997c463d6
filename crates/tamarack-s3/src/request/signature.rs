//! Signatures: version 4 in a header or a URL, and version 2 in a URL.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::request::Parts;
use http::{HeaderMap, header};
use percent_encoding::percent_decode_str;
use ring::{digest, hmac};
use tamarack_host::Host;

use crate::protocol::error::{Error, Result, s3_error};
use crate::protocol::escaping::escape_path;
use crate::protocol::headers::text;
use crate::protocol::time::parse_date;
use crate::request::address::Address;
use crate::request::query::Query;

pub(crate) const ALGORITHM: &str = "AWS4-HMAC-SHA256";
/// Of a presigned URL.
pub const LONGEST_EXPIRY: Duration = Duration::from_secs(7 * 24 * 3600);
const CLOCK_SKEW: Duration = Duration::from_secs(15 * 60);
/// The query parameters that version 2 signs, besides `response-*`.
const SUBRESOURCES: &str = "accelerate acl analytics cors defaultObjectAcl delete inventory lifecycle location \
    logging metrics notification object-lock partNumber policy replication requestPayment restore select \
    select-type storageClass tagging torrent uploadId uploads versionId versioning versions website";

/// What a proxy answers or undoes itself, and so does not pass on, with the value that a client will have signed.
const DROPPED_HEADERS: [(&str, &str); 3] =
    [("expect", "100-continue"), ("transfer-encoding", "chunked"), ("content-length", "0")];

/// The time, as signatures are judged by it.
#[derive(Clone, Copy)]
pub(crate) struct Now {
    /// By this a presigned URL ends.
    latest: SystemTime,
    /// A client's clock may agree with either end of the cluster's date, or with this machine's clock.
    readings: [SystemTime; 3],
}

impl Now {
    pub(crate) fn of(host: &Host) -> Self {
        let date = host.date();
        let readings =
            [date.latest, date.earliest, host.clock_unix_ms()].map(|it| UNIX_EPOCH + Duration::from_millis(it));
        Self { latest: readings[0], readings }
    }
}

/// A signature that is well formed and in date, and has yet to be verified.
pub(crate) struct Claim<'a> {
    pub(crate) key_id: &'a str,
    signature: &'a str,
    /// Absent for version 2.
    terms: Option<Terms<'a>>,
}

/// The request that a signature is meant to cover.
pub(crate) struct Signed<'a> {
    pub(crate) request: &'a Parts,
    pub(crate) address: &'a Address,
    pub(crate) query: &'a Query,
    /// The request's headers, together with those that its query carries.
    pub(crate) lifted: &'a HeaderMap,
}

/// A version 4 signature, as a header or a URL gives it.
struct Version4<'a> {
    algorithm: &'a str,
    credential: &'a str,
    time: &'a str,
    /// Those of the signed headers.
    names: &'a str,
    payload: &'a str,
    signature: &'a str,
    /// Only a presigned URL has one.
    lifetime: Option<Duration>,
}

struct Terms<'a> {
    time: String,
    /// `DATE/REGION/s3/aws4_request`, with any text for the region.
    scope: &'a str,
    signed_headers: Vec<&'a str>,
    payload: &'a str,
}

/// The version 4 signatures of one request: its own, then each chunk's, then its trailers'.
pub(crate) struct Chain {
    key: hmac::Key,
    time_and_scope: String,
    previous: String,
}

pub(crate) fn sha256_hex(bytes: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes))
}

fn mismatch() -> Error {
    s3_error!(SignatureDoesNotMatch, "The signature is wrong. Check the secret, and that the request is as signed.")
}

fn check_lifetime(lifetime: Duration) -> Result<()> {
    match lifetime > LONGEST_EXPIRY {
        true => Err(s3_error!(AccessDenied, "A presigned URL must expire within 7 days.")),
        false => Ok(()),
    }
}

fn expired() -> Error {
    s3_error!(AccessDenied, "Request has expired")
}

fn seconds(text: Option<&str>) -> Duration {
    text.and_then(|text| text.parse().ok()).map_or(Duration::MAX, Duration::from_secs)
}

/// Reads `20260131T235959Z`.
fn parse_time(text: &str) -> Option<SystemTime> {
    let [year, month, day_and_hour, minute, second] = [0..4, 4..6, 6..11, 11..13, 13..16].map(|it| text.get(it));
    let spelled = format!("{}-{}-{}:{}:{}", year?, month?, day_and_hour?, minute?, second?);
    humantime::parse_rfc3339(&spelled).ok().filter(|_| text.len() == 16)
}

/// Writes the same form.
pub(crate) fn format_time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':'], "")
}

/// The signed headers in their canonical form, in which each run of what `is_space` is one space.
fn canonical_headers(headers: &HeaderMap, names: &[&str], is_space: fn(char) -> bool) -> String {
    let line = |name: &&str| {
        let values = headers.get_all(*name).iter().map(|it| String::from_utf8_lossy(it.as_bytes()));
        let values = values.map(|it| Vec::from_iter(it.split(is_space).filter(|word| !word.is_empty())).join(" "));
        let dropped = DROPPED_HEADERS.iter().find(|(it, _)| it == name && !headers.contains_key(*name));
        format!(
            "{name}:{}\n",
            dropped.map_or_else(|| Vec::from_iter(values).join(","), |(_, value)| (*value).to_owned())
        )
    };
    names.iter().map(line).collect()
}

impl<'a> Claim<'a> {
    /// `None` if the request has no trace of a signature.
    pub(crate) fn of(headers: &'a HeaderMap, query: &'a Query, now: Now) -> Result<Option<Self>> {
        let is_signed = text(headers, header::AUTHORIZATION).is_some_and(|it| !it.is_empty()) || query.is_signed();
        is_signed.then(|| Self::read(headers, query, now)).transpose()
    }

    fn read(headers: &'a HeaderMap, query: &'a Query, now: Now) -> Result<Self> {
        let authorization = text(headers, header::AUTHORIZATION).unwrap_or_default();
        let missing = |name: &str| s3_error!(InvalidRequest, "The signed request has no {name}.");
        let parameter = |name: &str| query.get(name).ok_or_else(|| missing(name));
        let header = |name: &str| text(headers, name).ok_or_else(|| missing(name));
        if let Some(signature) = query.get("Signature") {
            let now = now.latest.duration_since(UNIX_EPOCH).unwrap_or_default();
            let left = seconds(query.get("Expires")).checked_sub(now).ok_or_else(expired)?;
            check_lifetime(left.saturating_sub(CLOCK_SKEW))?;
            Ok(Self { key_id: parameter("AWSAccessKeyId")?, signature, terms: None })
        } else if authorization.starts_with("AWS ") {
            Err(s3_error!(NotImplemented, "Signature version 2 is accepted only in presigned URLs; use version 4."))
        } else if let Some(signature) = query.get("X-Amz-Signature") {
            let lifetime = seconds(query.get("X-Amz-Expires"));
            check_lifetime(lifetime)?;
            let fields = Version4 {
                algorithm: parameter("X-Amz-Algorithm")?,
                credential: parameter("X-Amz-Credential")?,
                time: parameter("X-Amz-Date")?,
                names: parameter("X-Amz-SignedHeaders")?,
                payload: "UNSIGNED-PAYLOAD",
                signature,
                lifetime: Some(lifetime),
            };
            Self::version_4(headers, fields, now)
        } else if authorization.is_empty() {
            Err(s3_error!(AccessDenied, "The URL names an access key, and has no signature."))
        } else {
            let (algorithm, fields) = authorization.split_once(' ').unwrap_or_default();
            let field = |name: &str| {
                let found = fields.split(',').find_map(|field| field.trim().strip_prefix(name)?.strip_prefix('='));
                found.ok_or_else(|| s3_error!(InvalidRequest, "The Authorization header has no {name}."))
            };
            let fields = Version4 {
                algorithm,
                credential: field("Credential")?,
                time: text(headers, "x-amz-date")
                    .or(text(headers, header::DATE))
                    .ok_or_else(|| missing("x-amz-date"))?,
                payload: header("x-amz-content-sha256")?,
                names: field("SignedHeaders")?,
                signature: field("Signature")?,
                lifetime: None,
            };
            Self::version_4(headers, fields, now)
        }
    }

    fn version_4(headers: &HeaderMap, fields: Version4<'a>, now: Now) -> Result<Self> {
        let Version4 { algorithm, credential, time, names, payload, signature, lifetime } = fields;
        if algorithm != ALGORITHM {
            return Err(s3_error!(NotImplemented, "The only signing algorithm is {ALGORITHM}."));
        }
        let Some((key_id, scope)) = credential.split_once('/').filter(|it| it.1.ends_with("/s3/aws4_request")) else {
            return Err(s3_error!(AuthorizationHeaderMalformed, "The credential must be scoped to the service s3."));
        };
        let malformed = || s3_error!(InvalidRequest, "X-Amz-Date must have the form 20260131T235959Z.");
        let signed_at = parse_time(time).or_else(|| parse_date(time)).ok_or_else(malformed)?;
        let is_near =
            |now: &SystemTime| signed_at <= *now + CLOCK_SKEW && (lifetime.is_some() || *now <= signed_at + CLOCK_SKEW);
        if signed_at < UNIX_EPOCH || !now.readings.iter().any(is_near) {
            return Err(s3_error!(RequestTimeTooSkewed, "The request's time is over 15 minutes from the server's."));
        }
        let time = format_time(signed_at);
        if scope.split('/').next() != time.get(..8) {
            return Err(s3_error!(SignatureDoesNotMatch, "The credential's date is not that of X-Amz-Date."));
        }
        if lifetime.is_some_and(|lifetime| signed_at + lifetime < now.latest) {
            return Err(expired());
        }
        let mut signed_headers: Vec<&str> = names.split(';').collect();
        signed_headers.sort_unstable();
        signed_headers.dedup();
        check_coverage(headers, &signed_headers)?;
        Ok(Self { key_id, signature, terms: Some(Terms { time, scope, signed_headers, payload }) })
    }

    /// Returns what checks the body's chunks, if the signature is of the kind that may have any.
    pub(crate) fn verify(&self, secret: &str, signed: &Signed<'_>) -> Result<Option<Chain>> {
        let Signed { request, address, query, lifted } = *signed;
        let Some(terms) = &self.terms else {
            check_version_2_coverage(&request.headers, lifted)?;
            if let Some(name) = UNSIGNED_SUBRESOURCES.iter().find(|name| query.get(name).is_some()) {
                return Err(s3_error!(AccessDenied, "Version 2 does not sign ?{name}; use version 4."));
            }
            let signature: Vec<u8> = percent_decode_str(self.signature).collect();
            // A security token means nothing here, so it may have been added after signing.
            let texts = ["", "x-amz-security-token"].map(|skip| version_2_text(signed, skip));
            let holds = texts.iter().any(|text| version_2_holds(secret, text, &signature));
            return if holds { Ok(None) } else { Err(mismatch()) };
        };
        let mut chain = Chain::new(secret, &terms.time, terms.scope);
        let query_text = query.encode(|name| name != "X-Amz-Signature");
        let names = terms.signed_headers.join(";");
        // Some clients sign the path as they send it, with characters that should have been escaped.
        let escaped = escape_path(&address.decoded_path).to_string();
        // Amazon's SDKs fold only the space itself, and MinIO's and botocore any white space of Unicode.
        let spaces: [fn(char) -> bool; 3] = [|it| it == ' ', char::is_whitespace, |it| it.is_ascii_whitespace()];
        let holds = spaces.into_iter().any(|is_space| {
            let lines = canonical_headers(&request.headers, &terms.signed_headers, is_space);
            [&*escaped, request.uri.path()].into_iter().any(|path| {
                let canonical =
                    format!("{}\n{path}\n{query_text}\n{lines}\n{names}\n{}", request.method, terms.payload);
                chain.advance("", &sha256_hex(canonical.as_bytes()), self.signature)
            })
        });
        if holds { Ok(query.get("X-Amz-Signature").is_none().then_some(chain)) } else { Err(mismatch()) }
    }
}

fn version_2_holds(secret: &str, text: &str, signature: &[u8]) -> bool {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
    BASE64_STANDARD.decode(signature).is_ok_and(|raw| hmac::verify(&key, text.as_bytes(), &raw).is_ok())
}

/// Checks the signature of a form's policy. With a `scope` it is of version 4.
pub(crate) fn verify_form(secret: &str, scope: Option<&str>, policy: &str, signature: &str) -> Result<()> {
    let holds = match scope {
        Some(scope) => Chain::new(secret, "", scope).holds(policy, signature),
        None => version_2_holds(secret, policy, signature.as_bytes()),
    };
    holds.then_some(()).ok_or_else(mismatch)
}

/// An unsigned `x-amz-copy-source` would turn a URL for one upload into a way to read any object.
fn check_coverage(headers: &HeaderMap, signed: &[&str]) -> Result<()> {
    // The payload's hash is part of the signature whether or not it is listed.
    let must_be = |name: &&str| *name == "host" || (name.starts_with("x-amz-") && *name != "x-amz-content-sha256");
    let is_signed = |name: &str| signed.iter().any(|it| it.eq_ignore_ascii_case(name));
    match headers.keys().map(|name| name.as_str()).filter(must_be).find(|name| !is_signed(name)) {
        Some(name) => Err(s3_error!(AccessDenied, "The header {name:?} is present and not signed.")),
        None => Ok(()),
    }
}

/// Version 2 does not sign these, so adding one would turn a URL for an object into one for its lock.
const UNSIGNED_SUBRESOURCES: [&str; 5] =
    ["retention", "legal-hold", "publicAccessBlock", "ownershipControls", "policyStatus"];

/// Anyone may have added to a URL what version 2 does not sign, so it cannot stand in for a header.
fn check_version_2_coverage(sent: &HeaderMap, lifted: &HeaderMap) -> Result<()> {
    let is_signed = |name: &str| name.starts_with("x-amz-") || name == "content-md5" || name == "content-type";
    match lifted.keys().find(|name| !sent.contains_key(*name) && !is_signed(name.as_str())) {
        Some(name) => Err(s3_error!(AccessDenied, "Version 2 does not sign {name} in a URL; send it as a header.")),
        None => Ok(()),
    }
}

/// Version 2 signs little of the query, but every `x-amz-*` header. Those from the query count among
/// them, so that one added to a URL breaks its signature.
fn version_2_text(signed: &Signed<'_>, skip: &str) -> String {
    let Signed { request, address, query, lifted } = *signed;
    let value = |name: &str| text(lifted, name).unwrap_or_default().trim();
    let mut names: Vec<&str> = lifted.keys().map(|name| name.as_str()).collect();
    names.retain(|name| name.starts_with("x-amz-") && *name != skip);
    names.sort_unstable();
    let lines: String = names.iter().map(|name| format!("{name}:{}\n", value(name))).collect();
    let [md5, kind] = ["content-md5", "content-type"].map(value);
    let expiry = query.get("Expires").unwrap_or_default();
    let bucket = if address.is_bucket_in_host { format!("/{}", address.bucket) } else { String::new() };
    let mut text = format!("{}\n{md5}\n{kind}\n{expiry}\n{lines}{bucket}{}", request.method, request.uri.path());
    let is_signed = |name: &str| name.starts_with("response-") || SUBRESOURCES.split(' ').any(|it| it == name);
    for (index, (name, value)) in query.iter().filter(|(name, _)| is_signed(name)).enumerate() {
        text.extend([if index == 0 { "?" } else { "&" }, name, if value.is_empty() { "" } else { "=" }, value]);
    }
    text
}

impl Chain {
    pub(crate) fn new(secret: &str, time: &str, scope: &str) -> Self {
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let derive = |from: hmac::Key, part: &str| key(hmac::sign(&from, part.as_bytes()).as_ref());
        let key = scope.split('/').fold(key(format!("AWS4{secret}").as_bytes()), derive);
        Self { key, time_and_scope: format!("{time}\n{scope}"), previous: String::new() }
    }

    /// Whether `signature` is the next one, over `hashes`. If so, the one after it must follow from it.
    #[must_use]
    pub(crate) fn advance(&mut self, kind: &str, hashes: &str, signature: &str) -> bool {
        let text = format!("{ALGORITHM}{kind}\n{}\n{}{hashes}", self.time_and_scope, self.previous);
        let holds = self.holds(&text, signature);
        if holds {
            self.previous = format!("{signature}\n");
        }
        holds
    }

    /// The signature of a request whose canonical form has this hash.
    pub(crate) fn sign(&self, hash: &str) -> String {
        hex::encode(hmac::sign(&self.key, format!("{ALGORITHM}\n{}\n{hash}", self.time_and_scope).as_bytes()))
    }

    fn holds(&self, text: &str, signature: &str) -> bool {
        hex::decode(signature).is_ok_and(|raw| hmac::verify(&self.key, text.as_bytes(), &raw).is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::error::Code::{self, AccessDenied, RequestTimeTooSkewed};

    fn refusal(minutes_from_now: i64, lifetime_minutes: Option<u64>) -> Option<Code> {
        let (now, shift) = (SystemTime::now(), Duration::from_mins(minutes_from_now.unsigned_abs()));
        let time = format_time(if minutes_from_now < 0 { now - shift } else { now + shift });
        let credential = format!("id/{}/US/s3/aws4_request", &time[..8]);
        let fields = Version4 {
            algorithm: ALGORITHM,
            credential: &credential,
            time: &time,
            names: "host",
            payload: "UNSIGNED-PAYLOAD",
            signature: "",
            lifetime: lifetime_minutes.map(Duration::from_mins),
        };
        Claim::version_4(&HeaderMap::new(), fields, Now::of(&Host::real())).err().map(|error| error.code)
    }

    #[test]
    fn a_signature_is_good_only_near_its_time_or_within_its_lifetime() {
        assert_eq!([refusal(-5, None), refusal(5, None), refusal(-60, Some(90))], [None, None, None]);
        for (minutes, lifetime) in [(-30, None), (30, None), (30, Some(90))] {
            assert_eq!(refusal(minutes, lifetime), Some(RequestTimeTooSkewed));
        }
        assert_eq!(refusal(-60, Some(30)), Some(AccessDenied));
    }
}
