//! A linear map from buffers of symbols to buffers of symbols, prepared once and applied to any
//! number of stripes. Every operation of the code is one of these.

use std::collections::HashMap;
use std::sync::Arc;

use crate::circuit::{Block, Circuit, Symbols, Wire, made};
use crate::error::ensure;
use crate::matrix::Matrix;
use crate::{CodeError, Kernel};

/// Where a block finds a symbol.
#[derive(Clone, Copy)]
enum Place {
    /// An input buffer, and a symbol of it.
    Read(u16, u32),
    /// Among the symbols that the transform writes: the outputs, and then scratch space.
    Written(u32),
}

/// One block. Its places follow those of the step before in two lists, which is quicker where symbols are short.
struct Step {
    tables: Arc<[u8]>,
    inputs: usize,
    outputs: usize,
}

pub(crate) struct Transform {
    kernel: Kernel,
    steps: Vec<Step>,
    inputs: Vec<Place>,
    outputs: Vec<u32>,
    /// Each input symbol that it reads, as a buffer and a symbol of that, in order.
    reads: Vec<(usize, usize)>,
    /// The output buffers, and the symbols in each.
    shape: (usize, usize),
    scratch_symbols: usize,
    /// Roughly the memory held, for the cache.
    pub(crate) bytes: usize,
}

impl Transform {
    /// The `outputs` must all have one length.
    pub(crate) fn new(kernel: Kernel, circuit: Circuit, outputs: &[Symbols]) -> Self {
        let (blocks, output_wires) = circuit.finish(outputs);
        let read = |wire: &Wire| if let Wire::Input(buffer, symbol) = *wire { Some((buffer, symbol)) } else { None };
        let mut reads: Vec<_> = blocks.iter().flat_map(|it| &it.inputs).filter_map(read).collect();
        reads.sort_unstable();
        reads.dedup();
        let wires = blocks.iter().flat_map(|it| &it.outputs).max().map_or(0, |last| last + 1);
        let (mut last_readers, mut places) = (vec![0; wires], vec![None; wires]);
        blocks.iter().enumerate().for_each(|(index, it)| made(it).for_each(|wire| last_readers[wire] = index));
        output_wires.iter().zip(0..).for_each(|(&wire, place)| places[wire] = Some(place));
        let (first_scratch, mut scratch_symbols, mut free) = (output_wires.len() as u32, 0, Vec::new());
        // Most blocks have the same matrix as some other, and share its tables.
        let (mut shared, mut bytes) = (HashMap::<Matrix, Arc<[u8]>>::new(), size_of_val(&reads[..]));
        let (mut all_inputs, mut all_outputs) = (Vec::new(), Vec::new());
        let prepare = |(index, block): (usize, Block)| {
            all_outputs.extend(block.outputs.iter().map(|&wire| {
                *places[wire].get_or_insert_with(|| {
                    scratch_symbols += u32::from(free.is_empty());
                    free.pop().unwrap_or(first_scratch + scratch_symbols - 1)
                })
            }));
            for wire in &block.inputs {
                all_inputs.push(match *wire {
                    Wire::Input(buffer, symbol) => Place::Read(buffer as u16, symbol as u32),
                    Wire::Made(wire) => Place::Written(places[wire].expect("a block comes after those that it reads")),
                });
            }
            let spent = made(&block).filter(|&wire| last_readers[wire] == index);
            free.extend(spent.filter_map(|wire| places[wire].take_if(|place| *place >= first_scratch)));
            bytes += size_of::<Step>() + size_of::<Place>() * (block.inputs.len() + block.outputs.len());
            let tables = shared.entry(block.matrix).or_insert_with_key(|matrix| {
                let tables = kernel.prepare(matrix);
                bytes += tables.len();
                tables.into()
            });
            Step { tables: Arc::clone(tables), inputs: block.inputs.len(), outputs: block.outputs.len() }
        };
        let steps = blocks.into_iter().enumerate().map(prepare).collect();
        let shape = (outputs.len(), outputs.first().map_or(0, Vec::len));
        Self {
            kernel,
            steps,
            inputs: all_inputs,
            outputs: all_outputs,
            reads,
            shape,
            scratch_symbols: scratch_symbols as usize,
            bytes,
        }
    }

