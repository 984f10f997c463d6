//! Shamir's secret sharing, by `blahaj`. A share is its place on the polynomial in one byte, and then its 32 values.

use std::collections::BTreeMap;

use blahaj::{Share, Sharks};
use bytes::Bytes;
use rand_next::SeedableRng;
use rand_next::rngs::StdRng;
use tamarack_host::Host;

use crate::secret::Secret;

/// All the 255 shares that there can be. A larger cluster gives some of them to several nodes.
pub(crate) fn deal(host: &Host, master: &Secret, threshold: u32) -> Vec<Bytes> {
    let shares = Sharks(threshold as u8).dealer_rng(&master.0, &mut StdRng::from_seed(host.secret()));
    shares.map(|share| Vec::from(&share).into()).collect()
}

/// What `shares` make, if there are enough different ones. Only its use can show that it is right.
pub(crate) fn combine<'a>(shares: impl IntoIterator<Item = &'a Bytes>, threshold: u32) -> Option<Secret> {
    // The library would count a share that comes twice as two, and give a wrong key.
    let by_place = BTreeMap::from_iter(shares.into_iter().map(|share| (share.first(), share)));
    let shares = Vec::from_iter(by_place.values().filter_map(|share| Share::try_from(&share[..]).ok()));
    Secret::from_slice(&Sharks(threshold as u8).recover(&shares).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_two_different_shares_give_the_key_and_one_gives_nothing() {
        let (host, master) = (Host::real(), Secret([9; 32]));
        let shares = deal(&host, &master, 2);
        for (one, other) in shares.iter().zip(shares.iter().cycle().skip(7)) {
            assert_eq!(combine([one, other, one], 2).unwrap().0, master.0);
            assert!(combine([one, one], 2).is_none() && one[1..] != master.0);
        }
        assert_eq!(combine([&deal(&host, &master, 1)[200]], 1).unwrap().0, master.0);
    }
}
