//! Where a range of the client's bytes is among the stored ones. An object that was put whole is one run of frames, and
//! one that was put in parts has a run for each.

use std::ops::Range;

use bytes::Bytes;
use tamarack_keyring::{CustomerKey, Keys};
use tamarack_rpc::frames::{FRAME_BYTES, Frames, stored_bytes};
use tamarack_rpc::store::{Encryption, ObjectRecord};

use crate::Result;

/// What to read for a range, and how to decrypt it.
#[derive(Clone)]
pub(crate) struct Layout {
    /// Among the bytes of the extents.
    pub(crate) stored: Range<u64>,
    pub(crate) frames: Vec<Frames>,
}

pub(crate) fn frame_bytes(encryption: &Encryption) -> u32 {
    if encryption.frame_bytes == 0 { FRAME_BYTES } else { encryption.frame_bytes }
}

impl Layout {
    pub(crate) fn of(
        record: &ObjectRecord,
        range: Range<u64>,
        keys: &Keys,
        customer: Option<&CustomerKey>,
    ) -> Result<Self> {
        let runs = match &record.encryption {
            Some(it) if it.by_part => {
                Vec::from_iter(record.parts.iter().map(|part| (part.size, part.encryption.as_ref())))
            }
            whole => vec![(record.size, whole.as_ref())],
        };
        let mut layout = Self { stored: 0..0, frames: Vec::new() };
        let (mut bytes_before, mut stored_before) = (0, 0);
        for (size, encryption) in runs {
            let frame_bytes = encryption.map_or(FRAME_BYTES, frame_bytes);
            let [start, end] = [range.start, range.end].map(|it| it.saturating_sub(bytes_before).min(size));
            if start < end {
                let key = encryption.map(|it| keys.object_key(it)).transpose()?;
                let key = key.map(|it| Bytes::copy_from_slice(&it.of_frames(customer))).unwrap_or_default();
                layout.add(stored_before, Frames { key, frame_bytes, size, start, end });
            }
            bytes_before += size;
            stored_before += if encryption.is_some() { stored_bytes(size, frame_bytes) } else { size };
        }
        Ok(layout)
    }

    fn add(&mut self, stored_before: u64, frames: Frames) {
        let stored = frames.stored();
        if self.frames.is_empty() {
            self.stored.start = stored_before + stored.start;
        }
        self.stored.end = stored_before + stored.end;
        self.frames.push(frames);
    }
}
