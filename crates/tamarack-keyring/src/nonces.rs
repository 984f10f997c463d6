//! No nonce is used twice under one key, whatever is uploaded, sent again or copied.
//!
//! Every text here is zeros, so what is stored is the cipher's own stream for its key and nonce. Two that began alike
//! would have had both in common.

use std::collections::HashSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tamarack_host::{Host, Sizes};
use tamarack_rpc::frames::{Encrypter, TAG_BYTES};
use tamarack_rpc::store::{KeyringContents, KeyringRecord, ObjectRecord};

use crate::keys::{Keys, add_key};
use crate::object_key::{CustomerKey, Protection};
use crate::secret::Secret;

const FRAME_BYTES: usize = 32;

fn protections() -> impl Strategy<Value = Protection> {
    let customer = Protection::Customer(CustomerKey::new(&[7; 32]).unwrap());
    prop::sample::select(vec![Protection::Cluster, Protection::Named("payroll".into()), customer])
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_nonce_is_used_twice_under_one_key(
        seed in any::<u64>(),
        uploads in prop::collection::vec((protections(), 0..40usize, 1..100usize), 1..30),
    ) {
        let host = Host::simulated(seed, 0, Default::default(), Sizes::default());
        let mut contents = KeyringContents::default();
        add_key(&mut contents, &host, "");
        add_key(&mut contents, &host, "payroll");
        let keys = Keys::seal(&host, KeyringRecord::default(), Secret([1; 32]), contents);

        let mut streams = HashSet::new();
        for (protection, half_frames, piece_bytes) in uploads {
            let (key, encryption) = keys.new_object_key(&host, &protection).unwrap();
            let customer = if let Protection::Customer(key) = &protection { Some(key) } else { None };
            let mut encrypter = Encrypter::new(&key.of_frames(customer), FRAME_BYTES as u32, None);
            let mut stored = Vec::new();
            for mut piece in vec![0; half_frames * FRAME_BYTES / 2].chunks(piece_bytes) {
                while let Some(frame) = encrypter.next_frame(&mut piece) {
                    stored.extend_from_slice(frame);
                }
            }
            stored.extend(encrypter.finish());
            for frame in stored.chunks(FRAME_BYTES + TAG_BYTES) {
                prop_assert!(streams.insert(frame[..16].to_vec()), "a frame has the key and the nonce of another");
            }
            // Digests that are empty leave only their tag, which also follows from the key and the nonce alone.
            let mut record = ObjectRecord::default();
            key.conceal(&mut record, encryption);
            prop_assert!(streams.insert(record.encryption.unwrap().digests.to_vec()), "digests have those of others");
        }
    }
}
