//! What was written against a release keeps working. `proto/` and `client.rs` here are frozen as of
//! version 0.1.0: when they no longer fit, mend the product and leave them as they are.

mod client;
mod descriptors;
