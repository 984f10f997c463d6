//! Keeps the cluster's date in the metadata. [`Date`](tamarack_host::Date) says how it is used.

use tamarack_host::{DRIFT_MS, Host, Reckoning};
use tamarack_metadata::tables::{DATE, DATE_SET};
use tamarack_metadata::{Author, Metadata, Transaction};
use tamarack_rpc::certificate::date;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::DateRecord;

use crate::Result;

/// Adds to `transaction` the step that gives the cluster its first date, which can only come from the clocks.
pub(crate) fn begin(transaction: &mut Transaction, host: &Host) {
    transaction.check_number(&DATE_SET, 0).put_number(&DATE_SET, host.date().earliest.max(1));
}

/// Tells `host` what is stored, and returns whether the cluster has a date yet.
pub(crate) async fn follow(metadata: &Metadata, host: &Host, has_witnesses: bool) -> Result<bool> {
    let set_unix_ms = metadata.number(&DATE_SET).await?;
    if set_unix_ms == 0 {
        return Ok(false);
    }
    let running = metadata.get(&DATE).await?.map(|it| it.record).filter(|it| it.set_unix_ms == set_unix_ms);
    let DateRecord { unix_ms, lead_ms, lead_lasted_ms, .. } =
        running.unwrap_or(DateRecord { unix_ms: set_unix_ms, ..DateRecord::default() });
    host.follow_date(Reckoning { set_unix_ms, unix_ms, lead_ms, lead_lasted_ms }, has_witnesses);
    Ok(true)
}

/// Adds the date as it is now to `transaction`, for the coordinators that start later.
pub(crate) fn save(transaction: &mut Transaction, host: &Host) {
    if let Some(Reckoning { set_unix_ms, unix_ms, lead_ms, lead_lasted_ms }) = host.reckoning() {
        transaction.put(&DATE, &DateRecord { set_unix_ms, unix_ms, lead_ms, lead_lasted_ms });
    }
}

/// Makes the date that most clocks share the cluster's. This is the only way to turn it back.
pub async fn confirm_date(metadata: &Metadata, host: &Host, by: &Author) -> Result<()> {
    let comparison = host.compare_clocks();
    let (low, high) = comparison.shared;
    if high - low > DRIFT_MS {
        let (low, high) = (date(low), date(high));
        let reason = format!("half of the clocks say {low} or earlier, and half {high} or later; set them right first");
        return Err(ErrorKind::Invalid.because(reason));
    }
    let mut transaction = Transaction::new();
    let detail = format!("{}; was {}", date(low), date(comparison.unix_ms));
    by.note(transaction.put_number(&DATE_SET, low.max(1)), "cluster.date", "", &detail);
    metadata.require(transaction).await?;
    follow(metadata, host, false).await.map(drop)
}
