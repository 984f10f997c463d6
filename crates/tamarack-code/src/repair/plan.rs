//! From a pattern of losses to the cheapest way to repair it.

use std::cmp::Reverse;

use crate::error::ensure;
use crate::{Ask, Code, CodeError, Profile, SlotSet};

/// What a stripe has and what it should get back. A slot in neither set is out of reach for now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Damage {
    /// Shards that can be read.
    pub present: SlotSet,
    /// Shards to rebuild.
    pub wanted: SlotSet,
}

impl Damage {
    /// Every lost shard is to be rebuilt, and all the others can be read.
    pub fn new(profile: Profile, lost: SlotSet) -> Self {
        Self { present: profile.all_slots() - lost, wanted: lost }
    }
}

/// One rack's part of a plan.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RackRepair {
    /// The rack.
    pub rack: usize,
    /// Its shards that can be read.
    pub survivors: SlotSet,
    /// Its shards to rebuild.
    pub targets: SlotSet,
    /// Columns that the lead rack works out for it.
    pub forwarded: Vec<usize>,
    /// Columns that it regenerates from the helpers' weighted sums.
    pub regenerated: Vec<usize>,
    /// The racks that send those sums.
    pub helpers: Vec<usize>,
}

impl RackRepair {
    /// With no help planned yet.
    pub(super) fn alone(rack: usize, survivors: SlotSet, targets: SlotSet) -> Self {
        Self { rack, survivors, targets, forwarded: Vec::new(), regenerated: Vec::new(), helpers: Vec::new() }
    }
}

/// What the lead rack fetches once, for every rack that is forwarded columns.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shared {
    /// Whole columns of `data_racks` racks.
    #[non_exhaustive]
    Columns {
        /// The racks that send them.
        racks: Vec<usize>,
        /// Which columns.
        columns: Vec<usize>,
    },
    /// Too few racks keep their locality, so each row is solved from single symbols.
    #[non_exhaustive]
    Symbols {
        /// The shards that they come from, the lead's own first.
        sources: Vec<usize>,
    },
}

/// The cheapest repair of one pattern of losses. It serves every stripe with that pattern.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Plan {
    profile: Profile,
    local: Vec<RackRepair>,
    shared: Option<Shared>,
    turns: Vec<RackRepair>,
    /// What the lead fetches: the shards that are read for it, and the symbols that are sent.
    fetched: (usize, usize),
}

impl Plan {
    /// Racks that repair themselves, in any order, with no cross-rack traffic.
    pub fn local(&self) -> &[RackRepair] {
        &self.local
    }

    /// What the lead fetches before the turns begin.
    pub fn shared(&self) -> Option<&Shared> {
        self.shared.as_ref()
    }

    /// Racks that need help, in order: once rebuilt, each can help those after it.
    pub fn turns(&self) -> &[RackRepair] {
        &self.turns
    }

    /// The last turn. It is the most damaged rack, so it needs every column that any other does.
    pub fn lead(&self) -> Option<&RackRepair> {
        self.turns.last()
    }

    /// Symbols that cross racks when the plan runs on one stripe.
    pub fn cross_rack_symbols(&self) -> usize {
        let Some((_, followers)) = self.turns.split_last() else { return 0 };
        let profile = &self.profile;
        let forwarded: usize = followers.iter().map(|turn| turn.forwarded.len()).sum();
        let regenerating = self.turns.iter().filter(|turn| !turn.regenerated.is_empty());
        let sums = regenerating.map(|turn| turn.regenerated.len() * profile.column_cost(turn.helpers.len()));
        self.fetched.1 + forwarded * profile.rows() + sums.sum::<usize>()
    }

    /// Symbols that nodes read from their disks when it does.
    pub fn read_symbols(&self) -> usize {
        let profile = &self.profile;
        let own: usize =
            self.local.iter().chain(&self.turns).map(|it| it.survivors.len().min(profile.locality())).sum();
        let helping: usize = self.turns.iter().map(|turn| turn.helpers.len() * profile.locality()).sum();
        let helper_rows = if profile.is_coupled() { profile.rows() / profile.base() } else { profile.rows() };
        (own + self.fetched.0) * profile.rows() + helping * helper_rows
    }
}

impl Code {
    /// The cheapest plan that rebuilds every wanted shard.
    ///
    /// It fails with [`CodeError::Unrecoverable`] exactly when some wanted shard needs other
    /// racks' help and the present shards do not determine the stripe.
    pub fn plan(&self, damage: &Damage) -> Result<Plan, CodeError> {
        let profile = self.profile;
        let Damage { present, wanted } = *damage;
        ensure(((present | wanted) - profile.all_slots()).is_empty(), "no such slot")?;
        ensure((present & wanted).is_empty(), "a shard is both present and wanted")?;

        let within = |slots: SlotSet, rack: usize| slots & profile.rack_slots(rack);
        let repairs =
            (0..profile.racks()).map(|rack| RackRepair::alone(rack, within(present, rack), within(wanted, rack)));
        let (local, mut turns): (Vec<_>, Vec<_>) = repairs
            .filter(|repair| !repair.targets.is_empty())
            .partition(|repair| repair.survivors.len() >= profile.locality());
        turns.sort_by_key(|turn| (Reverse(turn.survivors.len()), Reverse(turn.targets.len())));

        let intact = profile.determined_racks(present);
        let shared = if turns.is_empty() {
            None
        } else if intact.len() < profile.data_racks() {
            Some(self.schedule_global(present, &mut turns)?)
        } else if profile.is_coupled() {
            schedule_coupled(&profile, intact, &mut turns)
        } else {
            schedule_columns(&profile, intact, &mut turns)
        };
        let plan = Plan { profile, local, shared, turns, fetched: (0, 0) };
        Ok(Plan { fetched: self.fetched(&plan)?, ..plan })
    }

