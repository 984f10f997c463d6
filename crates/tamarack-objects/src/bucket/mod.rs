//! Buckets, and what is set on them.
//!
//! | Module | Job |
//! |---|---|
//! | `buckets` | making, configuring and deleting them |
//! | `configuration` | all that an admin can set, and its changes in the words of the audit log |
//! | `settings` | a bucket's policy and rules, kept parsed in memory |
//! | `lifecycle` | when its rules expire what |
//! | `recode_records` | how far its recode has come |

pub(crate) mod buckets;
pub(crate) mod configuration;
pub(crate) mod lifecycle;
pub(crate) mod recode_records;
pub(crate) mod settings;
