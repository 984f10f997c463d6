//! Where an upload's bytes come from, and whether they can be had again for a retry.

use std::collections::VecDeque;
use std::io::{self, SeekFrom};

use bytes::{BufMut, Bytes, BytesMut};
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeekExt, Take};

const CHUNK_BYTES: usize = 512 << 10;
/// A stream can be sent again until this much of it has been read.
const REPLAY_BYTES: usize = 8 << 20;

pub(crate) enum Source<'a> {
    Memory {
        all: Bytes,
        rest: Bytes,
    },
    /// Its first `length` bytes. A log may grow meanwhile, and what it gains is left for the next time.
    File {
        file: Take<File>,
        length: u64,
    },
    Stream {
        reader: &'a mut (dyn AsyncRead + Send + Unpin),
        kept: Option<Vec<Bytes>>,
        replay: VecDeque<Bytes>,
        partial: BytesMut,
    },
}

impl<'a> Source<'a> {
    pub(crate) fn memory(all: Bytes) -> Self {
        Self::Memory { rest: all.clone(), all }
    }

    pub(crate) fn file(file: File, length: u64) -> Self {
        Self::File { file: file.take(length), length }
    }

    pub(crate) fn stream(reader: &'a mut (dyn AsyncRead + Send + Unpin)) -> Self {
        Self::Stream { reader, kept: Some(Vec::new()), replay: VecDeque::new(), partial: BytesMut::new() }
    }

    /// The next chunk, which is empty at the end. Dropping the future loses nothing that a rewind needs.
    pub(crate) async fn next(&mut self) -> io::Result<Bytes> {
        match self {
            Self::Memory { rest, .. } => Ok(rest.split_to(rest.len().min(CHUNK_BYTES))),
            Self::File { file, .. } => {
                let mut chunk = BytesMut::with_capacity(CHUNK_BYTES);
                file.read_buf(&mut chunk).await?;
                Ok(chunk.freeze())
            }
            Self::Stream { reader, kept, replay, partial } => {
                if let Some(chunk) = replay.pop_front() {
                    return Ok(chunk);
                }
                // One read, not a full chunk: a slow producer's bytes keep the upload from idling.
                if partial.capacity() < CHUNK_BYTES / 8 {
                    *partial = BytesMut::with_capacity(CHUNK_BYTES);
                }
                reader.read_buf(&mut partial.limit(CHUNK_BYTES)).await?;
                let chunk = partial.split().freeze();
                kept.iter_mut().filter(|_| !chunk.is_empty()).for_each(|kept| kept.push(chunk.clone()));
                kept.take_if(|kept| kept.len() > 4096 || kept.iter().map(Bytes::len).sum::<usize>() > REPLAY_BYTES);
                Ok(chunk)
            }
        }
    }

    /// Whether what has been read can still be had again.
    pub(crate) fn can_rewind(&self) -> bool {
        !matches!(self, Self::Stream { kept: None, .. })
    }

    /// Goes back to the start, if that can be done.
    pub(crate) async fn rewind(&mut self) -> bool {
        match self {
            Self::Memory { all, rest } => *rest = all.clone(),
            Self::File { file, length } => {
                file.set_limit(*length);
                return file.get_mut().seek(SeekFrom::Start(0)).await.is_ok();
            }
            Self::Stream { kept: Some(kept), replay, .. } => *replay = kept.iter().cloned().collect(),
            Self::Stream { kept: None, .. } => return false,
        }
        true
    }
}
