//! Chooses the objects whose bytes go to new stripes. The one [mover](tamarack_objects::moving) then moves them.
//!
//! | Module | Job |
//! |---|---|
//! | `merge_worker`, `merge`, `loose` | when packs are merged; one pass of that; which packs are worth it |
//! | `recode_worker`, `recode`, `obstacles` | going through a bucket that has a new pool; one page of it; what holds it up |
//! | `encrypt` | encrypting what earlier releases have stored in clear |
//! | `refit` | beginning a recode when the cluster has grown or shrunk |
//! | `rescue`, `salvage` | finding objects that have moved since restored metadata was current; reading stripes that have no record |
//! | `driver` | takes one move through its steps, under the rate limit |

pub(crate) mod driver;
pub(crate) mod encrypt;
mod loose;
pub(crate) mod merge;
pub(crate) mod merge_worker;
pub(crate) mod obstacles;
pub(crate) mod recode;
pub(crate) mod recode_worker;
pub(crate) mod refit;
pub(crate) mod rescue;
mod salvage;
