//! The part of a helper's work that each of its nodes can do alone.
//!
//! The rows that one weighted sum adds up are all interpolated alike, so the adding can come first.
//! A node then sends its relayer one symbol for each sum, and not one for each row. With the coupled
//! code each sum is one row, so the node need not even read the others.

use std::ops::Range;

use crate::circuit::{Circuit, Sum, Symbols};
use crate::code::{Operation, select};
use crate::error::ensure;
use crate::transform::{Transform, symbol_bytes};
use crate::{Ask, Code, CodeError, Kernel, Profile, Request, Shards, SlotSet};

/// Weighted sums of one shard's rows. Applying it takes no knowledge of the code.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fold {
    /// The rows of the shard.
    pub rows: usize,
    /// For each symbol of the result, the rows that it adds, each with its weight.
    pub sums: Vec<Vec<(usize, u8)>>,
}

impl Fold {
    /// The folded shard.
    pub fn apply(&self, shard: &[u8]) -> Result<Vec<u8>, CodeError> {
        let symbol_bytes = symbol_bytes(&[shard], self.rows)?;
        ensure((1..=self.rows).contains(&self.sums.iter().map(Vec::len).sum()), "a fold reads too many rows, or none")?;
        for terms in &self.sums {
            ensure((1..=u8::MAX.into()).contains(&terms.len()), "a sum has too many terms, or none")?;
            ensure(terms.iter().all(|(row, _)| *row < self.rows), "no such row")?;
        }
        let mut circuit = Circuit::default();
        let rows = circuit.input(self.rows);
        Ok(Transform::new(Kernel::best(), circuit, &[self.of(&rows)]).apply(&[shard], symbol_bytes)?.remove(0))
    }

    /// If it only picks rows out, in order, the runs of a shard of this length that make up the result.
    pub fn picked_runs(&self, shard_bytes: usize) -> Option<Vec<Range<usize>>> {
        let symbol_bytes = shard_bytes.checked_div(self.rows).filter(|bytes| bytes * self.rows == shard_bytes)?;
        let row = |terms: &Vec<(usize, u8)>| if let [(row, 1)] = terms[..] { Some(row) } else { None };
        let rows: Vec<usize> = self.sums.iter().map(row).collect::<Option<_>>()?;
        let run = |rows: &[usize]| rows[0] * symbol_bytes..(rows[0] + rows.len()) * symbol_bytes;
        let is_in_order = rows.is_sorted_by(|one, next| one < next) && *rows.last()? < self.rows;
        is_in_order.then(|| rows.chunk_by(|one, next| one + 1 == *next).map(run).collect())
    }

    pub(super) fn of(&self, shard: &[Sum]) -> Symbols {
        self.sums.iter().map(|terms| Sum::weighted(terms.iter().map(|&(row, weight)| (&shard[row], weight)))).collect()
    }
}

impl Code {
    /// What each node of a rack can do towards its answer, if that makes a shard any shorter.
    pub fn fold(&self, request: &Request) -> Result<Option<Fold>, CodeError> {
        let Ask::Sums { target, helpers, .. } = &request.ask else { return Ok(None) };
        let (profile, rack) = (&self.profile, request.rack);
        profile.check_helper(rack, *target, helpers)?;
        Ok(Some(profile.fold(rack, *target, helpers)).filter(|fold| fold.sums.len() < fold.rows))
    }

    /// The same bytes as [`answer`](Self::answer), from shards that have been through the request's
    /// [`fold`](Self::fold).
    pub fn answer_folded(&self, request: &Request, folded: &Shards<'_>) -> Result<Vec<Vec<u8>>, CodeError> {
        let Ask::Sums { target, helpers, columns } = &request.ask else {
            return Err(CodeError::Malformed("only sums can be folded"));
        };
        let (profile, rack, target) = (&self.profile, request.rack, *target);
        let sources = self.helper_sources(rack, folded, columns)?;
        profile.check_helper(rack, target, helpers)?;
        let operation = Operation::FoldedSums { sources, target, helpers: helpers.clone(), columns: columns.clone() };
        let transform = self.transform(operation, |circuit| {
            let fold = profile.fold(rack, target, helpers);
            let folded = circuit.inputs(sources.len(), fold.sums.len());
            Ok(profile.columns_of_folded(circuit, &fold, (sources, &folded), columns))
        })?;
        let inputs = select(folded, sources.iter())?;
        transform.apply(&inputs, symbol_bytes(&inputs, transform.symbols_read(0).count().max(1))?)
    }
}

impl Profile {
    /// The rows of one sum differ only in the target's digit, so this rack's points are the same in all of them.
    pub(super) fn columns_of_folded(
        &self,
        circuit: &mut Circuit,
        fold: &Fold,
        (sources, folded): (SlotSet, &[Symbols]),
        columns: &[usize],
    ) -> Vec<Symbols> {
        let matrix = |sum: usize| self.interpolation(sources, columns, fold.sums[sum][0].0);
        circuit.by_row(folded, 0..fold.sums.len(), columns.len(), matrix)
    }
}
