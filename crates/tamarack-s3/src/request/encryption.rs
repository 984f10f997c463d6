//! The headers of server-side encryption. No error repeats a key.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use md5::{Digest, Md5};
use tamarack_objects::access::Connection;
use tamarack_objects::{CustomerKey, Encrypted, Protection, key_name};

use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::{given, set};

pub(crate) const KIND: &str = "x-amz-server-side-encryption";
const NAMED_KEY: &str = "x-amz-server-side-encryption-aws-kms-key-id";
const CONTEXT: &str = "x-amz-server-side-encryption-context";

/// The three headers that carry a client's key.
pub(crate) struct CustomerHeaders {
    algorithm: &'static str,
    key: &'static str,
    md5: &'static str,
}

/// For the object that a request names.
pub(crate) const OWN: CustomerHeaders = CustomerHeaders {
    algorithm: "x-amz-server-side-encryption-customer-algorithm",
    key: "x-amz-server-side-encryption-customer-key",
    md5: "x-amz-server-side-encryption-customer-key-md5",
};
/// For the source of a copy.
pub(crate) const SOURCE: CustomerHeaders = CustomerHeaders {
    algorithm: "x-amz-copy-source-server-side-encryption-customer-algorithm",
    key: "x-amz-copy-source-server-side-encryption-customer-key",
    md5: "x-amz-copy-source-server-side-encryption-customer-key-md5",
};

impl CustomerHeaders {
    /// The key that a request has sent in these, if any.
    pub(crate) fn read(&self, headers: &HeaderMap, connection: Connection) -> Result<Option<CustomerKey>> {
        let (algorithm, key, md5) = match [self.algorithm, self.key, self.md5].map(|name| given(headers, name)) {
            [None, None, None] => return Ok(None),
            _ if !connection.is_private => {
                let way_out = "Use HTTPS, or name the proxy that ends it with --trusted-proxy";
                return Err(s3_error!(
                    InvalidArgument,
                    "A key of the client's is refused on a connection in clear. {way_out}."
                ));
            }
            [Some(algorithm), Some(key), Some(md5)] => (algorithm, key, md5),
            _ => {
                let Self { algorithm, key, md5 } = self;
                return Err(s3_error!(
                    InvalidArgument,
                    "A key of the client's takes all of {algorithm}, {key} and {md5}."
                ));
            }
        };
        if algorithm != "AES256" {
            return Err(s3_error!(InvalidEncryptionAlgorithmError, "{} must be AES256.", self.algorithm));
        }
        let bytes = BASE64_STANDARD.decode(key).unwrap_or_default();
        let key = CustomerKey::new(&bytes)
            .ok_or_else(|| s3_error!(InvalidArgument, "{} must be 32 bytes in base64.", self.key))?;
        if BASE64_STANDARD.encode(Md5::digest(&bytes)) != md5 {
            return Err(s3_error!(InvalidArgument, "{} is not the MD5 of the key.", self.md5));
        }
        Ok(Some(key))
    }
}

/// What a request asks to have a new object encrypted under. `None` leaves it to the bucket.
pub(crate) fn requested(headers: &HeaderMap, connection: Connection) -> Result<Option<Protection>> {
    let has_named_options = given(headers, NAMED_KEY).or(given(headers, CONTEXT)).is_some();
    match (given(headers, KIND), OWN.read(headers, connection)?) {
        (Some(_), Some(_)) => Err(s3_error!(InvalidArgument, "Give {KIND} or a key of the client's, not both.")),
        (Some("aws:kms"), None) => {
            Ok(Some(Protection::Named(key_name(given(headers, NAMED_KEY).unwrap_or_default()).into())))
        }
        _ if has_named_options => Err(s3_error!(InvalidArgument, "{NAMED_KEY} and {CONTEXT} need {KIND}: aws:kms.")),
        (Some("AES256"), None) => Ok(Some(Protection::Cluster)),
        (Some(other), None) => Err(s3_error!(InvalidArgument, "{KIND} must be AES256 or aws:kms, and is {other:?}.")),
        (None, customer) => Ok(customer.map(Protection::Customer)),
    }
}

/// The key that a read has sent. As in S3, it is refused if it says how the object is to be encrypted.
pub(crate) fn key_of_read(headers: &HeaderMap, connection: Connection) -> Result<Option<CustomerKey>> {
    match [KIND, NAMED_KEY].into_iter().find(|name| given(headers, name).is_some()) {
        Some(name) => Err(s3_error!(InvalidArgument, "A read takes no {name}; the object says how it is encrypted.")),
        None => OWN.read(headers, connection),
    }
}

/// Fails if a part or a completion says other things than its upload began with. Clients may repeat those.
pub(crate) fn check_repeated(headers: &HeaderMap, agreed: Encrypted<'_>) -> Result<()> {
    let has_other_kind = given(headers, KIND).is_some_and(|kind| kind != agreed.name());
    if has_other_kind || given(headers, NAMED_KEY).is_some_and(|id| Encrypted::Named(key_name(id)) != agreed) {
        return Err(s3_error!(InvalidArgument, "The upload began with another kind of encryption, or another key."));
    }
    Ok(())
}

/// What an answer says of something that is `encrypted`, to a request with these `headers`.
pub(crate) fn describe(encrypted: Option<Encrypted<'_>>, headers: &HeaderMap) -> HeaderMap {
    let mut answer = HeaderMap::new();
    match encrypted {
        Some(Encrypted::Customer) => {
            set(&mut answer, OWN.algorithm, "AES256");
            given(headers, OWN.md5).inspect(|md5| set(&mut answer, OWN.md5, md5));
        }
        Some(other) => set(&mut answer, KIND, other.name()),
        None => {}
    }
    if let Some(Encrypted::Named(name)) = encrypted {
        set(&mut answer, NAMED_KEY, name);
    }
    answer
}
