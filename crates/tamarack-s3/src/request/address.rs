//! Which bucket and key a request's host and path name.

use std::net::IpAddr;

use http::{HeaderMap, header};
use percent_encoding::percent_decode_str;
use tamarack_objects::{ObjectName, Store};
use tamarack_rpc::limits::KEY_BYTES;

use crate::protocol::error::{Code, Error, Result, s3_error};
use crate::protocol::headers::text;
use crate::protocol::names::{BUCKET_NAME_BYTES, is_bucket_name};

/// The errors that a request can meet when its key is taken for a bucket.
const MISADDRESSED: [Code; 11] = [
    Code::AccessDenied,
    Code::BucketNotEmpty,
    Code::InvalidBucketName,
    Code::InvalidRequest,
    Code::MalformedXML,
    Code::MaxMessageLengthExceeded,
    Code::NoSuchBucket,
    Code::NoSuchKey,
    Code::NoSuchUpload,
    Code::NotImplemented,
    Code::SignatureDoesNotMatch,
];

/// The domains under which `BUCKET.DOMAIN` names a bucket.
pub(crate) struct Domains(Vec<String>);

/// What a request's host says about its bucket.
pub(crate) enum HostName {
    /// It names this bucket, and the path is the key.
    Bucket(String),
    /// It has a dot, and is in none of the domains. The path names the bucket, but the client may have meant the host to.
    Undeclared(String),
    /// It is one of the domains, an IP address or a single word. The path names the bucket.
    Server,
}

/// What a request is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Target {
    Root,
    Bucket,
    Object,
}

pub(crate) struct Address {
    /// Empty for the root.
    pub(crate) bucket: String,
    /// Empty for the root, and for a bucket.
    pub(crate) key: String,
    pub(crate) is_bucket_in_host: bool,
    /// The whole path, without its escapes.
    pub(crate) decoded_path: String,
}

impl Domains {
    pub(crate) fn new(domains: &[String]) -> Self {
        Self(domains.iter().map(|domain| domain.trim_end_matches('.').to_ascii_lowercase()).collect())
    }

    pub(crate) fn read(&self, headers: &HeaderMap) -> HostName {
        let host = text(headers, header::HOST).unwrap_or_default();
        let host = host.rsplit_once(':').map_or(host, |(name, _)| name).trim_end_matches('.').to_ascii_lowercase();
        if host.starts_with('[') || host.parse::<IpAddr>().is_ok() {
            return HostName::Server;
        }
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        match self.before_domain(&host) {
            Some(rest) => rest.strip_suffix('.').map_or(HostName::Server, |bucket| HostName::Bucket(bucket.to_owned())),
            None if host.contains('.') && host.bytes().all(is_plain) => HostName::Undeclared(host),
            None => HostName::Server,
        }
    }

    /// What comes before the longest domain that `host` is in: nothing, or a name and a dot.
    fn before_domain<'a>(&self, host: &'a str) -> Option<&'a str> {
        let rests = self.0.iter().filter_map(|domain| host.strip_suffix(domain));
        rests.filter(|rest| rest.is_empty() || rest.ends_with('.')).min_by_key(|rest| rest.len())
    }
}

impl HostName {
    pub(crate) fn names_bucket(&self) -> bool {
        matches!(self, Self::Bucket(_))
    }

    /// Under an undeclared host that begins with a bucket's name, `/a/b` may be that bucket's key `a/b` or the bucket
    /// `a`'s key `b`.
    pub(crate) async fn refuse_ambiguous(&self, store: &Store) -> Result<()> {
        let Self::Undeclared(host) = self else { return Ok(()) };
        let ends = host.match_indices('.').map(|(end, _)| end).chain([host.len()]);
        let beginnings = Vec::from_iter(ends.take_while(|end| *end <= BUCKET_NAME_BYTES).map(|end| &host[..end]));
        let Some(bucket) = store.buckets.first_of(&beginnings).await? else { return Ok(()) };
        let as_bucket = host[bucket.len()..].strip_prefix('.').map(|domain| {
            format!("If it is meant to name that bucket, start the coordinators with --s3-domain {domain}. ")
        });
        Err(s3_error!(
            InvalidRequest,
            "The host {host} is ambiguous, since it begins with the name of a bucket. {}If the path names the bucket, \
             give them --s3-domain {host}.",
            as_bucket.unwrap_or_default()
        ))
    }

    /// Adds advice to an error that may come from a host that was meant as `BUCKET.DOMAIN`.
    pub(crate) fn advise(&self, mut error: Error) -> Error {
        if let Self::Undeclared(host) = self
            && let Some((_, domain)) = host.split_once('.')
            && MISADDRESSED.contains(&error.code)
            && !error.message.contains("--s3-domain")
        {
            error.message = format!(
                "{}. The bucket was taken from the path. If the host {host} was meant to name it, start the \
                 coordinator with --s3-domain {domain}, or set the client to path style.",
                error.message.trim_end_matches('.')
            );
        }
        error
    }
}

impl Address {
    pub(crate) fn of(host: &HostName, path: &str) -> Result<Self> {
        let decoded = percent_decode_str(path).decode_utf8();
        let decoded_path = decoded.map_err(|_| s3_error!(InvalidURI, "The path is not UTF-8."))?.into_owned();
        let Some(rest) = decoded_path.strip_prefix('/') else {
            return Err(s3_error!(InvalidURI, "The path must begin with a slash."));
        };
        let (bucket, key) = match host {
            HostName::Bucket(bucket) => (bucket.as_str(), rest),
            _ => rest.split_once('/').unwrap_or((rest, "")),
        };
        let is_root = rest.is_empty() && !host.names_bucket();
        if !is_root && !is_bucket_name(bucket) {
            let rule = "3 to 63 lower-case letters, digits, and inner dots and hyphens";
            return Err(s3_error!(InvalidBucketName, "A bucket's name has {rule}."));
        }
        if key.len() > KEY_BYTES {
            return Err(s3_error!(KeyTooLongError, "A key can be at most {KEY_BYTES} bytes."));
        }
        Ok(Self {
            bucket: bucket.to_owned(),
            key: key.to_owned(),
            is_bucket_in_host: host.names_bucket(),
            decoded_path,
        })
    }

    pub(crate) fn name(&self) -> ObjectName<'_> {
        ObjectName { bucket: &self.bucket, key: &self.key }
    }

    pub(crate) fn target(&self) -> Target {
        if self.bucket.is_empty() {
            Target::Root
        } else if self.key.is_empty() {
            Target::Bucket
        } else {
            Target::Object
        }
    }
}
