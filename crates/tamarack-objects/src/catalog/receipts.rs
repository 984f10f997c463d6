//! Lets a client find out what became of a write whose answer was lost.
//!
//! A write leaves a receipt in its own commit. To settle it, its writer is first barred, so that a coordinator which
//! was only frozen cannot commit it later. After that the receipt is there or never will be. Each receipt replaces
//! its writer's last, so their number follows the clients and not the writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tamarack_host::Host;
use tamarack_keyring::Keyring;
use tamarack_metadata::tables::{RECEIPTS, SETTLED_WRITERS};
use tamarack_metadata::{Id, Metadata, Transaction, Try};
use tamarack_rpc::api::{self, SettleResponse};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::limits::RECEIPT_LIFE;
use tamarack_rpc::store::{ObjectRecord, ReceiptRecord};

use crate::Result;
use crate::encryption::commit::drop_bare_keys;
use crate::encryption::revealing::revealed;
use crate::foundation::Foundation;

const TRIM_INTERVAL_MS: u64 = 3_600_000;
/// The most that one trim keeps in memory, and so removes.
const TRIM_PAGES: usize = 50;

/// A client's name for one try of a write.
#[derive(Debug, Clone, Copy)]
pub struct WriteId {
    writer: Id,
    sequence: u64,
}

impl TryFrom<api::WriteId> for WriteId {
    type Error = Failure;

    fn try_from(api::WriteId { writer, sequence }: api::WriteId) -> Result<Self> {
        let invalid = |_| ErrorKind::Invalid.because("the writer of a write id must have 16 bytes");
        Ok(Self { writer: writer[..].try_into().map_err(invalid)?, sequence })
    }
}

impl WriteId {
    /// Makes `transaction` leave a receipt, and fail if the write has been settled. A put gives what it has `stored`.
    pub(crate) fn sign(self, transaction: &mut Transaction, stored: Option<&ObjectRecord>, written_unix_ms: u64) {
        let mut object = stored.map(|it| ObjectRecord { attributes: None, extents: Vec::new(), ..it.clone() });
        // A receipt outlasts the time for which its object may need a bare key.
        object.iter_mut().for_each(drop_bare_keys);
        transaction.check_number(&SETTLED_WRITERS.at(&self.writer), 0);
        transaction
            .put(&RECEIPTS.at(&self.writer), &ReceiptRecord { sequence: self.sequence, written_unix_ms, object });
    }
}

/// Fails if the write has been settled, since no further try of its commit could apply. A first try does not look,
/// because that would cost every write a read.
pub(crate) async fn check_unsettled(metadata: &Metadata, write: Option<WriteId>, this_try: Try) -> Result<()> {
    match write.filter(|_| this_try == Try::Again) {
        Some(write) if metadata.number(&SETTLED_WRITERS.at(&write.writer)).await? != 0 => {
            Err(ErrorKind::Invalid
                .because("this write's writer has been settled, so nothing changed; use a new writer"))
        }
        _ => Ok(()),
    }
}

/// Settles writes, and forgets old ones.
pub struct Receipts {
    metadata: Metadata,
    host: Host,
    keyring: Arc<Keyring>,
    trimmed_unix_ms: AtomicU64,
    trimming: Arc<tokio::sync::Mutex<()>>,
}

impl Receipts {
    pub(crate) fn new(below: &Foundation) -> Self {
        Self {
            metadata: below.metadata.clone(),
            host: below.host.clone(),
            keyring: below.keyring.clone(),
            trimmed_unix_ms: AtomicU64::new(0),
            trimming: Arc::default(),
        }
    }

    /// Checks the id that came with a write. Only writes add receipts, so they also set off the removal of old ones.
    pub fn admit(&self, write: Option<api::WriteId>) -> Result<Option<WriteId>> {
        let now = self.host.date().steady;
        let is_due = |last: u64| (now.abs_diff(last) >= TRIM_INTERVAL_MS).then_some(now);
        if write.is_some() && self.trimmed_unix_ms.fetch_update(Relaxed, Relaxed, is_due).is_ok() {
            self.trim(RECEIPT_LIFE);
        }
        write.map(WriteId::try_from).transpose()
    }

    /// Begins to remove what is older than `life`, unless that is under way. Dates only say what to look at: a record
    /// goes once it has stayed the same for a further `life`, so a wrong clock cannot make a write happen twice.
    pub fn trim(&self, life: Duration) {
        let Ok(turn) = Arc::clone(&self.trimming).try_lock_owned() else { return };
        let metadata = self.metadata.clone();
        let before_unix_ms = self.host.date().earliest.saturating_sub(life.as_millis() as u64);
        tokio::spawn(async move {
            if let Err(failure) = remove_after(&metadata, before_unix_ms, life).await {
                tracing::debug!(%failure, "cannot remove old receipts yet");
            }
            drop(turn);
        });
    }

    /// Whether a write to `key` has applied. If it has not, it never will.
    pub async fn settle(&self, write: WriteId, key: &str) -> Result<SettleResponse> {
        let mut bar = Transaction::new();
        bar.put_number(&SETTLED_WRITERS.at(&write.writer), self.host.date().latest.max(1));
        self.metadata.require(bar).await?;
        match self.metadata.get(&RECEIPTS.at(&write.writer)).await?.map(|it| it.record) {
            Some(receipt) if receipt.sequence > write.sequence => {
                Err(ErrorKind::Invalid
                    .because("only a writer's last write can be settled, and it has made a later one"))
            }
            Some(receipt) if receipt.sequence == write.sequence => {
                let object = match receipt.object {
                    Some(record) => Some(revealed(&self.keyring, key, record).await?.into()),
                    None => None,
                };
                Ok(SettleResponse { applied: true, object })
            }
            _ => Ok(SettleResponse::default()),
        }
    }
}

/// A page in which something has changed meanwhile is left for the next time.
async fn remove_after(metadata: &Metadata, before_unix_ms: u64, wait: Duration) -> Result<()> {
    let removals = removals(metadata, before_unix_ms).await?;
    if !removals.is_empty() {
        tokio::time::sleep(wait).await;
    }
    for removal in removals {
        metadata.attempt(removal).await?;
    }
    Ok(())
}

async fn removals(metadata: &Metadata, before_unix_ms: u64) -> Result<Vec<Transaction>> {
    let mut receipts = RECEIPTS.scan();
    let mut settled = SETTLED_WRITERS.scan();
    let mut removals = Vec::new();
    while removals.len() < TRIM_PAGES {
        let receipts = metadata.page(&mut receipts, metadata.page_records()).await?;
        let settled = metadata.page(&mut settled, metadata.page_records()).await?;
        if receipts.is_empty() && settled.is_empty() {
            break;
        }
        let mut transaction = Transaction::new();
        for (writer, receipt) in receipts.iter().filter(|(_, it)| it.record.written_unix_ms < before_unix_ms) {
            transaction.check(&RECEIPTS.at(writer), Some(receipt)).delete(&RECEIPTS.at(writer));
        }
        for (writer, unix_ms) in settled.iter().filter(|(_, unix_ms)| *unix_ms < before_unix_ms) {
            transaction.check_number(&SETTLED_WRITERS.at(writer), *unix_ms).delete(&SETTLED_WRITERS.at(writer));
        }
        if !transaction.changes_nothing() {
            removals.push(transaction);
        }
    }
    Ok(removals)
}
