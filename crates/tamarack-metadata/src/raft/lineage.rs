//! Tells whether a history has passed through a point, without keeping the history.

use std::collections::BTreeMap;

use tamarack_rpc::internal::Mark;

/// Whether a history that has come as far as `reached` passed through `mark`. It is made of stretches, each written by
/// one run of one process, and `stretches` has the token of each by its first position. A copy that is restored and
/// then goes on begins a new stretch, so it can reach the same positions again, but not under the same token.
///
/// What lies before the first stretch has been forgotten on purpose, and passes.
pub(crate) fn passes_through(stretches: &BTreeMap<u64, u64>, reached: u64, mark: Mark) -> bool {
    let token = stretches.range(..=mark.position).next_back().map(|(_, token)| *token);
    mark.position <= reached && token.is_none_or(|token| token == mark.lineage)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_point_of_a_lost_branch_is_foreign_even_once_the_history_has_overtaken_it() {
        let (lost, kept) = (7, 8);
        let stretches = BTreeMap::from([(10, lost), (61, kept)]);
        let passes = |lineage, position| passes_through(&stretches, 300, Mark { lineage, position });
        assert!(passes(lost, 60) && passes(kept, 61) && passes(kept, 300) && passes(99, 9));
        assert!(!passes(lost, 61) && !passes(lost, 100) && !passes(kept, 301) && !passes(kept, 60));
    }
}
