//! GFNI on 512-bit vectors. Multiplying by a constant is a linear map on the bits of a byte, which
//! `gf2p8affine` applies to 64 bytes at once.

#![allow(unsafe_code)]

use std::arch::x86_64::{
    __m512i, _MM_HINT_T0, _mm_prefetch, _mm512_gf2p8affine_epi64_epi8, _mm512_mask_storeu_epi8,
    _mm512_maskz_loadu_epi8, _mm512_set1_epi64, _mm512_setzero_si512, _mm512_xor_si512,
};

use super::Kernel;
use crate::field::mul;

const VECTOR_BYTES: usize = 64;
/// Outputs computed in one pass over the inputs. Their sums stay in registers.
const PASS_OUTPUTS: usize = 8;
/// The hardware's prefetcher follows too few streams at once, and stops at each page.
const PREFETCH_BYTES: usize = 512;

pub(super) fn kernel() -> Option<Kernel> {
    let usable = is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("gfni");
    usable.then_some(Kernel { name: "x86_64/avx512_gfni", prepare, multiply })
}

/// For each coefficient, its 8×8 matrix of bits. Byte `7 - i` picks the input bits of output bit `i`.
fn prepare(coefficients: &[u8]) -> Vec<u8> {
    let matrix = |&factor: &u8| {
        let images: [u8; 8] = std::array::from_fn(|bit| mul(factor, 1 << bit));
        (0..8).rev().map(move |row| (0..8).fold(0, |byte, bit| byte | (images[bit] >> row & 1) << bit))
    };
    coefficients.iter().flat_map(matrix).collect()
}

fn multiply(tables: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let (matrices, length) = (tables.as_chunks::<8>().0, outputs.first().map_or(0, |it| it.len()));
    assert!(!inputs.is_empty() && matrices.len() == inputs.len() * outputs.len());
    assert!(inputs.iter().all(|it| it.len() == length) && outputs.iter().all(|it| it.len() == length));
    let passes: [_; PASS_OUTPUTS] =
        [pass::<1>, pass::<2>, pass::<3>, pass::<4>, pass::<5>, pass::<6>, pass::<7>, pass::<8>];
    for (matrices, outputs) in matrices.chunks(PASS_OUTPUTS * inputs.len()).zip(outputs.chunks_mut(PASS_OUTPUTS)) {
        // SAFETY: `kernel` hands this function out only on a CPU with the features. The assertions
        // above give the lengths, and the pass is the one for this many outputs.
        unsafe { passes[outputs.len() - 1](matrices, inputs, outputs) }
    }
}

/// # Safety
/// There must be `N` outputs and `N` rows of matrices, and all buffers must have one length.
#[target_feature(enable = "avx512f,avx512bw,gfni")]
unsafe fn pass<const N: usize>(matrices: &[[u8; 8]], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let length = outputs[0].len();
    let outputs: [*mut u8; N] = std::array::from_fn(|index| outputs[index].as_mut_ptr());
    let mut offset = 0;
    while length - offset >= 2 * VECTOR_BYTES {
        // SAFETY: both vectors are inside every buffer.
        unsafe { step::<N, 2>(matrices, inputs, outputs, offset, u64::MAX) };
        offset += 2 * VECTOR_BYTES;
    }
    while offset < length {
        let mask = u64::MAX >> VECTOR_BYTES.saturating_sub(length - offset);
        // SAFETY: the mask covers only bytes that are inside every buffer.
        unsafe { step::<N, 1>(matrices, inputs, outputs, offset, mask) };
        offset += VECTOR_BYTES;
    }
}

/// Computes `V` vectors of each of `N` outputs.
///
/// # Safety
/// As for [`pass`], and the bytes that `mask` selects in each vector must be inside every buffer.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,gfni")]
unsafe fn step<const N: usize, const V: usize>(
    matrices: &[[u8; 8]],
    inputs: &[&[u8]],
    outputs: [*mut u8; N],
    offset: usize,
    mask: u64,
) {
    let mut sums = [[_mm512_setzero_si512(); V]; N];
    for (column, input) in inputs.iter().enumerate() {
        let vectors: [__m512i; V] = std::array::from_fn(|index| {
            let at = input.as_ptr().wrapping_add(offset + index * VECTOR_BYTES);
            _mm_prefetch::<_MM_HINT_T0>(at.wrapping_add(PREFETCH_BYTES).cast());
            // SAFETY: the caller vouches for the selected bytes, and no others are touched.
            unsafe { _mm512_maskz_loadu_epi8(mask, at.cast()) }
        });
        for (row, sums) in sums.iter_mut().enumerate() {
            // SAFETY: there are `N` rows of one matrix for each input.
            let matrix = unsafe { *matrices.get_unchecked(row * inputs.len() + column) };
            let matrix = _mm512_set1_epi64(i64::from_le_bytes(matrix));
            for (sum, vector) in sums.iter_mut().zip(vectors) {
                *sum = _mm512_xor_si512(*sum, _mm512_gf2p8affine_epi64_epi8::<0>(vector, matrix));
            }
        }
    }
    for (output, sums) in outputs.into_iter().zip(sums) {
        for (index, sum) in sums.into_iter().enumerate() {
            let at = output.wrapping_add(offset + index * VECTOR_BYTES);
            _mm_prefetch::<_MM_HINT_T0>(at.wrapping_add(PREFETCH_BYTES).cast());
            // SAFETY: as for the loads.
            unsafe { _mm512_mask_storeu_epi8(at.cast(), mask, sum) };
        }
    }
}
