//! The cost of one repair of one stripe, under our two codes and the three that they are compared with.

use serde::Serialize;
use tamarack_code::{Code, Damage, Profile, SlotSet};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Scheme {
    /// The profile that was asked about, whichever of our codes it is.
    Tamarack,
    /// Our other code, in the same shape: the coupled one beside the paper's, or the paper's beside the coupled one.
    Coupled,
    Paper,
    /// The same shards. A rack mends small losses itself, and otherwise decodes from k shards.
    LocallyRepairable,
    /// The same n and k in the same places. Each damaged rack decodes from k shards.
    ReedSolomon,
    /// Three whole copies in three racks.
    Replication,
}

/// In shards of the profile, so a replica is k of them.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(super) struct Cost {
    pub(super) cross_rack_shards: f64,
    pub(super) read_shards: f64,
    pub(super) rebuilt_shards: f64,
}

/// How many nodes, or else how many whole racks, can be lost, whichever they are.
pub(super) struct Survival {
    pub(super) nodes: usize,
    pub(super) racks: usize,
}

impl Scheme {
    /// Those that `profile` is compared in, each with its own profile. Our other code comes last, if it can be built.
    pub(super) fn all(profile: Profile) -> Vec<(Self, Profile)> {
        let racks = profile.racks();
        let width = profile.width();
        let locality = profile.locality();
        let data_racks = profile.data_racks();
        let papers = |helpers| Profile::new(racks, width, locality, data_racks, helpers).ok();
        let (plain, other) = match profile.is_coupled() {
            // With no more helpers than data racks, the paper's code is a plain Tamo-Barg code.
            true => (papers(data_racks), (data_racks..racks).rev().find_map(papers).map(|it| (Self::Paper, it))),
            false => (None, Profile::coupled(racks, width, locality, data_racks).ok().map(|it| (Self::Coupled, it))),
        };
        let usual = [(Self::Tamarack, profile), (Self::LocallyRepairable, plain.unwrap_or(profile))];
        // Three copies need three nodes, and are compared by the racks that they survive.
        let has_replicas = racks > 1 && profile.shards() >= 3;
        let others = [Self::ReedSolomon].into_iter().chain(has_replicas.then_some(Self::Replication));
        usual.into_iter().chain(others.map(|it| (it, profile))).chain(other).collect()
    }

    pub(super) fn is_ours(self) -> bool {
        matches!(self, Self::Tamarack | Self::Coupled | Self::Paper)
    }

    pub(super) fn name(self, profile: Profile) -> &'static str {
        match self {
            Self::Tamarack | Self::Coupled | Self::Paper if profile.is_coupled() => "Tamarack, coupled",
            Self::Tamarack | Self::Coupled | Self::Paper => "Tamarack, paper's",
            Self::LocallyRepairable => "plain LRC",
            Self::ReedSolomon => "Reed-Solomon",
            Self::Replication => "3 replicas",
        }
    }

    pub(super) fn overhead(self, profile: Profile) -> f64 {
        if self == Self::Replication { 3.0 } else { profile.overhead() }
    }

    pub(super) fn survives(self, profile: Profile) -> Survival {
        let parity = profile.shards() - profile.data_shards();
        match self {
            Self::Tamarack | Self::Coupled | Self::Paper | Self::LocallyRepairable => {
                Survival { nodes: profile.survives_any(), racks: profile.racks() - profile.data_racks() }
            }
            Self::ReedSolomon => Survival { nodes: parity, racks: parity / profile.width() },
            Self::Replication => Survival { nodes: 2, racks: 2 },
        }
    }

    /// The slots that hold anything. `turn` spreads the replicas over racks and nodes.
    pub(super) fn slots(self, profile: Profile, turn: usize) -> SlotSet {
        let replica = |copy: usize| {
            (turn + copy) % profile.racks() * profile.width()
                + (turn / profile.racks() + copy / profile.racks()) % profile.width()
        };
        if self == Self::Replication { (0..3).map(replica).collect() } else { profile.all_slots() }
    }

    pub(super) fn is_readable(self, code: &Code, present: SlotSet) -> bool {
        match self {
            Self::Tamarack | Self::Coupled | Self::Paper | Self::LocallyRepairable => code.decodable(present),
            Self::ReedSolomon => present.len() >= code.profile().data_shards(),
            Self::Replication => !present.is_empty(),
        }
    }

    /// Whether the stripe is sure to be readable after the loss of any one more rack.
    pub(super) fn is_safe(self, profile: Profile, present: SlotSet) -> bool {
        let fullest = (0..profile.racks()).map(|rack| (present & profile.rack_slots(rack)).len()).max().unwrap_or(0);
        match self {
            Self::Tamarack | Self::Coupled | Self::Paper | Self::LocallyRepairable => profile.is_safe(present),
            Self::ReedSolomon => present.len() - fullest >= profile.data_shards(),
            Self::Replication => present.len() > fullest,
        }
    }

    /// `None` if the wanted shards cannot be rebuilt.
    pub(super) fn cost(self, code: &Code, damage: Damage) -> Option<Cost> {
        let profile = code.profile();
        let k = profile.data_shards();
        let locality = profile.locality();
        let lost = damage.wanted.len();
        let damaged = (0..profile.racks())
            .map(|rack| profile.rack_slots(rack))
            .filter(|slots| !(*slots & damage.wanted).is_empty());
        let survivors: Vec<usize> = damaged.map(|slots| (slots & damage.present).len()).collect();
        let decode = |survivors: usize| (k.saturating_sub(survivors), k);
        let sum = |each: &dyn Fn(usize) -> (usize, usize)| {
            survivors.iter().map(|&it| each(it)).fold((0, 0), |all, it| (all.0 + it.0, all.1 + it.1))
        };
        let (cross_rack, read, rebuilt) = match self {
            Self::Tamarack | Self::Coupled | Self::Paper => {
                let plan = code.plan(&damage).ok()?;
                let [cross_rack_shards, read_shards] =
                    [plan.cross_rack_symbols(), plan.read_symbols()].map(|it| it as f64 / profile.rows() as f64);
                return Some(Cost { cross_rack_shards, read_shards, rebuilt_shards: lost as f64 });
            }
            Self::LocallyRepairable => {
                code.plan(&damage).ok()?;
                let (cross_rack, read) =
                    sum(&|survivors| if survivors >= locality { (0, locality) } else { decode(survivors) });
                (cross_rack, read, lost)
            }
            _ if !self.is_readable(code, damage.present) => return None,
            Self::ReedSolomon => {
                let (cross_rack, read) = sum(&decode);
                (cross_rack, read, lost)
            }
            Self::Replication => (lost * k, lost * k, lost * k),
        };
        Some(Cost { cross_rack_shards: cross_rack as f64, read_shards: read as f64, rebuilt_shards: rebuilt as f64 })
    }
}
