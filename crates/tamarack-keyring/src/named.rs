//! Named keys, for SSE-KMS.

use std::collections::BTreeMap;
use std::sync::Arc;

use tamarack_metadata::tables::{CLOSING_KEYS, DEPOSITS, DESTROYED_KEYS, KEYRING};
use tamarack_metadata::{Author, Plan, Transaction};
use tamarack_rpc::api::NamedKey;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{DepositRoll, KeyringContents, KeyringRecord};

use crate::Result;
use crate::keyring::Keyring;
use crate::keys::{Keys, add_key};

const NAME_BYTES: usize = 128;
/// Of all named keys together, with one for each that has been destroyed. The keyring is one record, and on every node.
const MOST_VERSIONS: usize = 2000;

/// Makes, rotates, lists and destroys them.
pub struct NamedKeys(Arc<Keyring>);

fn check_name(name: &str) -> Result<()> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    if (1..=NAME_BYTES).contains(&name.len()) && name.chars().all(is_allowed) {
        return Ok(());
    }
    Err(ErrorKind::Invalid.because(format!(
        "{:?} cannot name a key: use 1 to {NAME_BYTES} letters, digits, dots, hyphens and underscores",
        &name[..name.floor_char_boundary(NAME_BYTES + 1)]
    )))
}

fn describe(keys: &Keys) -> BTreeMap<&str, NamedKey> {
    let mut named = BTreeMap::new();
    for key in keys.contents.keys.iter().filter(|key| !key.name.is_empty()) {
        let first = || NamedKey { name: key.name.clone(), created_unix_ms: key.created_unix_ms, ..NamedKey::default() };
        let described = named.entry(&*key.name).or_insert_with(first);
        described.versions += 1;
        described.rotated_unix_ms = key.created_unix_ms;
    }
    named
}

impl NamedKeys {
    /// Those in `keyring`.
    pub fn new(keyring: Arc<Keyring>) -> Self {
        Self(keyring)
    }

    /// By name.
    pub async fn list(&self) -> Result<Vec<NamedKey>> {
        Ok(describe(&*self.0.current().await?).into_values().collect())
    }

    /// The name of a key that has been destroyed is never used again, so that no object is taken for another key's.
    pub async fn create(&self, name: &str, by: &Author) -> Result<NamedKey> {
        let is_new = |keys: &Keys| match keys.newest(name) {
            Ok(_) => Err(ErrorKind::ConditionFailed.because(format!("there is a named key {name:?} already"))),
            Err(destroyed) if destroyed.kind == ErrorKind::Denied => {
                Err(ErrorKind::ConditionFailed.because(format!("{destroyed}, and its name cannot be used again")))
            }
            Err(_) => Ok(()),
        };
        self.add_version(name, is_new, by, "encryption.key-create").await
    }

    /// New objects take a new version of it. The old versions stay, for the objects that are under them.
    pub async fn rotate(&self, name: &str, by: &Author) -> Result<NamedKey> {
        self.add_version(name, |keys| keys.check_named(name), by, "encryption.key-rotate").await
    }

    async fn add_version(
        &self,
        name: &str,
        check: impl Fn(&Keys) -> Result<()>,
        by: &Author,
        action: &str,
    ) -> Result<NamedKey> {
        check_name(name)?;
        let plan = |_| {
            self.plan(|keys, contents, transaction| {
                check(keys)?;
                let versions = contents.keys.iter().filter(|key| !key.name.is_empty()).count();
                if versions + contents.destroyed.len() >= MOST_VERSIONS {
                    let message = format!("named keys can have at most {MOST_VERSIONS} versions in all");
                    return Err(ErrorKind::Invalid.because(message));
                }
                add_key(contents, &self.0.rotator.host, name);
                by.note(transaction, action, name, "");
                Ok(())
            })
        };
        let keys = self.0.rotator.metadata.transact(plan).await?;
        self.0.outwait_copies().await;
        Ok(describe(&keys).remove(name).unwrap_or_default())
    }

    /// Destroys every version of it, and returns whether it has. It has not if its `closing` token has been removed.
    ///
    /// Backups of the metadata still have the key, under the present master key. So that is marked to be replaced.
    pub async fn destroy(&self, name: &str, closing: u64, by: &Author) -> Result<bool> {
        let metadata = &self.0.rotator.metadata;
        let name = &name.to_owned();
        let roll = metadata.get(&DEPOSITS).await?;
        let destroy = |keys: &Keys, contents: &mut KeyringContents, transaction: &mut Transaction| {
            keys.check_named(name)?;
            contents.keys.retain(|key| key.name != *name);
            contents.destroyed.push(name.clone());
            let spent = DepositRoll { is_spent: true, ..roll.clone().map(|it| it.record).unwrap_or_default() };
            transaction.check(&DEPOSITS, roll.as_ref()).put(&DEPOSITS, &spent);
            transaction.check_number(&CLOSING_KEYS.at(name), closing).delete(&CLOSING_KEYS.at(name));
            transaction.put_number(&DESTROYED_KEYS.at(name), 1);
            by.note(transaction, "encryption.key-destroy", name, "");
            Ok(())
        };
        let is_destroyed = metadata.commit(self.plan(destroy).await?.transaction).await?.applied();
        self.0.outwait_copies().await;
        Ok(is_destroyed)
    }

    /// The next revision of the keyring, with what `change` makes of its contents.
    async fn plan(
        &self,
        change: impl FnOnce(&Keys, &mut KeyringContents, &mut Transaction) -> Result<()>,
    ) -> Result<Plan<Keys>> {
        let (stored, keys) = self.0.for_change().await?;
        let mut contents = keys.contents.clone();
        let mut transaction = Transaction::new();
        change(&keys, &mut contents, &mut transaction)?;
        let record = KeyringRecord { revision: keys.record.revision + 1, ..keys.record.clone() };
        let next = Keys::seal(&self.0.rotator.host, record, keys.master.clone(), contents);
        transaction.check(&KEYRING, Some(&stored)).put(&KEYRING, &next.record);
        Ok(Plan::new(transaction, next))
    }
}
