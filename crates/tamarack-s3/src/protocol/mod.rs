//! S3's vocabulary, which requests and answers share.
//!
//! | Module | Job |
//! |---|---|
//! | `error` | error codes and their statuses; the store's failures in those terms |
//! | `xml` | documents, read and written |
//! | `headers` | which headers mean something; getting and setting one |
//! | `encoded_words` | user metadata that is not ASCII, in headers |
//! | `checksum`, `etag`, `time`, `escaping` | how each of those is spelled |
//! | `names` | buckets and objects, the region and the owner |

pub(crate) mod checksum;
pub(crate) mod encoded_words;
pub(crate) mod error;
pub(crate) mod escaping;
pub(crate) mod etag;
pub(crate) mod headers;
pub(crate) mod names;
pub(crate) mod time;
pub(crate) mod xml;
