//! Access keys. A key's secret is derived from a root key's, so the metadata holds none.

use std::sync::Arc;

use tamarack_cluster::Cluster;
use tamarack_host::Host;
use tamarack_metadata::tables::ACCESS_KEYS;
use tamarack_metadata::{Author, Metadata, Transaction};
use tamarack_rpc::api::{Access, CreateKeyRequest, Grant, Key, NewKey};
use tamarack_rpc::certificate::date;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::origin::Connection;
use tamarack_rpc::reload::Reloading;

use crate::Result;
use crate::access::root::{RootKeys, new_id};
use crate::limits::check_bucket_name;
use crate::policy::document::Policy;
use crate::version::lock::DAY_MS;

/// Stands for every bucket in a grant, and for the cluster itself.
pub const EVERY_BUCKET: &str = "*";
const GRANTS: usize = 100;
const NAME_BYTES: usize = 100;
const LONGEST_LIFE_MS: u64 = 100 * 366 * DAY_MS;

/// Who has sent a request, and what their key allows.
#[derive(Debug, Clone, Default)]
pub struct Caller {
    /// Absent if they have shown no key.
    pub(super) key_id: Option<String>,
    key_name: String,
    pub(super) is_root: bool,
    grants: Vec<Grant>,
}

impl Caller {
    /// One who has shown no key.
    pub fn anonymous() -> Self {
        Self::default()
    }

    fn root(key_id: &str) -> Self {
        let grants = vec![Grant { bucket: EVERY_BUCKET.into(), access: Access::Admin.into() }];
        Self { key_id: Some(key_id.to_owned()), key_name: "root".into(), is_root: true, grants }
    }

    /// Whether they have shown no key.
    pub fn is_anonymous(&self) -> bool {
        self.key_id.is_none()
    }

    /// Whether their key has `access` to `bucket`. The [`Gate`](super::Gate) also asks the bucket's policy.
    pub fn may(&self, access: Access, bucket: &str) -> bool {
        self.grants.iter().any(|it| it.access() >= access && (it.bucket == EVERY_BUCKET || it.bucket == bucket))
    }

    /// Fails unless their key has `access` to the cluster itself.
    pub fn require_on_cluster(&self, access: Access) -> Result<()> {
        self.require_key()?;
        let refusal = || format!("this key has no {} access to the whole cluster", access.word());
        self.may(access, EVERY_BUCKET).then_some(()).ok_or_else(|| ErrorKind::Denied.because(refusal()))
    }

    /// Fails if they have shown no key.
    pub fn require_key(&self) -> Result<()> {
        let missing = || ErrorKind::Unauthenticated.because("this cluster needs an access key, and none was given");
        self.key_id.as_ref().map(drop).ok_or_else(missing)
    }
}

/// The root key, and those that have been made with it.
pub struct AccessKeys {
    roots: Option<Reloading<RootKeys>>,
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
}

impl AccessKeys {
    pub(crate) fn new(
        roots: Option<Reloading<RootKeys>>,
        metadata: Metadata,
        cluster: Arc<Cluster>,
        host: Host,
    ) -> Self {
        Self { roots, metadata, cluster, host }
    }

    /// A caller, as the audit log names them.
    pub fn author(&self, caller: &Caller, connection: Connection) -> Author {
        let key = (caller.key_id.clone().unwrap_or_default(), caller.key_name.clone());
        Author::new(&self.host, key, connection)
    }

    fn is_root(&self, id: &str) -> bool {
        self.roots.as_ref().is_some_and(|roots| roots.current().accepted().any(|it| it.id == id))
    }

    async fn stored(&self, id: &str) -> Result<Option<Key>> {
        // Old metadata could bring back a key that has been revoked.
        self.cluster.serving()?;
        if id.len() > NAME_BYTES {
            return Ok(None);
        }
        Ok(self.metadata.get(&ACCESS_KEYS.at(&id.to_owned())).await?.map(|it| it.record))
    }

    /// The secret and the rights of a key, if it exists. One that has expired is an error.
    pub async fn find(&self, id: &str) -> Result<Option<(String, Caller)>> {
        let Some(roots) = self.roots.as_ref().map(Reloading::current) else { return Ok(None) };
        if let Some(root) = roots.accepted().find(|it| it.id == id) {
            return Ok(Some((root.secret.clone(), Caller::root(id))));
        }
        let Some(key) = self.stored(id).await? else { return Ok(None) };
        if (1..=self.host.date().latest).contains(&key.expires_unix_ms) {
            return Err(
                ErrorKind::Unauthenticated.because(format!("the access key expired at {}", date(key.expires_unix_ms)))
            );
        }
        let caller = Caller { key_id: Some(key.id), key_name: key.name, is_root: false, grants: key.grants };
        Ok(roots.parent(&key.root_key_id).map(|root| (root.secret_of(id), caller)))
    }

