//! Deletes what is not needed. All of it takes a [`DeletePermit`](tamarack_cluster::DeletePermit).
//!
//! | Module | Job |
//! |---|---|
//! | `orphans` | deletes or counts the shards that no record explains |
//! | `holds` | holds a mass deletion of those back for an operator |
//! | `collect` | gives back the space of deleted, replaced and abandoned objects |
//! | `expire` | applies lifecycle rules |

pub(crate) mod collect;
pub(crate) mod expire;
pub(crate) mod holds;
pub(crate) mod orphans;
