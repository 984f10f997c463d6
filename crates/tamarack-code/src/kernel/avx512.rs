//! Table look-ups on 512-bit vectors, for CPUs that have those and lack GFNI.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::Kernel;
use super::lookup::{self, Table};

const VECTOR_BYTES: usize = 64;
/// The truth table of a three-way exclusive or.
const XOR: i32 = 0x96;
/// The hardware's prefetcher follows too few streams at once, and stops at each page.
const PREFETCH_BYTES: usize = 512;

pub(super) fn kernel() -> Option<Kernel> {
    is_x86_feature_detected!("avx512bw").then_some(Kernel { name: "x86_64/avx512", prepare: lookup::prepare, multiply })
}

fn multiply(tables: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let passes = [pass::<1>, pass::<2>, pass::<3>, pass::<4>, pass::<5>, pass::<6>, pass::<7>, pass::<8>];
    // SAFETY: `kernel` hands this function out only on a CPU with the features.
    unsafe { lookup::multiply(&passes, tables, inputs, outputs) }
}

/// # Safety
/// There must be `N` outputs and `N` rows of tables, and all buffers must have one length.
#[target_feature(enable = "avx512f,avx512bw")]
unsafe fn pass<const N: usize>(tables: &[Table], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let length = outputs[0].len();
    let outputs: [*mut u8; N] = std::array::from_fn(|index| outputs[index].as_mut_ptr());
    let mut offset = 0;
    while length - offset >= 2 * VECTOR_BYTES {
        // SAFETY: both vectors are inside every buffer.
        unsafe { step::<N, 2>(tables, inputs, outputs, offset, u64::MAX) };
        offset += 2 * VECTOR_BYTES;
    }
    while offset < length {
        let mask = u64::MAX >> VECTOR_BYTES.saturating_sub(length - offset);
        // SAFETY: the mask covers only bytes that are inside every buffer.
        unsafe { step::<N, 1>(tables, inputs, outputs, offset, mask) };
        offset += VECTOR_BYTES;
    }
}

/// Computes `V` vectors of each of `N` outputs.
///
/// # Safety
/// As for [`pass`], and the bytes that `mask` selects in each vector must be inside every buffer.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
unsafe fn step<const N: usize, const V: usize>(
    tables: &[Table],
    inputs: &[&[u8]],
    outputs: [*mut u8; N],
    offset: usize,
    mask: u64,
) {
    let mut sums = [[_mm512_setzero_si512(); V]; N];
    for (column, input) in inputs.iter().enumerate() {
        let halves: [(__m512i, __m512i); V] = std::array::from_fn(|index| {
            let at = input.as_ptr().wrapping_add(offset + index * VECTOR_BYTES);
            _mm_prefetch::<_MM_HINT_T0>(at.wrapping_add(PREFETCH_BYTES).cast());
            // SAFETY: the caller vouches for the selected bytes, and no others are touched.
            let (bytes, low) = (unsafe { _mm512_maskz_loadu_epi8(mask, at.cast()) }, _mm512_set1_epi8(15));
            (_mm512_and_si512(bytes, low), _mm512_and_si512(_mm512_srli_epi16::<4>(bytes), low))
        });
        for (row, sums) in sums.iter_mut().enumerate() {
            // SAFETY: there are `N` rows of one table for each input, and a table is two of these loads.
            let [lows, highs] = unsafe {
                let table = tables.as_ptr().add(row * inputs.len() + column).cast::<__m128i>();
                [_mm512_broadcast_i32x4(_mm_loadu_si128(table)), _mm512_broadcast_i32x4(_mm_loadu_si128(table.add(1)))]
            };
            for (sum, (low, high)) in sums.iter_mut().zip(halves) {
                *sum = _mm512_ternarylogic_epi32::<XOR>(
                    *sum,
                    _mm512_shuffle_epi8(lows, low),
                    _mm512_shuffle_epi8(highs, high),
                );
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
