//! Reading and putting ACLs and ownership controls, which never change.

use http::StatusCode;

use crate::access::acl::{check_public, refusal};
use crate::operations::call::Call;
use crate::operations::elements::account_by_id;
use crate::protocol::error::Result;
use crate::protocol::names::OWNER;
use crate::protocol::xml::Element;
use crate::response::{self, Response};

const OWNERSHIP: &str = "BucketOwnerEnforced";
const ANYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";

async fn check_exists(call: &Call<'_>) -> Result<()> {
    if call.ask.key.is_empty() { call.configuration().await.map(drop) } else { call.object().await.map(drop) }
}

pub(crate) async fn get(call: &Call<'_>) -> Result<Response> {
    check_exists(call).await?;
    let mut grantee = account_by_id("Grantee");
    grantee.attributes = r#" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser""#;
    let grants = Element::new("AccessControlList")
        .with([Element::new("Grant").with([grantee]).leaf("Permission", "FULL_CONTROL")]);
    Ok(Element::new("AccessControlPolicy").with([account_by_id("Owner"), grants]).into())
}

/// Admission has checked an ACL in the headers, and this checks one in the body.
pub(crate) async fn put(call: &Call<'_>) -> Result<Response> {
    check_exists(call).await?;
    if !call.document.is_empty() {
        let root = Element::parse(call.document, "AccessControlPolicy")?;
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

pub(crate) async fn get_ownership(call: &Call<'_>) -> Result<Response> {
    check_exists(call).await?;
    Ok(Element::new("OwnershipControls").with([Element::new("Rule").leaf("ObjectOwnership", OWNERSHIP)]).into())
}

pub(crate) async fn put_ownership(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.document, "OwnershipControls")?;
    let rule = root.only("Rule")?.child("Rule")?.ok_or_else(|| root.lacks("Rule"))?;
    rule.only("ObjectOwnership")?.choice("ObjectOwnership", &[(OWNERSHIP, ())])?;
    check_exists(call).await.map(|()| response::empty(StatusCode::OK))
}
