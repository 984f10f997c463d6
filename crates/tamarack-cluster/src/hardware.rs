//! Which profile fits some racks and disks, and how much it can store on them. These are pure functions.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use tamarack_code::{Profile, ProfileError};

/// Wider stripes than these spend more on reading shards than they save in space.
pub const MOST_RACKS: usize = 10;
/// The same within a rack.
pub const MOST_WIDTH: usize = 8;
/// A rack with this many disks can spare one for local parity.
const DISKS_FOR_LOCAL_REPAIR: usize = 3;
/// From this many racks on, two may be lost.
const RACKS_TO_SPARE_TWO: usize = 5;
/// The same for the disks of a single rack.
const DISKS_TO_SPARE_TWO: usize = 6;
/// Profiles that store this share of the most are as good. Without some slack, a new disk that is a little larger than
/// the old one could have every object recoded.
const NEARLY_ALL: f64 = 0.95;

/// A profile, or the wish to have whichever fits the cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProfileChoice {
    /// The [fitted](Hardware::fitted) one, which changes as the cluster does.
    Auto,
    /// This one.
    Fixed(Profile),
}

impl ProfileChoice {
    /// The profile, if it is fixed.
    pub fn fixed(self) -> Option<Profile> {
        match self {
            Self::Auto => None,
            Self::Fixed(profile) => Some(profile),
        }
    }
}

impl FromStr for ProfileChoice {
    type Err = ProfileError;

    fn from_str(text: &str) -> Result<Self, ProfileError> {
        if text.trim().eq_ignore_ascii_case("auto") { Ok(Self::Auto) } else { text.parse().map(Self::Fixed) }
    }
}

impl fmt::Display for ProfileChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Fixed(profile) => profile.fmt(f),
        }
    }
}

/// Whether `one` survives fewer racks than `other`, or as many racks and fewer nodes.
pub fn is_weaker(one: Profile, other: Profile) -> bool {
    (one.spare_racks(), one.survives_any()) < (other.spare_racks(), other.survives_any())
}

/// What a profile survives, as a sentence for people.
pub fn protection(profile: Profile) -> String {
    let counted =
        |count: usize, noun: &str| if count == 1 { format!("any one {noun}") } else { format!("any {count} {noun}s") };
    let racks = counted(profile.spare_racks(), "rack");
    let disks = counted(profile.survives_any(), "disk");
    match (profile.spare_racks(), profile.width() - profile.locality()) {
        (0, 0) => "has no protection: if its disk is lost, so is the data".into(),
        (0, _) => format!("survives the loss of {disks}, but not of the machine"),
        (_, 0) if profile.width() == 1 => format!("survives the loss of {racks}"),
        (_, 0) => format!("survives the loss of {racks}, or {disks}"),
        (_, local) => format!("survives the loss of {racks}, and {} in each of the others", counted(local, "disk")),
    }
}

/// The most that can be taken `picks` times over from `amounts`, if no two picks of one round are from the same amount.
pub(crate) fn most_per_pick(amounts: &[f64], picks: usize) -> f64 {
    let mut largest_first = amounts.to_vec();
    largest_first.sort_by(|one, other| other.total_cmp(one));
    let without_largest = |count: usize| largest_first.iter().skip(count).sum::<f64>() / (picks - count) as f64;
    (0..picks).map(without_largest).fold(f64::INFINITY, f64::min)
}

/// A profile of the paper's code with as many helpers as it can have.
fn most_helped(racks: usize, width: usize, locality: usize, data_racks: usize) -> Option<Profile> {
    (data_racks..racks).rev().find_map(|helpers| Profile::new(racks, width, locality, data_racks, helpers).ok())
}

/// For each rack, the bytes that each of its disks can hold.
#[derive(Debug, Clone, Default)]
pub struct Hardware {
    racks: Vec<Vec<f64>>,
}

