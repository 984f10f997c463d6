//! What the table look-up kernels share. A product is the sum of the products of a byte's two
//! halves, and `vpshufb` looks up a whole vector of either at once.

#![allow(unsafe_code)]

use crate::field::mul;

/// A coefficient's products with every low half of a byte, and then with every high half.
pub(super) type Table = [u8; 32];

/// Computes a fixed number of outputs in one pass over the inputs, with their sums in registers.
/// It needs a row of tables for each output, and buffers of one length.
pub(super) type Pass = unsafe fn(&[Table], &[&[u8]], &mut [&mut [u8]]);

pub(super) fn prepare(coefficients: &[u8]) -> Vec<u8> {
    let halves = || (0..16).chain((0..16).map(|half| half << 4));
    coefficients.iter().flat_map(|&factor| halves().map(move |half| mul(factor, half))).collect()
}

/// # Safety
/// `passes` must be those for 1, 2, 3 … outputs, and this CPU must run them.
pub(super) unsafe fn multiply(passes: &[Pass], tables: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let (tables, length) = (tables.as_chunks().0, outputs.first().map_or(0, |it| it.len()));
    assert!(!inputs.is_empty() && tables.len() == inputs.len() * outputs.len());
    assert!(inputs.iter().all(|it| it.len() == length) && outputs.iter().all(|it| it.len() == length));
    for (tables, outputs) in tables.chunks(passes.len() * inputs.len()).zip(outputs.chunks_mut(passes.len())) {
        // SAFETY: the assertions above give the lengths, and the pass is the one for this many outputs.
        unsafe { passes[outputs.len() - 1](tables, inputs, outputs) }
    }
}
