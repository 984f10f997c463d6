//! Commands that talk to a cluster.
//!
//! | Module | Job |
//! |---|---|
//! | `connection`, `address` | reaching the cluster; `BUCKET/KEY` as people type it |
//! | `filter`, `consent` | `--exclude` and `--include`; `--all`, without which nothing is emptied |
//! | `long_list` | printing a list that may not fit in memory |
//! | `objects` | making, listing, reading and removing buckets and objects |
//! | `transfer` | `cp`, with its forms `put` and `get`; `mv` and `sync` |
//! | `admin` | the operator's commands, and access keys |

mod address;
pub(crate) mod admin;
mod connection;
mod consent;
mod filter;
mod long_list;
pub(crate) mod objects;
pub(crate) mod transfer;

pub(crate) use connection::{advice, connect};