impl Hardware {
    /// Of these disks, each with its rack.
    pub fn of<R: Ord>(disks: impl IntoIterator<Item = (R, u64)>) -> Self {
        let mut racks = BTreeMap::<R, Vec<f64>>::new();
        for (rack, bytes) in disks {
            racks.entry(rack).or_default().push(bytes.max(1) as f64);
        }
        Self { racks: racks.into_values().collect() }
    }

    /// Whether it has the racks and the disks for `profile`.
    pub fn holds(&self, profile: Profile) -> bool {
        self.racks.iter().filter(|disks| disks.len() >= profile.width()).count() >= profile.racks()
    }

    /// Whether `profile` would not survive a lost rack though there are several, or a lost disk though there are several.
    pub fn outclasses(&self, profile: Profile) -> bool {
        let disks: usize = self.racks.iter().map(Vec::len).sum();
        (self.racks.len() > 1 && profile.racks() == 1) || (disks > 1 && profile.shards() == 1)
    }

    /// The bytes of objects that it can hold in `profile`.
    pub fn usable_bytes(&self, profile: Profile) -> u64 {
        let by_rack = Vec::from_iter(self.racks.iter().map(|disks| most_per_pick(disks, profile.width())));
        (most_per_pick(&by_rack, profile.racks()) * profile.data_shards() as f64) as u64
    }

    /// The profile that stores most among those that are as safe as this hardware allows. There is none without a disk.
    pub fn fitted(&self) -> Option<Profile> {
        let mut candidates = if self.racks.len() == 1 { self.single_rack_candidates() } else { self.candidates() };
        candidates.retain(|profile| self.holds(*profile));
        let most = candidates.iter().map(|profile| self.usable_bytes(*profile)).max()?;
        candidates.retain(|profile| self.usable_bytes(*profile) as f64 >= most as f64 * NEARLY_ALL);
        candidates.into_iter().min_by_key(|it| (it.shards() * 1000 / it.data_shards(), Reverse(it.width())))
    }

    /// The fitted profile without its local parity, if it has any to give up.
    pub fn cheaper(&self) -> Option<Profile> {
        let fitted = self.fitted().filter(|it| it.racks() > 1 && it.locality() < it.width())?;
        most_helped(fitted.racks(), fitted.width(), fitted.width(), fitted.data_racks())
    }

    /// The cheapest profile that survives one more loss of the kind that `home` does, and is no wider than it needs to be.
    pub fn stand_in(&self, home: Profile) -> Option<Profile> {
        match &self.racks[..] {
            [_, _, ..] => {
                let racks = self.racks.len().min(home.racks().max(2));
                Profile::new(racks, 1, 1, racks - 1, racks - 1).ok()
            }
            [disks] if home.racks() == 1 => {
                let mut widths = (2..=disks.len().min(home.width().max(2))).rev();
                widths.find_map(|width| Profile::single_rack(width, width - 1).ok())
            }
            _ => None,
        }
    }

    fn single_rack_candidates(&self) -> Vec<Profile> {
        let parity = match self.racks[0].len() {
            1 => return vec![Profile::SINGLE_COPY],
            ..DISKS_TO_SPARE_TWO => 1,
            _ => 2,
        };
        (parity + 1..=MOST_WIDTH).filter_map(|width| Profile::single_rack(width, width - parity).ok()).collect()
    }

