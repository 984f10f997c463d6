//! The key of one object or part, and what is derived from it.

use bytes::Bytes;
use prost::Message;
use subtle::ConstantTimeEq;
use tamarack_host::Host;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::record::RecordError;
use tamarack_rpc::store::{Digests, Encryption, ObjectRecord};

use crate::Result;
use crate::secret::Secret;

const CHECK_SALT_BYTES: usize = 16;
/// The key of an object's digests encrypts nothing else, and those only once.
const DIGESTS_NONCE: [u8; 12] = [0; 12];

/// A key that a client sends with each request, as in SSE-C. It is neither stored nor shown.
#[derive(Debug, Clone)]
pub struct CustomerKey(pub(crate) Secret);

/// What a new object is encrypted under, besides the cluster's key.
#[derive(Debug, Clone)]
pub enum Protection {
    /// Nothing: SSE-S3.
    Cluster,
    /// The named key of this name: SSE-KMS.
    Named(String),
    /// SSE-C.
    Customer(CustomerKey),
}

impl CustomerKey {
    /// It must have 32 bytes.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        Secret::from_slice(bytes).map(Self)
    }

    /// What is stored, so that a wrong key can be told from damage.
    pub fn new_check(&self, host: &Host) -> Bytes {
        self.check_with(&host.secret::<CHECK_SALT_BYTES>())
    }

    fn check_with(&self, salt: &[u8]) -> Bytes {
        [salt, &Secret::derive(&[&self.0.0], salt, "tamarack check").0[..16]].concat().into()
    }

    /// Fails unless a request has `given` the key that `check` was made from, or no key where there is no check.
    pub fn verify(given: Option<&Self>, check: &[u8]) -> Result<()> {
        let invalid = |why: &str| Err(ErrorKind::Invalid.because(why));
        match (given, check.get(..CHECK_SALT_BYTES)) {
            (None, None) => Ok(()),
            (Some(key), Some(salt)) if key.check_with(salt).ct_eq(check).into() => Ok(()),
            (Some(_), Some(_)) => invalid("the key that was sent is not the one that the object is encrypted with"),
            (Some(_), None) => invalid("the object is not encrypted with a key of the client's, so send none"),
            (None, Some(_)) => {
                invalid("the object is encrypted with a key of the client's (SSE-C); send that key, over S3")
            }
        }
    }
}

/// Takes out of `record` all that [`Digests`] has.
pub fn strip_digests(record: &mut ObjectRecord) -> Digests {
    let mut digests = Digests { crc64: std::mem::take(&mut record.crc64), ..Digests::default() };
    if let Some(attributes) = &mut record.attributes {
        digests.checksum = std::mem::take(&mut attributes.checksum);
        let etag = std::mem::take(&mut attributes.etag);
        match hex::decode(&etag).ok().filter(|bytes| hex::encode(bytes) == etag) {
            Some(bytes) => digests.etag_bytes = bytes.into(),
            None => digests.etag = etag,
        }
    }
    if record.parts.iter().any(|part| !part.checksum.is_empty()) {
        digests.part_checksums = record.parts.iter_mut().map(|part| std::mem::take(&mut part.checksum)).collect();
    }
    digests
}

/// The key of one object or part.
pub struct ObjectKey(pub(crate) Secret);

impl ObjectKey {
    /// As [`Encryption::bare_key`] has it.
    pub fn to_bytes(&self) -> Bytes {
        Bytes::copy_from_slice(&self.0.0)
    }

    /// The key of its frames.
    pub fn of_frames(&self, customer: Option<&CustomerKey>) -> [u8; 32] {
        Secret::derive(&[&self.0.0, customer.map_or(&[], |it| &it.0.0)], &[], "tamarack frames").0
    }

    fn of_digests(&self) -> Secret {
        Secret::derive(&[&self.0.0], &[], "tamarack digests")
    }

    /// Gives `record` the `encryption` that this key is of, and moves its digests in there. A checksum of a short object
    /// is as good as its bytes, and records lie on the disks in clear.
    ///
    /// It uses the key up, since a second call would use the nonce again.
    pub fn conceal(self, record: &mut ObjectRecord, encryption: Encryption) {
        let digests = self.of_digests().seal_with(DIGESTS_NONCE, strip_digests(record).encode_to_vec());
        record.encryption = Some(Encryption { digests: digests.into(), ..encryption });
    }

    /// Moves the digests back. Such a record must not be stored.
    pub(crate) fn reveal(&self, record: &mut ObjectRecord) -> Result<()> {
        let sealed = record.encryption.as_mut().map(|it| std::mem::take(&mut it.digests)).unwrap_or_default();
        let digests = self.of_digests().open_with(DIGESTS_NONCE, &sealed).and_then(|it| Digests::decode(&it[..]).ok());
        let Digests { crc64, etag_bytes, etag, checksum, part_checksums } = digests.ok_or(RecordError::Damaged)?;
        record.crc64 = crc64;
        let attributes = record.attributes.get_or_insert_default();
        attributes.etag = if etag_bytes.is_empty() { etag } else { hex::encode(etag_bytes) };
        attributes.checksum = checksum;
        record.parts.iter_mut().zip(part_checksums).for_each(|(part, checksum)| part.checksum = checksum);
        Ok(())
    }
}
