//! The paper's three steps, with its parity checks corrected.

use std::ops::Range;

use crate::code::{Operation, select};
use crate::error::ensure;
use crate::field::{inv, mul, powers};
use crate::matrix::{Matrix, change_basis, unit};
use crate::transform::{Block, symbol_bytes};
use crate::{Code, CodeError, Columns, Profile, Shards, SlotSet};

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
        let operation = Operation::Residues { sources, columns: columns.to_vec() };
        let transform = self.transform(operation, || {
            let block = |row| Block::in_row(row, 0..sources.len(), profile.interpolation(sources, columns, row));
            Ok((0..profile.rows()).map(block).collect())
        })?;
        let inputs = select(shards, sources.iter())?;
        transform.apply(&inputs, symbol_bytes(&inputs, profile.rows())?, columns.len())
    }

    /// **Step 2, in a helper rack.** For each column, Σ ν·e over each group of rows that this
    /// helper is asked about. Step 1 is folded into the same pass over the shards.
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
        let transform = self.transform(operation, || {
            let block = |(index, group): (usize, &Vec<usize>)| {
                // The rows differ only in the target's digit, so this rack's points are fixed.
                let weigh = |form: Vec<u8>| {
                    let weights = group.iter().map(|&row| profile.multiplier(rack, row));
                    weights.flat_map(|weight| form.iter().map(move |&x| mul(weight, x))).collect()
                };
                let forms = profile.interpolation(sources, columns, group[0]);
                let cells = |&row: &usize| (0..sources.len()).map(move |buffer| (buffer, row));
                Block {
                    matrix: forms.into_iter().map(weigh).collect(),
                    inputs: group.iter().flat_map(cells).collect(),
                    outputs: (0..columns.len()).map(|buffer| (buffer, index)).collect(),
                }
            };
            Ok(profile.groups_asked_of(rack, target, helpers).iter().enumerate().map(block).collect())
        })?;
        let inputs = select(shards, sources.iter())?;
        transform.apply(&inputs, symbol_bytes(&inputs, profile.rows())?, columns.len())
    }

    /// **Step 2, in the damaged rack.** One column, from each helper's sums for it.
    pub fn regenerate_column(&self, target: usize, helpers: &[usize], sums: &[&[u8]]) -> Result<Vec<u8>, CodeError> {
        let profile = &self.profile;
        profile.check_helpers(target, helpers)?;
        ensure(sums.len() == helpers.len(), "one message is needed from each helper")?;
        let operation = Operation::Regenerate { target, helpers: helpers.to_vec() };
        let transform = self.transform(operation, || {
            let mut read = vec![0; helpers.len()];
            let block = |group: &Vec<usize>| {
                let asked = profile.asked(helpers, group);
                let inputs = (0..asked.len()).map(|helper| (helper, read[helper])).collect();
                read[..asked.len()].iter_mut().for_each(|count| *count += 1);
                let outputs = group.iter().map(|&row| (0, row)).collect();
                Block { matrix: profile.regeneration(target, asked, group), inputs, outputs }
            };
            Ok(profile.row_groups(target, helpers.len()).iter().map(block).collect())
        })?;
        // The first helper is asked about every group.
        let symbol_bytes = symbol_bytes(&sums[..1], profile.group_count(helpers.len()))?;
        Ok(transform.apply(sums, symbol_bytes, 1)?.remove(0))
    }

    /// **Step 2, for several damaged racks.** One column of `target`, from the same column of
    /// `data_racks` other racks.
    pub(crate) fn interpolate_column(
        &self,
        target: usize,
        racks: &[usize],
        columns: &[&[u8]],
    ) -> Result<Vec<u8>, CodeError> {
        let profile = &self.profile;
        let transform = self.transform(Operation::Interpolate { target, racks: racks.to_vec() }, || {
            let block = |row| {
                let form = |&rack: &usize| powers(profile.level(rack, row), racks.len());
                let known: Matrix = racks.iter().map(form).collect();
                Block::in_row(row, 0..racks.len(), change_basis(&known, &[form(&target)]))
            };
            Ok((0..profile.rows()).map(block).collect())
        })?;
        Ok(transform.apply(columns, symbol_bytes(columns, profile.rows())?, 1)?.remove(0))
    }

    /// **Step 3.** The `targets` of one rack, in slot order, from its survivors and its top
    /// columns. With `locality` survivors it needs no column, and is the in-rack repair.
    pub fn rebuild_rack(
        &self,
        survivors: &Shards<'_>,
        columns: &Columns,
        targets: SlotSet,
    ) -> Result<Vec<Vec<u8>>, CodeError> {
        let profile = &self.profile;
        let rack = profile.rack_of(targets.iter().next().unwrap_or(0));
        ensure((targets - profile.rack_slots(rack)).is_empty(), "the targets span racks")?;
        let sources = profile.local_sources(rack, survivors);
        let needed = profile.columns_needed(sources.len());
        let mut inputs = select(survivors, sources.iter())?;
        for column in needed.clone() {
            inputs.push(columns.get(&column).ok_or(CodeError::Unrecoverable)?);
        }
        let transform = self.transform(Operation::Rebuild { survivors: sources, targets }, || {
            let block = |row| {
                let form = |slot| profile.residue_form(slot, row);
                let top = needed.clone().map(|column| unit(column, profile.locality()));
                let known: Matrix = sources.iter().map(form).chain(top).collect();
                let wanted: Matrix = targets.iter().map(form).collect();
                Block::in_row(row, 0..known.len(), change_basis(&known, &wanted))
            };
            Ok((0..profile.rows()).map(block).collect())
        })?;
        transform.apply(&inputs, symbol_bytes(&inputs, profile.rows())?, targets.len())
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

    pub(super) fn check_helper(&self, rack: usize, target: usize, helpers: &[usize]) -> Result<(), CodeError> {
        self.check_helpers(target, helpers)?;
        ensure(helpers.contains(&rack), "the rack is not one of the helpers")
    }

    fn check_helpers(&self, target: usize, helpers: &[usize]) -> Result<(), CodeError> {
        let counts = self.data_racks()..=self.helpers();
        ensure(counts.contains(&helpers.len()), "wrong number of helpers")?;
        let racks = || helpers.iter().copied().chain([target]);
        ensure(racks().all(|rack| rack < self.racks()), "no such rack")?;
        ensure(racks().collect::<SlotSet>().len() > helpers.len(), "a rack is named twice")
    }

    /// Rows that differ only in the target's digit, as many together as `helpers` racks can
    /// separate. With all the helpers that is s̄ rows a group.
    fn row_groups(&self, target: usize, helpers: usize) -> Vec<Vec<usize>> {
        let step = self.base().pow(target as u32);
        let mut groups = Vec::new();
        for first in (0..self.rows()).filter(|&row| self.digit(target, row) == 0) {
            let rows: Vec<usize> = (0..self.base()).map(|digit| first + digit * step).collect();
            groups.extend(rows.chunks(helpers - self.data_racks() + 1).map(<[usize]>::to_vec));
        }
        groups
    }

    /// The groups of rows that one of the helpers sends a sum for.
    pub(super) fn groups_asked_of(&self, rack: usize, target: usize, helpers: &[usize]) -> Vec<Vec<usize>> {
        let mut groups = self.row_groups(target, helpers.len());
        groups.retain(|group| self.asked(helpers, group).contains(&rack));
        groups
    }

    fn group_count(&self, helpers: usize) -> usize {
        self.rows() / self.base() * self.base().div_ceil(helpers - self.data_racks() + 1)
    }

    /// Symbols that cross racks to regenerate one column: a group of g rows asks k̄ + g − 1 racks.
    pub(crate) fn column_cost(&self, helpers: usize) -> usize {
        self.rows() + self.group_count(helpers) * (self.data_racks() - 1)
    }

    fn asked<'a>(&self, helpers: &'a [usize], group: &[usize]) -> &'a [usize] {
        &helpers[..self.data_racks() + group.len() - 1]
    }

    /// The group's symbols of the target's column, in terms of the sums of the `asked` racks.
    ///
    /// Adding the checks Σ ν·yᵗ·e = 0 (t < n̄ − k̄) over the group leaves n̄ − k̄ unknowns on
    /// distinct levels: ν·e for each row of the target, and one sum for each silent rack.
    fn regeneration(&self, target: usize, asked: &[usize], group: &[usize]) -> Matrix {
        let check = |rack, row| powers(self.level(rack, row), self.racks() - self.data_racks());
        let silent = (0..self.racks()).filter(|rack| *rack != target && !asked.contains(rack));
        let lost = group.iter().map(|&row| check(target, row));
        let unknown: Matrix = lost.chain(silent.map(|rack| check(rack, group[0]))).collect();
        let sent: Matrix = asked.iter().map(|&rack| check(rack, group[0])).collect();
        let by_helper = change_basis(&unknown, &sent);
        let unweigh = |(index, &row): (usize, &usize)| {
            let scale = inv(self.multiplier(target, row));
            by_helper.iter().map(|shares| mul(shares[index], scale)).collect()
        };
        group.iter().enumerate().map(unweigh).collect()
    }
}