    fn fetched(&self, plan: &Plan) -> Result<(usize, usize), CodeError> {
        let (k, rows) = (self.profile.data_shards(), self.profile.rows());
        let own = plan.lead().map_or(0, |lead| lead.survivors.len());
        Ok(match &plan.shared {
            None => (0, 0),
            Some(Shared::Columns { racks, columns }) => (k, racks.len() * columns.len() * rows),
            // Each row takes k symbols, and the lead's own are among them.
            Some(Shared::Symbols { sources }) if !self.profile.is_coupled() => (sources.len() - own, (k - own) * rows),
            Some(Shared::Symbols { .. }) => {
                let asks = self.shared_requests(plan)?.into_iter().map(|request| request.ask);
                let slots = asks.flat_map(|ask| if let Ask::Symbols(slots) = ask { slots } else { Vec::new() });
                slots.fold((0, 0), |(shards, symbols), (_, rows)| (shards + 1, symbols + rows.len()))
            }
        })
    }

    /// The lead solves every row, and forwards each other rack just the columns that it lacks.
    fn schedule_global(&self, present: SlotSet, turns: &mut [RackRepair]) -> Result<Shared, CodeError> {
        for turn in turns.iter_mut() {
            turn.forwarded = self.profile.columns_needed(turn.survivors.len()).collect();
        }
        let own = turns.last().map_or(SlotSet::EMPTY, |lead| lead.survivors);
        let candidates: Vec<usize> = own.iter().chain((present - own).iter()).collect();
        let sources = self.sources_by_rank(&candidates).ok_or(CodeError::Unrecoverable)?;
        Ok(Shared::Symbols { sources })
    }
}

/// Theorem 3: columns are independent, so each takes the cheaper of two ways. Either the racks
/// that need it regenerate it in turn, or the lead decodes it from k̄ racks and forwards it.
fn schedule_columns(profile: &Profile, intact: Vec<usize>, turns: &mut [RackRepair]) -> Option<Shared> {
    let racks = intact[..profile.data_racks()].to_vec();
    let mut helpers = intact;
    for turn in turns.iter_mut() {
        turn.helpers = helpers.iter().copied().take(profile.helpers()).collect();
        if (turn.survivors | turn.targets).len() >= profile.locality() {
            helpers.push(turn.rack);
        }
    }
    let mut columns = Vec::new();
    for column in 0..profile.locality() {
        let needy: Vec<_> = turns.iter_mut().filter(|turn| turn.survivors.len() <= column).collect();
        let in_turn: usize = needy.iter().map(|turn| profile.column_cost(turn.helpers.len())).sum();
        let forward = needy.len() > 1 && (racks.len() + needy.len() - 1) * profile.rows() <= in_turn;
        for turn in needy {
            if forward { turn.forwarded.push(column) } else { turn.regenerated.push(column) }
        }
        columns.extend(forward.then_some(column));
    }
    turns.iter_mut().filter(|turn| turn.regenerated.is_empty()).for_each(|turn| turn.helpers.clear());
    (!columns.is_empty()).then_some(Shared::Columns { racks, columns })
}

/// The coupled code regenerates only with the help of every other rack, so only the lead can, once the others are
/// whole. It decodes from k̄ racks the columns that they need, and its own too if regenerating is no cheaper.
fn schedule_coupled(profile: &Profile, intact: Vec<usize>, turns: &mut [RackRepair]) -> Option<Shared> {
    turns.iter_mut().for_each(|turn| turn.forwarded = profile.columns_needed(turn.survivors.len()).collect());
    let (lead, followers) = turns.split_last_mut()?;
    let restored = followers.iter().filter(|turn| (turn.survivors | turn.targets).len() >= profile.locality());
    let helpers: Vec<usize> = intact.iter().copied().chain(restored.map(|turn| turn.rack)).collect();
    let shared = followers.last().map_or(Vec::new(), |turn| turn.forwarded.clone());
    let own_alone = lead.forwarded.len() - shared.len();
    let regenerated = if profile.has_separate_columns() { own_alone } else { lead.forwarded.len() };
    let is_cheaper =
        regenerated * profile.column_cost(profile.helpers()) <= own_alone * profile.data_racks() * profile.rows();
    let mut columns = lead.forwarded.clone();
    if helpers.len() == profile.helpers() && own_alone > 0 && is_cheaper {
        (lead.regenerated, lead.helpers, columns) = (lead.forwarded.drain(..regenerated).collect(), helpers, shared);
    }
    (!columns.is_empty()).then(|| Shared::Columns { racks: intact[..profile.data_racks()].to_vec(), columns })
}
