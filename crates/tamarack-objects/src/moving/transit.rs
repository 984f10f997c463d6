//! One try at copying one version's bytes. They are checked against their put, and encrypted if the cargo is to be.

use std::sync::Arc;

use bytes::Bytes;
use tamarack_host::Host;
use tamarack_keyring::Protection;
use tamarack_rpc::checksum::Tally;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::frames::Decrypter;
use tamarack_rpc::store::{Encryption, ObjectRecord};

use crate::Result;
use crate::encryption::sealing::Sealing;
use crate::moving::cargo::Cargo;
use crate::moving::directory::Entry;

/// Each try has a key of its own, so no nonce is used again even if a try reads other bytes than the one before.
pub struct Transit<'a> {
    cargo: &'a Cargo,
    /// Of the bytes that the record has a checksum of: the client's if they are being encrypted, and else the stored ones.
    tally: Tally,
    ciphers: Option<(Decrypter, Sealing)>,
}

/// What changes in a record when its version is encrypted, besides its extents.
#[derive(Clone)]
pub(super) struct Encrypted {
    pub(super) stored_crc64: u64,
    pub(super) encryption: Encryption,
}

fn mismatch(cargo: &Cargo) -> Failure {
    let name = cargo.version.name().to_string();
    ErrorKind::Internal.because(format!("{name:?} does not match the checksum of its put"))
}

impl<'a> Transit<'a> {
    /// It has yet to be given any bytes.
    pub fn begin(cargo: &'a Cargo, host: &Host) -> Result<Self> {
        let ciphers = match &cargo.conversion {
            Some(it) => {
                let sealing = Sealing::begin(Arc::clone(&it.keys), host, Protection::Cluster, Some(cargo.record.size))?;
                Some((Decrypter::new(it.frames.clone()), sealing))
            }
            None => None,
        };
        Ok(Self { cargo, tally: Tally::default(), ciphers })
    }

    /// What the copy's directory says of it.
    pub(super) fn entry(&self) -> Entry {
        let recorded = self.cargo.record.encryption.as_ref().filter(|it| it.late);
        let late = self.ciphers.as_ref().map(|(_, sealing)| sealing.encryption()).or(recorded);
        let origin = |it: &Encryption| Encryption {
            cluster_key: it.cluster_key,
            seed: it.seed.clone(),
            frame_bytes: it.frame_bytes,
            ..Encryption::default()
        };
        Entry { version: self.cargo.version.clone(), length: self.cargo.length(), late: late.map(origin) }
    }

    /// Takes the next bytes that were read, and returns the next of the copy. After an error it is of no use.
    pub fn pass(&mut self, piece: Bytes) -> Result<Bytes> {
        let Some((decrypter, sealing)) = &mut self.ciphers else {
            self.tally.update(&piece);
            return Ok(piece);
        };
        let text = decrypter.push(&piece).map_err(|_| mismatch(self.cargo))?;
        self.tally.update(&text);
        let (mut left, mut frames) = (&text[..], Vec::new());
        while let Some(frame) = sealing.next_frame(&mut left) {
            frames.extend_from_slice(frame);
        }
        Ok(frames.into())
    }

    /// Whether all the bytes have passed, and match their put.
    pub fn matches_its_put(&self) -> bool {
        let ObjectRecord { size, crc64, stored_crc64, .. } = self.cargo.record;
        let expected = if self.ciphers.is_some() { (size, crc64) } else { (self.cargo.length(), stored_crc64) };
        (self.tally.bytes(), self.tally.crc64()) == expected
    }

    /// Fails unless they do. Returns the last bytes of the copy, and what is new if it has been encrypted.
    pub(super) fn finish(self) -> Result<(Bytes, Option<Encrypted>)> {
        if !self.matches_its_put() {
            return Err(mismatch(self.cargo));
        }
        let Some((_, sealing)) = self.ciphers else { return Ok((Bytes::new(), None)) };
        let (seal, last_frame) = sealing.finish();
        let ObjectRecord { stored_crc64, encryption, .. } = seal.apply(self.cargo.record.clone())?;
        let encryption = Encryption { late: true, ..encryption.unwrap_or_default() };
        Ok((last_frame.into(), Some(Encrypted { stored_crc64, encryption })))
    }
}
