//! Finds shards that are missing or bad, and has them rebuilt.
//!
//! | Module | Job |
//! |---|---|
//! | `scrub` | has every node check every byte |
//! | `audit` | compares a slot's shards with the records, and records each missing one as a debt |
//! | `rounds` | the worker that pays those debts |
//! | `schedule` | state machine: which stripes come next |
//! | `rebuild` | drives the relayers through one job |
//! | `returned`, `offers` | uses the shards of nodes that have returned after they were given up; what those could do |
//! | `episodes` | the log of repairs |

pub(crate) mod audit;
pub(crate) mod episodes;
mod offers;
pub(crate) mod rebuild;
pub(crate) mod returned;
pub(crate) mod rounds;
mod schedule;
pub(crate) mod scrub;
