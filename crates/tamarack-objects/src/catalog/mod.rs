//! The versions of each key.
//!
//! | Module | Job |
//! |---|---|
//! | [`expiry`] | acting on a bucket's lifecycle rules |
//! | `objects` | what front ends call: looking up, listing, amending and deleting |
//! | `edit` | the one way to add, delete or amend a version, as part of a commit |
//! | `receipts` | what became of a write whose answer was lost |
//! | `listing`, `version_listing` | pages of keys; pages of versions |
//! | [`history`] | where a version is recorded; finding one; walking through all |

pub(crate) mod edit;
pub mod expiry;
pub mod history;
pub(crate) mod listing;
pub(crate) mod objects;
pub(crate) mod receipts;
pub(crate) mod version_listing;
