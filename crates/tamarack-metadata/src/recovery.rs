//! What must change in records that may be out of date, before anything is served from them.

use tamarack_rpc::internal::Stamp;
use tamarack_rpc::store::NodeRecord;

use crate::tables::{BEATS, EPOCH, HOLD, LEASE, NODES, SESSIONS};
use crate::{Records, Result, Transaction};

/// `seen` merges the stamps of the nodes.
pub(crate) fn distrust(records: &dyn Records, seen: Stamp) -> Result<Transaction> {
    let mut transaction = Transaction::new();
    // The commits that are lost may have kept what these records would delete.
    transaction.put_number(&HOLD, 1);
    // Nodes refuse a delete under an epoch below one that they have seen.
    transaction.put_number(&EPOCH, records.read(&EPOCH)?.unwrap_or(0).max(seen.epoch) + 1);
    // What each stripe is owed may be out of date. A node whose generation is forgotten has all its slots counted.
    for node in records.entries(NODES.scan()) {
        let (name, node) = node?;
        transaction.put(&NODES.at(&name), &NodeRecord { generation: 0, ..node.record });
    }
    // Uploads and background work that are under way were planned from records that may be gone.
    for session in records.entries(SESSIONS.scan()) {
        let (id, _) = session?;
        transaction.delete(&SESSIONS.at(&id)).delete(&BEATS.at(&id));
    }
    transaction.delete(&LEASE);
    Ok(transaction)
}
