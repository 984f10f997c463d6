//! A keyring that has been opened.

use std::collections::BTreeMap;

use prost::Message;
use tamarack_host::Host;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::frames::FRAME_BYTES;
use tamarack_rpc::record::RecordError;
use tamarack_rpc::store::{DataKey, Encryption, KeyringContents, KeyringRecord, ObjectRecord};

use crate::Result;
use crate::object_key::{ObjectKey, Protection};
use crate::secret::Secret;

/// The name of the key that a client means. Tools that were made for AWS or MinIO give an alias or an ARN.
pub fn key_name(id: &str) -> &str {
    let resource = if id.starts_with("arn:") { id.rsplit(':').next().unwrap_or(id) } else { id };
    resource.strip_prefix("key/").or(resource.strip_prefix("alias/")).unwrap_or(resource)
}

pub(crate) fn destroyed(name: &str) -> Failure {
    ErrorKind::Denied.because(format!("the named key {name:?} has been destroyed"))
}

/// Adds a version of the key `name` to `contents`.
pub(crate) fn add_key(contents: &mut KeyringContents, host: &Host, name: &str) {
    let mut ids = std::iter::repeat_with(|| host.token() as u32);
    let id = ids.find(|id| *id != 0 && contents.keys.iter().all(|key| key.id != *id)).unwrap_or_default();
    let secret = host.secret::<32>().to_vec().into();
    contents.keys.push(DataKey { id, name: name.to_owned(), secret, created_unix_ms: host.date().latest });
}

/// The data keys at one revision.
pub struct Keys {
    pub(crate) record: KeyringRecord,
    pub(crate) master: Secret,
    pub(crate) contents: KeyringContents,
    /// The place of each data key among the contents.
    by_id: BTreeMap<u32, usize>,
    /// That of the newest of each name.
    by_name: BTreeMap<String, usize>,
}

impl Keys {
    fn new(record: KeyringRecord, master: Secret, contents: KeyringContents) -> Self {
        let by_id = contents.keys.iter().map(|key| key.id).zip(0..).collect();
        let by_name = contents.keys.iter().map(|key| key.name.clone()).zip(0..).collect();
        Self { record, master, contents, by_id, by_name }
    }

    /// What a coordinator has before it has opened any.
    pub(crate) fn none() -> Self {
        Self::new(KeyringRecord::default(), Secret([0; 32]), KeyringContents::default())
    }

    /// `None` unless `master` is that of `record`.
    pub(crate) fn open(record: &KeyringRecord, master: &Secret) -> Option<Self> {
        let contents = KeyringContents::decode(&master.open(&record.contents)?[..]).ok()?;
        Some(Self::new(record.clone(), master.clone(), contents))
    }

    /// Puts `contents` into `record`.
    pub(crate) fn seal(host: &Host, record: KeyringRecord, master: Secret, contents: KeyringContents) -> Self {
        let record = KeyringRecord { contents: master.seal(host, contents.encode_to_vec()), ..record };
        Self::new(record, master, contents)
    }

    /// Whether it has all that `other` knows.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let is_destroyed = |name: &String| self.contents.destroyed.contains(name);
        other.contents.keys.iter().all(|key| self.by_id.contains_key(&key.id) || is_destroyed(&key.name))
            && other.contents.destroyed.iter().all(is_destroyed)
    }

    /// Whether one disk alone cannot give the master key, while the disks are all that keep it.
    pub fn takes_several_shares(&self) -> bool {
        self.record.threshold > 1
    }

    /// The newest version of a named key, or for an empty name, of the cluster's.
    pub(crate) fn newest(&self, name: &str) -> Result<&DataKey> {
        match self.by_name.get(name) {
            Some(place) => Ok(&self.contents.keys[*place]),
            None if self.contents.destroyed.iter().any(|it| it == name) => Err(destroyed(name)),
            None => Err(ErrorKind::Invalid.because(format!(
                "there is no named key {:?}; `tamarack encryption key create` makes one",
                &name[..name.floor_char_boundary(200)]
            ))),
        }
    }

    /// Fails unless new objects can be encrypted under the named key `name`.
    pub fn check_named(&self, name: &str) -> Result<()> {
        match name {
            "" => Err(ErrorKind::Invalid.because("the name of the key is empty")),
            _ => self.newest(name).map(drop),
        }
    }

    /// A key that nothing has been encrypted under, and what is stored so that it can be found again.
    pub fn new_object_key(&self, host: &Host, protection: &Protection) -> Result<(ObjectKey, Encryption)> {
        let mut encryption = Encryption {
            cluster_key: self.newest("")?.id,
            seed: host.secret::<16>().to_vec().into(),
            frame_bytes: Some(host.sizes().frame_bytes).filter(|it| *it != FRAME_BYTES).unwrap_or(0),
            ..Encryption::default()
        };
        match protection {
            Protection::Cluster => {}
            Protection::Named(name) => {
                self.check_named(name)?;
                (encryption.key_name, encryption.named_key) = (name.clone(), self.newest(name)?.id);
            }
            Protection::Customer(key) => encryption.customer_check = key.new_check(host),
        }
        Ok((self.object_key(&encryption)?, encryption))
    }

    /// The key that `encryption` stands for.
    pub fn object_key(&self, encryption: &Encryption) -> Result<ObjectKey> {
        let Encryption { cluster_key, named_key, key_name, seed, bare_key, .. } = encryption;
        let secret = |id: &u32| match self.by_id.get(id) {
            Some(place) => Ok(&self.contents.keys[*place].secret[..]),
            None => Err(ErrorKind::Unavailable.because("its key is not in the keyring; see `tamarack status`")),
        };
        if self.contents.destroyed.contains(key_name) {
            return Err(destroyed(key_name));
        } else if !bare_key.is_empty() {
            return Ok(ObjectKey(Secret::from_slice(bare_key).ok_or(RecordError::Damaged)?));
        }
        let named = if *named_key == 0 { &[] } else { secret(named_key)? };
        Ok(ObjectKey(Secret::derive(&[secret(cluster_key)?, named], seed, "tamarack object")))
    }

    /// Gives `record` its digests back, and returns whether it has them now. It has not if its key is missing here.
    pub fn reveal(&self, record: &mut ObjectRecord) -> Result<bool> {
        let Some(encryption) = record.encryption.as_ref().filter(|it| !it.digests.is_empty()) else { return Ok(true) };
        self.object_key(encryption).ok().map_or(Ok(false), |key| key.reveal(record).map(|()| true))
    }

    /// The ETag of bytes that have this `md5`. As in S3 it is the MD5 only under SSE-S3, since anyone who may list sees it.
    /// It is the same for a part that is sent again.
    pub fn etag(&self, protection: &Protection, md5: String) -> Result<String> {
        let key = match protection {
            Protection::Named(name) if !md5.is_empty() => &self.newest(name)?.secret[..],
            Protection::Customer(key) if !md5.is_empty() => &key.0.0,
            _ => return Ok(md5),
        };
        Ok(hex::encode(&Secret::derive(&[key], md5.as_bytes(), "tamarack etag").0[..16]))
    }
}
