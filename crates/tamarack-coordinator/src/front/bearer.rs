//! The access key of a gRPC call or of the dashboard.

use tamarack_objects::{AccessKeys, Caller};

use crate::Result;

pub(super) async fn authenticate(keys: &AccessKeys, headers: &http::HeaderMap) -> Result<Caller> {
    keys.authenticate(headers.get(http::header::AUTHORIZATION).and_then(|value| value.to_str().ok())).await
}
