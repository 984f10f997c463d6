//! The paper's three steps, which both codes take. `regenerate` has what differs between them.

use std::ops::Range;

use crate::circuit::{Circuit, Symbols};
use crate::code::{Operation, select};
use crate::error::ensure;
use crate::matrix::{Matrix, change_basis, unit};
use crate::transform::symbol_bytes;
use crate::{Code, CodeError, Columns, Profile, RackRepair, Shards, SlotSet};

impl Code {
    /// **Step 1.** Some columns of a rack's residue polynomials, from any `locality` of its shards.
    pub fn residue_columns(
        &self,
        rack: usize,
        shards: &Shards<'_>,
        columns: &[usize],
    ) -> Result<Vec<Vec<u8>>, CodeError> {
        let profile = &self.profile;
        let sources = self.helper_sources(rack, shards, columns)?;
        let transform = self.transform(Operation::Residues { sources, columns: columns.to_vec() }, |circuit| {
            let (shards, rows) = (circuit.inputs(sources.len(), profile.rows()), 0..profile.rows());
            Ok(circuit.by_row(&shards, rows, columns.len(), |row| profile.interpolation(sources, columns, row)))
        })?;
        let inputs = select(shards, sources.iter())?;
        transform.apply(&inputs, symbol_bytes(&inputs, profile.rows())?)
    }

    /// **Step 2, in a helper rack.** For each column, Σ ν·e over each group of rows that this
    /// helper is asked about. Step 1 is folded into the same pass over the shards. With the coupled
    /// code each group is one row, and most rows are in none.
    pub fn weighted_sums(
        &self,
        rack: usize,
        shards: &Shards<'_>,
        target: usize,
        helpers: &[usize],
        columns: &[usize],
    ) -> Result<Vec<Vec<u8>>, CodeError> {
        let profile = &self.profile;
        let sources = self.helper_sources(rack, shards, columns)?;
        profile.check_helper(rack, target, helpers)?;
        let operation =
            Operation::WeightedSums { sources, target, helpers: helpers.to_vec(), columns: columns.to_vec() };
        let transform = self.transform(operation, |circuit| {
            let fold = profile.fold(rack, target, helpers);
            let shards = circuit.inputs(sources.len(), profile.rows());
            let folded: Vec<Symbols> = shards.iter().map(|shard| fold.of(shard)).collect();
            Ok(profile.columns_of_folded(circuit, &fold, (sources, &folded), columns))
        })?;
        let inputs = select(shards, sources.iter())?;
        transform.apply(&inputs, symbol_bytes(&inputs, profile.rows())?)
    }

    /// **Step 2, in the damaged rack.** One column, from each helper's sums for it. The coupled code
    /// must know which, so for that use [`regenerated_columns`](Self::regenerated_columns).
    pub fn regenerate_column(&self, target: usize, helpers: &[usize], sums: &[&[u8]]) -> Result<Vec<u8>, CodeError> {
        ensure(!self.profile.is_coupled(), "the coupled code regenerates its columns together")?;
        let answers: Vec<_> = sums.iter().map(|&sums| vec![sums]).collect();
        Ok(self.regenerate(target, helpers, &[0], &answers)?.remove(0))
    }

    pub(super) fn regenerate(
        &self,
        target: usize,
        helpers: &[usize],
        columns: &[usize],
        answers: &[Vec<&[u8]>],
    ) -> Result<Vec<Vec<u8>>, CodeError> {
        let (inputs, symbol_bytes) = self.profile.sums_sent(target, helpers, columns, answers)?;
        let operation = Operation::Regenerate { target, helpers: helpers.to_vec(), columns: columns.to_vec() };
        self.transform(operation, |circuit| self.profile.regenerate(circuit, target, helpers, columns))?
            .apply(&inputs, symbol_bytes)
    }

    /// **Step 3.** The `targets` of one rack, in slot order, from its survivors and its top
    /// columns. With `locality` survivors it needs no column, and is the in-rack repair.
    pub fn rebuild_rack(
        &self,
        survivors: &Shards<'_>,
        columns: &Columns,
        targets: SlotSet,
    ) -> Result<Vec<Vec<u8>>, CodeError> {
        let rack = self.profile.rack_of(targets.iter().next().unwrap_or(0));
        self.rebuild_turn(&RackRepair::alone(rack, SlotSet::EMPTY, targets), survivors, columns, &[])
    }

