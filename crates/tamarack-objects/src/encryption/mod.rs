//! What encryption means for an object's record. The keys are [`tamarack_keyring`]'s, and the cipher is in [`tamarack_rpc::frames`].
//!
//! A stored record has its digests encrypted. They are revealed only in the copies that go to a front end or a condition.
//!
//! | Module | Job |
//! |---|---|
//! | `sealing` | one upload's bytes and digests, on their way in |
//! | `layout` | the frames that hold a range, and their keys |
//! | `revealing` | a record's digests, on their way out |
//! | `commit` | what a commit must also do for a record's keys |
//! | [`backlog`] | the versions from earlier releases that are still in clear |

pub mod backlog;
pub(crate) mod commit;
pub(crate) mod layout;
pub(crate) mod revealing;
pub(crate) mod sealing;
