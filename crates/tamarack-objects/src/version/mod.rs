//! One version of an object, apart from where it is recorded.
//!
//! | Module | Job |
//! |---|---|
//! | `condition` | what a request may require of it |
//! | `object` | what clients can learn of it |
//! | `id` | how they name it |
//! | `lock` | what keeps it from being deleted |

pub(crate) mod condition;
pub(crate) mod id;
pub(crate) mod lock;
pub(crate) mod object;
