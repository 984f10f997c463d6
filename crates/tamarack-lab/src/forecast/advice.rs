//! Which profile to take, why, and what to run next.

use serde::Serialize;
use tamarack_code::Profile;

/// What goes on while one rack is down.
#[derive(Clone, Copy, Serialize)]
pub(super) struct RackDown {
    reads: bool,
    writes: bool,
    /// Writes go to a stand-in pool, and move to this profile when the rack is back.
    stand_in: bool,
}

impl RackDown {
    pub(super) fn of(profile: Profile) -> Self {
        let left = profile.racks() - 1;
        Self {
            reads: left >= profile.data_racks(),
            writes: left >= 2,
            stand_in: left >= 2 && left < profile.safe_racks(),
        }
    }

    pub(super) fn describe(self) -> &'static str {
        match (self.reads, self.writes, self.stand_in) {
            (false, ..) => "With its rack down: reads and writes STOP.",
            (true, false, _) => "With a rack down: reads go on, and writes STOP, since no second rack could hold them.",
            (true, true, false) => "With a rack down: reads go on, and writes go on.",
            (true, true, true) => {
                "With a rack down: reads go on, and writes go on, in a stand-in pool on the other racks."
            }
        }
    }
}

#[derive(Serialize)]
pub(super) struct Advice {
    reason: String,
    /// A command that tries it on this machine, and one that begins the real cluster.
    commands: Vec<String>,
}

/// A laptop runs this many nodes with ease.
const MOST_NODES_TO_TRY: usize = 100;
/// Beyond this, a rack is most likely several machines.
const MOST_MACHINES: usize = 12;

impl Advice {
    /// For the `fitted` profile of `racks` racks that have up to `width` nodes. `cheaper` is the same without local parity.
    pub(super) fn new(fitted: Profile, cheaper: Option<Profile>, racks: usize, width: usize) -> Self {
        let mut reason = format!(
            "It stores {:.2} bytes for each byte, and is what `serve` and `setup` choose by themselves.",
            fitted.overhead()
        );
        if let Some(cheaper) = cheaper {
            reason += &format!(
                "\nIt rebuilds a disk inside its rack. To store {:.2} instead, and rebuild across racks, take\n  --profile {cheaper}",
                cheaper.overhead()
            );
        }
        let list =
            |name: &str, count: usize| Vec::from_iter((1..=count).map(|number| format!("{name}{number}"))).join(" ");
        let (tried_racks, tried_width) = if racks > 1 && racks.saturating_mul(width) <= MOST_NODES_TO_TRY {
            (racks, width)
        } else {
            (fitted.racks(), fitted.width())
        };
        let trial = format!(
            "tamarack cluster up ./cluster --detach --processes per-rack --racks {tried_racks} --nodes-per-rack {tried_width} --profile {fitted}"
        );
        let real = match racks {
            1 if width <= 2 * MOST_MACHINES => format!("tamarack serve {}", list("/mnt/d", width)),
            ..=MOST_MACHINES if width <= 2 * MOST_MACHINES => {
                format!("tamarack setup ./site --machine {} --data {}", list("m", racks), list("/mnt/d", width))
            }
            _ => format!("tamarack certs ./secrets --racks {racks} --nodes-per-rack {width} --profile {fitted}"),
        };
        Self { reason, commands: vec![trial, real] }
    }

    pub(super) fn describe(&self, profile: Profile) -> String {
        format!(
            "Recommended: {profile}\n{}\n\nTo try it on this machine:\n  {}\nTo begin on real machines, with your own names and disks:\n  {}",
            self.reason, self.commands[0], self.commands[1]
        )
    }
}
