//! Decrypts a download, a piece at a time as its client asks.

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::frames::{Decrypter, Forged, Frames};

use crate::Result;
use crate::reading::pump::CHUNK_BYTES;

type Chunks = BoxStream<'static, Result<Bytes>>;

struct Decrypting {
    /// `BUCKET/KEY`.
    name: String,
    decrypter: Decrypter,
    stored: Chunks,
    ready: Bytes,
}

/// `stored` is the stored bytes of `frames`, which are of the object `name`.
pub(super) fn start(name: String, frames: Vec<Frames>, stored: Chunks) -> Chunks {
    let decrypting = Decrypting { name, decrypter: Decrypter::new(frames), stored, ready: Bytes::new() };
    stream::try_unfold(decrypting, Decrypting::next).boxed()
}

impl Decrypting {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        while self.ready.is_empty() && !self.decrypter.is_done() {
            let piece = self.stored.try_next().await?.ok_or(Forged);
            self.ready = piece.and_then(|piece| self.decrypter.push(&piece)).map_err(|forged| {
                tracing::error!(object = ?self.name, "an object cannot be decrypted");
                ErrorKind::Internal.because(format!("cannot read {:?}: {forged}", self.name))
            })?;
        }
        let chunk = self.ready.split_to(self.ready.len().min(CHUNK_BYTES));
        Ok((!chunk.is_empty()).then_some((chunk, self)))
    }
}
