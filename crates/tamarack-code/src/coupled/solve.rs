//! Decoding from any shards that determine the stripe.
//!
//! The `data_racks` racks with most shards are taken as if each had `locality`. The shards that they lack are the
//! *unknowns*, and each symbol that survives in another rack is an equation in those. Rows are *tied* only if they differ
//! in the digits of damaged sections alone, and every tie has the same equations, so one is solved for all.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::{Basis, Racks};
use crate::circuit::{Circuit, Sum, Symbols};
use crate::matrix::{Span, unit};
use crate::transform::Transform;
use crate::{CodeError, Kernel, Profile, SlotSet};

/// The most unknown symbols that one tie may have. The time to solve it goes with the cube of that.
pub(crate) const MOST_UNKNOWNS: usize = 2048;

/// Shards, by slot.
type Shards = BTreeMap<usize, Symbols>;

/// The equations that some shards give.
struct System {
    profile: Profile,
    known: SlotSet,
    unknown: SlotSet,
    /// The rows of the first tie, and what to add to them for each.
    tie: Vec<usize>,
    offsets: Vec<usize>,
    /// Independent equations, each as a slot and a row of the first tie.
    equations: Vec<(usize, usize)>,
    span: Span,
}

impl Profile {
    /// The unknowns in one tie of the worst loss that could still be decoded. Each is matched by an equation, from one
    /// of s̄ racks that lack locality too.
    pub(crate) fn most_unknowns(&self) -> usize {
        let shards = self.base() * (self.locality() - 1);
        shards * self.base().pow(self.sections().min(self.base() + shards) as u32)
    }

    /// Those of the `candidates` that decoding would use, if they determine the stripe.
    pub(crate) fn coupled_sources(&self, candidates: &[usize]) -> Option<SlotSet> {
        let system = System::new(*self, candidates)?;
        Some(system.known | system.equations.iter().map(|equation| equation.0).collect())
    }

    /// The `targets`, from the `shards` of `sources`.
    pub(crate) fn decode_coupled(
        &self,
        circuit: &mut Circuit,
        (sources, shards): (&[usize], Vec<Symbols>),
        targets: SlotSet,
    ) -> Result<Vec<Symbols>, CodeError> {
        let system = System::new(*self, sources).ok_or(CodeError::Unrecoverable)?;
        let mut shards: Shards = sources.iter().copied().zip(shards).collect();
        let solved = system.solve(circuit, &shards)?;
        shards.extend(solved);
        Ok(system.predict(circuit, &shards, targets)?.into_values().collect())
    }
}

impl System {
    /// Earlier candidates are preferred. `None` unless they determine the stripe.
    fn new(profile: Profile, candidates: &[usize]) -> Option<Self> {
        let held = |rack: usize| {
            let slots = candidates.iter().copied().filter(|&slot| profile.rack_of(slot) == rack);
            slots.take(profile.locality()).collect::<SlotSet>()
        };
        let mut racks: Vec<usize> = (0..profile.racks()).collect();
        let preference = |rack: usize| candidates.iter().position(|&slot| profile.rack_of(slot) == rack);
        racks.sort_by_cached_key(|&rack| (Reverse(held(rack).len()), preference(rack)));
        let (fullest, others) = racks.split_at(profile.data_racks());
        let lacking =
            |&rack: &usize| (profile.rack_slots(rack) - held(rack)).iter().take(profile.locality() - held(rack).len());
        let (known, unknown): (SlotSet, SlotSet) =
            (fullest.iter().flat_map(|&rack| held(rack).iter()).collect(), fullest.iter().flat_map(lacking).collect());
        let checks: Vec<usize> =
            candidates.iter().copied().filter(|&it| others.contains(&profile.rack_of(it))).collect();
        if checks.len() < unknown.len() {
            return None;
        }

        let damaged = others.iter().copied().chain(unknown.iter().map(|slot| profile.rack_of(slot)));
        let damaged: BTreeSet<usize> = damaged.map(|rack| profile.seat(rack) / profile.base()).collect();
        let varying_in = |tied: bool| {
            let is_fixed = |section: &usize| damaged.contains(section) != tied;
            let fits = |row: &usize| (0..profile.sections()).filter(is_fixed).all(|it| profile.digit(it, *row) == 0);
            (0..profile.rows()).filter(fits).collect::<Vec<usize>>()
        };
        let (tie, offsets) = (varying_in(true), varying_in(false));
        let span = Span::new(unknown.len() * tie.len());
        let mut system = Self { profile, known, unknown, tie, offsets, equations: Vec::new(), span };
        if !unknown.is_empty() {
            system.take_equations(&checks).ok()?;
        }
        system.span.is_full().then_some(system)
    }

