//! The names that daemons get from their place in a site. Numbers start at 1.

use tamarack_rpc::identity::{COORDINATOR, Identity, Role, check_name};

/// The secrets have a folder for each rack, and beside those this one for the authority.
pub(crate) const AUTHORITY_FOLDER: &str = "authority";

/// The first of a kind has no number.
fn numbered(name: &str, number: usize) -> String {
    if number == 1 { name.to_owned() } else { format!("{name}{number}") }
}

/// `coordinator`, `coordinator2` and so on.
pub fn coordinator(number: usize) -> Identity {
    Identity::coordinator(&numbered("coordinator", number))
}

/// `MACHINE-coordinator`, `MACHINE-coordinator2` and so on.
pub fn machines_coordinator(machine: &str, number: usize) -> Identity {
    Identity::coordinator(&numbered(&format!("{machine}-{COORDINATOR}"), number))
}

/// `RACK-relayer`, `RACK-relayer2` and so on.
pub fn relayer(rack: &str, number: usize) -> Identity {
    Identity::new(Role::Relayer, rack, &numbered(&format!("{rack}-relayer"), number))
}

/// `RACKn1`, `RACKn2` and so on.
pub fn node(rack: &str, number: usize) -> Identity {
    Identity::new(Role::Node, rack, &format!("{rack}n{number}"))
}

/// Checks a rack's name. Its folder of secrets must not be the coordinators' or the authority's.
pub fn check_rack(rack: &str) -> Result<(), String> {
    if [COORDINATOR, AUTHORITY_FOLDER].contains(&rack) {
        Err(format!("a rack cannot be named {rack:?}"))
    } else {
        check_name(rack)
    }
}
