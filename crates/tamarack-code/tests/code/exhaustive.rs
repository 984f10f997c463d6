use rusty_erasure::gf::{inv, mul};
use tamarack_code::{Code, CodeError, Damage, Profile, SlotSet};

use crate::{check_plan, only, random_bytes};

/// Whether each pattern of losses is accepted. Those that are must be repaired and decoded.
fn judge_every_pattern(profile: Profile) -> Vec<bool> {
    let code = Code::new(profile);
    let shards = code.encode(&random_bytes(1, 3 * 6 * profile.rows()));
    let judge = |pattern: u16| {
        let damage = Damage::new(profile, SlotSet::from_bytes(&pattern.to_le_bytes()).unwrap());
        match code.plan(&damage) {
            Ok(plan) => {
                check_plan(&code, &shards, &damage, &plan);
                let data = code.decode(&only(&shards, damage.present), profile.data_slots(), 0..profile.rows());
                assert!(data.unwrap().iter().eq(only(&shards, profile.data_slots()).values()));
            }
            Err(error) => assert_eq!(error, CodeError::Unrecoverable),
        }
        assert_eq!(code.plan(&damage).is_ok(), code.decodable(damage.present));
        code.decodable(damage.present)
    };
    (0..1 << 15).map(judge).collect()
}

fn by_losses(accepted: &[bool]) -> [usize; 16] {
    let patterns = || (0usize..).zip(accepted).filter(|(_, accepted)| **accepted);
    std::array::from_fn(|losses| patterns().filter(|(pattern, _)| pattern.count_ones() as usize == losses).count())
}

#[test]
fn every_decodable_pattern_of_laptop_is_repaired_and_no_other_is_accepted() {
    let accepted = by_losses(&judge_every_pattern(Profile::LAPTOP));
    assert_eq!(accepted, [1, 15, 105, 455, 1365, 3003, 5005, 6435, 6324, 3852, 0, 0, 0, 0, 0, 0]);
}

/// The rank is that of the whole generator matrix, which knows nothing of racks, rows or ties.
#[test]
fn every_pattern_of_laptop_coupled_is_judged_by_its_rank_and_repaired_if_it_can_be() {
    let profile: Profile = "laptop-coupled".parse().unwrap();
    let accepted = judge_every_pattern(profile);
    assert_eq!(by_losses(&accepted), [1, 15, 105, 455, 1365, 3003, 5005, 6435, 6342, 3906, 0, 0, 0, 0, 0, 0]);
    assert_eq!(profile.survives_any(), 7);
    // A slow model of the code, written apart from this one, gives the same digest of its verdicts.
    assert_eq!(accepted.iter().fold(0u64, |sum, &it| sum.wrapping_mul(31).wrapping_add(it.into())), 489352026640752148);

    let units: Vec<u8> = (0..48 * 48).map(|at| u8::from(at / 48 == at % 48)).collect();
    let generator = Code::new(profile).encode(&units);
    for (pattern, accepted) in accepted.into_iter().enumerate().filter(|(it, _)| (8..=9).contains(&it.count_ones())) {
        let survivors = (0..15).filter(|slot| pattern >> slot & 1 == 0);
        let rank = rank(survivors.flat_map(|slot| generator[slot].chunks(48)).map(<[u8]>::to_vec).collect());
        assert_eq!(rank == 48, accepted, "{pattern:015b}");
    }
}

fn rank(mut vectors: Vec<Vec<u8>>) -> usize {
    let mut rank = 0;
    while let Some(vector) = vectors.pop() {
        let Some(pivot) = vector.iter().position(|value| *value != 0) else { continue };
        for other in vectors.iter_mut().filter(|other| other[pivot] != 0) {
            let factor = mul(other[pivot], inv(vector[pivot]));
            other.iter_mut().zip(&vector).for_each(|(value, term)| *value ^= mul(factor, *term));
        }
        rank += 1;
    }
    rank
}

#[test]
fn laptop_meets_the_bound_for_a_node_two_nodes_a_rack_and_two_racks() {
    for (profile, reads) in [(Profile::LAPTOP, [2, 9, 8, 6]), ("laptop-coupled".parse().unwrap(), [2, 5, 4, 6])] {
        for ((lost, ours, conventional), read) in [(1, 0, 4), (2, 2, 5), (3, 4, 6), (6, 8, 12)].into_iter().zip(reads) {
            let (damage, rows) = (Damage::new(profile, (0..lost).collect()), profile.rows());
            let plan = Code::new(profile).plan(&damage).unwrap();
            assert_eq!((plan.cross_rack_symbols(), plan.read_symbols()), (ours * rows, read * rows));
            assert_eq!(damage.bound_symbols(profile), ours * rows);
            assert_eq!(damage.conventional_symbols(profile), conventional * rows);
        }
    }
}
