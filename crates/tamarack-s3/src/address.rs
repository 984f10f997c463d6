//! Which bucket and key a request's host and path name.

use std::net::IpAddr;

use http::request::Parts;
use percent_encoding::percent_decode_str;
use s3s::path::{ParseS3PathError, S3Path};
use s3s::{S3Result, s3_error};
use tamarack_objects::Store;
use tamarack_rpc::limits::KEY_BYTES;

use crate::error::Result;
use crate::headers::text;

const BUCKET_NAME_BYTES: usize = 63;

/// `BUCKET.DOMAIN` names a bucket. Under any other host name, the path does, unless that would be a guess.
pub(crate) struct Domains(Vec<String>);

pub(crate) struct Address {
    pub(crate) target: S3Path,
    /// The path as it was sent, after the bucket's name if the host gave that.
    pub(crate) full_path: String,
    /// The path alone, without its escapes.
    pub(crate) decoded_path: String,
}

impl Address {
    /// Its bucket and key. Either may be empty.
    pub(crate) fn name(&self) -> (&str, &str) {
        (self.target.get_bucket_name().unwrap_or_default(), self.target.get_object_key().unwrap_or_default())
    }
}

fn host_name(request: &Parts) -> String {
    let host = text(&request.headers, http::header::HOST).unwrap_or_default();
    host.rsplit_once(':').map_or(host, |(name, _)| name).trim_end_matches('.').to_ascii_lowercase()
}

fn is_ip_address(host: &str) -> bool {
    host.starts_with('[') || host.parse::<IpAddr>().is_ok()
}

impl Domains {
    pub(crate) fn new(domains: &[String]) -> Self {
        Self(domains.iter().map(|domain| domain.trim_end_matches('.').to_ascii_lowercase()).collect())
    }

    /// What comes before the longest domain that `host` is in: nothing, or a name and a dot.
    fn before_domain<'a>(&self, host: &'a str) -> Option<&'a str> {
        let rests = self.0.iter().filter_map(|domain| host.strip_suffix(domain));
        rests.filter(|rest| rest.is_empty() || rest.ends_with('.')).min_by_key(|rest| rest.len())
    }

    pub(crate) fn bucket_in_host(&self, request: &Parts) -> Option<String> {
        let host = host_name(request);
        self.before_domain(&host)?.strip_suffix('.').filter(|_| !is_ip_address(&host)).map(str::to_owned)
    }

    pub(crate) fn address(&self, request: &Parts) -> S3Result<Address> {
        let (bucket, path) = (self.bucket_in_host(request), request.uri.path());
        let bucket = bucket.as_deref();
        let decoded = percent_decode_str(path).decode_utf8();
        let decoded_path = decoded.map_err(|_| s3_error!(InvalidURI, "The path is not UTF-8."))?.into_owned();
        let target = s3s::path::parse_virtual_hosted_style(bucket, &decoded_path).map_err(|error| match error {
            ParseS3PathError::InvalidPath => s3_error!(InvalidURI, "The path must begin with a slash."),
            ParseS3PathError::KeyTooLong => s3_error!(KeyTooLongError, "A key can be at most {KEY_BYTES} bytes."),
            ParseS3PathError::InvalidBucketName => s3_error!(
                InvalidBucketName,
                "A bucket's name has 3 to 63 lower-case letters, digits, and inner dots and hyphens."
            ),
        })?;
        let full_path = bucket.map_or(path.to_owned(), |bucket| format!("/{bucket}{path}"));
        Ok(Address { target, full_path, decoded_path })
    }

    /// The request's host, if it has a dot in it and is in no domain that was declared.
    fn undeclared_host(&self, request: &Parts) -> Option<String> {
        let host = host_name(request);
        let plain = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        (plain && host.contains('.') && !is_ip_address(&host) && self.before_domain(&host).is_none()).then_some(host)
    }

    /// Under such a host that begins with a bucket's name, `/a/b` may be that bucket's key `a/b` or the bucket `a`'s key `b`.
    pub(crate) async fn refuse_ambiguous(&self, store: &Store, request: &Parts) -> Result<()> {
        let Some(host) = self.undeclared_host(request) else { return Ok(()) };
        let ends = host.match_indices('.').map(|(end, _)| end).chain([host.len()]);
        let beginnings = Vec::from_iter(ends.take_while(|end| *end <= BUCKET_NAME_BYTES).map(|end| &host[..end]));
        let Some(bucket) = store.buckets.first_of(&beginnings).await? else { return Ok(()) };
        let as_bucket = host[bucket.len()..].strip_prefix('.').map(|domain| {
            format!("If it is meant to name that bucket, start the coordinators with --s3-domain {domain}. ")
        });
        Err(s3_error!(
            InvalidRequest,
            "The host {host} is ambiguous, since it begins with the name of a bucket. {}If the path names the bucket, give them --s3-domain {host}.",
            as_bucket.unwrap_or_default()
        )
        .into())
    }

    /// Advice for the errors of a request whose host may have been meant as `BUCKET.DOMAIN`.
    pub(crate) fn hint(&self, request: &Parts) -> Option<String> {
        let host = self.undeclared_host(request)?;
        let (_, domain) = host.split_once('.')?;
        Some(format!(
            "The bucket was taken from the path. If the host {host} was meant to name it, start the coordinator with \
             --s3-domain {domain}, or set the client to path style."
        ))
    }
}
