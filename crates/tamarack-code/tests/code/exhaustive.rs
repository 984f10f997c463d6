use tamarack_code::{Code, CodeError, Damage, Profile, SlotSet};

use crate::{check_plan, only, random_bytes};

#[test]
fn every_decodable_pattern_of_laptop_is_repaired_and_no_other_is_accepted() {
    let profile = Profile::LAPTOP;
    let code = Code::new(profile);
    let shards = code.encode(&random_bytes(1, 3 * 6 * 32));
    let mut accepted = [0; 16];
    for pattern in 0..1u16 << 15 {
        let lost = SlotSet::from_bytes(&pattern.to_le_bytes()).unwrap();
        let damage = Damage::new(profile, lost);
        match code.plan(&damage) {
            Ok(plan) => {
                accepted[lost.len()] += 1;
                check_plan(&code, &shards, &damage, &plan);
                let data = code.decode(&only(&shards, damage.present), profile.data_slots(), 0..32);
                assert!(data.unwrap().iter().eq(only(&shards, profile.data_slots()).values()));
            }
            Err(error) => {
                assert_eq!(error, CodeError::Unrecoverable);
                assert!(!code.decodable(damage.present));
            }
        }
    }
    assert_eq!(accepted, [1, 15, 105, 455, 1365, 3003, 5005, 6435, 6324, 3852, 0, 0, 0, 0, 0, 0]);
}

#[test]
fn laptop_meets_the_bound_for_a_node_two_nodes_a_rack_and_two_racks() {
    let profile = Profile::LAPTOP;
    for (lost, ours, conventional) in [(1, 0, 4), (2, 2, 5), (3, 4, 6), (6, 8, 12)] {
        let damage = Damage::new(profile, (0..lost).collect());
        assert_eq!(Code::new(profile).plan(&damage).unwrap().cross_rack_symbols(), ours * 32);
        assert_eq!(damage.bound_symbols(profile), ours * 32);
        assert_eq!(damage.conventional_symbols(profile), conventional * 32);
    }
}
