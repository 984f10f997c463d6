//! Any shards from any others that determine them, over any range of rows.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::circuit::{Circuit, Symbols, append};
use crate::code::{Operation, select};
use crate::error::ensure;
use crate::matrix::Span;
use crate::transform::{Transform, symbol_bytes};
use crate::{Code, CodeError, Layout, Piece, Profile, Shards, SlotSet};

/// How to get the same bytes of some shards from others. [`Code::decoding`] makes one.
pub struct Decoding {
    decoder: Arc<Transform>,
    slots: Vec<usize>,
    sources: Vec<Piece>,
    window: Range<usize>,
    symbol_bytes: usize,
    /// The part of each symbol that takes part.
    within: Range<usize>,
}

impl Decoding {
    /// The runs of other shards that it takes. With the coupled code, some lie in other rows than the window.
    pub fn sources(&self) -> &[Piece] {
        &self.sources
    }

    /// The bytes of each target that it gives: those asked for, or the whole rows that hold them.
    pub fn window(&self) -> Range<usize> {
        self.window.clone()
    }

    /// That window of each target, in slot order, from one buffer for each of the [`sources`](Self::sources).
    pub fn run(&self, inputs: &[&[u8]]) -> Result<Vec<Vec<u8>>, CodeError> {
        self.decoder.apply_with(self.within.len(), |buffer, row| {
            let (slot, start) = (self.slots[buffer], row * self.symbol_bytes + self.within.start);
            let index = self.sources.partition_point(|it| (it.slot, it.bytes.end) <= (slot, start));
            inputs.get(index)?.get(start - self.sources[index].bytes.start..)
        })
    }
}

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
    ///
    /// Between racks, the coupled code needs other rows too, and fails unless `rows` are all. Use
    /// [`decoding`](Self::decoding) for a part of its shards.
    pub fn decode(&self, shards: &Shards<'_>, targets: SlotSet, rows: Range<usize>) -> Result<Vec<Vec<u8>>, CodeError> {
        if targets.is_empty() {
            return Ok(Vec::new());
        }
        let candidates: Vec<usize> = shards.keys().copied().collect();
        let sources = self.sources(targets, &candidates).ok_or(CodeError::Unrecoverable)?;
        let inputs = select(shards, sources.iter().copied())?;
        let symbol_bytes = symbol_bytes(&inputs, rows.len())?;
        let find = |buffer: usize, row: usize| inputs[buffer].get(row.checked_sub(rows.start)? * symbol_bytes..);
        self.decoder(&sources, targets, rows.clone())?.apply_with(symbol_bytes, find)
    }

    /// What it takes to get these `bytes` of each of the `targets` from the `candidates`, which are in order of preference.
    pub fn decoding(
        &self,
        layout: &Layout,
        (targets, bytes): (SlotSet, &Range<usize>),
        candidates: &[usize],
    ) -> Result<Decoding, CodeError> {
        ensure(!bytes.is_empty(), "no bytes are asked for")?;
        let ((rows, window), symbol_bytes) = (layout.window(bytes), layout.symbol_bytes());
        let slots = self.sources(targets, candidates).ok_or(CodeError::Unrecoverable)?;
        let decoder = self.decoder(&slots, targets, rows.clone())?;
        let within = window.start % symbol_bytes..window.start % symbol_bytes + window.len() / rows.len();
        let mut sources = Vec::new();
        for (buffer, &slot) in slots.iter().enumerate() {
            let run = |row: usize| row * symbol_bytes + within.start..row * symbol_bytes + within.end;
            let others = decoder.symbols_read(buffer).filter(|row| !rows.contains(row)).map(run);
            sources.extend(others.chain([window.clone()]).map(|bytes| Piece { slot, bytes }));
        }
        sources.sort_by_key(|piece| (piece.slot, piece.bytes.start));
        sources.dedup_by(|next, last| {
            let follows = (next.slot, next.bytes.start) == (last.slot, last.bytes.end);
            last.bytes.end = if follows { next.bytes.end } else { last.bytes.end };
            follows
        });
        Ok(Decoding { decoder, slots, sources, window, symbol_bytes, within })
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

    /// The candidates that raise the rank, if the stripe reaches full rank. Rows differ in what they
    /// need, so this can be more than `data_shards` slots.
    pub(crate) fn sources_by_rank(&self, candidates: &[usize]) -> Option<Vec<usize>> {
        if let Some(choice) = self.choices.lock().get(candidates) {
            return choice.clone();
        }
        let profile = &self.profile;
        let add_row = |used: SlotSet, row: usize| {
            let (span, accepted) = profile.row_span(candidates, row);
            span.is_full().then(|| used | accepted.iter().map(|&i| candidates[i]).collect())
        };
        let used = match profile.is_coupled() {
            true => profile.coupled_sources(candidates),
            false => (0..profile.rows()).try_fold(SlotSet::EMPTY, add_row),
        };
        let choice = used.map(|used| candidates.iter().copied().filter(|&slot| used.contains(slot)).collect());
        self.choices.lock().put(candidates.to_vec(), choice.clone());
        choice
    }

    /// It reads whole shards of the `sources`, and writes only `rows`.
    pub(crate) fn decoder(
        &self,
        sources: &[usize],
        targets: SlotSet,
        rows: Range<usize>,
    ) -> Result<Arc<Transform>, CodeError> {
        let profile = &self.profile;
        self.transform(Operation::Decode { sources: sources.to_vec(), targets, rows: rows.clone() }, |circuit| {
            ensure((targets - profile.all_slots()).is_empty(), "no such slot")?;
            ensure(rows.end <= profile.rows(), "no such rows")?;
            let shards = circuit.inputs(sources.len(), profile.rows());
            profile.decode(circuit, (sources, shards), targets, rows)
        })
    }
}

impl Profile {
    /// Some rows of the `targets`, from the `shards` of `sources`.
    pub(crate) fn decode(
        &self,
        circuit: &mut Circuit,
        (sources, shards): (&[usize], Vec<Symbols>),
        targets: SlotSet,
        rows: Range<usize>,
    ) -> Result<Vec<Symbols>, CodeError> {
        let slots: SlotSet = sources.iter().copied().collect();
        if ((slots | targets) - self.rack_slots(self.rack_of(sources[0]))).is_empty() {
            let in_order = BTreeMap::from_iter(sources.iter().zip(shards)).into_values().collect::<Vec<_>>();
            return Ok(self.evaluate(circuit, (slots, &in_order), targets, rows));
        }
        if self.is_coupled() {
            let decoded = self.decode_coupled(circuit, (sources, shards), targets)?;
            return Ok(decoded.iter().map(|shard| shard[rows.clone()].to_vec()).collect());
        }
        let mut decoded = vec![Symbols::new(); targets.len()];
        for row in rows {
            let (span, accepted) = self.row_span(sources, row);
            let matrix = targets.iter().map(|slot| span.express(&self.stripe_form(slot, row)));
            let matrix = matrix.collect::<Option<Vec<_>>>().ok_or(CodeError::Unrecoverable)?;
            append(&mut decoded, circuit.multiply(&matrix, accepted.iter().map(|&index| &shards[index][row])));
        }
        Ok(decoded)
    }

    /// What `slots` tell of one row of the paper's code, and the indexes of those that are independent.
    fn row_span(&self, slots: &[usize], row: usize) -> (Span, Vec<usize>) {
        let mut span = Span::new(self.data_shards());
        let independent = |&i: &usize| !span.is_full() && span.insert(&self.stripe_form(slots[i], row));
        let accepted = (0..slots.len()).filter(independent).collect();
        (span, accepted)
    }
}
