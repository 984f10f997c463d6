//! The `tamarack` commands for trying the store out and measuring it. No daemon needs them.
//!
//! | Module | Job |
//! |---|---|
//! | [`demo`] | a tour of losses and repairs, on a cluster of its own |
//! | [`mod@bench`] | the speed of puts, gets and repairs |
//! | [`chaos`] | random kills under load, and then a check of every byte |
//! | [`forecast`] | `plan` and `simulate`, which work out what repairs would cost and need no cluster |

pub mod bench;
pub mod chaos;
pub mod demo;
pub mod forecast;
