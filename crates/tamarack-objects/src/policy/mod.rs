//! The language of bucket policies. It reads no record: the gate gives it the facts.
//!
//! | Module | Job |
//! |---|---|
//! | `document` | a policy's statements, and the one that applies to a request |
//! | `condition` | a statement's conditions |
//! | `ask`, `action` | a request; every action, with the access that a key needs for it |
//! | `json` | reading a policy as people type it |

pub(crate) mod action;
pub(crate) mod ask;
pub(crate) mod condition;
pub(crate) mod document;
mod json;
#[cfg(test)]
mod tests;
