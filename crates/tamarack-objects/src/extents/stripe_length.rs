//! How long stripes are.

use tamarack_code::Profile;
use tamarack_rpc::limits::BLOCK_BYTES;

const STRIPE_BYTES: usize = 8 << 20;
/// What a profile with many symbols may take, to make each a block.
const LONGEST_STRIPE_BYTES: usize = 24 << 20;
/// The kernels' widest vector.
const VECTOR_BYTES: usize = 64;

/// The length of all but the last stripe. Each extent records its own, so this can be tuned freely.
///
/// An upload of known size is cut evenly, since a short last stripe costs as many calls and syncs as
/// a full one.
pub(crate) fn stripe_bytes(profile: Profile, shard_bytes: usize, expected_bytes: Option<u64>) -> u64 {
    let symbols = profile.data_shards() * profile.rows();
    let aim = (shard_bytes * profile.data_shards()).min(STRIPE_BYTES);
    // A repair of the coupled code reads some rows and not others, so each should be whole blocks.
    let in_blocks = profile.is_coupled()
        && profile.rows() * BLOCK_BYTES <= shard_bytes
        && symbols * BLOCK_BYTES <= LONGEST_STRIPE_BYTES;
    let unit = symbols * if in_blocks { BLOCK_BYTES } else { VECTOR_BYTES };
    let usual = (if in_blocks { aim.div_ceil(unit) } else { (aim / unit).max(1) } * unit) as u64;
    let even = |bytes: u64| {
        let stripes = ((bytes + usual / 2) / usual).max(1);
        bytes.div_ceil(stripes).max(1).next_multiple_of(unit as u64)
    };
    expected_bytes.map(even).filter(|bytes| *bytes <= 2 * STRIPE_BYTES as u64).unwrap_or(usual)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_full_stripe_of_a_named_coupled_profile_has_symbols_of_whole_blocks() {
        for (name, profile) in Profile::NAMED_COUPLED {
            for expected_bytes in (1..200).map(|it| Some(it * 777_777)).chain([None]) {
                let bytes = stripe_bytes(*profile, 512 << 10, expected_bytes) as usize;
                let layout = tamarack_code::Layout::new(*profile, bytes);
                assert!(layout.symbol_bytes().is_multiple_of(BLOCK_BYTES) && layout.padded_bytes() == bytes, "{name}");
                assert!(bytes <= LONGEST_STRIPE_BYTES, "{name}: {bytes}");
            }
        }
    }
}
