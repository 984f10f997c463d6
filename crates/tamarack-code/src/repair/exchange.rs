//! A plan as requests and answers between racks. The caller carries them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::regenerate::joined;
use crate::code::{Operation, select};
use crate::error::ensure;
use crate::transform::{Transform, symbol_bytes};
use crate::{Code, CodeError, Columns, Plan, RackRepair, Shards, Shared, SlotSet};

/// A question for one rack.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    /// The rack that answers.
    pub rack: usize,
    /// What it should send.
    pub ask: Ask,
}

/// What a rack is asked to send.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Ask {
    /// Weighted sums, one buffer for each column.
    Sums {
        /// The damaged rack.
        target: usize,
        /// All of its helpers, in order.
        helpers: Vec<usize>,
        /// The columns that it needs.
        columns: Vec<usize>,
    },
    /// Whole columns, one buffer each.
    Columns(Vec<usize>),
    /// Stored symbols: one buffer for each slot, holding the listed rows.
    Symbols(Vec<(usize, Vec<usize>)>),
}

impl RackRepair {
    /// What this rack asks of its helpers.
    pub fn requests(&self) -> Vec<Request> {
        let ask = Ask::Sums { target: self.rack, helpers: self.helpers.clone(), columns: self.regenerated.clone() };
        self.helpers.iter().map(|&rack| Request { rack, ask: ask.clone() }).collect()
    }
}

impl Code {
    /// A rack's answer, from its own shards.
    pub fn answer(&self, request: &Request, shards: &Shards<'_>) -> Result<Vec<Vec<u8>>, CodeError> {
        match &request.ask {
            Ask::Sums { target, helpers, columns } => {
                self.weighted_sums(request.rack, shards, *target, helpers, columns)
            }
            Ask::Columns(columns) => self.residue_columns(request.rack, shards, columns),
            Ask::Symbols(wanted) => {
                let rows = self.profile.rows();
                ensure(wanted.len() <= self.profile.width(), "too many slots")?;
                let inputs = select(shards, wanted.iter().map(|(slot, _)| *slot))?;
                let length = symbol_bytes(&inputs, rows)?;
                let pick = |(shard, (_, picked)): (&&[u8], &(usize, Vec<usize>))| {
                    ensure(picked.len() <= rows && picked.iter().all(|&row| row < rows), "no such row")?;
                    let symbols: Vec<_> = picked.iter().map(|row| &shard[row * length..][..length]).collect();
                    Ok(symbols.concat())
                };
                inputs.iter().zip(wanted).map(pick).collect()
            }
        }
    }

    /// A turn's regenerated columns, from the answers to [`RackRepair::requests`].
    pub fn regenerated_columns(&self, turn: &RackRepair, answers: &[Vec<&[u8]>]) -> Result<Columns, CodeError> {
        if turn.regenerated.is_empty() {
            return Ok(Columns::new());
        }
        let columns = self.regenerate(turn.rack, &turn.helpers, &turn.regenerated, answers)?;
        Ok(turn.regenerated.iter().copied().zip(columns).collect())
    }

    /// What the lead asks for before the turns begin.
    pub fn shared_requests(&self, plan: &Plan) -> Result<Vec<Request>, CodeError> {
        match plan.shared() {
            None => Ok(Vec::new()),
            Some(Shared::Columns { racks, columns }) => {
                Ok(racks.iter().map(|&rack| Request { rack, ask: Ask::Columns(columns.clone()) }).collect())
            }
            Some(Shared::Symbols { sources }) => {
                let (decoder, _) = self.global_decoder(plan, sources)?;
                let mut by_rack: BTreeMap<usize, Vec<_>> = BTreeMap::new();
                for (index, &slot) in sources.iter().enumerate() {
                    let rows: Vec<usize> = decoder.symbols_read(index).collect();
                    if !rows.is_empty() {
                        by_rack.entry(self.profile.rack_of(slot)).or_default().push((slot, rows));
                    }
                }
                by_rack.retain(|rack, _| plan.lead().is_some_and(|lead| lead.rack != *rack));
                let request = |(rack, rows)| Request { rack, ask: Ask::Symbols(rows) };
                Ok(by_rack.into_iter().map(request).collect())
            }
        }
    }

