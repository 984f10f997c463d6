//! Table look-ups on 256-bit vectors.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::Kernel;
use super::lookup::{self, Table};

const VECTOR_BYTES: usize = 32;
/// A wide stripe has more shards than the hardware's prefetcher follows at once. Up to this many, it does better alone.
const FOLLOWED_INPUTS: usize = 4;
const PREFETCH_BYTES: usize = 256;

pub(super) fn kernel() -> Option<Kernel> {
    is_x86_feature_detected!("avx2").then_some(Kernel { name: "x86_64/avx2", prepare: lookup::prepare, multiply })
}

fn multiply(tables: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    // SAFETY: `kernel` hands this function out only on a CPU with the feature.
    unsafe { lookup::multiply(&[pass::<1>, pass::<2>, pass::<3>, pass::<4>], tables, inputs, outputs) }
}

/// # Safety
/// There must be `N` outputs and `N` rows of tables, and all buffers must have one length.
#[target_feature(enable = "avx2")]
unsafe fn pass<const N: usize>(tables: &[Table], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let length = outputs[0].len();
    let Some(last) = length.checked_sub(VECTOR_BYTES) else { return bytewise(tables, inputs, outputs) };
    let outputs: [*mut u8; N] = std::array::from_fn(|index| outputs[index].as_mut_ptr());
    let paired = length - length % (2 * VECTOR_BYTES);
    // Evaluating a polynomial adds its constant term to every output, which takes no look-up.
    let adds_first = tables.iter().step_by(inputs.len()).all(|table| table[1] == 1);
    for offset in (0..paired).step_by(2 * VECTOR_BYTES) {
        // SAFETY: both vectors end at or before `paired`.
        unsafe {
            match adds_first {
                true => step::<N, 2, true>(tables, inputs, outputs, offset),
                false => step::<N, 2, false>(tables, inputs, outputs, offset),
            }
        }
    }
    for offset in (paired..length).step_by(VECTOR_BYTES) {
        // SAFETY: a vector that would pass the end is moved back, and writes some bytes a second time.
        unsafe { step::<N, 1, false>(tables, inputs, outputs, offset.min(last)) };
    }
}

/// Computes `V` vectors of each of `N` outputs. `ADDS_FIRST` says that the first input has the weight 1 in all.
///
/// # Safety
/// As for [`pass`], and the vectors must be inside every buffer.
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn step<const N: usize, const V: usize, const ADDS_FIRST: bool>(
    tables: &[Table],
    inputs: &[&[u8]],
    outputs: [*mut u8; N],
    offset: usize,
) {
    let prefetch = |at: *const u8| {
        if inputs.len() > FOLLOWED_INPUTS {
            _mm_prefetch::<_MM_HINT_T1>(at.wrapping_add(PREFETCH_BYTES).cast());
        }
    };
    let load = |input: &[u8]| {
        let at = input.as_ptr().wrapping_add(offset);
        prefetch(at);
        // SAFETY: the caller vouches for these bytes.
        unsafe { at.cast::<[__m256i; V]>().read_unaligned() }
    };
    let (mut sums, low) =
        ([if ADDS_FIRST { load(inputs[0]) } else { [_mm256_setzero_si256(); V] }; N], _mm256_set1_epi8(15));
    for column in usize::from(ADDS_FIRST)..inputs.len() {
        let vectors = load(inputs[column]);
        let halves: [_; V] = std::array::from_fn(|index| {
            (_mm256_and_si256(vectors[index], low), _mm256_and_si256(_mm256_srli_epi16::<4>(vectors[index]), low))
        });
        for (row, sums) in sums.iter_mut().enumerate() {
            // SAFETY: there are `N` rows of one table for each input.
            let [lows, highs] =
                unsafe { tables.as_ptr().add(row * inputs.len() + column).cast::<[__m128i; 2]>().read_unaligned() };
            let (lows, highs) = (_mm256_broadcastsi128_si256(lows), _mm256_broadcastsi128_si256(highs));
            for (sum, (low, high)) in sums.iter_mut().zip(halves) {
                let product = _mm256_xor_si256(_mm256_shuffle_epi8(lows, low), _mm256_shuffle_epi8(highs, high));
                *sum = _mm256_xor_si256(*sum, product);
            }
        }
    }
    for (output, sums) in outputs.into_iter().zip(sums) {
        let at = output.wrapping_add(offset);
        prefetch(at);
        // SAFETY: as for the inputs.
        unsafe { at.cast::<[__m256i; V]>().write_unaligned(sums) };
    }
}

/// For buffers that are shorter than a vector.
fn bytewise(tables: &[Table], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    for (output, tables) in outputs.iter_mut().zip(tables.chunks(inputs.len())) {
        output.fill(0);
        for (input, table) in inputs.iter().zip(tables) {
            for (sum, byte) in output.iter_mut().zip(*input) {
                *sum ^= table[usize::from(byte & 15)] ^ table[usize::from(16 + (byte >> 4))];
            }
        }
    }
}
