//! Who is calling, whether they may, and which bucket a host name means.

use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::host::{S3Host, VirtualHost};
use s3s::{S3Request, S3Result, s3_error};
use tamarack_coordinator::Caller;
use tamarack_rpc::api::Access;
use tamarack_rpc::guard::RequestId;

use crate::Front;
use crate::error::Result;

impl Front {
    async fn key(&self, id: &str) -> Result<(String, Caller)> {
        let unknown = || s3_error!(InvalidAccessKeyId, "There is no such access key; it may have been revoked.");
        Ok(self.0.find_key(id).await?.ok_or_else(unknown)?)
    }
}

#[async_trait::async_trait]
impl S3Auth for Front {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        Ok(self.key(id).await?.0.into())
    }
}

#[async_trait::async_trait]
impl S3Access for Front {
    /// The source of a copy is checked when it is opened.
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        let credentials = context.credentials().ok_or_else(|| s3_error!(AccessDenied, "The request is not signed."))?;
        let (_, caller) = self.key(&credentials.access_key).await?;
        let access = match context.s3_op().name() {
            "CreateBucket" | "DeleteBucket" => Access::Admin,
            _ if context.method().is_safe() => Access::Read,
            _ => Access::Write,
        };
        if let Some(bucket) = context.s3_path().get_bucket_name() {
            caller.require(access, bucket).map_err(crate::error::Error::from)?;
        }
        context.extensions_mut().insert(caller);
        Ok(())
    }
}

pub(crate) fn caller<T>(request: &S3Request<T>) -> Result<&Caller> {
    Ok(request.extensions.get().ok_or_else(|| s3_error!(AccessDenied))?)
}

pub(crate) fn request_id<T>(request: &S3Request<T>) -> RequestId {
    request.extensions.get().copied().unwrap_or_default()
}

/// `BUCKET.DOMAIN` names a bucket. Under any other host name, the path does.
pub(crate) struct Domains(pub(crate) Vec<String>);

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let name = host.rsplit_once(':').map_or(host, |(name, _)| name).to_ascii_lowercase();
        let rests = self.0.iter().filter_map(|domain| name.strip_suffix(&domain.to_ascii_lowercase()));
        let rest = rests.filter(|rest| rest.is_empty() || rest.ends_with('.')).min_by_key(|rest| rest.len());
        Ok(match rest.and_then(|rest| rest.strip_suffix('.')) {
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket.to_owned()),
            None => VirtualHost::new(host),
        })
    }
}