    /// The forwarded columns of each turn, from the lead's own shards and the answers to
    /// [`shared_requests`](Self::shared_requests).
    pub fn forwarded_columns(
        &self,
        plan: &Plan,
        own: &Shards<'_>,
        answers: &[Vec<&[u8]>],
    ) -> Result<Vec<Columns>, CodeError> {
        let turns = plan.turns().iter();
        match plan.shared() {
            None => Ok(turns.map(|_| Columns::new()).collect()),
            Some(Shared::Columns { racks, columns }) => {
                let inputs = joined(answers, racks.len(), columns.len())?;
                let wanted: Vec<_> =
                    turns.clone().flat_map(|turn| turn.forwarded.iter().map(|&column| (turn.rack, column))).collect();
                let operation =
                    Operation::Interpolate { racks: racks.clone(), columns: columns.clone(), wanted: wanted.clone() };
                let transform =
                    self.transform(operation, |circuit| self.profile.interpolate(circuit, (racks, columns), &wanted))?;
                let mut made = transform.apply(&inputs, symbol_bytes(&inputs, self.profile.rows())?)?.into_iter();
                Ok(turns.map(|turn| turn.forwarded.iter().copied().zip(&mut made).collect()).collect())
            }
            Some(Shared::Symbols { sources }) => {
                let fetched = self.scatter_symbols(&self.shared_requests(plan)?, answers)?;
                let mut known = own.clone();
                known.extend(fetched.iter().map(|(slot, shard)| (*slot, &shard[..])));
                let (decoder, targets) = self.global_decoder(plan, sources)?;
                let is_read = |(index, _): &(usize, _)| decoder.symbols_read(*index).next().is_some();
                let inputs = select(&known, sources.iter().enumerate().filter(is_read).map(|(_, slot)| *slot))?;
                let symbol_bytes = symbol_bytes(&inputs, self.profile.rows())?;
                let decoded =
                    decoder.apply_with(symbol_bytes, |index, row| known[&sources[index]].get(row * symbol_bytes..))?;
                let decoded: Shards<'_> = targets.iter().zip(decoded.iter().map(Vec::as_slice)).collect();
                let for_turn = |turn: &RackRepair| {
                    let columns = self.residue_columns(turn.rack, &decoded, &turn.forwarded)?;
                    Ok(turn.forwarded.iter().copied().zip(columns).collect())
                };
                turns.map(for_turn).collect()
            }
        }
    }

    /// Decodes the leading shards of every rack that takes a turn.
    fn global_decoder(&self, plan: &Plan, sources: &[usize]) -> Result<(Arc<Transform>, SlotSet), CodeError> {
        let leading = |turn: &RackRepair| self.profile.leading_slots(turn.rack).iter();
        let targets = plan.turns().iter().flat_map(leading).collect();
        Ok((self.decoder(sources, targets, 0..self.profile.rows())?, targets))
    }

    /// Puts fetched symbols back in their rows. The other rows stay zero and are never read.
    fn scatter_symbols(
        &self,
        requests: &[Request],
        answers: &[Vec<&[u8]>],
    ) -> Result<Vec<(usize, Vec<u8>)>, CodeError> {
        let mut shards = Vec::new();
        for (request, answer) in requests.iter().zip(answers) {
            let Ask::Symbols(wanted) = &request.ask else { continue };
            for ((slot, rows), &symbols) in wanted.iter().zip(answer) {
                let length = symbol_bytes(&[symbols], rows.len())?;
                let mut shard = vec![0; length * self.profile.rows()];
                for (row, symbol) in rows.iter().zip(symbols.chunks(length)) {
                    shard[row * length..][..length].copy_from_slice(symbol);
                }
                shards.push((*slot, shard));
            }
        }
        Ok(shards)
    }
}
