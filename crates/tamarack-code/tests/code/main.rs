//! The code against its test vectors, against every loss pattern of `laptop`, and against seeded
//! random cases of other profiles.

mod exhaustive;
mod profiles;
mod properties;
mod vectors;

use rand::{RngCore, SeedableRng, rngs::StdRng};
use tamarack_code::{Code, Damage, Plan, Shards, SlotSet};

fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

fn only(shards: &[Vec<u8>], slots: SlotSet) -> Shards<'_> {
    slots.iter().map(|slot| (slot, &shards[slot][..])).collect()
}

/// Runs the plan on the survivors alone, and checks the bytes, the stated cost and the bound.
fn check_plan(code: &Code, shards: &[Vec<u8>], damage: &Damage, plan: &Plan) {
    let repaired = code.repair(plan, &only(shards, damage.present)).unwrap();
    let expected = damage.wanted.iter().map(|slot| (slot, shards[slot].clone())).collect();
    assert!(repaired.shards == expected, "wrong bytes for {damage:?}");
    let symbol_bytes = shards[0].len() / code.profile().rows();
    assert_eq!(repaired.cross_rack_bytes, plan.cross_rack_symbols() * symbol_bytes, "{damage:?}");
    assert!(plan.cross_rack_symbols() >= damage.bound_symbols(code.profile()), "{damage:?}");
}
