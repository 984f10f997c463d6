//! ACLs are off, as in a bucket whose ownership is `BucketOwnerEnforced`. One that would change nothing is accepted.

use std::net::Ipv4Addr;

use http::HeaderMap;
use tamarack_objects::access::{Action, Ask, Connection};
use tamarack_objects::{Caller, Store};

use crate::protocol::error::{Code, Error, Result, s3_error};
use crate::protocol::headers::text;

const PRIVATE: [&str; 4] = ["", "private", "bucket-owner-full-control", "bucket-owner-read"];

pub(crate) fn refusal(what: &str) -> Error {
    let accepted = PRIVATE[1..].join(", ");
    let message = format!(
        "ACLs are off, so {what} is refused. Use a bucket policy. Those accepted are {accepted}, and public-read where \
         the policy allows that already."
    );
    Error::new(Code::AccessControlListNotSupported, message)
}

async fn check_not_blocked(store: &Store, bucket: &str) -> Result<()> {
    let blocks =
        store.buckets.settings(bucket).await?.record.public_access_block.is_some_and(|it| it.block_public_acls);
    if blocks { Err(s3_error!(AccessDenied, "The bucket's BlockPublicAcls forbids a public ACL.")) } else { Ok(()) }
}

/// Fails unless the bucket's policy lets anyone read the object, or with no key, list the bucket.
pub(crate) async fn check_public(store: &Store, &Ask { bucket, key, attributes, .. }: &Ask<'_>) -> Result<()> {
    check_not_blocked(store, bucket).await?;
    let action = if key.is_empty() { Action::ListBucket } else { Action::GetObject };
    // A policy that allows only some networks is not public, and none of those contains this address.
    let anywhere = Connection { address: Some(Ipv4Addr::UNSPECIFIED.into()), is_secure: true, ..Connection::default() };
    let ask = Ask { attributes, ..Ask::new(bucket, key, anywhere) };
    if store.gate.allows(&Caller::anonymous(), action, &ask).await? {
        return Ok(());
    }
    let message = format!(
        "ACLs are off, and public-read is accepted only where the bucket's policy already allows {action} to anyone. \
         Put such a policy, for example with `mc anonymous set download ALIAS/{bucket}`, or send the ACL private."
    );
    Err(Error::new(Code::AccessControlListNotSupported, message))
}

/// Refuses an ACL in the headers that would change who may do what.
pub(crate) async fn check_headers(store: &Store, ask: &Ask<'_>, headers: &HeaderMap) -> Result<()> {
    if let Some(grant) = headers.keys().find(|it| it.as_str().starts_with("x-amz-grant-")) {
        return Err(refusal(grant.as_str()));
    }
    match &*text(headers, "x-amz-acl").unwrap_or_default().to_ascii_lowercase() {
        "public-read" => check_public(store, ask).await,
        canned if PRIVATE.contains(&canned) => Ok(()),
        canned => check_not_blocked(store, ask.bucket).await.and(Err(refusal(&format!("x-amz-acl {canned:?}")))),
    }
}
