//! Uploads from a browser's form. The file is stored as it arrives.
//!
//! | Module | Job |
//! |---|---|
//! | `upload` | from the fields to an object, and the answer |
//! | `policy` | the signed policy, and what it allows |
//! | `reader` | the fields and the file, out of the body |

mod policy;
mod reader;
mod upload;

pub(crate) use upload::{is_form, upload};
