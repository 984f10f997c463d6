//! Who has sent a request.

use http::request::Parts;
use tamarack_objects::access::Connection;
use tamarack_objects::{Caller, Store};
use tamarack_rpc::error::ErrorKind;

use crate::protocol::error::{Result, s3_error};

pub(crate) struct Sender {
    pub(crate) caller: Caller,
    pub(crate) connection: Connection,
}

impl Sender {
    pub(crate) fn new(caller: Caller, request: &Parts) -> Self {
        Self { caller, connection: request.extensions.get().copied().unwrap_or_default() }
    }
}

pub(crate) struct AccessKey {
    pub(crate) secret: String,
    /// Whoever proves that they hold the secret.
    pub(crate) caller: Caller,
}

pub(crate) async fn find_key(store: &Store, id: &str) -> Result<AccessKey> {
    match store.keys.find(id).await {
        Ok(Some((secret, caller))) => Ok(AccessKey { secret, caller }),
        Ok(None) => Err(s3_error!(InvalidAccessKeyId, "There is no such access key; it may have been revoked.")),
        Err(expiry) if expiry.kind == ErrorKind::Unauthenticated => Err(s3_error!(InvalidAccessKeyId, "{expiry}")),
        Err(failure) => Err(failure.into()),
    }
}
