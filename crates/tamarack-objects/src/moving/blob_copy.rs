//! Copies one large object into a blob of its own, a stripe at a time.
//!
//! Between stripes it holds no memory that clients could wait for, so it can be paused for any time.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use tamarack_host::Host;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::Extent;

use crate::Result;
use crate::moving::cargo::{Cargo, Source};
use crate::moving::directory;
use crate::moving::route::Route;
use crate::moving::transit::{Encrypted, Transit};
use crate::writing::blob::{BlobWriter, Blobs, NewBlob};

pub(super) struct BlobCopy<'a> {
    pub(super) cargo: &'a Cargo,
    pub(super) blob: BlobWriter,
    /// Set once all has been read, if that has been encrypted.
    pub(super) encrypted: Option<Encrypted>,
    /// It is there until all has been read.
    transit: Option<Transit<'a>>,
    directory: Vec<u8>,
    read_bytes: u64,
    /// Bytes of the copy that have yet to be written.
    ready: VecDeque<Bytes>,
    written_bytes: u64,
    /// The copy lags behind what has been read by less than this, since frames pass only whole.
    lag_bytes: u64,
}

impl<'a> BlobCopy<'a> {
    pub(super) async fn begin(blobs: &Arc<Blobs>, host: &Host, route: Route<'_>, cargo: &'a Cargo) -> Result<Self> {
        let transit = Transit::begin(cargo, host)?;
        let directory = directory::encode([transit.entry()]);
        let new = NewBlob {
            name: cargo.version.name(),
            pool: route.pool,
            expected_bytes: Some(directory.len() as u64 + cargo.length()),
            requester: route.requester(),
        };
        Ok(Self {
            cargo,
            blob: blobs.begin(new).await?,
            encrypted: None,
            transit: Some(transit),
            directory,
            read_bytes: 0,
            ready: VecDeque::new(),
            written_bytes: 0,
            lag_bytes: if cargo.conversion.is_some() { 2 * u64::from(host.sizes().frame_bytes) } else { 0 },
        })
    }

    /// What has yet to be written of the directory, which goes with the object's first bytes.
    fn unwritten_directory(&self) -> &[u8] {
        if self.written_bytes == 0 { &self.directory } else { &[] }
    }

    /// The object's bytes in the next new stripe; 0 once all are written.
    pub(super) fn next_bytes(&self) -> u64 {
        let room_bytes = self.blob.bytes_to_stripe_end() - self.unwritten_directory().len();
        (self.cargo.length() - self.written_bytes).min(room_bytes as u64)
    }

    /// Reads more if the [next bytes](Self::next_bytes) are not all ready. After a failure it can be tried again.
    pub(super) async fn read(&self, source: &dyn Source) -> Result<Option<Vec<Bytes>>> {
        let ready_bytes: u64 = self.ready.iter().map(|piece| piece.len() as u64).sum();
        let Some(missing_bytes) = self.next_bytes().checked_sub(ready_bytes).filter(|it| *it > 0) else {
            return Ok(None);
        };
        let end = self.cargo.read_length().min(self.read_bytes + missing_bytes + self.lag_bytes);
        source.read(&self.cargo.from, self.read_bytes..end).await.map(Some)
    }

    /// Takes what was [read](Self::read). With the last of it, all is checked against the put. A failure ends the copy.
    pub(super) fn take(&mut self, pieces: Vec<Bytes>) -> Result<()> {
        let mut transit =
            self.transit.take().ok_or_else(|| ErrorKind::Internal.because("the copy has come out short"))?;
        for piece in pieces {
            self.read_bytes += piece.len() as u64;
            self.ready.push_back(transit.pass(piece)?);
        }
        if self.read_bytes < self.cargo.read_length() {
            self.transit = Some(transit);
            return Ok(());
        }
        let (last, encrypted) = transit.finish()?;
        self.ready.push_back(last);
        self.encrypted = encrypted;
        Ok(())
    }

    /// Writes the next bytes, once they are ready. A failure ends the copy.
    pub(super) async fn write(&mut self) -> Result<()> {
        let end = self.written_bytes + self.next_bytes();
        let directory = self.unwritten_directory().to_vec();
        self.blob.write(&directory).await?;
        while self.written_bytes < end
            && let Some(piece) = self.ready.front_mut()
        {
            let piece = piece.split_to(piece.len().min((end - self.written_bytes) as usize));
            self.ready.pop_front_if(|rest| rest.is_empty());
            self.written_bytes += piece.len() as u64;
            self.blob.write(&piece).await?;
        }
        Ok(())
    }

    /// Once all is written: stores the last stripe, and returns where the object is.
    pub(super) async fn finish(&mut self) -> Result<Extent> {
        assert!(self.transit.is_none(), "a copy is checked before its last bytes are written");
        match self.blob.finish().await?[..] {
            [whole] => Ok(Extent { offset: self.directory.len() as u64, length: self.cargo.length(), ..whole }),
            // Only a writer that waits for a slow client changes the length of its stripes.
            _ => Err(ErrorKind::Internal.because("the copy has stripes of several lengths")),
        }
    }
}
