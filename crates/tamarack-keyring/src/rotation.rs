//! Makes a new master key, and a new version of the cluster's key under it. That is also how the first keyring is made,
//! how the master key changes hands, and how keys that only the nodes know come back into the metadata.
//!
//! The nodes get their deposits first, and then one commit makes the keyring current. A crash in between leaves deposits
//! that nothing is encrypted under, and the next rotation takes those over.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::join_all;
use tamarack_cluster::{Cluster, Registry, Topology};
use tamarack_host::Host;
use tamarack_metadata::tables::{DEPOSITS, DESTROYED_KEYS, KEYRING};
use tamarack_metadata::{Author, Metadata, Stored, Transaction};
use tamarack_rpc::api::KeyHolder;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{Deposit, DepositRoll, Depositary, KeyringContents, KeyringRecord};

use crate::keys::{Keys, add_key};
use crate::locksmith::{Locksmith, out_of_reach};
use crate::secret::Secret;
use crate::{Result, shares, spread};

/// One change of the master key.
pub(crate) struct Rotation<'a> {
    /// The metadata's keyring, which must not change meanwhile.
    pub(crate) stored: Option<&'a Stored<KeyringRecord>>,
    /// What that holds. If it cannot be opened, what this coordinator has last had, which may be [none](Keys::none).
    pub(crate) known: &'a Keys,
    /// Keyrings that know more. Those on the nodes are added.
    pub(crate) others: Vec<Arc<Keys>>,
    /// Unspecified to keep the one that it has.
    pub(crate) holder: KeyHolder,
    /// Nothing can be put until it is done, so it makes do with the nodes that are up.
    pub(crate) is_urgent: bool,
    pub(crate) cause: Cause<'a>,
}

#[derive(Clone, Copy)]
pub(crate) enum Cause<'a> {
    /// The cluster has no keyring yet. That is not worth an entry in the audit log.
    Founding,
    Operator(&'a Author),
    /// The cluster's own reason, in the words of the audit log.
    Own(&'a str),
}

pub(crate) struct Rotator {
    pub(crate) metadata: Metadata,
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) registry: Arc<Registry>,
    pub(crate) host: Host,
    pub(crate) locksmith: Locksmith,
}

/// All that any of `keyrings` knows. A key that one of them has destroyed stays so.
fn union<'a>(keyrings: impl Iterator<Item = &'a Keys>) -> KeyringContents {
    let mut all = KeyringContents::default();
    let (mut ids, mut destroyed, mut masters) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    for Keys { record, contents, .. } in keyrings {
        all.keys.extend(contents.keys.iter().filter(|key| ids.insert(key.id)).cloned());
        all.lost.extend(contents.lost.iter().cloned());
        all.has_unconfirmed_loss |= contents.has_unconfirmed_loss;
        destroyed.extend(contents.destroyed.iter().cloned());
        masters.extend(contents.former_masters.iter().copied().chain([record.master]).filter(|it| *it != 0));
    }
    all.keys.retain(|key| !destroyed.contains(&key.name));
    KeyringContents { destroyed: destroyed.into_iter().collect(), former_masters: masters.into_iter().collect(), ..all }
}

/// Keeps the keyring that is being `replaced` if `contents` has not taken it over, and drops those that it now has.
fn note_losses(contents: &mut KeyringContents, replaced: Option<&KeyringRecord>, cause: Cause<'_>) {
    let newly_lost = replaced.filter(|it| !contents.former_masters.contains(&it.master));
    contents.lost.extend(newly_lost.cloned());
    let mut seen = BTreeSet::from_iter(contents.former_masters.iter().copied());
    contents.lost.retain(|it| seen.insert(it.master));
    contents.has_unconfirmed_loss |= newly_lost.is_some();
    contents.has_unconfirmed_loss &= !contents.lost.is_empty() && !matches!(cause, Cause::Operator(_));
}

/// What a node is given, if it has the share in this place.
pub(crate) fn deposit(keys: &Keys, share: u32) -> Deposit {
    let share = keys.contents.shares.get(share as usize).cloned().unwrap_or_default();
    Deposit { keyring: Some(keys.record.clone()), share }
}

/// The entry of the roll for a node that has just been found with this `share`.
pub(crate) fn depositary(topology: &Topology, node: &str, share: u32) -> Depositary {
    let (disk, generation) = topology.map.generation(node).unwrap_or_default();
    Depositary { share, disk, generation }
}

