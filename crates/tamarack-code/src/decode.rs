//! Any shards from any others that determine them, over any range of rows.

use std::ops::Range;
use std::sync::Arc;

use crate::code::{Operation, select};
use crate::error::ensure;
use crate::matrix::Span;
use crate::transform::{Block, Transform, symbol_bytes};
use crate::{Code, CodeError, Shards, SlotSet};

impl Code {
    /// Whether the `present` shards determine the whole stripe.
    pub fn decodable(&self, present: SlotSet) -> bool {
        self.stripe_sources(&present.iter().collect::<Vec<_>>()).is_some()
    }

    /// Few shards that determine `targets`, taken from `candidates` in order of preference:
    /// shards of the targets' own rack if that is enough, or else ones that fix the whole stripe.
    pub fn sources(&self, targets: SlotSet, candidates: &[usize]) -> Option<Vec<usize>> {
        let profile = &self.profile;
        let rack = profile.rack_slots(profile.rack_of(targets.iter().next()?));
        let local = candidates.iter().copied().filter(|&slot| rack.contains(slot));
        let local: Vec<usize> = local.take(profile.locality()).collect();
        if (targets - rack).is_empty() && local.len() == profile.locality() {
            return Some(local);
        }
        self.stripe_sources(candidates)
    }

    /// The given `rows` of the `targets`, in slot order, from the same rows of other shards.
    pub fn decode(&self, shards: &Shards<'_>, targets: SlotSet, rows: Range<usize>) -> Result<Vec<Vec<u8>>, CodeError> {
        if targets.is_empty() {
            return Ok(Vec::new());
        }
        let candidates: Vec<usize> = shards.keys().copied().collect();
        let sources = self.sources(targets, &candidates).ok_or(CodeError::Unrecoverable)?;
        let inputs = select(shards, sources.iter().copied())?;
        let symbol_bytes = symbol_bytes(&inputs, rows.len())?;
        self.decoder(sources, targets)?.apply_rows(rows, &inputs, symbol_bytes, targets.len())
    }

    /// The first `data_racks` racks that the candidates determine, which need no algebra to find;
    /// failing that, a choice by rank.
    fn stripe_sources(&self, candidates: &[usize]) -> Option<Vec<usize>> {
        let profile = &self.profile;
        let mut by_rack = vec![Vec::new(); profile.racks()];
        let mut chosen = Vec::new();
        for &slot in candidates {
            let rack = by_rack.get_mut(profile.rack_of(slot))?;
            rack.push(slot);
            if rack.len() == profile.locality() {
                chosen.extend_from_slice(rack);
            }
            if chosen.len() == profile.data_shards() {
                chosen.sort_unstable();
                return Some(chosen);
            }
        }
        let useful: usize = by_rack.iter().map(|rack| rack.len().min(profile.locality())).sum();
        if useful < profile.data_shards() { None } else { self.sources_by_rank(candidates) }
    }

    /// The candidates that raise the rank of some row, if every row reaches full rank. Rows have
    /// different points, so this can be more than `data_shards` slots.
    pub(crate) fn sources_by_rank(&self, candidates: &[usize]) -> Option<Vec<usize>> {
        if let Some(choice) = self.choices.lock().get(candidates) {
            return choice.clone();
        }
        let used = (0..self.profile.rows()).try_fold(SlotSet::EMPTY, |used, row| {
            let (span, accepted) = self.row_span(candidates, row);
            span.is_full().then(|| used | accepted.iter().map(|&i| candidates[i]).collect())
        });
        let choice = used.map(|used| candidates.iter().copied().filter(|&slot| used.contains(slot)).collect());
        self.choices.lock().put(candidates.to_vec(), choice.clone());
        choice
    }

    /// What `slots` tell of one row, and the indexes of those that are independent.
    fn row_span(&self, slots: &[usize], row: usize) -> (Span, Vec<usize>) {
        let mut span = Span::new(self.profile.data_shards());
        let independent = |&i: &usize| !span.is_full() && span.insert(&self.profile.stripe_form(slots[i], row));
        let accepted = (0..slots.len()).filter(independent).collect();
        (span, accepted)
    }

    pub(crate) fn decoder(&self, sources: Vec<usize>, targets: SlotSet) -> Result<Arc<Transform>, CodeError> {
        let profile = &self.profile;
        self.transform(Operation::Decode { sources: sources.clone(), targets }, || {
            ensure((targets - profile.all_slots()).is_empty(), "no such slot")?;
            let block = |row: usize| {
                let (span, accepted) = self.row_span(&sources, row);
                let matrix = targets.iter().map(|slot| span.express(&profile.stripe_form(slot, row)));
                let matrix = matrix.collect::<Option<_>>().ok_or(CodeError::Unrecoverable)?;
                Ok(Block::in_row(row, accepted.into_iter(), matrix))
            };
            (0..profile.rows()).map(block).collect()
        })
    }
}
