//! The shape of a worker, and the pace of all of them.
//!
//! | Module | Job |
//! |---|---|
//! | `chores` | the small workers, which give the lower layers their turns |
//! | `worker` | the one shape of all background work, and the board that shows how each worker is doing |
//! | `pace` | keeping to the rate limit |
//! | `deference` | giving way to clients |
//! | `rates` | the limits that an operator has set |

pub(crate) mod chores;
pub(crate) mod deference;
pub(crate) mod pace;
pub mod rates;
pub(crate) mod worker;