impl Rotator {
    /// The topology, with every node that has reported on its map.
    pub(crate) async fn topology(&self) -> Result<Topology> {
        self.registry.register_nodes().await?;
        self.cluster.refresh_map().await
    }

    /// `None` if another change of the keyring has come first.
    pub(crate) async fn rotate(&self, mut rotation: Rotation<'_>) -> Result<Option<Keys>> {
        let topology = &self.topology().await?;
        let survey = self.locksmith.depot.survey(topology).await;
        rotation.others.extend(self.locksmith.open_others(&survey, rotation.known).await);
        let keys = self.next_keys(topology, &rotation).await?;
        let roll = self.deal(topology, &keys, rotation.is_urgent).await?;
        let mut transaction = Transaction::new();
        transaction.check(&KEYRING, rotation.stored).put(&KEYRING, &keys.record).put(&DEPOSITS, &roll);
        for name in &keys.contents.destroyed {
            transaction.put_number(&DESTROYED_KEYS.at(name), 1);
        }
        let holder = format!("holder: {}", keys.record.holder().word());
        match rotation.cause {
            Cause::Founding => {}
            Cause::Operator(by) => by.note(&mut transaction, "encryption.rotate", "", &holder),
            Cause::Own(reason) => {
                let by = Author::of_the_cluster(&self.host);
                by.note(&mut transaction, "encryption.rotate", "", &format!("{holder}; {reason}"));
            }
        }
        Ok(self.metadata.commit(transaction).await?.applied().then_some(keys))
    }

    async fn next_keys(&self, topology: &Topology, rotation: &Rotation<'_>) -> Result<Keys> {
        let Rotation { stored, known, others, holder, cause, .. } = rotation;
        let records = others.iter().map(|it| &it.record).chain([&known.record]).chain(stored.map(|it| &it.record));
        let latest = records.max_by_key(|it| it.revision).cloned().unwrap_or_default();
        let first = self.locksmith.holders.first().map_or(KeyHolder::Nodes, |it| it.kind());
        let holder = [*holder, latest.holder()].into_iter().find(|it| *it != KeyHolder::Unspecified).unwrap_or(first);

        let master = Secret(self.host.secret());
        let mut contents = union([*known].into_iter().chain(others.iter().map(Arc::as_ref)));
        note_losses(&mut contents, stored.map(|it| &it.record), *cause);
        add_key(&mut contents, &self.host, "");
        let mut record = KeyringRecord {
            master: self.host.token(),
            revision: latest.revision + 1,
            holder: holder.into(),
            ..KeyringRecord::default()
        };
        if holder == KeyHolder::Nodes {
            record.threshold = spread::threshold(topology, latest.threshold);
            contents.shares = shares::deal(&self.host, &master, record.threshold);
            return Ok(Keys::seal(&self.host, record, master, contents));
        }
        record.wrapped_master = self.locksmith.holder(holder)?.wrap(&master.0).await.map_err(out_of_reach)?;
        // A token may be allowed to encrypt and not to decrypt, and that must not be found out at the next start.
        self.locksmith.unwrap(&Keys::seal(&self.host, record, master, contents).record).await
    }

    /// Gives each node that is up its deposit, and fails unless enough have taken theirs.
    async fn deal(&self, topology: &Topology, keys: &Keys, is_urgent: bool) -> Result<DepositRoll> {
        let all = spread::depositaries(&topology.map);
        let up = Vec::from_iter(all.iter().copied().filter(|node| topology.disk(node).is_some()));
        let write = async |(node, share): (&String, u32)| {
            let written = self.locksmith.depot.write(topology, node, &deposit(keys, share)).await;
            written.ok().map(|()| (node.clone(), depositary(topology, node, share)))
        };
        let places = (0..keys.contents.shares.len().max(1) as u32).cycle();
        let writes = Vec::from_iter(up.iter().copied().zip(places).map(write));
        let roll = DepositRoll { nodes: join_all(writes).await.into_iter().flatten().collect(), is_spent: false };

        let threshold = keys.record.threshold.max(1);
        let mut awaited = all.iter().filter(|node| !is_urgent || topology.takes_shards(node));
        let is_complete = roll.nodes.len() >= threshold as usize && awaited.all(|node| roll.nodes.contains_key(*node));
        if is_complete || spread::is_spread(&topology.map, roll.nodes.keys(), threshold) {
            return Ok(roll);
        }
        Err(ErrorKind::Unavailable.because(format!(
            "only {} of {} nodes could take a new master key, which might not survive another loss; start the others",
            roll.nodes.len(),
            all.len()
        )))
    }
}
