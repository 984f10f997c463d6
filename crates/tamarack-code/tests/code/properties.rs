use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use tamarack_code::{Code, Damage, Fold, Kernel, Layout, Profile, ProfileError, Shards, SlotSet};

use crate::{check_plan, only, random_bytes};

fn profiles() -> impl Strategy<Value = Profile> {
    let papers = (2..8usize, 1..9usize, any::<[usize; 3]>()).prop_filter_map("valid", |(racks, width, [a, b, c])| {
        let helpers = 1 + a % (racks - 1);
        let profile = Profile::new(racks, width, 1 + b % width, 1 + c % helpers, helpers);
        profile.ok().filter(|profile| profile.rows() <= 256)
    });
    let widths = prop::sample::select(vec![2, 3, 4, 5, 8, 15, 16, 17]);
    let coupled = (3..9usize, widths, any::<[usize; 2]>()).prop_filter_map("valid", |(racks, width, [a, b])| {
        Profile::coupled(racks, width, 1 + a % (width - 1), 1 + b % (racks - 2)).ok()
    });
    prop_oneof![papers, coupled]
}

fn some_slots(profile: Profile, count: usize, rng: &mut StdRng) -> SlotSet {
    let mut slots: Vec<_> = (0..profile.shards()).collect();
    slots.shuffle(rng);
    slots.into_iter().take(count).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::with_cases(600) })]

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
    fn damage_beyond_it_is_repaired_or_refused(profile in profiles(), seed: u64) {
        let mut rng = StdRng::seed_from_u64(seed);
        let code = Code::new(profile);
        let lost = some_slots(profile, rng.random_range(1..=profile.shards() - profile.data_shards()), &mut rng);
        let damage = Damage::new(profile, lost);
        prop_assert_eq!(code.plan(&damage).is_ok(), code.decodable(damage.present));
        if let Ok(plan) = code.plan(&damage) {
            check_plan(&code, &code.encode(&random_bytes(seed, 3_001)), &damage, &plan);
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
            let picked = fold.picked_runs(shards[0].len());
            prop_assert_eq!(picked.is_some(), profile.is_coupled());
            prop_assert!(picked.is_none_or(|runs| runs.into_iter().flat_map(|run| &shards[0][run]).eq(&folded[0])));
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
            let (target, candidates) = ([piece.slot].into_iter().collect(), Vec::from_iter(present.iter()));
            let decoding = code.decoding(&layout, (target, &piece.bytes), &candidates).unwrap();
            let inputs: Vec<_> = decoding.sources().iter().map(|it| &shards[it.slot][it.bytes.clone()]).collect();
            prop_assert!(decoding.run(&inputs).unwrap() == [&shards[piece.slot][decoding.window()]]);
            if profile.is_coupled() {
                read.extend(&decoding.run(&inputs).unwrap()[0][piece.bytes.start - decoding.window().start..][..piece.bytes.len()]);
                continue;
            }
            prop_assert!(decoding.sources().iter().all(|it| it.bytes == decoding.window()));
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
        let both = [Profile::new(racks, width, locality, data_racks, helpers), Profile::coupled(racks, width, locality, data_racks)];
        for (outcome, coupled) in both.into_iter().zip([false, true]) {
            let profile = match outcome {
                Err(ProfileError::Invalid { nearest, .. }) => nearest,
                other => other.unwrap(),
            };
            prop_assert_eq!((profile.to_string().parse(), profile.is_coupled()), (Ok(profile), coupled));
        }
    }
}
