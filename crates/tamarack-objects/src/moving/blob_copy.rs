//! Copies one large object into a blob of its own, a stripe at a time.
//!
//! Between stripes it holds no memory that clients could wait for, so it can be paused for any time.

use std::sync::Arc;

use bytes::Bytes;
use tamarack_rpc::checksum::Tally;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::Extent;

use crate::Result;
use crate::moving::cargo::{Cargo, Source};
use crate::moving::directory;
use crate::moving::route::Route;
use crate::writing::blob::{BlobWriter, Blobs, NewBlob};

pub(super) struct BlobCopy<'a> {
    pub(super) cargo: &'a Cargo,
    pub(super) blob: BlobWriter,
    directory: Vec<u8>,
    /// Of the object's bytes so far.
    tally: Tally,
}

impl<'a> BlobCopy<'a> {
    pub(super) async fn begin(blobs: &Arc<Blobs>, route: Route<'_>, cargo: &'a Cargo) -> Result<Self> {
        let directory = directory::encode([(cargo.version.clone(), cargo.length())].into_iter());
        let new = NewBlob {
            name: cargo.version.name(),
            pool: route.pool,
            expected_bytes: Some(directory.len() as u64 + cargo.length()),
            requester: route.requester(),
        };
        Ok(Self { cargo, blob: blobs.begin(new).await?, directory, tally: Tally::default() })
    }

    /// What has yet to be written of the directory, which goes with the object's first bytes.
    fn unwritten_directory(&self) -> &[u8] {
        if self.tally.bytes() == 0 { &self.directory } else { &[] }
    }

    /// The object's bytes in the next new stripe; 0 once all are written.
    pub(super) fn next_bytes(&self) -> u64 {
        let room_bytes = self.blob.bytes_to_stripe_end() - self.unwritten_directory().len();
        (self.cargo.length() - self.tally.bytes()).min(room_bytes as u64)
    }

    /// Reads the [next bytes](Self::next_bytes). After a failure it can be tried again.
    pub(super) async fn read(&self, source: &dyn Source) -> Result<Vec<Bytes>> {
        let start = self.tally.bytes();
        source.read(&self.cargo.from, start..start + self.next_bytes()).await
    }

    /// Writes what was [read](Self::read). A failure ends the copy.
    pub(super) async fn write(&mut self, pieces: Vec<Bytes>) -> Result<()> {
        let directory = self.unwritten_directory().to_vec();
        self.blob.write(&directory).await?;
        for piece in pieces {
            self.tally.update(&piece);
            self.blob.write(&piece).await?;
        }
        Ok(())
    }

    /// Once all is written: checks it against the checksum of the put, stores the last stripe, and returns where the object is.
    pub(super) async fn finish(&mut self) -> Result<Extent> {
        self.cargo.check(self.tally.crc64())?;
        match self.blob.finish().await?[..] {
            [whole] => Ok(Extent { offset: self.directory.len() as u64, length: self.cargo.length(), ..whole }),
            // Only a writer that waits for a slow client changes the length of its stripes.
            _ => Err(ErrorKind::Internal.because("the copy has stripes of several lengths")),
        }
    }
}
