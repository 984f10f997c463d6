//! `cp`, `mv` and `sync`; and `put` and `get`, which are `cp` with one end in the cluster. Each lists all that it has to do,
//! checks that no step spoils another, and then takes the steps.
//!
//! | Module | Job |
//! |---|---|
//! | `place` | a file or an object, and what is under it |
//! | `request`, `args` | what any of them asks for; each one's flags |
//! | `plan` | which goes where |
//! | `run`, `step` | taking the steps in a safe order, and reporting; copying, comparing or deleting one |

mod args;
mod place;
mod plan;
mod request;
mod run;
mod step;

pub(crate) use args::Command;
pub(crate) use run::run;
