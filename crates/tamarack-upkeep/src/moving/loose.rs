//! Finds the *loose* packs, which are thin or have dead bytes, and chooses those that are worth merging.

use std::collections::BTreeMap;

use tamarack_cluster::Topology;
use tamarack_cluster::stripes;
use tamarack_metadata::Metadata;
use tamarack_metadata::tables::{DEAD_BYTES, THIN};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::Pack;

use crate::Result;

/// Thin packs that cannot fill half a pack between them are merged only if they are this many.
const WORTHWHILE_PACKS: usize = 8;

/// Which packs a pass takes on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Only those with no members, which cost nothing.
    #[default]
    Empty,
    /// Also those that repay their cost: the half dead, and enough of the thin.
    Worthwhile,
    /// All that have a dead byte, and all the thin.
    All,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Loose {
    pub(crate) id: StripeId,
    pub(crate) pack: Pack,
    dead_bytes: u64,
}

/// What a pass has found.
#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// Packs that have no members.
    pub(crate) empty: Vec<Loose>,
    /// The others, by pool.
    pub(crate) pools: BTreeMap<u32, Vec<Loose>>,
    /// Packs that were left out because too few of their shards are within reach.
    pub(crate) unreadable: usize,
    /// It stopped at its limit.
    pub(crate) more: bool,
}

impl Loose {
    fn live_weight(&self) -> u64 {
        let bytes = u64::from(self.pack.bytes.max(1));
        u64::from(self.pack.weight) * bytes.saturating_sub(self.dead_bytes) / bytes
    }

    /// Whether it should be rewritten even if it has no company.
    fn is_due(&self, reach: Reach) -> bool {
        self.dead_bytes > 0 && (reach == Reach::All || 2 * self.dead_bytes >= self.pack.bytes.into())
    }
}

impl Survey {
    /// Finds about `limit` packs at most.
    pub(crate) async fn take(metadata: &Metadata, topology: &Topology, reach: Reach, limit: usize) -> Result<Self> {
        let mut survey = Self::default();
        let mut found = 0;
        let tables = if reach == Reach::Empty { &[&DEAD_BYTES][..] } else { &[&DEAD_BYTES, &THIN] };
        for (place, table) in tables.iter().enumerate() {
            let mut scan = table.scan();
            while let page = metadata.page(&mut scan, metadata.page_records()).await?
                && !page.is_empty()
            {
                let stripes = stripes::read(metadata, &page.into_iter().map(|(id, _)| id).collect::<Vec<_>>()).await?;
                let places: Vec<_> = stripes.iter().flat_map(|it| [DEAD_BYTES.at(&it.id), THIN.at(&it.id)]).collect();
                for (stripe, numbers) in stripes.iter().zip(metadata.get_many(&places).await?.chunks(2)) {
                    let id = stripe.id;
                    let dead_bytes = numbers[0].unwrap_or(0);
                    let thin = numbers[1].is_some();
                    let (Some(pack), Some(pool)) = (stripe.record().pack, topology.map.pool_of_group(id.group)) else {
                        continue;
                    };
                    let it = Loose { id, pack, dead_bytes };
                    let group = topology.map.group(id.group)?;
                    if place > 0 && dead_bytes > 0 {
                        // It was met in the first table, or else it is for the next pass.
                        continue;
                    } else if dead_bytes == u64::from(pack.bytes) {
                        survey.empty.push(it);
                    } else if reach == Reach::Empty || !(thin || it.is_due(reach)) {
                        continue;
                    } else if group.code.decodable(topology.reachable(group) - stripe.owed()) {
                        survey.pools.entry(pool).or_default().push(it);
                    } else {
                        survey.unreadable += 1;
                        continue;
                    }
                    found += 1;
                }
                if found >= limit {
                    return Ok(Self { more: true, ..survey });
                }
            }
        }
        Ok(survey)
    }
}

/// Those of one pool's loose packs that should be merged now, oldest first, since objects that were put together
/// tend to be deleted together.
pub(crate) fn choose(mut packs: Vec<Loose>, reach: Reach, full_weight: usize) -> Vec<Loose> {
    let mut weight: u64 = packs.iter().map(Loose::live_weight).sum();
    let mut fewest = 2;
    if reach != Reach::All && weight < full_weight as u64 / 2 {
        // The result will be thin again. A pack takes part only if that at least doubles it, or a trickle of puts
        // would have the same bytes rewritten in every pass.
        packs.sort_by_key(|it| (!it.is_due(reach), it.live_weight()));
        while let Some(last) = packs.pop_if(|it| !it.is_due(reach) && 2 * it.live_weight() > weight) {
            weight -= last.live_weight();
        }
        fewest = WORTHWHILE_PACKS;
    }
    if packs.len() < fewest && !packs.iter().any(|it| it.is_due(reach)) {
        return Vec::new();
    }
    packs.sort_by_key(|it| it.id.blob);
    packs
}

#[cfg(test)]
mod tests {
    use super::*;

    const FULL: usize = 3 << 20;

    fn pack(bytes: u32, dead_bytes: u64) -> Loose {
        Loose { id: StripeId::default(), pack: Pack { bytes, weight: bytes }, dead_bytes }
    }

    #[test]
    fn a_trickle_of_puts_has_each_byte_rewritten_only_a_few_times() {
        let (mut thin, mut rewritten) = (Vec::new(), 0);
        for sequence in 0..10_000 {
            let mut new = pack(1000, 0);
            new.id.blob.sequence = sequence;
            thin.push(new);
            let chosen = choose(thin.clone(), Reach::Worthwhile, FULL);
            let bytes = chosen.iter().map(|it| it.pack.bytes).sum();
            thin.retain(|it| chosen.iter().all(|other| other.id != it.id));
            thin.extend(
                chosen.first().filter(|_| (bytes as usize) < FULL / 2).map(|it| Loose { id: it.id, ..pack(bytes, 0) }),
            );
            rewritten += bytes;
            assert!(thin.len() < 20, "{} thin packs are left", thin.len());
        }
        assert!(rewritten < 6 * 10_000 * 1000, "{rewritten}");
    }

    #[test]
    fn a_pack_alone_is_rewritten_only_for_its_dead_bytes() {
        let is_chosen = |dead_bytes, reach| !choose(vec![pack(1000, dead_bytes)], reach, FULL).is_empty();
        assert_eq!([0, 1, 499, 500].map(|dead| is_chosen(dead, Reach::Worthwhile)), [false, false, false, true]);
        assert_eq!([0, 1].map(|dead| is_chosen(dead, Reach::All)), [false, true]);
    }
}
