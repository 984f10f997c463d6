//! Cuts work into commits by their bytes. Users choose how long keys and records are, so a count bounds nothing.

use tamarack_metadata::{COMMIT_BYTES, Transaction};

/// Far below the limit, since other writes wait behind a commit, and callers add a few checks of their own.
pub(crate) const BATCH_BYTES: usize = COMMIT_BYTES / 8;

/// The transactions in their order, in batches of at most [`BATCH_BYTES`]. A longer transaction is a batch by itself.
pub(crate) fn by_bytes(transactions: Vec<Transaction>) -> Vec<Vec<Transaction>> {
    let mut batches = Vec::<Vec<Transaction>>::new();
    let mut room_bytes = 0;
    for transaction in transactions {
        let bytes = transaction.bytes();
        match batches.last_mut().filter(|_| bytes <= room_bytes) {
            Some(batch) => batch.push(transaction),
            None => {
                batches.push(vec![transaction]);
                room_bytes = BATCH_BYTES;
            }
        }
        room_bytes = room_bytes.saturating_sub(bytes);
    }
    batches
}

#[cfg(test)]
mod tests {
    use tamarack_metadata::tables::OBSTACLES;
    use tamarack_rpc::store::ObstacleRecord;

    use super::*;

    #[test]
    fn a_batch_passes_the_bound_only_with_a_single_transaction() {
        let of_tenths = |tenths: usize| {
            let mut transaction = Transaction::new();
            transaction.put(
                &OBSTACLES.at(&"a".to_owned()),
                &ObstacleRecord { message: "x".repeat(tenths * BATCH_BYTES / 10), is_wait: false },
            );
            transaction
        };
        let batches = by_bytes([4, 4, 4, 30, 1, 8].map(of_tenths).into());
        assert_eq!(batches.iter().map(Vec::len).collect::<Vec<_>>(), [2, 1, 1, 2]);
    }
}
