//! How many racks must hold a stripe before its put is acknowledged.

use tamarack_cluster::{ClusterMap, Errand, Group};
use tamarack_code::{Profile, SlotSet};
use tamarack_rpc::error::ErrorKind;

use crate::Result;

/// Whether a stripe would survive the loss of one more rack.
pub fn is_safe(group: &Group, present: SlotSet) -> bool {
    WriteQuorum::default().is_met(group.profile(), present)
}

/// By default a stripe must be [safe](is_safe). An operator may ask for more racks, or accept as few as can be read
/// from. Those must then hold every one of their shards, so that each can still lose a disk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct WriteQuorum {
    racks: Option<usize>,
}

impl WriteQuorum {
    /// Of this many `racks`, which must suit the default `profile`. A bucket with another takes the nearest that suits it.
    pub fn new(racks: Option<usize>, profile: Profile) -> Result<Self, String> {
        let least = profile.data_racks();
        let most = profile.racks();
        match racks {
            Some(racks) if !(least..=most).contains(&racks) => Err(format!(
                "--write-racks must be from {least} to {most}, not {racks}: profile {profile} spreads a stripe over \
                 {most} racks, and cannot read it from fewer than {least}"
            )),
            _ => Ok(Self { racks }),
        }
    }

    /// The setting is for clients. Background work replaces what is safe, and can wait until its own stripes are.
    pub(crate) fn on(self, errand: Errand) -> Self {
        if errand == Errand::Client { self } else { Self::default() }
    }

    /// The racks that a stripe of `profile` needs.
    pub fn racks(self, profile: Profile) -> usize {
        self.racks.unwrap_or(profile.data_racks() + 1).clamp(profile.data_racks(), profile.racks())
    }

    /// Whether a put may be acknowledged with these shards.
    pub fn is_met(self, profile: Profile, present: SlotSet) -> bool {
        let needed = self.racks(profile);
        let data_racks = profile.data_racks();
        let whole = (0..profile.racks()).filter(|&rack| (profile.rack_slots(rack) - present).is_empty());
        profile.determined_racks(present).len() >= needed.max(data_racks + 1)
            || (needed == data_racks && whole.count() >= needed)
    }

    /// The same, with the reason for a refusal.
    pub(crate) fn check(self, map: &ClusterMap, group: &Group, present: SlotSet) -> Result<()> {
        let profile = group.profile();
        if self.is_met(profile, present) {
            return Ok(());
        }
        let needed = self.racks(profile);
        let data_racks = profile.data_racks();
        let width = profile.width();
        let each = if needed == data_racks { width } else { profile.locality() };
        let count = |rack: usize| (map.rack_name(group, rack), (present & profile.rack_slots(rack)).len());
        let short = (0..profile.racks()).map(count).filter(|(_, count)| *count < each);
        let mut short: Vec<String> = short.map(|(rack, count)| format!("{rack} has {count}")).collect();
        short.sort();
        let setting = match self.racks {
            Some(racks) => format!("; the coordinator runs with --write-racks {racks}"),
            None if profile.determined_racks(present).len() == data_racks => format!(
                "; a coordinator with --write-racks {data_racks} accepts puts on {data_racks} racks if all {width} nodes of each work"
            ),
            None => String::new(),
        };
        Err(ErrorKind::Unavailable.because(format!(
            "cannot store safely: a put needs {needed} racks with {each} working nodes each, and {}{setting}",
            short.join(", ")
        )))
    }
}

#[cfg(test)]
mod tests {
    use tamarack_code::Code;

    use super::*;

    #[test]
    fn whatever_a_quorum_accepts_survives_a_rack_or_a_disk_in_every_rack() {
        let profile: Profile = "racks=3,width=4,locality=3,data-racks=2,helpers=2".parse().unwrap();
        let (code, relaxed) = (Code::new(profile), WriteQuorum::new(Some(2), profile).unwrap());
        let mut only_relaxed = 0;
        for present in (0..1 << 12).map(|bits: usize| (0..12).filter(|slot| bits >> slot & 1 == 1).collect::<SlotSet>())
        {
            if WriteQuorum::default().is_met(profile, present) {
                assert!(relaxed.is_met(profile, present));
                assert!((0..3).all(|rack| code.decodable(present - profile.rack_slots(rack))));
            } else if relaxed.is_met(profile, present) {
                only_relaxed += 1;
                let disks = |choice: usize| [choice % 4, 4 + choice / 4 % 4, 8 + choice / 16].into_iter().collect();
                assert!((0..64).all(|choice| code.decodable(present - disks(choice))), "{present:?}");
            }
        }
        // Two whole racks, and up to two shards of the third.
        assert_eq!(only_relaxed, 3 * (1 + 4 + 6));
    }

    #[test]
    fn the_setting_is_checked_and_holds_only_for_clients() {
        let quorum = |racks| WriteQuorum::new(Some(racks), Profile::LAPTOP);
        assert!([2, 6].into_iter().all(|racks| quorum(racks).unwrap_err().contains("from 3 to 5")));
        let (three, four) = ((0..9).collect(), (0..12).collect());
        assert!(quorum(3).unwrap().is_met(Profile::LAPTOP, three));
        assert!(!quorum(3).unwrap().on(Errand::Recode).is_met(Profile::LAPTOP, three));
        assert!(!quorum(5).unwrap().is_met(Profile::LAPTOP, four));
        assert_eq!(quorum(3).unwrap().racks(Profile::WIDE), Profile::WIDE.data_racks());
    }
}
