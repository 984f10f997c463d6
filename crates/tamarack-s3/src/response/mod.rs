//! Answers.
//!
//! | Module | Job |
//! |---|---|
//! | `answer` | an empty answer, a document, an error |
//! | `body` | an answer's bytes, whole or as a stream |
//! | `cors` | preflights, and the headers that let other origins read an answer |
//! | `patience` | beginning the answer to a long call before the call ends |

mod answer;
mod body;
pub(crate) mod cors;
pub(crate) mod patience;

pub(crate) use answer::{Response, empty, failure, with_body, xml};
pub(crate) use body::Body;
