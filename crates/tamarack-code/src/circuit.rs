//! Describes an operation symbol by symbol, before there are any bytes. A [`Transform`](crate::transform::Transform)
//! then runs it on any number of stripes.
//!
//! Adding and scaling symbols costs nothing here: it is folded into the next matrix that reads them. Whatever no
//! output depends on is dropped, so an operation may describe a whole stripe and ask for one row of it.

use std::collections::HashMap;

use crate::field::mul;
use crate::matrix::Matrix;

/// A matrix with more outputs than this makes several passes over its inputs, so a sum is better worked out first.
const FOLDED_OUTPUTS: usize = 4;

/// A symbol that has bytes of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Wire {
    /// A buffer, and a symbol of it.
    Input(usize, usize),
    /// An output of a block. They are numbered through all blocks.
    Made(usize),
}

/// A symbol, as a weighted sum of wires. The default is a symbol of zeros.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Sum(Vec<(Wire, u8)>);

/// The symbols of a shard, a column or a message, in order.
pub(crate) type Symbols = Vec<Sum>;

impl Sum {
    fn of(wire: Wire) -> Self {
        Self(vec![(wire, 1)])
    }

    /// The sum of some symbols, each times its weight.
    pub(crate) fn weighted<'a>(terms: impl IntoIterator<Item = (&'a Self, u8)>) -> Self {
        let scaled = |(sum, weight): (&'a Self, u8)| sum.0.iter().map(move |&(wire, own)| (wire, mul(own, weight)));
        Self(terms.into_iter().flat_map(scaled).collect())
    }
}

/// One small matrix, with the wires that it reads and those that it makes.
pub(crate) struct Block {
    pub(crate) matrix: Matrix,
    pub(crate) inputs: Vec<Wire>,
    pub(crate) outputs: Vec<usize>,
}

#[derive(Default)]
pub(crate) struct Circuit {
    buffers: usize,
    /// Each comes after those that it reads.
    blocks: Vec<Block>,
    /// For each wire that is made, its block.
    makers: Vec<usize>,
    settled: HashMap<Sum, Sum>,
}

impl Circuit {
    /// The next input buffer, which has this many symbols.
    pub(crate) fn input(&mut self, symbols: usize) -> Symbols {
        self.buffers += 1;
        (0..symbols).map(|symbol| Sum::of(Wire::Input(self.buffers - 1, symbol))).collect()
    }

    /// The next `buffers` of them.
    pub(crate) fn inputs(&mut self, buffers: usize, symbols: usize) -> Vec<Symbols> {
        (0..buffers).map(|_| self.input(symbols)).collect()
    }

