//! Columns of a damaged rack, from what other racks send. For the paper's code these are its parity checks, corrected.

use super::Fold;
use crate::circuit::{Circuit, Sum, Symbols};
use crate::coupled::{Basis, Racks};
use crate::error::ensure;
use crate::field::{inv, mul, powers};
use crate::matrix::{Matrix, change_basis};
use crate::transform::symbol_bytes;
use crate::{CodeError, Profile, SlotSet};

impl Profile {
    /// The `columns` of `target`. Its inputs are one buffer for each helper and column, helper by helper.
    pub(super) fn regenerate(
        &self,
        circuit: &mut Circuit,
        target: usize,
        helpers: &[usize],
        columns: &[usize],
    ) -> Result<Vec<Symbols>, CodeError> {
        if columns.is_empty() {
            return Ok(Vec::new());
        }
        let sums = |rack: usize| self.fold(rack, target, helpers).sums.len();
        let mut sent: Racks = helpers.iter().map(|&rack| (rack, circuit.inputs(columns.len(), sums(rack)))).collect();
        if self.is_coupled() {
            let sets = self.column_sets(columns, &sent);
            let made = sets.map(|(basis, sent)| basis.regenerate(circuit, target, sent));
            return Ok(made.collect::<Result<Vec<_>, _>>()?.concat());
        }
        sent.values_mut().flatten().for_each(|buffer| buffer.reverse());
        let mut made = vec![vec![Sum::default(); self.rows()]; columns.len()];
        for group in self.row_groups(target, helpers.len()) {
            let asked = self.asked(helpers, &group);
            let matrix = self.regeneration(target, asked, &group);
            for (index, column) in made.iter_mut().enumerate() {
                let sums: Symbols = asked.iter().filter_map(|rack| sent.get_mut(rack)?[index].pop()).collect();
                group.iter().zip(circuit.multiply(&matrix, &sums)).for_each(|(&row, symbol)| column[row] = symbol);
            }
        }
        Ok(made)
    }

    /// Those inputs out of the helpers' answers, and the length of their symbols.
    pub(super) fn sums_sent<'a>(
        &self,
        target: usize,
        helpers: &[usize],
        columns: &[usize],
        answers: &[Vec<&'a [u8]>],
    ) -> Result<(Vec<&'a [u8]>, usize), CodeError> {
        self.check_helpers(target, helpers)?;
        let sums = joined(answers, helpers.len(), columns.len())?;
        // The first helper is asked about every group.
        let symbol_bytes = symbol_bytes(&sums[..columns.len()], self.group_count(helpers.len()))?;
        Ok((sums, symbol_bytes))
    }

    /// The `wanted` columns, each with its rack, from whole `columns` of `data_racks` other `racks`. The inputs are
    /// as for [`regenerate`](Self::regenerate).
    pub(super) fn interpolate(
        &self,
        circuit: &mut Circuit,
        (racks, columns): (&[usize], &[usize]),
        wanted: &[(usize, usize)],
    ) -> Result<Vec<Symbols>, CodeError> {
        let sent: Racks = racks.iter().map(|&rack| (rack, circuit.inputs(columns.len(), self.rows()))).collect();
        let index = |column: usize| columns.iter().position(|it| *it == column).ok_or(CodeError::Unrecoverable);
        if self.is_coupled() {
            let mut all = Racks::new();
            for (basis, sent) in self.column_sets(columns, &sent) {
                basis.decode(circuit, sent)?.into_iter().for_each(|(rack, it)| all.entry(rack).or_default().extend(it));
            }
            return wanted.iter().map(|&(rack, column)| Ok(all[&rack][index(column)?].clone())).collect();
        }
        let column = |&(target, column): &(usize, usize)| {
            let index = index(column)?;
            let known: Vec<Symbols> = racks.iter().map(|rack| sent[rack][index].clone()).collect();
            let matrix = |row| {
                let form = |&rack: &usize| powers(self.level(rack, row), racks.len());
                change_basis(&racks.iter().map(form).collect::<Matrix>(), &[form(&target)])
            };
            Ok(circuit.by_row(&known, 0..self.rows(), 1, matrix).remove(0))
        };
        wanted.iter().map(column).collect()
    }

    /// The coupled code's `columns` in the smallest sets that can be worked out alone, each with what was `sent` of it.
    fn column_sets(&self, columns: &[usize], sent: &Racks) -> impl Iterator<Item = (Basis, Racks)> {
        let size = if self.has_separate_columns() { 1 } else { columns.len() };
        columns.chunks(size).enumerate().map(move |(index, set)| {
            let part = sent.iter().map(|(rack, buffers)| (*rack, buffers[index * size..][..size].to_vec()));
            (Basis::columns(*self, set), part.collect())
        })
    }

    /// The sums of rows that one of the helpers sends.
    pub(super) fn fold(&self, rack: usize, target: usize, helpers: &[usize]) -> Fold {
        let weigh = |group: Vec<usize>| group.into_iter().map(|row| (row, self.multiplier(rack, row))).collect();
        let is_asked = |group: &Vec<usize>| self.asked(helpers, group).contains(&rack);
        let sums = match self.is_coupled() {
            true => self.plain_rows(target).map(|row| vec![(row, 1)]).collect(),
            false => self.row_groups(target, helpers.len()).into_iter().filter(is_asked).map(weigh).collect(),
        };
        Fold { rows: self.rows(), sums }
    }

    pub(super) fn check_helper(&self, rack: usize, target: usize, helpers: &[usize]) -> Result<(), CodeError> {
        self.check_helpers(target, helpers)?;
        ensure(helpers.contains(&rack), "the rack is not one of the helpers")
    }

    fn check_helpers(&self, target: usize, helpers: &[usize]) -> Result<(), CodeError> {
        let counts = if self.is_coupled() { self.helpers() } else { self.data_racks() }..=self.helpers();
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

/// The buffers of `answers`, if each of that many `racks` has sent one for each of that many `columns`.
pub(super) fn joined<'a>(answers: &[Vec<&'a [u8]>], racks: usize, columns: usize) -> Result<Vec<&'a [u8]>, CodeError> {
    ensure(answers.len() == racks, "one answer is needed from each rack")?;
    ensure(answers.iter().all(|answer| answer.len() >= columns), "an answer lacks a column")?;
    Ok(answers.iter().flat_map(|answer| &answer[..columns]).copied().collect())
}
