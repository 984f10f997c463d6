use serde_json::Value;
use tamarack_code::{Code, Damage, Kernel, Profile};

use crate::{check_plan, only};

/// Long enough for every kernel's widest loop, and odd enough to leave it a tail.
const SYMBOL_BYTES: usize = 331;

fn number(value: &Value) -> usize {
    value.as_u64().unwrap() as usize
}

/// Each byte position of a symbol is its own codeword, so a repeated byte must give a repeated byte.
fn widen(hex: &Value, symbol_bytes: usize) -> Vec<u8> {
    hex::decode(hex.as_str().unwrap()).unwrap().iter().flat_map(|&b| vec![b; symbol_bytes]).collect()
}

fn for_each_vector(check: impl Fn(&Code, &Value, &[Vec<u8>], usize)) {
    let vectors: Vec<Value> = serde_json::from_str(include_str!("vectors.json")).unwrap();
    assert_eq!(vectors.len(), 15);
    for vector in &vectors {
        let [racks, width, locality, data_racks, helpers] =
            ["racks", "width", "locality", "data_racks", "helpers"].map(|name| number(&vector["profile"][name]));
        let profile = Profile::new(racks, width, locality, data_racks, helpers).unwrap();
        assert_eq!(profile.rows(), number(&vector["rows"]));
        assert_eq!(profile.survives_any() + 1, number(&vector["distance"]));
        for (kernel, symbol_bytes) in Kernel::available().into_iter().flat_map(|k| [(k, 1), (k, SYMBOL_BYTES)]) {
            let racks = vector["shards_by_rack"].as_array().unwrap().iter();
            let shards: Vec<_> =
                racks.flat_map(|rack| rack.as_array().unwrap()).map(|hex| widen(hex, symbol_bytes)).collect();
            check(&Code::with_kernel(profile, kernel), vector, &shards, symbol_bytes);
        }
    }
}

#[test]
fn the_best_and_the_portable_kernel_are_among_those_tested() {
    let names: Vec<_> = Kernel::available().iter().map(Kernel::name).collect();
    assert!(names.contains(&Kernel::best().name()) && names.contains(&"scalar"), "{names:?}");
}

#[test]
fn shards_equal_the_vectors_on_every_kernel() {
    for_each_vector(|code, _, shards, _| {
        let data: Vec<u8> = code.profile().data_slots().iter().flat_map(|slot| shards[slot].clone()).collect();
        assert!(code.encode(&data) == shards, "{code:?}");
    });
}

/// With one data rack, the first rack of the paper's code is its local code alone.
#[test]
fn a_single_rack_equals_the_first_rack_of_the_vectors_and_is_repaired_inside_it() {
    let checked = std::cell::Cell::new(0);
    for_each_vector(|code, _, shards, _| {
        let wide = code.profile();
        if wide.data_racks() == 1 {
            let profile = Profile::single_rack(wide.width(), wide.locality()).unwrap();
            let (code, shards) = (Code::new(profile), &shards[..profile.width()]);
            assert!(code.encode(&shards[..profile.locality()].concat()) == shards, "{code:?}");
            let damage = Damage::new(profile, (0..profile.survives_any()).collect());
            let plan = code.plan(&damage).unwrap();
            assert_eq!([plan.cross_rack_symbols(), damage.bound_symbols(profile)], [0, 0]);
            check_plan(&code, shards, &damage, &plan);
            assert!(code.plan(&Damage::new(profile, (0..=profile.survives_any()).collect())).is_err());
            checked.set(checked.get() + 1);
        }
    });
    assert!(checked.get() >= 3);
}

#[test]
fn coupled_shards_equal_the_vectors_on_every_kernel() {
    let vectors: Vec<Value> = serde_json::from_str(include_str!("coupled-vectors.json")).unwrap();
    assert_eq!(vectors.len(), 5);
    for (vector, kernel) in vectors.iter().flat_map(|it| Kernel::available().into_iter().map(move |k| (it, k))) {
        let [racks, width, locality, data_racks] =
            ["racks", "width", "locality", "data_racks"].map(|name| number(&vector["profile"][name]));
        let code = Code::with_kernel(Profile::coupled(racks, width, locality, data_racks).unwrap(), kernel);
        for symbol_bytes in [1, SYMBOL_BYTES] {
            let shards: Vec<_> =
                vector["shards"].as_array().unwrap().iter().map(|it| widen(it, symbol_bytes)).collect();
            let data: Vec<u8> = code.profile().data_slots().iter().flat_map(|slot| shards[slot].clone()).collect();
            assert!(code.encode(&data) == shards, "{code:?}");
        }
    }
}

#[test]
fn helper_messages_equal_the_vectors_on_every_kernel() {
    for_each_vector(|code, vector, shards, symbol_bytes| {
        let profile = code.profile();
        let message = &vector["helper_message"];
        let (target, helper) = (number(&message["target"]), number(&message["helper"]));
        // The model has its last rack help its second, and of two racks that is the same one.
        let target = if helper == target { 0 } else { target };
        let helpers: Vec<_> = (0..profile.racks()).rev().filter(|&r| r != target).take(profile.helpers()).collect();
        let columns: Vec<_> = (0..profile.locality()).collect();
        let expected: Vec<_> =
            message["by_coefficient"].as_array().unwrap().iter().map(|hex| widen(hex, symbol_bytes)).collect();
        let slots = profile.rack_slots(helper);
        let last = slots.iter().skip(profile.width() - profile.locality()).collect();
        for sources in [slots, last] {
            let sums = code.weighted_sums(helper, &only(shards, sources), target, &helpers, &columns);
            assert!(sums.unwrap() == expected, "{code:?}");
        }
    });
}

#[test]
fn no_plan_costs_more_than_the_vectors_allow() {
    for_each_vector(|code, vector, shards, _| {
        let profile = code.profile();
        for case in vector["cross_rack_shards"].as_array().unwrap() {
            let losses = case["losses_by_rack"].as_array().unwrap().iter().enumerate();
            let lost = losses.flat_map(|(rack, count)| profile.rack_slots(rack).iter().take(number(count)));
            let damage = Damage::new(profile, lost.collect());
            let plan = code.plan(&damage).unwrap();
            let limit = case["at_most"].as_str().unwrap();
            let (top, bottom) = limit.split_once('/').unwrap_or((limit, "1"));
            let limit = top.parse::<usize>().unwrap() * profile.rows() / bottom.parse::<usize>().unwrap();
            assert!(plan.cross_rack_symbols() <= limit, "{code:?} {case}");
            check_plan(code, shards, &damage, &plan);
        }
    });
}
