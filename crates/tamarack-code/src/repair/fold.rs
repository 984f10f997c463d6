//! The part of a helper's work that each of its nodes can do alone.
//!
//! The rows that one weighted sum adds up are all interpolated alike, so the adding can come first.
//! A node then sends its relayer one symbol for each sum, and not one for each row.

use crate::code::{Operation, select};
use crate::error::ensure;
use crate::transform::{Block, Transform, symbol_bytes};
use crate::{Ask, Code, CodeError, Kernel, Request, Shards};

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
        let block = |(index, terms): (usize, &Vec<(usize, u8)>)| {
            ensure((1..=u8::MAX.into()).contains(&terms.len()), "a sum has too many terms, or none")?;
            ensure(terms.iter().all(|(row, _)| *row < self.rows), "no such row")?;
            let (inputs, weights) = terms.iter().map(|&(row, weight)| ((0, row), weight)).unzip();
            Ok(Block { matrix: vec![weights], inputs, outputs: vec![(0, index)] })
        };
        let blocks = self.sums.iter().enumerate().map(block).collect::<Result<_, CodeError>>()?;
        Ok(Transform::new(Kernel::best(), blocks).apply(&[shard], symbol_bytes, 1)?.remove(0))
    }
}

impl Code {
    /// What each node of a rack can do towards its answer, if that makes a shard any shorter.
    pub fn fold(&self, request: &Request) -> Result<Option<Fold>, CodeError> {
        let Ask::Sums { target, helpers, .. } = &request.ask else { return Ok(None) };
        let (profile, rack) = (&self.profile, request.rack);
        profile.check_helper(rack, *target, helpers)?;
        let weigh = |group: Vec<usize>| group.into_iter().map(|row| (row, profile.multiplier(rack, row))).collect();
        let sums: Vec<_> = profile.groups_asked_of(rack, *target, helpers).into_iter().map(weigh).collect();
        Ok((sums.len() < profile.rows()).then_some(Fold { rows: profile.rows(), sums }))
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
        let transform = self.transform(operation, || {
            let block = |(index, group): (usize, &Vec<usize>)| {
                Block::in_row(index, 0..sources.len(), profile.interpolation(sources, columns, group[0]))
            };
            Ok(profile.groups_asked_of(rack, target, helpers).iter().enumerate().map(block).collect())
        })?;
        let inputs = select(folded, sources.iter())?;
        transform.apply(&inputs, symbol_bytes(&inputs, transform.block_count())?, columns.len())
    }
}
