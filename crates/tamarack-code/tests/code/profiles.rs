use tamarack_code::{Code, Damage, Profile};

use crate::{check_plan, random_bytes};

#[test]
fn named_profiles_repair_a_rack_at_the_bound() {
    let expected = [(32, 7, 4.0), (64, 11, 10.0), (256, 11, 14.0), (1024, 17, 31.5)];
    for (&(name, profile), (rows, survives, cost)) in Profile::NAMED.iter().zip(expected) {
        assert_eq!(name.parse(), Ok(profile));
        assert_eq!(format!("{profile:#}").parse(), Ok(profile));
        assert_eq!((profile.rows(), profile.survives_any()), (rows, survives));
        let code = Code::new(profile);
        let damage = Damage::new(profile, profile.rack_slots(2));
        let plan = code.plan(&damage).unwrap();
        assert_eq!(plan.cross_rack_symbols() as f64 / rows as f64, cost);
        assert_eq!(plan.cross_rack_symbols(), damage.bound_symbols(profile));
        check_plan(&code, &code.encode(&random_bytes(2, 100_001)), &damage, &plan);
    }
}

#[test]
fn named_coupled_profiles_repair_any_rack_at_the_bound_and_read_no_more() {
    let expected = [(8, 7, 32), (8, 5, 80), (16, 5, 224), (32, 5, 1008), (27, 7, 288), (81, 7, 2079)];
    assert_eq!(Profile::NAMED_COUPLED.len(), expected.len());
    for (&(name, profile), (rows, survives, symbols)) in Profile::NAMED_COUPLED.iter().zip(expected) {
        assert_eq!((name.parse(), format!("{profile:#}").parse()), (Ok(profile), Ok(profile)));
        assert_eq!((profile.to_string(), profile.rows(), profile.survives_any()), (name.into(), rows, survives));
        let code = Code::new(profile);
        let shards = code.encode(&random_bytes(2, 100_001));
        for rack in 0..profile.racks() {
            let damage = Damage::new(profile, profile.rack_slots(rack));
            let plan = code.plan(&damage).unwrap();
            assert_eq!([plan.cross_rack_symbols(), plan.read_symbols(), damage.bound_symbols(profile)], [symbols; 3]);
            check_plan(&code, &shards, &damage, &plan);
        }
    }
}

/// One rack of each section but the last lacks a few shards, and so many others lack two that no equation is spare.
#[test]
fn a_loss_that_ties_every_row_of_the_largest_profile_is_repaired() {
    let profile: Profile = "triple-dense-coupled".parse().unwrap();
    let code = Code::new(profile);
    let lost =
        (0..12).flat_map(|rack| profile.rack_slots(rack).iter().skip(rack % 3).take(if rack < 9 { 3 } else { 2 }));
    let damage = Damage::new(profile, lost.collect());
    assert_eq!(damage.present.len(), profile.data_shards());
    check_plan(&code, &code.encode(&random_bytes(3, 20_000)), &damage, &code.plan(&damage).unwrap());
}

#[test]
fn without_local_parity_a_lost_node_or_rack_is_repaired_at_the_bound() {
    for ([racks, width, data_racks, helpers], survives, shards_for_a_node) in
        [([3, 4, 2, 2], 4, 2.0), ([4, 4, 3, 3], 4, 3.0), ([3, 1, 2, 2], 1, 2.0), ([6, 1, 4, 5], 2, 2.5)]
    {
        let profile = Profile::new(racks, width, width, data_racks, helpers).unwrap();
        let code = Code::new(profile);
        let shards = code.encode(&random_bytes(2, 100_001));
        assert_eq!(profile.survives_any(), survives);
        for (lost, nodes) in [([1].into_iter().collect(), 1), (profile.rack_slots(2), width)] {
            let damage = Damage::new(profile, lost);
            let plan = code.plan(&damage).unwrap();
            assert_eq!(plan.cross_rack_symbols() as f64, shards_for_a_node * (nodes * profile.rows()) as f64);
            assert_eq!(plan.cross_rack_symbols(), damage.bound_symbols(profile));
            check_plan(&code, &shards, &damage, &plan);
        }
    }
}

