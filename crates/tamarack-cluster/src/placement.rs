//! Where the slots of a profile's groups should be: each of the code's racks inside one physical
//! rack, on distinct nodes, with every node's load in proportion to its capacity.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use tamarack_code::Profile;
use tamarack_host::Sizes;

use crate::hardware::most_per_pick;

/// Whether a node can keep and take slots.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It keeps its share, and takes more.
    Up,
    /// It is expected back. It keeps its share, and nothing moves to or from it.
    Away,
    /// It has been silent for too long.
    Gone,
    /// An operator wants it empty.
    Draining,
}

/// A node, as placement sees it.
#[derive(Debug, Clone)]
pub struct Site {
    /// Its name.
    pub name: String,
    /// Its rack.
    pub rack: String,
    /// Its capacity, in any unit.
    pub weight: f64,
    /// Whether it can keep and take slots.
    pub standing: Standing,
}

impl Site {
    pub(crate) fn stays(&self) -> bool {
        matches!(self.standing, Standing::Up | Standing::Away)
    }
}

/// The cluster is too small for a profile.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("profile {profile} needs {} racks of at least {} nodes, and the cluster has {racks}", profile.racks(), profile.width())]
pub struct TooFewRacks {
    profile: Profile,
    racks: usize,
}

/// How far each rack and node is above its fair share, in slots of a rack and slots of a node.
pub(crate) struct Loads {
    /// The sites, by index, of each rack that has room for a repair set.
    pub(crate) racks: Vec<Vec<usize>>,
    pub(crate) rack_excess: Vec<f64>,
    pub(crate) site_excess: Vec<f64>,
}

impl Loads {
    /// With nothing placed yet.
    pub(crate) fn empty(profile: Profile, groups: usize, sites: &[Site]) -> Self {
        let mut by_rack: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
        for (index, site) in sites.iter().enumerate().filter(|(_, site)| site.stays()) {
            by_rack.entry(&site.rack).or_default().push(index);
        }
        let racks: Vec<Vec<usize>> = by_rack.into_values().filter(|rack| rack.len() >= profile.width()).collect();
        let weights = |rack: &[usize]| rack.iter().map(|&site| sites[site].weight).collect::<Vec<f64>>();
        let rack_weights: Vec<f64> = racks.iter().map(|rack| most_per_pick(&weights(rack), profile.width())).collect();
        let rack_shares = shares(&rack_weights, profile.racks(), groups as f64);
        let mut site_excess = vec![0.0; sites.len()];
        for (rack, &share) in racks.iter().zip(&rack_shares) {
            for (&site, share) in rack.iter().zip(shares(&weights(rack), profile.width(), share)) {
                site_excess[site] = -share;
            }
        }
        Self { racks, rack_excess: rack_shares.iter().map(|share| -share).collect(), site_excess }
    }
}

/// Splits `rounds` rounds of `picks` picks by weight. Nobody can be picked twice in a round, so
/// what the heaviest cannot take goes to the rest.
fn shares(weights: &[f64], picks: usize, rounds: f64) -> Vec<f64> {
    let mut heaviest_first: Vec<usize> = (0..weights.len()).collect();
    heaviest_first.sort_by(|&a, &b| weights[b].total_cmp(&weights[a]));
    let (mut left, mut weight_left) = (picks as f64 * rounds, weights.iter().sum::<f64>());
    let mut shares = vec![0.0; weights.len()];
    for index in heaviest_first {
        shares[index] = (left * weights[index] / weight_left).min(rounds);
        left -= shares[index];
        weight_left -= weights[index];
    }
    shares
}

/// The `count` candidates with the least `load`. Ties break differently for each `salt`, so that
/// the same racks and nodes do not always go together.
pub(crate) fn lightest(
    candidates: impl Iterator<Item = usize>,
    count: usize,
    salt: usize,
    load: impl Fn(usize) -> f64,
) -> Vec<usize> {
    let rank = |index: usize| {
        let mut hasher = DefaultHasher::new();
        (salt, index).hash(&mut hasher);
        ((load(index) * 1e6).round() as i64, hasher.finish(), index)
    };
    let mut ranked: Vec<_> = candidates.map(rank).collect();
    if ranked.len() > count {
        ranked.select_nth_unstable(count);
        ranked.truncate(count);
    }
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, _, index)| index).collect()
}

/// The groups of a new pool: for each, the index into `sites` of every slot's node.
pub fn place(profile: Profile, sites: &[Site]) -> Result<Vec<Vec<usize>>, TooFewRacks> {
    place_sized(profile, sites, &Sizes::default())
}

/// How many groups a new pool gets.
pub(crate) fn group_count(profile: Profile, sites: &[Site], sizes: &Sizes) -> usize {
    sizes.least_groups.max(sites.iter().filter(|site| site.stays()).count() * sizes.slots_per_node / profile.shards())
}

pub(crate) fn place_sized(profile: Profile, sites: &[Site], sizes: &Sizes) -> Result<Vec<Vec<usize>>, TooFewRacks> {
    let count = group_count(profile, sites, sizes);
    let mut loads = Loads::empty(profile, count, sites);
    if loads.racks.len() < profile.racks() {
        return Err(TooFewRacks { profile, racks: loads.racks.len() });
    }
    // Data slots serve the reads, so each rack and node should hold them as often as the others do.
    let (mut rack_reads, mut site_reads) = (vec![0.0; loads.racks.len()], vec![0.0; sites.len()]);
    let (data_rack_odds, data_slot_odds) =
        (profile.data_racks() as f64 / profile.racks() as f64, profile.locality() as f64 / profile.width() as f64);
    let group = |salt: usize| {
        let racks = lightest(0..loads.racks.len(), profile.racks(), salt, |rack| loads.rack_excess[rack]);
        let racks = lightest(racks.into_iter(), profile.racks(), !salt, |rack| rack_reads[rack]);
        let mut slots = Vec::new();
        for (role, rack) in racks.into_iter().enumerate() {
            let holds_data = role < profile.data_racks();
            loads.rack_excess[rack] += 1.0;
            rack_reads[rack] += f64::from(holds_data) - data_rack_odds;
            let nodes =
                lightest(loads.racks[rack].iter().copied(), profile.width(), salt, |site| loads.site_excess[site]);
            for (position, site) in
                lightest(nodes.into_iter(), profile.width(), !salt, |site| site_reads[site]).into_iter().enumerate()
            {
                loads.site_excess[site] += 1.0;
                site_reads[site] += f64::from(holds_data) * (f64::from(position < profile.locality()) - data_slot_odds);
                slots.push(site);
            }
        }
        slots
    };
    Ok((0..count).map(group).collect())
}
