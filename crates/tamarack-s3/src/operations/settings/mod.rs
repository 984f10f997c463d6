//! The operations on the settings of a bucket or of a version.
//!
//! | Module | Job |
//! |---|---|
//! | `lock` | versioning and object lock |
//! | `lifecycle`, `cors` | the documents of those rules |
//! | `policy`, `acl` | policies, and blocking public ones; the ACLs that ask for nothing new |
//! | `encryption` | how new objects are encrypted if their writers do not say |
//! | `tags` | the tags of objects and buckets |
//! | `fixed` | the settings that no bucket can be given |
//! | `change` | storing a setting of a bucket or of a version |

pub(super) mod acl;
mod change;
pub(super) mod cors;
pub(super) mod encryption;
pub(super) mod fixed;
pub(super) mod lifecycle;
pub(super) mod lock;
pub(super) mod policy;
pub(super) mod tags;
