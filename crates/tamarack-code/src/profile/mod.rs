//! The code's parameters. `checks` says which can be built, and `text` parses and prints them.

mod checks;
mod text;

use crate::SlotSet;

/// A valid choice of code and parameters.
///
/// It parses from a name or from `racks=5,width=3,locality=2,data-racks=3,helpers=4`. With `coupled=true` it is
/// the coupled code, and `helpers` may be left out. With `racks=1`, so may `data-racks`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Profile {
    racks: usize,
    width: usize,
    locality: usize,
    data_racks: usize,
    helpers: usize,
    coupled: bool,
}

/// Why a profile was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProfileError {
    /// The text is neither a name nor five parameters.
    #[error(
        "{0}; write laptop, balanced, wide or dense, each also with -coupled; triple-coupled or triple-dense-coupled; \
         or racks=5,width=3,locality=2,data-racks=3,helpers=4, also with coupled=true"
    )]
    Syntax(String),
    /// The parameters describe no code that can be built.
    #[error("{reason}; the nearest valid profile is {nearest:#}")]
    #[non_exhaustive]
    Invalid {
        /// The rule that they break.
        reason: String,
        /// The valid profile that differs least.
        nearest: Profile,
    },
}

impl Profile {
    /// One copy on one node, which survives nothing.
    pub const SINGLE_COPY: Self = Self::unchecked([1, 1, 1, 1, 0]);
    /// 15 nodes in 5 racks; overhead 2.5; survives any 7 losses.
    pub const LAPTOP: Self = Self::unchecked([5, 3, 2, 3, 4]);
    /// 30 nodes in 6 racks; overhead 1.88; survives any 11 losses.
    pub const BALANCED: Self = Self::unchecked([6, 5, 4, 4, 5]);
    /// 40 nodes in 8 racks; overhead 1.67; survives any 11 losses.
    pub const WIDE: Self = Self::unchecked([8, 5, 4, 6, 7]);
    /// 80 nodes in 10 racks; overhead 1.43; survives any 17 losses.
    pub const DENSE: Self = Self::unchecked([10, 8, 7, 8, 9]);
    /// The profiles of the paper's code that have names.
    pub const NAMED: &[(&str, Self)] =
        &[("laptop", Self::LAPTOP), ("balanced", Self::BALANCED), ("wide", Self::WIDE), ("dense", Self::DENSE)];
    /// Those of the coupled code. The first four have the shapes above. The last two survive three racks, in shapes
    /// that the paper's code cannot reach: 45 nodes with overhead 1.88, and 96 with 1.52.
    pub const NAMED_COUPLED: &[(&str, Self)] = &[
        ("laptop-coupled", Self { coupled: true, ..Self::LAPTOP }),
        ("balanced-coupled", Self { coupled: true, ..Self::BALANCED }),
        ("wide-coupled", Self { coupled: true, ..Self::WIDE }),
        ("dense-coupled", Self { coupled: true, ..Self::DENSE }),
        ("triple-coupled", Self { coupled: true, ..Self::unchecked([9, 5, 4, 6, 8]) }),
        ("triple-dense-coupled", Self { coupled: true, ..Self::unchecked([12, 8, 7, 9, 11]) }),
    ];
    /// The most rows that a profile may have. Each row has matrices of its own, and takes at
    /// least a byte of every shard.
    pub const MAX_ROWS: usize = 1024;

    /// Checks the parameters, which the paper calls n̄, u, r, k̄ and d.
    pub fn new(
        racks: usize,
        width: usize,
        locality: usize,
        data_racks: usize,
        helpers: usize,
    ) -> Result<Self, ProfileError> {
        Self::unchecked([racks, width, locality, data_racks, helpers]).checked()
    }

    /// The local code alone, for a store of one rack. With a `width` of 1 it is a single copy.
    pub fn single_rack(width: usize, locality: usize) -> Result<Self, ProfileError> {
        Self::new(1, width, locality, 1, 0)
    }

    /// The same for the coupled code, in which every other rack helps a repair.
    pub fn coupled(racks: usize, width: usize, locality: usize, data_racks: usize) -> Result<Self, ProfileError> {
        Self { coupled: true, ..Self::unchecked([racks, width, locality, data_racks, racks.saturating_sub(1)]) }
            .checked()
    }

    const fn unchecked([racks, width, locality, data_racks, helpers]: [usize; 5]) -> Self {
        Self { racks, width, locality, data_racks, helpers, coupled: false }
    }