    /// The symbols of one input buffer that the transform reads.
    pub(crate) fn symbols_read(&self, buffer: usize) -> impl Iterator<Item = usize> {
        let reads = &self.reads[self.reads.partition_point(|it| it.0 < buffer)..];
        reads.iter().take_while(move |it| it.0 == buffer).map(|it| it.1)
    }

    /// Runs it on whole input buffers, into new ones.
    pub(crate) fn apply(&self, inputs: &[&[u8]], symbol_bytes: usize) -> Result<Vec<Vec<u8>>, CodeError> {
        self.apply_with(symbol_bytes, |buffer, symbol| inputs.get(buffer)?.get(symbol * symbol_bytes..))
    }

    /// The same, for inputs in which `find` gives the start of each symbol.
    pub(crate) fn apply_with<'a>(
        &self,
        symbol_bytes: usize,
        find: impl Fn(usize, usize) -> Option<&'a [u8]>,
    ) -> Result<Vec<Vec<u8>>, CodeError> {
        let mut results: Vec<Vec<u8>> = (0..self.shape.0).map(|_| vec![0; self.shape.1 * symbol_bytes]).collect();
        self.fill(symbol_bytes, find, &mut results.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>())?;
        Ok(results)
    }

    /// The same, into buffers of the right number and length.
    pub(crate) fn fill<'a>(
        &self,
        symbol_bytes: usize,
        find: impl Fn(usize, usize) -> Option<&'a [u8]>,
        outputs: &mut [&mut [u8]],
    ) -> Result<(), CodeError> {
        ensure(symbol_bytes > 0, "symbols are empty")?;
        // Working through long symbols in tiles would shrink this, and is slower.
        let mut scratch = vec![0; self.scratch_symbols * symbol_bytes];
        let buffers = outputs.iter_mut().map(|buffer| &mut **buffer).chain([&mut scratch[..]]);
        let mut written: Vec<&mut [u8]> = Vec::with_capacity(self.shape.0 * self.shape.1 + self.scratch_symbols);
        buffers.for_each(|buffer| written.extend(buffer.chunks_exact_mut(symbol_bytes)));
        let (mut spare, mut targets, mut inputs, mut outputs) =
            (Vec::new(), Vec::new(), &self.inputs[..], &self.outputs[..]);
        for step in &self.steps {
            let (from, to);
            ((from, inputs), (to, outputs)) = (inputs.split_at(step.inputs), outputs.split_at(step.outputs));
            targets.extend(to.iter().map(|&place| std::mem::take(&mut written[place as usize])));
            let mut sources = emptied(spare);
            for place in from {
                sources.push(match *place {
                    Place::Written(place) => &*written[place as usize],
                    Place::Read(buffer, symbol) => find(buffer.into(), symbol as usize)
                        .and_then(|rest| rest.get(..symbol_bytes))
                        .ok_or(CodeError::Malformed("a buffer is too short"))?,
                });
            }
            self.kernel.multiply(&step.tables, &sources, &mut targets);
            spare = emptied(sources);
            to.iter().zip(targets.drain(..)).for_each(|(&place, symbol)| written[place as usize] = symbol);
        }
        Ok(())
    }
}

/// The same allocation, free to borrow from something else.
fn emptied<'a>(mut symbols: Vec<&[u8]>) -> Vec<&'a [u8]> {
    symbols.clear();
    symbols.into_iter().map(|_| &[][..]).collect()
}

/// The length of the symbols in `buffers`, each of which must hold `symbols` of them.
pub(crate) fn symbol_bytes(buffers: &[&[u8]], symbols: usize) -> Result<usize, CodeError> {
    let length = buffers.first().map_or(0, |buffer| buffer.len());
    ensure(buffers.iter().all(|buffer| buffer.len() == length), "buffers differ in length")?;
    ensure(length > 0 && length.is_multiple_of(symbols), "a buffer is not a whole number of rows")?;
    Ok(length / symbols)
}
