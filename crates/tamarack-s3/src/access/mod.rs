//! Who has sent a request, and whether they may. The store's gate makes the decisions.
//!
//! | Module | Job |
//! |---|---|
//! | `admission` | the checks that come before any operation, in their order |
//! | `sender` | the key that has signed a request |
//! | `rights` | a request in the terms of the gate |
//! | `acl` | the ACLs that are accepted because they change nothing |

pub(crate) mod acl;
pub(crate) mod admission;
pub(crate) mod rights;
pub(crate) mod sender;
