//! Stored records and keys: whatever decodes, encodes to something that decodes the same.
#![no_main]

use tamarack_code::SlotSet;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::{record, store};

fn round_trip<M: prost::Message + Default + PartialEq>(bytes: &[u8]) {
    if let Ok(message) = record::decode::<M>(bytes) {
        assert!(record::decode(&record::encode(&message)) == Ok(message));
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    round_trip::<store::ShardRecord>(bytes);
    round_trip::<store::ObjectRecord>(bytes);
    round_trip::<store::StripeRecord>(bytes);
    round_trip::<store::GroupRecord>(bytes);
    round_trip::<store::LogEntry>(bytes);
    round_trip::<store::BackupPiece>(bytes);
    if let Ok(number) = record::decode_number(bytes) {
        assert_eq!(record::encode_number(number), bytes);
    }
    if let Some(slots) = SlotSet::from_bytes(bytes) {
        assert_eq!(SlotSet::from_bytes(&slots.to_bytes()), Some(slots));
    }
    if let Some(id) = StripeId::from_shard_key(bytes) {
        assert_eq!(id.shard_key(bytes[4].into()), bytes);
    }
});
