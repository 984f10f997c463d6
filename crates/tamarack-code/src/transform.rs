//! A linear map from buffers of symbols to buffers of symbols, prepared once and applied to any
//! number of stripes. Every operation of the code is one of these.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use crate::error::ensure;
use crate::matrix::Matrix;
use crate::{CodeError, Kernel};

/// One symbol: which buffer, and which symbol of it.
pub(crate) type Cell = (usize, usize);

/// One small matrix, with the symbols that it reads and writes.
pub(crate) struct Block {
    pub(crate) matrix: Matrix,
    pub(crate) inputs: Vec<Cell>,
    pub(crate) outputs: Vec<Cell>,
}

impl Block {
    /// A block that reads `row` of the given buffers and writes `row` of every output buffer.
    pub(crate) fn in_row(row: usize, inputs: impl Iterator<Item = usize>, matrix: Matrix) -> Self {
        let outputs = (0..matrix.len()).map(|buffer| (buffer, row)).collect();
        Self { matrix, inputs: inputs.map(|buffer| (buffer, row)).collect(), outputs }
    }
}

struct PreparedBlock {
    tables: Arc<[u8]>,
    inputs: Vec<Cell>,
    outputs: Vec<Cell>,
}

pub(crate) struct Transform {
    kernel: Kernel,
    blocks: Vec<PreparedBlock>,
    /// Roughly the memory held, for the cache.
    pub(crate) bytes: usize,
}

impl Transform {
    /// Blocks must write each output symbol exactly once, and fill every output buffer alike.
    pub(crate) fn new(kernel: Kernel, blocks: Vec<Block>) -> Self {
        // In-rack matrices depend on one digit of the row, so most blocks share their tables.
        let mut shared: HashMap<Matrix, Arc<[u8]>> = HashMap::new();
        let mut bytes = 0;
        let prepare = |Block { matrix, inputs, outputs }| {
            bytes += size_of::<PreparedBlock>() + size_of::<Cell>() * (inputs.len() + outputs.len());
            let tables = shared.entry(matrix).or_insert_with_key(|matrix| {
                let tables = kernel.prepare(matrix);
                bytes += tables.len();
                tables.into()
            });
            PreparedBlock { tables: Arc::clone(tables), inputs, outputs }
        };
        let blocks = blocks.into_iter().map(prepare).collect();
        Self { kernel, blocks, bytes }
    }

    pub(crate) fn block_count(&self) -> usize {
        self.blocks.len()
    }

    /// The symbols of one input buffer that the transform reads.
    pub(crate) fn symbols_read(&self, buffer: usize) -> Vec<usize> {
        let cells = self.blocks.iter().flat_map(|block| &block.inputs);
        cells.filter(|cell| cell.0 == buffer).map(|cell| cell.1).collect()
    }

    /// Runs every block, into `buffers` new buffers.
    pub(crate) fn apply(
        &self,
        inputs: &[&[u8]],
        symbol_bytes: usize,
        buffers: usize,
    ) -> Result<Vec<Vec<u8>>, CodeError> {
        self.apply_rows(0..self.blocks.len(), inputs, symbol_bytes, buffers)
    }

    /// Runs some blocks of a transform that has one for each row. Buffers hold only those rows.
    pub(crate) fn apply_rows(
        &self,
        rows: Range<usize>,
        inputs: &[&[u8]],
        symbol_bytes: usize,
        buffers: usize,
    ) -> Result<Vec<Vec<u8>>, CodeError> {
        let first = rows.start;
        let blocks = self.blocks.get(rows).ok_or(CodeError::Malformed("no such rows"))?;
        ensure(symbol_bytes > 0, "symbols are empty")?;
        if buffers == 0 {
            return Ok(Vec::new());
        }
        let symbols = blocks.iter().map(|block| block.outputs.len()).sum::<usize>() / buffers;
        let mut results: Vec<Vec<u8>> = (0..buffers).map(|_| vec![0; symbols * symbol_bytes]).collect();
        let mut unwritten: Vec<&mut [u8]> =
            results.iter_mut().flat_map(|buffer| buffer.chunks_mut(symbol_bytes)).collect();
        let (mut sources, mut targets) = (Vec::new(), Vec::new());
        for block in blocks {
            sources.clear();
            for &(buffer, symbol) in &block.inputs {
                let start = (symbol - first) * symbol_bytes;
                let source = inputs[buffer].get(start..start + symbol_bytes);
                sources.push(source.ok_or(CodeError::Malformed("a buffer is too short"))?);
            }
            targets.clear();
            for &(buffer, symbol) in &block.outputs {
                targets.push(std::mem::take(&mut unwritten[buffer * symbols + symbol - first]));
            }
            self.kernel.multiply(&block.tables, &sources, &mut targets);
        }
        Ok(results)
    }

    /// Runs one row of a transform that has one block for each row and reads every input in order.
    pub(crate) fn apply_symbols(&self, row: usize, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.kernel.multiply(&self.blocks[row].tables, inputs, outputs);
    }
}

/// The length of the symbols in `buffers`, each of which must hold `symbols` of them.
pub(crate) fn symbol_bytes(buffers: &[&[u8]], symbols: usize) -> Result<usize, CodeError> {
    let length = buffers.first().map_or(0, |buffer| buffer.len());
    ensure(buffers.iter().all(|buffer| buffer.len() == length), "buffers differ in length")?;
    ensure(length > 0 && length.is_multiple_of(symbols), "a buffer is not a whole number of rows")?;
    Ok(length / symbols)
}
