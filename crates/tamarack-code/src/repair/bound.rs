//! Yardsticks for a repair. They come from the damage alone, never from a plan or a measurement.

use crate::{Damage, Profile};

impl Damage {
    /// The cut-set bound on cross-rack symbols for one stripe, rounded down.
    ///
    /// When h racks need a column and d racks can help, it costs at least h(d + h − 1)/(d + h − k̄)
    /// shards: the bound for cooperative repair, which for h = 1 is the paper's d/s̄. With fewer
    /// than k̄ racks to help no such bound is known, and each needed column counts once.
    pub fn bound_symbols(&self, profile: Profile) -> usize {
        let intact = profile.determined_racks(self.present).len();
        let damaged = self.damaged_racks(profile);
        let column_bound = |column: usize| {
            let needy = damaged.iter().filter(|rack| rack.survivors <= column).count();
            if needy == 0 || intact < profile.data_racks() {
                return needy * profile.rows();
            }
            let rebuilt_first = damaged.iter().filter(|rack| {
                (column + 1..profile.locality()).contains(&rack.survivors)
                    && rack.survivors + rack.targets >= profile.locality()
            });
            let sources = (intact + rebuilt_first.count()).min(profile.helpers()) + needy;
            profile.rows() * needy * (sources - 1) / (sources - profile.data_racks())
        };
        (0..profile.locality()).map(column_bound).sum()
    }

    /// Cross-rack symbols for one stripe if each damaged rack decoded from k shards, as a
    /// Reed-Solomon store would, using its own survivors first.
    pub fn conventional_symbols(&self, profile: Profile) -> usize {
        let fetched = |rack: &DamagedRack| profile.data_shards().saturating_sub(rack.survivors);
        self.damaged_racks(profile).iter().map(fetched).sum::<usize>() * profile.rows()
    }

    /// Symbols that such a repair would read from disk.
    pub fn conventional_read_symbols(&self, profile: Profile) -> usize {
        self.damaged_racks(profile).len() * profile.data_shards() * profile.rows()
    }

    fn damaged_racks(&self, profile: Profile) -> Vec<DamagedRack> {
        (0..profile.racks())
            .map(|rack| DamagedRack {
                survivors: (self.present & profile.rack_slots(rack)).len(),
                targets: (self.wanted & profile.rack_slots(rack)).len(),
            })
            .filter(|rack| rack.targets > 0)
            .collect()
    }
}

struct DamagedRack {
    survivors: usize,
    targets: usize,
}
