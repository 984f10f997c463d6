//! What a commit must also do for the keys of a record.

use std::sync::Arc;

use bytes::Bytes;
use tamarack_cluster::Cluster;
use tamarack_keyring::{Keyring, may_outlive_shares};
use tamarack_metadata::tables::{CLOSING_KEYS, DESTROYED_KEYS, UNENCRYPTED};
use tamarack_metadata::{Metadata, ObjectName, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{Encryption, ObjectRecord};

use crate::Result;
use crate::foundation::Foundation;

/// Sees to it that no write is acknowledged whose key is gone, or could be lost before its bytes are.
#[derive(Clone)]
pub(crate) struct KeyGuard {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    keyring: Arc<Keyring>,
}

fn encryptions(record: &mut ObjectRecord) -> impl Iterator<Item = &mut Encryption> {
    record.encryption.iter_mut().chain(record.parts.iter_mut().filter_map(|part| part.encryption.as_mut()))
}

impl KeyGuard {
    pub(crate) fn new(below: &Foundation) -> Self {
        let Foundation { metadata, cluster, keyring, .. } = below.clone();
        Self { metadata, cluster, keyring }
    }

    /// For the commit that first stores `record`, once it has its extents.
    ///
    /// With one of three single disks down, an object is a copy on each of the others, and must survive on one of them.
    /// One share is no master key, so such a record keeps its own key until the object has moved home.
    pub(crate) async fn admit(&self, transaction: &mut Transaction, record: &mut ObjectRecord) -> Result<()> {
        if let Some(name) = record.key_name() {
            if self.metadata.number(&DESTROYED_KEYS.at(name)).await? != 0 {
                return Err(
                    ErrorKind::Denied.because(format!("the named key {name:?} was destroyed during the upload"))
                );
            }
            transaction.check_number(&DESTROYED_KEYS.at(name), 0);
        }
        let topology = self.cluster.serving()?;
        let keys = self.keyring.known();
        let mut pools = record.extents.iter().map(|extent| extent.pool).peekable();
        let is_bare = keys.takes_several_shares()
            && pools.peek().is_some()
            && pools.all(|pool| may_outlive_shares(&topology, pool));
        for encryption in encryptions(record) {
            encryption.bare_key = if is_bare { keys.object_key(encryption)?.to_bytes() } else { Bytes::new() };
        }
        Ok(())
    }
}

/// For the commit that gives a version stripes which take several disks.
pub(crate) fn drop_bare_keys(record: &mut ObjectRecord) {
    encryptions(record).for_each(|encryption| encryption.bare_key.clear());
}

/// For every commit that gives a version's `record` a place. A walk through the versions may miss one that moves, so this
/// tells those who walk: the search for versions in clear, and the search for locks that precedes a key's destruction.
pub(crate) fn note_placement(transaction: &mut Transaction, name: ObjectName<'_>, record: &ObjectRecord) {
    if record.is_in_clear() {
        transaction.add(&UNENCRYPTED.at(&name.version(record.order)), 1);
    }
    if let Some(key_name) = record.key_name().filter(|_| record.attributes.as_ref().is_some_and(|it| it.lock.is_some()))
    {
        transaction.delete(&CLOSING_KEYS.at(key_name));
    }
}
