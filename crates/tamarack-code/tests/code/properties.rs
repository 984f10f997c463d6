use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
use tamarack_code::{Code, Damage, Fold, Kernel, Layout, Profile, ProfileError, Shards, SlotSet};

use crate::{check_plan, only, random_bytes};

fn profiles() -> impl Strategy<Value = Profile> {
    (2..8usize, 2..9usize, any::<[usize; 3]>()).prop_filter_map("valid", |(racks, width, [a, b, c])| {
        let helpers = 1 + a % (racks - 1);
        let profile = Profile::new(racks, width, 1 + b % (width - 1), 1 + c % helpers, helpers);
        profile.ok().filter(|profile| profile.rows() <= 256)
    })
}

fn some_slots(profile: Profile, count: usize, rng: &mut StdRng) -> SlotSet {
    let mut slots: Vec<_> = (0..profile.shards()).collect();
    slots.shuffle(rng);
    slots.into_iter().take(count).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::with_cases(300) })]

    #[test]
    fn any_damage_within_the_distance_is_repaired(profile in profiles(), length in 0..20_000usize, seed: u64) {
        let mut rng = StdRng::seed_from_u64(seed);
        let code = Code::new(profile);
        let shards = code.encode(&random_bytes(seed, length));
        let lost = some_slots(profile, rng.random_range(1..=profile.survives_any()), &mut rng);
        let some_lost = lost.iter().filter(|_| rng.random_bool(0.6)).collect();
        for wanted in [lost, some_lost] {
            let damage = Damage { present: profile.all_slots() - lost, wanted };
            check_plan(&code, &shards, &damage, &code.plan(&damage).unwrap());
        }
    }

    #[test]
    fn any_helpers_regenerate_a_rack(profile in profiles(), seed: u64) {
        let mut rng = StdRng::seed_from_u64(seed);
        let code = Code::new(profile);
        let shards = code.encode(&random_bytes(seed, 5_003));
        let mut racks: Vec<_> = (0..profile.racks()).collect();
        racks.shuffle(&mut rng);
        let count = rng.random_range(profile.data_racks()..=profile.helpers());
        let spare = profile.width() - profile.locality();
        let present = racks[1..=count].iter().flat_map(|&rack| profile.rack_slots(rack).iter().skip(spare)).collect();
        let damage = Damage { present, wanted: profile.rack_slots(racks[0]) };
        let plan = code.plan(&damage).unwrap();
        check_plan(&code, &shards, &damage, &plan);
        for request in plan.turns()[0].requests() {
            let fold = code.fold(&request).unwrap();
            prop_assert_eq!(fold.is_some(), count > profile.data_racks());
            let Some(fold) = fold else { continue };
            let folded: Vec<_> = shards.iter().map(|shard| fold.apply(shard).unwrap()).collect();
            let answer = code.answer(&request, &only(&shards, present)).unwrap();
            prop_assert_eq!(folded[0].len(), answer[0].len());
            prop_assert!(code.answer_folded(&request, &only(&folded, present)).unwrap() == answer);
        }
        if count == profile.helpers() {
            prop_assert_eq!(plan.cross_rack_symbols(), profile.locality() * count * profile.rows() / profile.base());
        }
    }

    #[test]
    fn a_range_decodes_from_its_rows_alone(profile in profiles(), length in 1..20_000usize, seed: u64) {
        let mut rng = StdRng::seed_from_u64(seed);
        let code = Code::new(profile);
        let data = random_bytes(seed, length);
        let shards = code.encode(&data);
        let layout = Layout::new(profile, length);
        prop_assert!(layout.padded_bytes() - length < profile.data_shards() * profile.rows());
        let present = profile.all_slots() - some_slots(profile, profile.survives_any(), &mut rng);
        let start = rng.random_range(0..length);
        let range = start..rng.random_range(start..=length);
        let mut read: Vec<u8> = Vec::new();
        for piece in layout.pieces(range.clone()) {
            let rows = layout.rows_of(&piece.bytes);
            let span = layout.bytes_of(&rows);
            let sources: Shards = only(&shards, present).into_iter().map(|(slot, shard)| (slot, &shard[span.clone()])).collect();
            let decoded = code.decode(&sources, [piece.slot].into_iter().collect(), rows).unwrap();
            read.extend(&decoded[0][piece.bytes.start - span.start..][..piece.bytes.len()]);
        }
        prop_assert!(read == data[range]);
    }

    #[test]
    fn kernels_agree_at_every_symbol_length(symbol_bytes in 1..700usize, seed: u64) {
        let data = random_bytes(seed, symbol_bytes * 6 * 32);
        let stripes: Vec<_> = Kernel::available().into_iter().map(|k| Code::with_kernel(Profile::LAPTOP, k).encode(&data)).collect();
        prop_assert!(stripes.iter().all(|stripe| *stripe == stripes[0]));
    }

    #[test]
    fn no_fold_panics_or_makes_a_shard_longer(
        rows in 0..9usize,
        sums in prop::collection::vec(prop::collection::vec((0..9usize, any::<u8>()), 0..4), 0..4),
        length in prop::sample::select(vec![0, 7, 840]),
    ) {
        let fold = Fold { rows, sums };
        prop_assert!(fold.apply(&vec![1; length]).ok().is_none_or(|folded| (1..=length).contains(&folded.len())));
    }

    #[test]
    fn the_nearest_profile_is_always_valid(values in prop::array::uniform5(prop_oneof![0..20usize, any::<usize>()])) {
        let [racks, width, locality, data_racks, helpers] = values;
        let profile = match Profile::new(racks, width, locality, data_racks, helpers) {
            Err(ProfileError::Invalid { nearest, .. }) => nearest,
            other => other.unwrap(),
        };
        prop_assert_eq!(profile.to_string().parse(), Ok(profile));
    }
}
