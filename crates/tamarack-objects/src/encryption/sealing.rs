//! Encrypts one upload, under a key that nothing else has had.

use std::sync::Arc;

use tamarack_host::Host;
use tamarack_keyring::{Keys, ObjectKey, Protection};
use tamarack_rpc::checksum::Tally;
use tamarack_rpc::frames::Encrypter;
use tamarack_rpc::store::{Encryption, ObjectRecord};

use crate::Result;

pub(crate) struct Sealing {
    encrypter: Encrypter,
    seal: Seal,
}

/// What an upload's record needs once its bytes are encrypted.
pub(crate) struct Seal {
    keys: Arc<Keys>,
    protection: Protection,
    key: ObjectKey,
    encryption: Encryption,
    /// Of the frames so far.
    stored: Tally,
}

impl Sealing {
    pub(crate) fn begin(
        keys: Arc<Keys>,
        host: &Host,
        protection: Protection,
        expected_bytes: Option<u64>,
    ) -> Result<Self> {
        let (key, encryption) = keys.new_object_key(host, &protection)?;
        let customer = if let Protection::Customer(key) = &protection { Some(key) } else { None };
        let encrypter = Encrypter::new(&key.of_frames(customer), host.sizes().frame_bytes, expected_bytes);
        Ok(Self { encrypter, seal: Seal { keys, protection, key, encryption, stored: Tally::default() } })
    }

    /// Where its key comes from.
    pub(crate) fn encryption(&self) -> &Encryption {
        &self.seal.encryption
    }

    /// As [`Encrypter::next_frame`].
    pub(crate) fn next_frame(&mut self, bytes: &mut &[u8]) -> Option<&[u8]> {
        self.encrypter.next_frame(bytes).inspect(|frame| self.seal.stored.update(frame))
    }

    /// Also returns the last frame.
    pub(crate) fn finish(mut self) -> (Seal, Vec<u8>) {
        let last = self.encrypter.finish();
        self.seal.stored.update(&last);
        (self.seal, last)
    }
}

impl Seal {
    /// `record` as it is to be stored.
    pub(crate) fn apply(self, mut record: ObjectRecord) -> Result<ObjectRecord> {
        if let Some(attributes) = &mut record.attributes {
            attributes.etag = self.keys.etag(&self.protection, std::mem::take(&mut attributes.etag))?;
        }
        record.stored_crc64 = self.stored.crc64();
        self.key.conceal(&mut record, self.encryption);
        Ok(record)
    }
}
