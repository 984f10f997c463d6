//! ACLs are off, as in a bucket whose ownership is `BucketOwnerEnforced`. One that would change nothing is accepted.

use std::net::Ipv4Addr;

use http::{HeaderMap, StatusCode};
use s3s::{HttpResponse, s3_error};
use tamarack_objects::access::{Action, Ask, Connection};
use tamarack_objects::{Caller, Store};

use super::Call;
use crate::attributes::{OWNER, owner_as};
use crate::error::{Error, Result, bad_request};
use crate::headers::text;
use crate::response;
use crate::xml::Element;

pub(super) const OWNERSHIP: &str = "BucketOwnerEnforced";
const PRIVATE: [&str; 4] = ["", "private", "bucket-owner-full-control", "bucket-owner-read"];
const ANYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";

fn refusal(what: &str) -> Error {
    let accepted = PRIVATE[1..].join(", ");
    let message = format!(
        "ACLs are off, so {what} is refused. Use a bucket policy. Those accepted are {accepted}, and public-read where \
         the policy allows that already."
    );
    bad_request("AccessControlListNotSupported", message).into()
}

async fn check_not_blocked(store: &Store, bucket: &str) -> Result<()> {
    let blocks =
        store.buckets.settings(bucket).await?.record.public_access_block.is_some_and(|it| it.block_public_acls);
    if blocks {
        Err(s3_error!(AccessDenied, "The bucket's BlockPublicAcls forbids a public ACL.").into())
    } else {
        Ok(())
    }
}

/// Fails unless the bucket's policy lets anyone read the object, or with no key, list the bucket.
async fn check_public(store: &Store, &Ask { bucket, key, attributes, .. }: &Ask<'_>) -> Result<()> {
    check_not_blocked(store, bucket).await?;
    let action = if key.is_empty() { Action::ListBucket } else { Action::GetObject };
    // No network but the whole internet has this address.
    let anywhere = Connection { address: Some(Ipv4Addr::UNSPECIFIED.into()), is_secure: true, proxy: None };
    let ask = Ask { attributes, ..Ask::new(bucket, key, anywhere) };
    if store.gate.allows(&Caller::anonymous(), action, &ask).await? {
        return Ok(());
    }
    let message = format!(
        "ACLs are off, and public-read is accepted only where the bucket's policy already allows {action} to anyone. \
         Put such a policy, for example with `mc anonymous set download ALIAS/{bucket}`, or send the ACL private."
    );
    Err(bad_request("AccessControlListNotSupported", message).into())
}

/// For any request.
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

async fn check_exists(call: &Call<'_>) -> Result<()> {
    if call.ask.key.is_empty() { call.configuration().await.map(drop) } else { call.object().await.map(drop) }
}

pub(super) async fn get(call: &Call<'_>) -> Result<HttpResponse> {
    check_exists(call).await?;
    let mut grantee = owner_as("Grantee");
    grantee.attributes = r#" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser""#;
    let grants = Element::new("AccessControlList")
        .with([Element::new("Grant").with([grantee]).leaf("Permission", "FULL_CONTROL")]);
    Ok(Element::new("AccessControlPolicy").with([owner_as("Owner"), grants]).into())
}

/// Its headers have been checked already.
pub(super) async fn put(call: &Call<'_>) -> Result<HttpResponse> {
    check_exists(call).await?;
    if !call.body.is_empty() {
        let root = Element::parse(call.body, "AccessControlPolicy")?;
        let grants =
            root.only("Owner AccessControlList")?.child("AccessControlList")?.map(|it| it.only("Grant")).transpose()?;
        let grants = grants.map_or(&[][..], |it| &it.children);
        if grants.is_empty() {
            return Err(refusal("a list without the owner"));
        }
        for grant in grants {
            let grantee = grant.only("Grantee Permission")?.child("Grantee")?.ok_or_else(|| grant.lacks("Grantee"))?;
            match (grantee.word_of("ID")?, grantee.word_of("URI")?, grant.word_of("Permission")?) {
                (Some(OWNER), None, Some("FULL_CONTROL")) => {}
                (None, Some(ANYONE), Some("READ")) => check_public(call.store, &call.ask).await?,
                _ => return Err(refusal("any grant but the owner's full control")),
            }
        }
    }
    Ok(response::empty(StatusCode::OK))
}

pub(super) async fn put_ownership(call: &Call<'_>) -> Result<HttpResponse> {
    let root = Element::parse(call.body, "OwnershipControls")?;
    let rule = root.only("Rule")?.child("Rule")?.ok_or_else(|| root.lacks("Rule"))?;
    rule.only("ObjectOwnership")?.choice("ObjectOwnership", &[(OWNERSHIP, ())])?;
    check_exists(call).await.map(|()| response::empty(StatusCode::OK))
}
