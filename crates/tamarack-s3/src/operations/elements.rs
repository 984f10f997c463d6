//! What several documents have in common.

use tamarack_rpc::limits::PAGE_ENTRIES;
use tamarack_rpc::store::Attributes;

use crate::protocol::error::{Result, s3_error};
use crate::protocol::names::OWNER;
use crate::protocol::xml::Element;
use crate::request::attributes::STANDARD;

/// The cluster's one account, under the element `name`.
pub(super) fn account(name: &'static str) -> Element {
    Element::new(name).leaf("DisplayName", OWNER).leaf("ID", OWNER)
}

/// The same, in the order that ACLs and listings of versions have.
pub(super) fn account_by_id(name: &'static str) -> Element {
    Element::new(name).leaf("ID", OWNER).leaf("DisplayName", OWNER)
}

pub(super) fn storage_class(attributes: Option<&Attributes>) -> &str {
    attributes.map(|it| &*it.storage_class).filter(|it| !it.is_empty()).unwrap_or(STANDARD)
}

/// How many entries a page has, if a request has `asked` for that many.
pub(super) fn page_size(asked: Option<i32>) -> Result<usize> {
    let size = usize::try_from(asked.unwrap_or(i32::MAX));
    Ok(size.map_err(|_| s3_error!(InvalidArgument, "The size of a page cannot be negative."))?.min(PAGE_ENTRIES))
}
