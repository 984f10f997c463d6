//! Reading a request. Nothing here knows who may do what.
//!
//! | Module | Job |
//! |---|---|
//! | `operation` | every operation, with the form of its request, the right that it needs and what it takes |
//! | `route` | which operation a request is, and whether that can carry out all of it |
//! | `features` | what is not supported, by name |
//! | `address`, `query` | its bucket and key; its parameters |
//! | `signature` | the signature of a request, of a chunk or of a form |
//! | `body`, `chunks`, `digests` | its body, with deadlines and limits; `aws-chunked`; MD5s and checksums |
//! | `attributes`, `lock`, `tags` | what is to be stored about an object |
//! | `encryption` | how it is to be encrypted, and the keys that clients send |
//! | `conditions`, `range`, `copy_source` | `If-Match` and its kin; `Range`; `x-amz-copy-source` |

pub(crate) mod address;
pub(crate) mod attributes;
pub(crate) mod body;
pub(crate) mod chunks;
pub(crate) mod conditions;
pub(crate) mod copy_source;
pub(crate) mod digests;
pub(crate) mod encryption;
pub(crate) mod features;
pub(crate) mod lock;
pub(crate) mod operation;
pub(crate) mod query;
pub(crate) mod range;
pub(crate) mod route;
pub(crate) mod signature;
pub(crate) mod tags;