    /// Decodes a stripe of zeros in which each unknown symbol is a unit vector. What that puts in a symbol of the
    /// `checks` is its equation.
    fn take_equations(&mut self, checks: &[usize]) -> Result<(), CodeError> {
        let (mut circuit, count) = (Circuit::default(), self.unknown.len() * self.tie.len());
        let mut shards = self.zeros(self.unknown);
        for shard in shards.values_mut() {
            self.tie.iter().zip(circuit.input(self.tie.len())).for_each(|(&row, symbol)| shard[row] = symbol);
        }
        let predicted = self.predict(&mut circuit, &shards, checks.iter().copied().collect())?;
        let in_tie = |slot: &usize| self.tie.iter().map(|&row| predicted[slot][row].clone()).collect();
        let transform = Transform::new(Kernel::best(), circuit, &checks.iter().map(in_tie).collect::<Vec<Symbols>>());
        let units: Vec<u8> = (0..count).flat_map(|index| unit(index, count)).collect();
        let equations = transform.apply(&units.chunks(self.tie.len() * count).collect::<Vec<_>>(), count)?;
        for (&slot, equations) in checks.iter().zip(equations) {
            for (&row, equation) in self.tie.iter().zip(equations.chunks(count)) {
                self.equations.extend((!self.span.is_full() && self.span.insert(equation)).then_some((slot, row)));
            }
        }
        Ok(())
    }

    /// The unknown shards.
    fn solve(&self, circuit: &mut Circuit, shards: &Shards) -> Result<Shards, CodeError> {
        let (mut solved, count) = (self.zeros(self.unknown), self.equations.len());
        if self.unknown.is_empty() {
            return Ok(solved);
        }
        // What the unknowns add to a symbol is how it differs from what it would be without them.
        let without = self.predict(circuit, shards, self.equations.iter().map(|equation| equation.0).collect())?;
        let inverse = (0..count).map(|index| self.span.express(&unit(index, count)));
        let inverse = inverse.collect::<Option<Vec<_>>>().ok_or(CodeError::Unrecoverable)?;
        for offset in &self.offsets {
            let difference = |&(slot, row): &(usize, usize)| {
                Sum::weighted([(&shards[&slot][row + offset], 1), (&without[&slot][row + offset], 1)])
            };
            let symbols = circuit.multiply(&inverse, &self.equations.iter().map(difference).collect::<Vec<_>>());
            for (shard, symbols) in solved.values_mut().zip(symbols.chunks(self.tie.len())) {
                self.tie.iter().zip(symbols).for_each(|(row, symbol)| shard[row + offset] = symbol.clone());
            }
        }
        Ok(solved)
    }

    /// The `targets` of the stripe whose fullest racks have these `shards`, and zeros in place of any others.
    fn predict(&self, circuit: &mut Circuit, shards: &Shards, targets: SlotSet) -> Result<Shards, CodeError> {
        let (profile, basis) = (&self.profile, Basis::leading(self.profile));
        let by_rack = |slots: SlotSet| {
            let of_rack = move |rack| (rack, Vec::from_iter((slots & profile.rack_slots(rack)).iter()));
            (0..profile.racks()).map(of_rack).filter(|(_, slots)| !slots.is_empty())
        };
        let shard = |slot: &usize| shards.get(slot).cloned().unwrap_or_else(|| vec![Sum::default(); profile.rows()]);
        let mut racks = Racks::new();
        for (rack, slots) in by_rack(self.known | self.unknown) {
            racks.insert(rack, basis.of_slots(circuit, &slots.iter().map(shard).collect::<Vec<_>>(), &slots));
        }
        let (racks, mut predicted) = (basis.decode(circuit, racks)?, Shards::new());
        for (rack, slots) in by_rack(targets) {
            predicted.extend(slots.iter().copied().zip(basis.to_slots(circuit, &racks[&rack], &slots)));
        }
        Ok(predicted)
    }

    fn zeros(&self, slots: SlotSet) -> Shards {
        slots.iter().map(|slot| (slot, vec![Sum::default(); self.profile.rows()])).collect()
    }
}
