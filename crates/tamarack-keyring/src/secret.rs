//! A key of 256 bits, and the few things that `ring` is asked to do with one.

use std::fmt;

use bytes::Bytes;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Salt};
use tamarack_host::Host;

#[derive(Clone)]
pub(crate) struct Secret(pub(crate) [u8; 32]);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl Secret {
    pub(crate) fn from_slice(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// HKDF-SHA256 of `keys`, joined.
    pub(crate) fn derive(keys: &[&[u8]], salt: &[u8], purpose: &str) -> Self {
        let mut derived = [0; 32];
        let extracted = Salt::new(HKDF_SHA256, salt).extract(&keys.concat());
        let filled = extracted.expand(&[purpose.as_bytes()], HKDF_SHA256).and_then(|it| it.fill(&mut derived));
        filled.expect("SHA-256 gives 32 bytes");
        Self(derived)
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &self.0).expect("the key has 32 bytes"))
    }

    /// `text` encrypted, and then its tag. The key must never have had this `nonce` before.
    pub(crate) fn seal_with(&self, nonce: [u8; NONCE_LEN], mut text: Vec<u8>) -> Vec<u8> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        self.cipher().seal_in_place_append_tag(nonce, Aad::empty(), &mut text).expect("it is far below the limit");
        text
    }

    pub(crate) fn open_with(&self, nonce: [u8; NONCE_LEN], sealed: &[u8]) -> Option<Vec<u8>> {
        let mut text = sealed.to_vec();
        let nonce = Nonce::assume_unique_for_key(nonce);
        let length = self.cipher().open_in_place(nonce, Aad::empty(), &mut text).ok()?.len();
        text.truncate(length);
        Some(text)
    }

    /// A random nonce, and then `text` sealed with it.
    pub(crate) fn seal(&self, host: &Host, text: Vec<u8>) -> Bytes {
        let nonce = host.secret();
        [&nonce[..], &self.seal_with(nonce, text)].concat().into()
    }

    pub(crate) fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, sealed) = sealed.split_first_chunk()?;
        self.open_with(*nonce, sealed)
    }
}
