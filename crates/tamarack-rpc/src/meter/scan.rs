//! Tells payload from framing in a stream of gRPC messages, however the stream is cut up.
//!
//! Payload is whatever sits in a message's top-level field 15. Reading it off the wire means that the meter
//! takes no caller's word for a size, and yet can be set against the bound, which knows nothing of framing.
//! For small shards the framing is most of the bytes. It steps over payload unread, so it costs no measurable time.

pub(super) const PREFIX_BYTES: u64 = 5;
const PAYLOAD_FIELD: u64 = 15;

#[derive(Debug, Clone, Copy)]
enum Expect {
    /// The gRPC prefix: a flag and a big-endian length, of which this many bytes have been read.
    Prefix(u64),
    Tag,
    Integer,
    Length {
        payload: bool,
    },
    Bytes {
        left: u64,
        payload: bool,
    },
}

#[derive(Debug)]
pub(super) struct Scanner {
    expect: Expect,
    message_left: u64,
    number: u64,
    shift: u32,
}

impl Default for Scanner {
    fn default() -> Self {
        Self { expect: Expect::Prefix(0), message_left: 0, number: 0, shift: 0 }
    }
}

impl Scanner {
    /// How many of the stream's next bytes are payload.
    pub(super) fn payload_bytes(&mut self, mut data: &[u8]) -> u64 {
        let mut found = 0;
        while let Some(&byte) = data.first() {
            let taken = match self.expect {
                Expect::Prefix(read) => {
                    self.message_left = if read == 0 { 0 } else { self.message_left << 8 | u64::from(byte) };
                    self.expect = if read + 1 < PREFIX_BYTES { Expect::Prefix(read + 1) } else { Expect::Tag };
                    1
                }
                Expect::Bytes { left, payload } => {
                    let taken = left.min(self.message_left).min(data.len() as u64);
                    found += if payload { taken } else { 0 };
                    self.message_left -= taken;
                    self.expect = bytes(left - taken, payload);
                    taken
                }
                _ => {
                    self.message_left -= 1;
                    self.take_varint_byte(byte);
                    1
                }
            };
            data = &data[taken as usize..];
            if self.message_left == 0 && !matches!(self.expect, Expect::Prefix(_)) {
                *self = Self::default();
            }
        }
        found
    }

    fn take_varint_byte(&mut self, byte: u8) {
        self.number |= u64::from(byte & 0x7f) << self.shift.min(63);
        self.shift = self.shift.saturating_add(7);
        if byte & 0x80 != 0 {
            return;
        }
        let number = std::mem::take(&mut self.number);
        self.shift = 0;
        self.expect = match (self.expect, number & 7) {
            (Expect::Length { payload }, _) => bytes(number, payload),
            (Expect::Tag, 0) => Expect::Integer,
            (Expect::Tag, 1) => bytes(8, false),
            (Expect::Tag, 2) => Expect::Length { payload: number >> 3 == PAYLOAD_FIELD },
            (Expect::Tag, 5) => bytes(4, false),
            _ => Expect::Tag,
        };
    }
}

fn bytes(left: u64, payload: bool) -> Expect {
    if left == 0 { Expect::Tag } else { Expect::Bytes { left, payload } }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use prost::Message;

    use super::Scanner;
    use crate::internal::{RebuildRequest, Route};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn counts_exactly_the_payload_however_the_stream_is_cut(
            messages in prop::collection::vec((prop::collection::vec(0..400usize, 0..4), 0..300u32), 0..4),
            cut in 1..600usize,
        ) {
            let mut stream = Vec::new();
            for (lengths, rack) in &messages {
                // 0x7a is the payload field's own tag, so a scanner that lost its place would show.
                let message = RebuildRequest {
                    routes: vec![Route { address: "z".repeat(130), ..Route::default() }; *rack as usize % 2],
                    rack: *rack,
                    payload: lengths.iter().map(|&length| vec![0x7a; length].into()).collect(),
                    ..RebuildRequest::default()
                };
                stream.push(0);
                stream.extend((message.encoded_len() as u32).to_be_bytes());
                stream.extend(message.encode_to_vec());
            }
            let mut scanner = Scanner::default();
            let counted: u64 = stream.chunks(cut).map(|data| scanner.payload_bytes(data)).sum();
            prop_assert_eq!(counted as usize, messages.iter().flat_map(|(lengths, _)| lengths).sum::<usize>());
        }

        #[test]
        fn never_counts_more_than_it_saw(noise in prop::collection::vec(prop_oneof![Just(0u8), any::<u8>()], 0..300)) {
            prop_assert!(Scanner::default().payload_bytes(&noise) <= noise.len() as u64);
        }
    }
}
