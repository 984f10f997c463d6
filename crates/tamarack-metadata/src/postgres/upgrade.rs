//! Converts the records of a database that `schema.sql` has found in an earlier format.

use bytes::Bytes;
use tokio_postgres::{Client, Row};

use super::calls::{in_time, unavailable};
use crate::Result;
use crate::migration::Migration;
use crate::tables::POOLS;

const PAGE_RECORDS: i64 = 1000;
/// The lock on this row makes coordinators that start together take turns, so that no record is converted twice.
const LOCK_CURSOR: &str = "SELECT value FROM tamarack_records WHERE key = 'Cmigrating' FOR UPDATE";
const MOVE_CURSOR: &str = "UPDATE tamarack_records SET value = $1 WHERE key = 'Cmigrating'";
const DROP_CURSOR: &str = "DELETE FROM tamarack_records WHERE key = 'Cmigrating'";
const READ_POOLS: &str = "SELECT key FROM tamarack_records WHERE key >= $1 AND key < $2";
const READ_PAGE: &str = "SELECT key, value FROM tamarack_records WHERE key > $1 ORDER BY key LIMIT $2";
const WRITE: &str = "INSERT INTO tamarack_records SELECT * FROM unnest($1::bytea[], $2::bytea[])
    ON CONFLICT (key) DO UPDATE SET value = excluded.value";

/// Returns once no old record is left. Only each page has a deadline, since there can be any number of them.
pub(super) async fn finish(client: &mut Client) -> Result<()> {
    while in_time(convert_page(client)).await?? {}
    Ok(())
}

/// Returns whether there may be more. The cursor moves in the page's own transaction, so a crash repeats nothing.
async fn convert_page(client: &mut Client) -> Result<bool> {
    let key_of = |row: &Row| Bytes::from(row.get::<_, Vec<u8>>(0));
    let transaction = client.transaction().await.map_err(unavailable)?;
    let Some(cursor) = transaction.query_opt(LOCK_CURSOR, &[]).await.map_err(unavailable)? else {
        return transaction.rollback().await.map(|()| false).map_err(unavailable);
    };
    let range = POOLS.scan().range;
    let pools = transaction.query(READ_POOLS, &[&&range.start[..], &&range.end[..]]).await.map_err(unavailable)?;
    let migration = Migration::new(pools.iter().map(key_of));

    let page = transaction.query(READ_PAGE, &[&cursor.get::<_, &[u8]>(0), &PAGE_RECORDS]).await.map_err(unavailable)?;
    let mut changes = Vec::new();
    for row in &page {
        changes.extend(migration.convert(&key_of(row), row.get(1))?);
    }
    let keys = Vec::from_iter(changes.iter().map(|change| &change.key[..]));
    let values = Vec::from_iter(changes.iter().map(|change| change.value.as_deref()));
    transaction.execute(WRITE, &[&keys, &values]).await.map_err(unavailable)?;
    let moved = match page.last() {
        Some(last) => transaction.execute(MOVE_CURSOR, &[&last.get::<_, &[u8]>(0)]).await,
        None => transaction.execute(DROP_CURSOR, &[]).await,
    };
    moved.map_err(unavailable)?;
    transaction.commit().await.map(|()| true).map_err(unavailable)
}
