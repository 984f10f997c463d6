//! A request, as a policy sees it.

use tamarack_rpc::origin::Connection;
use tamarack_rpc::store::Attributes;

/// All that a policy can ask about a request, but for its caller and its action.
#[derive(Clone, Copy)]
pub struct Ask<'a> {
    /// Its bucket's name.
    pub bucket: &'a str,
    /// The object's key, or a listing's prefix.
    pub key: &'a str,
    /// The version that it names. `GetObject` then stands for `GetObjectVersion`, and so on.
    pub version: Option<&'a str>,
    /// Where it came from.
    pub connection: Connection,
    /// The value of a header or parameter, by its name in S3.
    pub said: &'a (dyn Fn(&str) -> Option<String> + Sync),
    /// The tags and the lock that it would set. With `GetObject`, those of an object that is yet to be put.
    pub attributes: Option<&'a Attributes>,
    /// It is a part, or the completion, of an upload whose attributes were allowed at its start.
    pub continues_upload: bool,
}

impl<'a> Ask<'a> {
    /// One that says nothing more than this.
    pub fn new(bucket: &'a str, key: &'a str, connection: Connection) -> Self {
        Self { bucket, key, version: None, connection, said: &|_| None, attributes: None, continues_upload: false }
    }
}