    /// Checks the value of an `authorization` header: `Bearer ID:SECRET`. Without a root key, anyone passes.
    pub async fn authenticate(&self, header: Option<&str>) -> Result<Caller> {
        if self.roots.is_none() {
            return Ok(Caller::root(""));
        }
        let Some(header) = header else { return Ok(Caller::anonymous()) };
        let malformed = || ErrorKind::Unauthenticated.because("an access key is sent as `Bearer ID:SECRET`");
        let (id, secret) = header.strip_prefix("Bearer ").and_then(|it| it.split_once(':')).ok_or_else(malformed)?;
        let found = self
            .find(id)
            .await?
            .filter(|(expected, _)| bool::from(subtle::ConstantTimeEq::ct_eq(expected.as_bytes(), secret.as_bytes())));
        found
            .map(|(_, caller)| caller)
            .ok_or_else(|| ErrorKind::Unauthenticated.because("the access key is wrong or has been revoked"))
    }

    /// Fails unless `text` is a policy for `bucket` that would be enforced in full, and each key that it names exists.
    pub async fn check_policy(&self, text: &str, bucket: &str) -> Result<()> {
        let policy = Policy::parse(text, bucket).map_err(|why| ErrorKind::Invalid.because(why))?;
        for id in policy.key_ids().filter(|id| !self.is_root(id)) {
            let unknown =
                || format!("the principal {id:?} is not the id of an access key; `tamarack key ls` lists those");
            self.stored(id).await?.ok_or_else(|| ErrorKind::Invalid.because(unknown()))?;
        }
        Ok(())
    }

    /// Makes a key, and gives out its secret.
    pub async fn create(&self, request: CreateKeyRequest, by: &Author) -> Result<NewKey> {
        let CreateKeyRequest { name, grants, expires_unix_ms } = request;
        let now = self.host.date().latest;
        let open = || {
            ErrorKind::Invalid
                .because("this coordinator has no root key, so it checks no keys; start it with --root-key")
        };
        let root = self.roots.as_ref().ok_or_else(open)?.current().newest().clone();
        if name.len() > NAME_BYTES
            || !(1..=GRANTS).contains(&grants.len())
            || grants.iter().any(|it| it.access() == Access::Unspecified)
        {
            let message = format!(
                "a key needs 1 to {GRANTS} grants of read, write or admin, and a name of at most {NAME_BYTES} bytes"
            );
            return Err(ErrorKind::Invalid.because(message));
        }
        grants
            .iter()
            .filter(|grant| grant.bucket != EVERY_BUCKET)
            .try_for_each(|grant| check_bucket_name(&grant.bucket))?;
        self.cluster.serving()?;
        let mut terms: Vec<String> = grants.iter().map(|it| format!("{} {}", it.access().word(), it.bucket)).collect();
        if expires_unix_ms != 0 {
            if expires_unix_ms <= now {
                return Err(ErrorKind::Invalid.because(format!("that expiry is in the past; it is now {}", date(now))));
            } else if expires_unix_ms - now > LONGEST_LIFE_MS {
                return Err(ErrorKind::Invalid.because("a key must expire within 100 years, or never"));
            }
            terms.push(format!("until {}", date(expires_unix_ms)));
        }
        let key =
            Key { id: new_id(), name, grants, created_unix_ms: now, expires_unix_ms, root_key_id: root.id.clone() };
        let mut transaction = Transaction::new();
        by.note(
            transaction.put(&ACCESS_KEYS.at(&key.id), &key),
            "key.create",
            &key.id,
            &format!("{:?}: {}", key.name, terms.join(", ")),
        );
        self.metadata.require(transaction).await?;
        Ok(NewKey { secret: root.secret_of(&key.id), key: Some(key) })
    }

    /// Every key but the root.
    pub async fn list(&self) -> Result<Vec<Key>> {
        self.cluster.serving()?;
        let first =
            self.roots.as_ref().and_then(|roots| Some(roots.current().parent("")?.id.clone())).unwrap_or_default();
        let mut keys =
            Vec::from_iter(self.metadata.all(ACCESS_KEYS.scan()).await?.into_iter().map(|(_, key)| key.record));
        keys.iter_mut().filter(|it| it.root_key_id.is_empty()).for_each(|it| it.root_key_id.clone_from(&first));
        Ok(keys)
    }

    /// Revokes a key.
    pub async fn delete(&self, id: &str, by: &Author) -> Result<()> {
        if self.is_root(id) {
            return Err(ErrorKind::Invalid
                .because("the root key cannot be revoked; `tamarack certs DIR --root-key add` begins to replace it"));
        }
        let key = self.stored(id).await?.ok_or_else(|| {
            ErrorKind::NotFound.because(format!("there is no key with the id {id:?}; `tamarack key ls` lists them"))
        })?;
        let mut transaction = Transaction::new();
        by.note(transaction.delete(&ACCESS_KEYS.at(&key.id)), "key.delete", id, &format!("{:?}", key.name));
        self.metadata.require(transaction).await
    }

    /// Enters each change of the root keys' file in the audit log. It never returns.
    pub async fn note_root_changes(&self) {
        let mut changes = self.roots.as_ref().map(Reloading::changes);
        let by = self.author(&Caller::anonymous(), Connection::default());
        while let Some(changes) = &mut changes
            && changes.changed().await.is_ok()
        {
            let ids = changes.borrow_and_update().accepted_ids();
            let detail = format!("a coordinator now accepts {}", ids.join(", "));
            while self.cluster.serving().is_err()
                || by.append(&self.metadata, "key.root", &ids[0], &detail).await.is_err()
            {
                tokio::time::sleep(std::time::Duration::from_secs(5)).await;
            }
        }
        std::future::pending().await
    }
}
