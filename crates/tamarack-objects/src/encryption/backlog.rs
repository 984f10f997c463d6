//! What earlier releases have stored in clear. Upkeep finds the versions once, notes them, and has each encrypted.

use tamarack_metadata::Metadata;
use tamarack_metadata::tables::{UNENCRYPTED, UNENCRYPTED_FOUND, UNENCRYPTED_PARTS};

use crate::Result;

/// How many versions and parts are noted, if all have been found. It stops counting soon after `limit`.
pub async fn count(metadata: &Metadata, limit: u64) -> Result<Option<u64>> {
    let [is_found, mut count] = metadata.numbers([&UNENCRYPTED_FOUND, &UNENCRYPTED_PARTS]).await?;
    if is_found == 0 {
        return Ok(None);
    }
    let mut scan = UNENCRYPTED.scan();
    while count < limit
        && let noted @ 1.. = metadata.page(&mut scan, metadata.page_records()).await?.len()
    {
        count += noted as u64;
    }
    Ok(Some(count))
}
