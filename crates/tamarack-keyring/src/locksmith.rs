//! Gets a master key back from whoever holds it.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_cluster::{Deposits, Depot, Topology};
use tamarack_rpc::api::KeyHolder;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::record::RecordError;
use tamarack_rpc::store::KeyringRecord;

use crate::holders::OutsideHolder;
use crate::keys::Keys;
use crate::secret::Secret;
use crate::{Result, shares};

/// The deposits of each node that has answered.
pub(crate) type Survey = BTreeMap<String, Deposits>;

pub(crate) struct Locksmith {
    pub(crate) depot: Depot,
    /// Those that the operator has named to this coordinator.
    pub(crate) holders: Vec<Arc<dyn OutsideHolder>>,
}

pub(crate) fn out_of_reach(why: String) -> Failure {
    ErrorKind::Unavailable.because(format!("the master key is out of reach: {why}"))
}

impl Locksmith {
    pub(crate) fn holder(&self, kind: KeyHolder) -> Result<&dyn OutsideHolder> {
        let flag = if kind == KeyHolder::File {
            "--master-key-file, or TAMARACK_MASTER_KEY_FILE"
        } else {
            "--vault-key, or TAMARACK_VAULT_KEY"
        };
        let holder = self.holders.iter().find(|it| it.kind() == kind).map(|it| &**it);
        holder.ok_or_else(|| out_of_reach(format!("this coordinator has no {flag}")))
    }

    /// Asks the outside holder of `record`.
    pub(crate) async fn unwrap(&self, record: &KeyringRecord) -> Result<Keys> {
        let master = self.holder(record.holder())?.unwrap(&record.wrapped_master).await.map_err(out_of_reach)?;
        Ok(Secret::from_slice(&master).and_then(|it| Keys::open(record, &it)).ok_or(RecordError::Damaged)?)
    }

    /// It returns as soon as enough nodes have answered.
    pub(crate) async fn open(&self, topology: &Topology, record: &KeyringRecord) -> Result<Keys> {
        if record.holder() != KeyHolder::Nodes {
            return self.unwrap(record).await;
        }
        let reads = topology.view.up().map(|(node, _)| self.depot.read(topology, node, record.master));
        let mut reads = FuturesUnordered::from_iter(Vec::from_iter(reads));
        let mut found = Vec::<Bytes>::new();
        while let Some(deposit) = reads.next().await {
            found.extend(deposit.map(|it| it.share));
            if let Some(keys) = shares::combine(&found, record.threshold).and_then(|it| Keys::open(record, &it)) {
                return Ok(keys);
            }
        }
        Err(out_of_reach(format!(
            "it takes the shares of {} nodes, and {} gave theirs; start the others",
            record.threshold,
            found.len()
        )))
    }

    /// The keyrings that can be opened and that know more than `known`, the oldest first. They are left by rotations that
    /// were cut short, by changes that restored metadata lacks, and by a master key that was lost and has turned up.
    pub(crate) async fn open_others(&self, survey: &Survey, known: &Keys) -> Vec<Arc<Keys>> {
        let deposits = || survey.values().flat_map(Deposits::values).flatten();
        let records = deposits().filter_map(|it| it.keyring.as_ref()).chain(&known.contents.lost);
        let records = BTreeMap::from_iter(records.map(|it| ((it.revision, &it.contents), it)));
        let mut opened = Vec::new();
        for record in records.into_values().filter(|it| !known.contents.former_masters.contains(&it.master)) {
            let keys = if record.master == known.record.master {
                Keys::open(record, &known.master)
            } else if record.holder() == KeyHolder::Nodes {
                let alike = deposits().filter(|it| it.keyring.as_ref().is_some_and(|it| it.master == record.master));
                shares::combine(alike.map(|it| &it.share), record.threshold).and_then(|it| Keys::open(record, &it))
            } else {
                self.unwrap(record).await.ok()
            };
            opened.extend(keys.filter(|keys| !known.covers(keys)).map(Arc::new));
        }
        opened
    }
}
