//! Fused matrix-times-buffers routines, chosen at run time. They are `rusty_erasure`'s, but for two:
//! it stops at 256-bit vectors, and does not prefetch.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "x86_64")]
mod lookup;

use crate::matrix::Matrix;

type Multiply = fn(&[u8], &[&[u8]], &mut [&mut [u8]]);

/// One implementation of the arithmetic on buffers. All of them give the same bytes.
#[derive(Debug, Clone, Copy)]
pub struct Kernel {
    name: &'static str,
    prepare: fn(&[u8]) -> Vec<u8>,
    multiply: Multiply,
}

impl Kernel {
    /// The fastest kernel that this CPU runs.
    pub fn best() -> Self {
        Self::available()[0]
    }

    /// Every kernel that this CPU runs, the fastest first and the portable one last.
    pub fn available() -> Vec<Self> {
        let library = |name: &str| {
            rusty_erasure::kernels_named(name).map(|it| Self { name: it.name, prepare: it.init, multiply: it.encode })
        };
        let kernels = [library("gfni")].into_iter();
        #[cfg(target_arch = "x86_64")]
        let kernels = kernels.chain([avx512::kernel(), avx2::kernel()]);
        kernels.chain(["ssse3", "neon", "scalar"].map(library)).flatten().collect()
    }

    /// The instruction set that the kernel uses.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Expands a matrix into the tables that [`multiply`](Self::multiply) reads.
    pub(crate) fn prepare(&self, matrix: &Matrix) -> Vec<u8> {
        (self.prepare)(&matrix.concat())
    }

    /// Overwrites `outputs` with the matrix times `inputs`. All buffers have one length.
    pub(crate) fn multiply(&self, tables: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        match inputs {
            [] => outputs.iter_mut().for_each(|output| output.fill(0)),
            _ => (self.multiply)(tables, inputs, outputs),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::Kernel;
    use crate::field::mul;

    #[test]
    fn every_kernel_matches_scalar_arithmetic_at_every_length_and_height() {
        let mut random = StdRng::seed_from_u64(1);
        let mut buffers = |count, length| -> Vec<Vec<u8>> {
            (0..count).map(|_| (0..length).map(|_| random.random()).collect()).collect()
        };
        for length in 1..400 {
            let (mut matrix, inputs) = (buffers(1 + length % 19, 1 + length % 7), buffers(1 + length % 7, length));
            matrix.iter_mut().take(length % 5 * 3).for_each(|row| row[0] = 1);
            let mut expected = vec![vec![0; length]; matrix.len()];
            for (sum, row) in expected.iter_mut().zip(&matrix) {
                for (factor, input) in row.iter().zip(&inputs) {
                    sum.iter_mut().zip(input).for_each(|(sum, term)| *sum ^= mul(*factor, *term));
                }
            }
            for kernel in Kernel::available() {
                let (sources, mut outputs): (Vec<_>, _) =
                    (inputs.iter().map(Vec::as_slice).collect(), buffers(matrix.len(), length));
                let mut targets: Vec<_> = outputs.iter_mut().map(Vec::as_mut_slice).collect();
                kernel.multiply(&kernel.prepare(&matrix), &sources, &mut targets);
                assert!(outputs == expected, "{} at length {length}", kernel.name());
            }
        }
    }
}
