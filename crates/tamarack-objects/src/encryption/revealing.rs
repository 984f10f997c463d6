//! Gives records their digests back.
//!
//! A record whose key has been destroyed or lost is left without them. It can then still be listed and deleted, and
//! only a read of it fails.

use tamarack_keyring::Keyring;
use tamarack_rpc::store::ObjectRecord;

use crate::Result;
use crate::version::condition::Condition;
use crate::version::object::Object;

/// Returns whether the keys in memory were enough. A named key may have been destroyed, so it counts only if they are recent.
pub(crate) fn try_reveal(keyring: &Keyring, record: &mut ObjectRecord) -> Result<bool> {
    let keys = if record.key_name().is_some() { keyring.trusted() } else { Some(keyring.known()) };
    keys.map_or(Ok(false), |keys| keys.reveal(record))
}

/// It fails if it needs the master key, and that is out of reach.
pub(crate) async fn reveal(keyring: &Keyring, objects: &mut [Object]) -> Result<()> {
    let mut latest = None;
    for Object { record, .. } in objects {
        if !try_reveal(keyring, record)? {
            let keys = match &latest {
                Some(keys) => keys,
                None => latest.insert(keyring.latest().await?),
            };
            keys.reveal(record)?;
        }
    }
    Ok(())
}

/// The version that has this `record`.
pub(crate) async fn revealed(keyring: &Keyring, key: &str, record: ObjectRecord) -> Result<Object> {
    let mut object = Object::new(key, record);
    reveal(keyring, std::slice::from_mut(&mut object)).await.map(|()| object)
}

/// Fails unless `condition` holds for the version of `key` that has this `record`. Only a condition on an ETag needs a key.
pub(crate) async fn check(
    keyring: &Keyring,
    condition: &Condition,
    key: &str,
    record: Option<&ObjectRecord>,
) -> Result<()> {
    let object = match record.filter(|_| !matches!(condition, Condition::Always)).cloned() {
        Some(record) if condition.compares_etags() => Some(revealed(keyring, key, record).await?),
        record => record.map(|it| Object::new(key, it)),
    };
    condition.check(key, object.as_ref())
}