    /// **Steps 2 and 3 in one pass**, so that the regenerated columns never leave the cache: a turn's targets, from
    /// its survivors, its `forwarded` columns and the answers to [`RackRepair::requests`].
    pub fn rebuild_turn(
        &self,
        turn: &RackRepair,
        survivors: &Shards<'_>,
        forwarded: &Columns,
        answers: &[Vec<&[u8]>],
    ) -> Result<Vec<Vec<u8>>, CodeError> {
        let (profile, &RackRepair { rack, targets, ref helpers, ref regenerated, .. }) = (&self.profile, turn);
        ensure((targets - profile.rack_slots(rack)).is_empty(), "the targets span racks")?;
        let sources = profile.local_sources(rack, survivors);
        let (needed, mut whole) = (profile.columns_needed(sources.len()), select(survivors, sources.iter())?);
        for column in needed.clone().filter(|column| !regenerated.contains(column)) {
            whole.push(forwarded.get(&column).ok_or(CodeError::Unrecoverable)?);
        }
        let (mut inputs, symbol_bytes) = match regenerated[..] {
            [] => (Vec::new(), symbol_bytes(&whole, profile.rows())?),
            _ => profile.sums_sent(rack, helpers, regenerated, answers)?,
        };
        ensure(whole.iter().all(|it| it.len() == symbol_bytes * profile.rows()), "buffers differ in length")?;
        inputs.extend(whole);
        let operation = Operation::Rebuild {
            survivors: sources,
            targets,
            helpers: helpers.clone(),
            regenerated: regenerated.clone(),
        };
        let transform = self.transform(operation, |circuit| {
            let made = profile.regenerate(circuit, rack, helpers, regenerated)?;
            let mut known = circuit.inputs(sources.len(), profile.rows());
            known.extend(needed.map(|column| match regenerated.iter().position(|it| *it == column) {
                Some(index) => made[index].clone(),
                None => circuit.input(profile.rows()),
            }));
            Ok(profile.evaluate(circuit, (sources, &known), targets, 0..profile.rows()))
        })?;
        transform.apply(&inputs, symbol_bytes)
    }

    pub(super) fn helper_sources(
        &self,
        rack: usize,
        shards: &Shards<'_>,
        columns: &[usize],
    ) -> Result<SlotSet, CodeError> {
        let locality = self.profile.locality();
        ensure(columns.len() <= locality, "too many columns")?;
        ensure(columns.iter().all(|&column| column < locality), "no such column")?;
        let sources = self.profile.local_sources(rack, shards);
        if sources.len() == locality { Ok(sources) } else { Err(CodeError::Unrecoverable) }
    }
}

impl Profile {
    /// The columns that a rack with this many survivors needs from outside.
    pub(crate) fn columns_needed(&self, survivors: usize) -> Range<usize> {
        survivors.min(self.locality())..self.locality()
    }

    fn local_sources(&self, rack: usize, shards: &Shards<'_>) -> SlotSet {
        let present = self.rack_slots(rack).iter().filter(|slot| shards.contains_key(slot));
        present.take(self.locality()).collect()
    }

    /// Residue coefficients in terms of `locality` symbols of the rack.
    pub(super) fn interpolation(&self, sources: SlotSet, columns: &[usize], row: usize) -> Matrix {
        let known: Matrix = sources.iter().map(|slot| self.residue_form(slot, row)).collect();
        let wanted: Matrix = columns.iter().map(|&column| unit(column, self.locality())).collect();
        change_basis(&known, &wanted)
    }

    /// Some rows of the `targets` of one rack. `known` has the shards of `sources`, and then the columns that those leave open.
    pub(crate) fn evaluate(
        &self,
        circuit: &mut Circuit,
        (sources, known): (SlotSet, &[Symbols]),
        targets: SlotSet,
        rows: Range<usize>,
    ) -> Vec<Symbols> {
        circuit.by_row(known, rows, targets.len(), |row| {
            let form = |slot| self.residue_form(slot, row);
            let top = self.columns_needed(sources.len()).map(|column| unit(column, self.locality()));
            let known: Matrix = sources.iter().map(form).chain(top).collect();
            change_basis(&known, &targets.iter().map(form).collect::<Matrix>())
        })
    }
}
