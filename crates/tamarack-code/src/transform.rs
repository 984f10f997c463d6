//! A linear map from buffers of symbols to buffers of symbols, prepared once and applied to any
//! number of stripes. Every operation of the code is one of these.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::circuit::{Block, Circuit, Symbols, Wire, made};
use crate::error::ensure;
use crate::matrix::Matrix;
use crate::{CodeError, Kernel};

/// Where a block finds a symbol.
#[derive(Clone, Copy)]
enum Place {
    /// Among those that the transform reads.
    Read(usize),
    /// Among those that it writes: the outputs, and then scratch space.
    Written(usize),
}

struct Step {
    tables: Arc<[u8]>,
    inputs: Vec<Place>,
    outputs: Vec<usize>,
}

pub(crate) struct Transform {
    kernel: Kernel,
    steps: Vec<Step>,
    /// Each input symbol that it reads, as a buffer and a symbol of that, in order.
    pub(crate) reads: Vec<(usize, usize)>,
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
        let reads = Vec::from_iter(BTreeSet::from_iter(blocks.iter().flat_map(|it| &it.inputs).filter_map(read)));
        let last_readers: HashMap<usize, usize> =
            blocks.iter().enumerate().flat_map(|(index, it)| made(it).map(move |wire| (wire, index))).collect();
        let mut places: HashMap<usize, usize> = output_wires.iter().copied().zip(0..).collect();
        let (first_scratch, mut scratch_symbols, mut free) = (output_wires.len(), 0, Vec::new());
        // Most blocks have the same matrix as some other, and share its tables.
        let (mut shared, mut bytes) = (HashMap::<Matrix, Arc<[u8]>>::new(), size_of_val(&reads[..]));
        let prepare = |(index, block): (usize, Block)| {
            for &wire in &block.outputs {
                places.entry(wire).or_insert_with(|| {
                    scratch_symbols += usize::from(free.is_empty());
                    free.pop().unwrap_or(first_scratch + scratch_symbols - 1)
                });
            }
            let place = |wire: &Wire| match *wire {
                Wire::Input(buffer, symbol) => Place::Read(reads.partition_point(|it| *it < (buffer, symbol))),
                Wire::Made(wire) => Place::Written(places[&wire]),
            };
            let inputs: Vec<Place> = block.inputs.iter().map(place).collect();
            let outputs: Vec<usize> = block.outputs.iter().map(|wire| places[wire]).collect();
            let spent = BTreeSet::from_iter(made(&block).filter(|wire| last_readers[wire] == index));
            free.extend(spent.iter().map(|wire| places[wire]).filter(|place| *place >= first_scratch));
            bytes += size_of::<Step>() + size_of_val(&inputs[..]) + size_of_val(&outputs[..]);
            let tables = shared.entry(block.matrix).or_insert_with_key(|matrix| {
                let tables = kernel.prepare(matrix);
                bytes += tables.len();
                tables.into()
            });
            Step { tables: Arc::clone(tables), inputs, outputs }
        };
        let steps = blocks.into_iter().enumerate().map(prepare).collect();
        let shape = (outputs.len(), outputs.first().map_or(0, Vec::len));
        Self { kernel, steps, reads, shape, scratch_symbols, bytes }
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
        let read = self.reads.iter().map(|&(buffer, symbol)| find(buffer, symbol)?.get(..symbol_bytes));
        let read = read.collect::<Option<Vec<_>>>().ok_or(CodeError::Malformed("a buffer is too short"))?;
        // Working through long symbols in tiles would shrink this, and is slower.
        let mut scratch = vec![0; self.scratch_symbols * symbol_bytes];
        let buffers = outputs.iter_mut().map(|buffer| &mut **buffer).chain([&mut scratch[..]]);
        let mut written: Vec<&mut [u8]> = buffers.flat_map(|buffer| buffer.chunks_mut(symbol_bytes)).collect();
        let (mut spare, mut targets) = (Vec::new(), Vec::new());
        for step in &self.steps {
            targets.extend(step.outputs.iter().map(|&place| std::mem::take(&mut written[place])));
            let mut sources = emptied(spare);
            sources.extend(step.inputs.iter().map(|place| match *place {
                Place::Read(place) => read[place],
                Place::Written(place) => &*written[place],
            }));
            self.kernel.multiply(&step.tables, &sources, &mut targets);
            spare = emptied(sources);
            step.outputs.iter().zip(targets.drain(..)).for_each(|(&place, symbol)| written[place] = symbol);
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
