//! Who changed what. An entry is written by the commit that makes its change, so a crash leaves both or neither.

use bytes::Bytes;
use tamarack_host::Host;
use tamarack_rpc::api::{AuditEvent, AuditPage, ReadAuditLogRequest};
use tamarack_rpc::origin::Connection;

use crate::tables::AUDIT_LOG;
use crate::{Metadata, Result, Transaction};

/// As much as a policy can have.
const DETAIL_BYTES: usize = 20 << 10;
const PAGE_EVENTS: usize = 200;

/// Whoever asks for a change.
#[derive(Debug, Clone)]
pub struct Author {
    host: Host,
    event: AuditEvent,
}

impl Author {
    /// One whose key has this id and name, either of which may be empty.
    pub fn new(host: &Host, (key_id, key_name): (String, String), connection: Connection) -> Self {
        let [address, proxy] =
            [connection.address, connection.proxy].map(|it| it.map(|it| it.to_string()).unwrap_or_default());
        Self { host: host.clone(), event: AuditEvent { key_id, key_name, address, proxy, ..AuditEvent::default() } }
    }

    /// For what the cluster does by itself.
    pub fn of_the_cluster(host: &Host) -> Self {
        Self::new(host, (String::new(), "(the cluster)".into()), Connection::default())
    }

    /// Empty if it has no key.
    pub fn key_id(&self) -> &str {
        &self.event.key_id
    }

    /// Adds an entry to `transaction`. docs/guides/security.md lists the actions.
    pub fn note(&self, transaction: &mut Transaction, action: &str, target: &str, detail: &str) {
        let (unix_ms, detail) = (self.host.date().latest, &detail[..detail.floor_char_boundary(DETAIL_BYTES)]);
        let event = AuditEvent {
            unix_ms,
            action: action.into(),
            target: target.into(),
            detail: detail.into(),
            ..self.event.clone()
        };
        transaction.put(&AUDIT_LOG.at(&(unix_ms, self.host.token())), &event);
    }

    /// Commits an entry alone, for a change that was not made by one commit.
    pub async fn append(&self, metadata: &Metadata, action: &str, target: &str, detail: &str) -> Result<()> {
        let mut transaction = Transaction::new();
        self.note(&mut transaction, action, target, detail);
        metadata.require(transaction).await
    }
}

/// One page, the oldest first.
pub async fn read(metadata: &Metadata, request: ReadAuditLogRequest) -> Result<AuditPage> {
    let mut scan = AUDIT_LOG.scan();
    scan.skip_before(&request.since_unix_ms);
    scan.skip_past(&request.after);
    let page = metadata.page(&mut scan, PAGE_EVENTS).await?;
    let last =
        page.get(PAGE_EVENTS - 1).map(|((unix_ms, token), _)| [unix_ms.to_be_bytes(), token.to_be_bytes()].concat());
    Ok(AuditPage {
        events: page.into_iter().map(|(_, it)| it.record).collect(),
        next: last.map(Bytes::from).unwrap_or_default(),
    })
}

/// Adds to `transaction` the removal of some entries from before `unix_ms`, and returns how many.
pub async fn trim(metadata: &Metadata, transaction: &mut Transaction, unix_ms: u64) -> Result<usize> {
    let mut oldest = metadata.page(&mut AUDIT_LOG.scan(), PAGE_EVENTS).await?;
    oldest.retain(|(key, _)| key.0 < unix_ms);
    oldest.iter().for_each(|(key, _)| _ = transaction.delete(&AUDIT_LOG.at(key)));
    Ok(oldest.len())
}