    /// One symbol for each row of `matrix`.
    pub(crate) fn multiply<'a>(&mut self, matrix: &[Vec<u8>], inputs: impl IntoIterator<Item = &'a Sum>) -> Symbols {
        let (mut places, mut wires, mut terms) = (HashMap::new(), Vec::new(), Vec::new());
        for (column, input) in inputs.into_iter().enumerate() {
            let settled = (matrix.len() > FOLDED_OUTPUTS && input.0.len() > 1).then(|| self.settle(input));
            for &(wire, weight) in &settled.as_ref().unwrap_or(input).0 {
                let place = *places.entry(wire).or_insert(wires.len());
                wires.extend((place == wires.len()).then_some(wire));
                terms.push((column, place, weight));
            }
        }
        if wires.is_empty() {
            return vec![Sum::default(); matrix.len()];
        }
        let fold = |row: &Vec<u8>| {
            let mut folded = vec![0; wires.len()];
            terms.iter().for_each(|&(column, place, weight)| folded[place] ^= mul(row[column], weight));
            folded
        };
        let matrix = matrix.iter().map(fold).collect();
        self.push(matrix, wires).into_iter().map(|wire| Sum::of(Wire::Made(wire))).collect()
    }

    /// Applies to each of `rows` of the `inputs` its own matrix, which has `outputs` rows.
    pub(crate) fn by_row(
        &mut self,
        inputs: &[Symbols],
        rows: impl IntoIterator<Item = usize>,
        outputs: usize,
        mut matrix: impl FnMut(usize) -> Matrix,
    ) -> Vec<Symbols> {
        let mut results = vec![Symbols::new(); outputs];
        for row in rows {
            append(&mut results, self.multiply(&matrix(row), inputs.iter().map(|input| &input[row])));
        }
        results
    }

    /// The same symbol, worked out once for all that read it.
    pub(crate) fn settle(&mut self, sum: &Sum) -> Sum {
        if sum.0.len() <= 1 {
            return sum.clone();
        }
        if !self.settled.contains_key(sum) {
            let settled = self.multiply(&[vec![1]], [sum]).remove(0);
            self.settled.insert(sum.clone(), settled);
        }
        self.settled[sum].clone()
    }

    fn push(&mut self, matrix: Matrix, inputs: Vec<Wire>) -> Vec<usize> {
        let outputs: Vec<usize> = (self.makers.len()..).take(matrix.len()).collect();
        self.makers.resize(self.makers.len() + outputs.len(), self.blocks.len());
        self.blocks.push(Block { matrix, inputs, outputs: outputs.clone() });
        outputs
    }

    /// The blocks that `outputs` need, in the order in which to run them, and the wire of each output symbol, buffer
    /// by buffer. No two of those share a wire.
    pub(crate) fn finish(mut self, outputs: &[Symbols]) -> (Vec<Block>, Vec<usize>) {
        let (mut needed, mut wires) = (vec![false; self.makers.len()], Vec::new());
        for sum in outputs.iter().flatten() {
            let wire = match sum.0[..] {
                [(Wire::Made(wire), 1)] if !needed[wire] => wire,
                _ => {
                    let (inputs, weights) = sum.0.iter().copied().unzip();
                    self.push(vec![weights], inputs)[0]
                }
            };
            needed.resize(self.makers.len(), false);
            needed[wire] = true;
            wires.push(wire);
        }
        for block in self.blocks.iter_mut().rev() {
            let mut outputs = block.outputs.iter();
            block.matrix.retain(|_| outputs.next().is_some_and(|&wire| needed[wire]));
            block.outputs.retain(|&wire| needed[wire]);
            made(block).filter(|_| !block.outputs.is_empty()).for_each(|wire| needed[wire] = true);
        }
        let symbols = outputs.first().map_or(0, Vec::len);
        // The last buffers first: in an encoding those read all of the data, and so bring it into cache for the rest.
        let by_row = (0..symbols).flat_map(|symbol| wires[symbol..].iter().step_by(symbols).rev());
        let order = self.order(by_row.map(|&wire| self.makers[wire]).collect());
        let mut blocks: Vec<_> = self.blocks.into_iter().map(Some).collect();
        (order.into_iter().filter_map(|block| blocks[block].take()).collect(), wires)
    }

    /// The `goals` and what they read. A block runs as soon as all that it reads is made, and so is still in cache.
    fn order(&self, mut goals: Vec<usize>) -> Vec<usize> {
        let sources = |block: usize| made(&self.blocks[block]).map(|wire| self.makers[wire]);
        let (mut readers, mut waiting) = (vec![Vec::new(); self.blocks.len()], vec![0; self.blocks.len()]);
        for block in (0..self.blocks.len()).filter(|&block| !self.blocks[block].outputs.is_empty()) {
            sources(block).for_each(|source| readers[source].push(block));
            waiting[block] = sources(block).count();
        }
        let (mut order, mut done) = (Vec::new(), vec![false; self.blocks.len()]);
        goals.reverse();
        while let Some(block) = goals.pop() {
            if waiting[block] > 0 {
                goals.push(block);
                goals.extend(sources(block).filter(|&source| !done[source]).rev());
            } else if !std::mem::replace(&mut done[block], true) {
                order.push(block);
                for &reader in readers[block].iter().rev() {
                    waiting[reader] -= 1;
                    goals.extend((waiting[reader] == 0).then_some(reader));
                }
            }
        }
        order
    }
}

/// The wires that a block reads from other blocks.
pub(crate) fn made(block: &Block) -> impl DoubleEndedIterator<Item = usize> {
    block.inputs.iter().filter_map(|wire| if let Wire::Made(wire) = wire { Some(*wire) } else { None })
}

/// Adds one symbol to the end of each buffer.
pub(crate) fn append(buffers: &mut [Symbols], symbols: Symbols) {
    buffers.iter_mut().zip(symbols).for_each(|(buffer, symbol)| buffer.push(symbol));
}