    /// They have local parity if the racks that can spare a disk for it have most of the space, and are enough to lose as many as
    /// all the racks could. So no new disk makes a cluster survive fewer racks.
    fn candidates(&self) -> Vec<Profile> {
        let large = Vec::from_iter(self.racks.iter().filter(|disks| disks.len() >= DISKS_FOR_LOCAL_REPAIR));
        let large_bytes: f64 = large.iter().copied().flatten().sum();
        let (spare, enough) = if self.racks.len() < RACKS_TO_SPARE_TWO { (1, 2) } else { (2, RACKS_TO_SPARE_TWO) };
        let local_parity = usize::from(large.len() >= enough && 2.0 * large_bytes >= self.racks.iter().flatten().sum());
        let shapes =
            (spare + 1..=MOST_RACKS).flat_map(|racks| (local_parity + 1..=MOST_WIDTH).map(move |width| (racks, width)));
        shapes.filter_map(|(racks, width)| most_helped(racks, width, width - local_parity, racks - spare)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hardware(racks: &[&[u64]]) -> Hardware {
        Hardware::of(racks.iter().enumerate().flat_map(|(rack, disks)| disks.iter().map(move |size| (rack, *size))))
    }

    fn alike(racks: usize, disks: usize) -> Hardware {
        hardware(&vec![&vec![1000; disks][..]; racks])
    }

    fn parameters(profile: Option<Profile>) -> [usize; 4] {
        profile.map_or([0; 4], |it| [it.racks(), it.width(), it.locality(), it.data_racks()])
    }

    #[test]
    fn the_common_shapes_get_the_profiles_of_the_manual() {
        let shapes = [(0, 0), (1, 1), (1, 4), (1, 8), (2, 1), (3, 1), (3, 2), (3, 4), (5, 3), (30, 12)];
        let expected = [
            [0; 4],
            [1; 4],
            [1, 4, 3, 1],
            [1, 8, 6, 1],
            [2, 1, 1, 1],
            [3, 1, 1, 2],
            [3, 2, 2, 2],
            [3, 4, 3, 2],
            [5, 3, 2, 3],
            [10, 8, 7, 8],
        ];
        assert_eq!(shapes.map(|(racks, disks)| parameters(alike(racks, disks).fitted())), expected);
        assert_eq!(parameters(alike(3, 4).cheaper()), [3, 4, 4, 2]);
    }

    #[test]
    fn another_machine_or_another_disk_in_each_never_gives_a_weaker_profile() {
        for (racks, disks) in (1..13).flat_map(|racks| (1..11).map(move |disks| (racks, disks))) {
            let hardware = alike(racks, disks);
            let profile = hardware.fitted().unwrap();
            assert!(hardware.holds(profile) && !hardware.outclasses(profile), "{racks} of {disks}");
            assert_eq!(
                profile.locality() < profile.width(),
                disks >= 3 || (racks, disks) == (1, 2),
                "{racks} of {disks}"
            );
            for grown in [alike(racks + 1, disks), alike(racks, disks + 1)] {
                assert!(!is_weaker(grown.fitted().unwrap(), profile), "{racks} of {disks}");
            }
        }
    }

    #[test]
    fn disks_that_are_added_to_some_machines_cost_no_spare_rack() {
        let (two, three) = (&[100; 2][..], &[100; 3][..]);
        assert_eq!(hardware(&[three, three, three, two, two]).fitted().unwrap().spare_racks(), 2);
    }

    #[test]
    fn disks_of_unequal_size_get_a_profile_that_uses_them() {
        let uneven = hardware(&[&[90, 90, 180, 180][..]; 3]);
        let fitted = uneven.fitted().unwrap();
        assert_eq!((parameters(Some(fitted)), uneven.usable_bytes(fitted)), ([3, 3, 2, 2], 720));
        assert_eq!(uneven.usable_bytes(alike(3, 4).fitted().unwrap()), 540);

        let one_small = hardware(&[&[100], &[400], &[400]]);
        assert_eq!(one_small.usable_bytes(one_small.fitted().unwrap()), 450);
    }

    #[test]
    fn a_stand_in_survives_a_rack_if_its_home_does() {
        let [racks, disks] = [alike(3, 4), alike(1, 4)].map(|it| it.fitted().unwrap());
        let stand_in = |hardware: Hardware, home| parameters(hardware.stand_in(home));
        assert_eq!([stand_in(alike(2, 4), racks), stand_in(alike(3, 2), racks)], [[2, 1, 1, 1], [3, 1, 1, 2]]);
        assert_eq!([stand_in(alike(1, 3), disks), stand_in(alike(1, 1), disks)], [[1, 3, 2, 1], [0; 4]]);
        assert_eq!(stand_in(alike(1, 4), racks), [0; 4]);
    }
}
