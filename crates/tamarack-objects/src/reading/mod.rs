//! A get, from the top down.
//!
//! | Module | Job |
//! |---|---|
//! | `direct` | a download whose client reads from the racks itself |
//! | `download` | a range of one version, as a stream that is checked against the put |
//! | `decrypting` | a stream of frames in, the client's bytes out |
//! | `pump` | a long range, at the client's pace |
//! | `reader` | what the streams of one download share, with its pins |
//! | `gather` | the calls that fetch some of one stripe |
//! | `stripe_read` | state machine: what those calls have brought, what to ask for next, and what to decode |

mod decrypting;
pub(crate) mod direct;
pub(crate) mod download;
pub(crate) mod gather;
mod pump;
mod reader;
mod stripe_read;
