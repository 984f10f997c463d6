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
fn profiles_parse_as_people_type_them() {
    for text in [" Laptop\r\n", "helpers=4, data_racks = 3, Racks=5, width=3, locality=2,"] {
        assert_eq!(text.parse(), Ok(Profile::LAPTOP));
    }
}

#[test]
fn a_refused_profile_names_the_reason_and_the_nearest_choice() {
    for (text, reason, nearest) in [
        ("racks=5,width=3,locality=3,data-racks=3,helpers=4", "below width", "width=3,locality=2"),
        (
            "racks=5,width=3,locality=2,data-racks=3,helpers=5",
            "below racks",
            "racks=5,width=3,locality=2,data-racks=3,helpers=4",
        ),
        ("racks=5,width=7,locality=6,data-racks=3,helpers=4", "0 point sets of width 7", "width=8,locality=6"),
        ("racks=12,width=3,locality=2,data-racks=9,helpers=10", "2^12 rows is over the limit of 1024", "helpers=9"),
        ("racks=5,width=3", "locality is missing", "laptop"),
        ("racks=five", "not a count", "laptop"),
        ("racks=5,racks=6", "twice", "laptop"),
        ("lapdog", "\"lapdog\" is not a profile", "laptop"),
    ] {
        let message = text.parse::<Profile>().unwrap_err().to_string();
        assert!(message.contains(reason) && message.contains(nearest), "{message}");
    }
}
