//! `tamarack serve`: a whole machine in one process.
//!
//! | Module | Job |
//! |---|---|
//! | `command` | its flags, and its daemons put together |
//! | `welcome` | the first buckets, and what it prints once it serves |
//! | `seats` | keeping its coordinators running, each on a working disk |
//! | `deputies`, `seating` | how many it needs; which disk each belongs on |
//! | `homes` | the folders that can hold a coordinator and the machine's record, and whether they work |
//! | `daemons` | each daemon's ports and certificate |

mod command;
mod daemons;
mod deputies;
mod homes;
mod seating;
mod seats;
mod welcome;

pub(crate) use command::Args;