    fn values(&self) -> [usize; 5] {
        [self.racks, self.width, self.locality, self.data_racks, self.helpers]
    }

    /// Whether it is the coupled code, and not the paper's.
    pub fn is_coupled(&self) -> bool {
        self.coupled
    }

    /// Racks in a stripe.
    pub fn racks(&self) -> usize {
        self.racks
    }

    /// Shards of a stripe in each rack.
    pub fn width(&self) -> usize {
        self.width
    }

    /// Shards that determine their rack.
    pub fn locality(&self) -> usize {
        self.locality
    }

    /// Racks that determine the stripe.
    pub fn data_racks(&self) -> usize {
        self.data_racks
    }

    /// Racks that help an optimal repair.
    pub fn helpers(&self) -> usize {
        self.helpers
    }

    /// In an optimal repair, a helper sends one symbol for this many rows (s̄).
    pub fn base(&self) -> usize {
        self.helpers.saturating_sub(self.data_racks) + 1
    }

    /// Symbols in a shard (l).
    pub fn rows(&self) -> usize {
        self.base().pow(self.digits() as u32)
    }

    /// The digits of a row's number.
    fn digits(&self) -> usize {
        if self.coupled { self.sections() } else { self.racks }
    }

    /// Shards in a stripe (n).
    pub fn shards(&self) -> usize {
        self.racks * self.width
    }

    /// Shards that hold the object's own bytes (k).
    pub fn data_shards(&self) -> usize {
        self.data_racks * self.locality
    }

    /// Bytes stored for each byte of data.
    pub fn overhead(&self) -> f64 {
        self.shards() as f64 / self.data_shards() as f64
    }

    /// The most shards that can be lost, whichever they are.
    ///
    /// For the coupled code it is what is proved: too few to take one rack more than s̄ beyond its locality. Nearly all
    /// losses up to the paper's figure are survived too, but only for `laptop-coupled` are they all counted.
    pub fn survives_any(&self) -> usize {
        if self.coupled && self.values() != Self::LAPTOP.values() {
            return (self.base() + 1) * (self.width - self.locality + 1) - 1;
        }
        self.width * (self.racks - self.data_racks) + self.width - self.locality
    }

    /// The whole racks that can be lost.
    pub fn spare_racks(&self) -> usize {
        self.racks - self.data_racks
    }

    /// The racks that a [safe](Self::is_safe) stripe is on.
    pub fn safe_racks(&self) -> usize {
        self.racks.min(self.data_racks + 1)
    }

    /// The shards that it has in each of those. With no rack to spare, it must be able to spare a node.
    pub fn safe_width(&self) -> usize {
        self.width.min(self.locality + usize::from(self.racks == 1))
    }

    /// Whether a stripe that has the `present` shards would survive the loss of one more rack, or in a profile of one
    /// rack, of one more node. A [single copy](Self::SINGLE_COPY) is as safe as it can be if it is there.
    pub fn is_safe(&self, present: SlotSet) -> bool {
        let counts = (0..self.racks).map(|rack| (present & self.rack_slots(rack)).len());
        counts.filter(|count| *count >= self.safe_width()).count() >= self.safe_racks()
    }

    /// The rack that holds `slot`.
    pub fn rack_of(&self, slot: usize) -> usize {
        slot / self.width
    }

    /// Every slot.
    pub fn all_slots(&self) -> SlotSet {
        (0..self.shards()).collect()
    }

    /// The slots of one rack; none if there is no such rack.
    pub fn rack_slots(&self, rack: usize) -> SlotSet {
        let start = rack.min(self.racks) * self.width;
        (start..self.shards()).take(self.width).collect()
    }

    /// The first `locality` slots of a rack, from which it derives the rest.
    pub fn leading_slots(&self, rack: usize) -> SlotSet {
        self.rack_slots(rack).iter().take(self.locality).collect()
    }

    /// The slots that hold the object's own bytes, which run through them in order.
    pub fn data_slots(&self) -> SlotSet {
        (0..self.data_racks).flat_map(|rack| self.leading_slots(rack).iter()).collect()
    }

    /// The racks in which `present` has at least `locality` slots.
    pub fn determined_racks(&self, present: SlotSet) -> Vec<usize> {
        let determined = |rack: &usize| (present & self.rack_slots(*rack)).len() >= self.locality;
        (0..self.racks).filter(determined).collect()
    }
}
