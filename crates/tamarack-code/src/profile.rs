//! The code's five parameters: checked, named, parsed and printed.

use std::fmt;
use std::str::FromStr;

use crate::SlotSet;
use crate::geometry::fibres;

const FIELDS: [&str; 5] = ["racks", "width", "locality", "data-racks", "helpers"];

/// A valid choice of parameters.
///
/// It parses from a name or from `racks=5,width=3,locality=2,data-racks=3,helpers=4`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Profile {
    racks: usize,
    width: usize,
    locality: usize,
    data_racks: usize,
    helpers: usize,
}

/// Why a profile was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProfileError {
    /// The text is neither a name nor five parameters.
    #[error("{0}; write laptop, balanced, wide, dense, or racks=5,width=3,locality=2,data-racks=3,helpers=4")]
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
    /// 15 nodes in 5 racks; overhead 2.5; survives any 7 losses.
    pub const LAPTOP: Self = Self::unchecked([5, 3, 2, 3, 4]);
    /// 30 nodes in 6 racks; overhead 1.88; survives any 11 losses.
    pub const BALANCED: Self = Self::unchecked([6, 5, 4, 4, 5]);
    /// 40 nodes in 8 racks; overhead 1.67; survives any 11 losses.
    pub const WIDE: Self = Self::unchecked([8, 5, 4, 6, 7]);
    /// 80 nodes in 10 racks; overhead 1.43; survives any 17 losses.
    pub const DENSE: Self = Self::unchecked([10, 8, 7, 8, 9]);
    /// The profiles that have names.
    pub const NAMED: &[(&str, Self)] =
        &[("laptop", Self::LAPTOP), ("balanced", Self::BALANCED), ("wide", Self::WIDE), ("dense", Self::DENSE)];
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
        let profile = Self { racks, width, locality, data_racks, helpers };
        match profile.flaw() {
            None => Ok(profile),
            Some(reason) => Err(ProfileError::Invalid { reason, nearest: profile.nearest() }),
        }
    }

    const fn unchecked([racks, width, locality, data_racks, helpers]: [usize; 5]) -> Self {
        Self { racks, width, locality, data_racks, helpers }
    }

    fn values(&self) -> [usize; 5] {
        [self.racks, self.width, self.locality, self.data_racks, self.helpers]
    }

    fn flaw(&self) -> Option<String> {
        let Self { racks, width, locality, data_racks, helpers } = *self;
        if locality == 0 || locality >= width {
            return Some(format!("locality ({locality}) must be at least 1 and below width ({width})"));
        }
        if data_racks == 0 || data_racks > helpers {
            return Some(format!("data-racks ({data_racks}) must be from 1 to helpers ({helpers})"));
        }
        if helpers >= racks {
            return Some(format!("helpers ({helpers}) must be below racks ({racks})"));
        }
        let (base, available) = (self.base(), fibres(width).len());
        if base.saturating_mul(racks) > available {
            return Some(format!(
                "GF(256) has {available} point sets of width {width}, and {racks} racks need {base} each"
            ));
        }
        (!self.rows_fit()).then(|| format!("{base}^{racks} rows is over the limit of {}", Self::MAX_ROWS))
    }

    fn rows_fit(&self) -> bool {
        self.base().checked_pow(self.racks as u32).is_some_and(|rows| rows <= Self::MAX_ROWS)
    }

    /// The valid profile with the least total change, preferring to keep the cluster's shape.
    fn nearest(&self) -> Self {
        let mut candidates = Vec::new();
        for width in 2..=128 {
            let available = fibres(width).len();
            for racks in 2..=available {
                for base in 1..=(available / racks).min(racks - 1) {
                    let data_racks = self.data_racks.clamp(1, racks - base);
                    let locality = self.locality.clamp(1, width - 1);
                    let helpers = data_racks + base - 1;
                    candidates.push(Self { racks, width, locality, data_racks, helpers });
                }
            }
        }
        let change = |other: &Self| {
            let gap = |i: usize| self.values()[i].abs_diff(other.values()[i]).min(1 << 16);
            ((0..5).map(gap).sum::<usize>(), gap(0) + gap(1))
        };
        candidates.into_iter().filter(Self::rows_fit).min_by_key(change).unwrap_or(Self::LAPTOP)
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

    /// Rows that a helper folds into one symbol in an optimal repair (s̄).
    pub fn base(&self) -> usize {
        self.helpers - self.data_racks + 1
    }

    /// Symbols in a shard (l).
    pub fn rows(&self) -> usize {
        self.base().pow(self.racks as u32)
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
    pub fn survives_any(&self) -> usize {
        self.width * (self.racks - self.data_racks) + self.width - self.locality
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

/// Prints the name if there is one. The alternate form, `{:#}`, always prints the parameters.
impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMED.iter().find(|(_, profile)| profile == self) {
            Some((name, _)) if !f.alternate() => f.write_str(name),
            _ => {
                let pairs = FIELDS.iter().zip(self.values());
                let pairs: Vec<String> = pairs.map(|(name, value)| format!("{name}={value}")).collect();
                f.write_str(&pairs.join(","))
            }
        }
    }
}

impl FromStr for Profile {
    type Err = ProfileError;

    fn from_str(text: &str) -> Result<Self, ProfileError> {
        let text = text.trim().to_ascii_lowercase().replace('_', "-");
        if let Some((_, profile)) = Self::NAMED.iter().find(|(name, _)| *name == text) {
            return Ok(*profile);
        }
        let syntax = ProfileError::Syntax;
        let mut values = [None; 5];
        for pair in text.trim_end_matches(',').split(',') {
            let (name, value) = pair.split_once('=').ok_or_else(|| syntax(format!("{pair:?} is not a profile")))?;
            let (name, value) = (name.trim(), value.trim());
            let index = FIELDS.iter().position(|field| *field == name);
            let index = index.ok_or_else(|| syntax(format!("a profile has no {name:?}")))?;
            let number = value.parse().map_err(|_| syntax(format!("{name} is {value:?}, not a count")))?;
            if values[index].replace(number).is_some() {
                return Err(syntax(format!("{name} is given twice")));
            }
        }
        let value = |i: usize| values[i].ok_or_else(|| syntax(format!("{} is missing", FIELDS[i])));
        Self::new(value(0)?, value(1)?, value(2)?, value(3)?, value(4)?)
    }
}