#[test]
fn whatever_is_safe_survives_one_more_rack_or_on_a_single_rack_one_more_node() {
    for text in [
        "racks=3,width=4,locality=3,data-racks=2,helpers=2",
        "racks=3,width=4,locality=4,data-racks=2,helpers=2",
        "racks=1,width=6,locality=4",
    ] {
        let profile: Profile = text.parse().unwrap();
        let code = Code::new(profile);
        let losses = match profile.racks() {
            1 => Vec::from_iter((0..profile.width()).map(|slot| [slot].into_iter().collect())),
            racks => Vec::from_iter((0..racks).map(|rack| profile.rack_slots(rack))),
        };
        let patterns =
            (0u16..1 << profile.shards()).map(|bits| tamarack_code::SlotSet::from_bytes(&bits.to_le_bytes()).unwrap());
        let safe = Vec::from_iter(patterns.filter(|present| profile.is_safe(*present)));
        assert!(safe.contains(&profile.all_slots()), "{text}");
        assert!(safe.iter().all(|present| losses.iter().all(|lost| code.decodable(*present - *lost))), "{text}");
    }
}

#[test]
fn profiles_parse_as_people_type_them() {
    for text in ["racks=1,width=4,locality=3", "racks=1,width=4,locality=3,data-racks=1,helpers=0"] {
        assert_eq!(text.parse(), Profile::single_rack(4, 3));
    }
    for text in [" Laptop\r\n", "helpers=4, data_racks = 3, Racks=5, width=3, locality=2,"] {
        assert_eq!(text.parse(), Ok(Profile::LAPTOP));
    }
    assert_eq!("racks=5,width=3,locality=2,data-racks=3,helpers=4,coupled=false".parse(), Ok(Profile::LAPTOP));
    for text in ["Laptop_Coupled ", "Coupled = True, racks=5, width=3, locality=2, data_racks=3"] {
        assert_eq!(text.parse(), Profile::coupled(5, 3, 2, 3));
    }
}

#[test]
fn a_refused_profile_names_the_reason_and_the_nearest_choice() {
    for (text, reason, nearest) in [
        ("racks=5,width=3,locality=4,data-racks=3,helpers=4", "from 1 to width", "width=3,locality=3"),
        ("racks=1,width=4,locality=4", "would survive nothing", "racks=1,width=4,locality=3"),
        ("racks=1,width=4,locality=3,data-racks=2", "one data rack", "racks=1,width=4,locality=3"),
        ("racks=5,width=3,locality=3,data-racks=3,coupled=true", "below width", "width=3,locality=2"),
        (
            "racks=5,width=3,locality=2,data-racks=3,helpers=5",
            "below racks",
            "racks=5,width=3,locality=2,data-racks=3,helpers=4",
        ),
        ("racks=5,width=7,locality=6,data-racks=3,helpers=4", "0 point sets of width 7", "width=8,locality=6"),
        ("racks=12,width=3,locality=2,data-racks=9,helpers=10", "2^12 rows is over the limit of 1024", "helpers=9"),
        (
            "racks=5,width=6,locality=4,data-racks=3,coupled=true",
            "not 6",
            "width=5,locality=4,data-racks=3,helpers=4,coupled",
        ),
        (
            "racks=5,width=3,locality=2,data-racks=4,coupled=true",
            "two fewer",
            "racks=5,width=3,locality=2,data-racks=3",
        ),
        ("racks=6,width=3,locality=2,data-racks=3,helpers=4,coupled=true", "must be 5", "helpers=5,coupled=true"),
        (
            "racks=22,width=3,locality=2,data-racks=20,coupled=true",
            "2^11 rows",
            "racks=20,width=3,locality=2,data-racks=18",
        ),
        ("racks=16,width=17,locality=2,data-racks=14,coupled=true", "15 point sets", "racks=16,width=16"),
        ("racks=16,width=8,locality=7,data-racks=14,coupled=true", "ties 3072 symbols", "coupled=true"),
        ("racks=5,width=3,locality=2,data-racks=3,coupled=maybe", "not true or false", "laptop"),
        ("coupled=true,coupled=false", "twice", "laptop"),
        ("racks=5,width=3", "locality is missing", "laptop"),
        ("racks=five", "not a count", "laptop"),
        ("racks=5,racks=6", "twice", "laptop"),
        ("lapdog", "\"lapdog\" is not a profile", "laptop"),
    ] {
        let message = text.parse::<Profile>().unwrap_err().to_string();
        assert!(message.contains(reason) && message.contains(nearest), "{message}");
    }
}
