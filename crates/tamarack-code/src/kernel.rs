//! Fused matrix-times-buffers routines, from `rusty_erasure`, chosen at run time.

use rusty_erasure::kernel::Kernels;

use crate::matrix::Matrix;

const NAMES: [&str; 5] = ["gfni", "avx2", "ssse3", "neon", "scalar"];

/// One implementation of the arithmetic on buffers. All of them give the same bytes.
#[derive(Debug, Clone, Copy)]
pub struct Kernel(Kernels);

impl Kernel {
    /// The fastest kernel that this CPU runs.
    pub fn best() -> Self {
        Self(rusty_erasure::best_kernels())
    }

    /// Every kernel that this CPU runs, the portable one last.
    pub fn available() -> Vec<Self> {
        NAMES.into_iter().filter_map(rusty_erasure::kernels_named).map(Self).collect()
    }

    /// The instruction set that the kernel uses.
    pub fn name(&self) -> &'static str {
        self.0.name
    }

    /// Expands a matrix into the tables that [`multiply`](Self::multiply) reads.
    pub(crate) fn prepare(&self, matrix: &Matrix) -> Vec<u8> {
        (self.0.init)(&matrix.concat())
    }

    /// Overwrites `outputs` with the matrix times `inputs`. All buffers have one length.
    pub(crate) fn multiply(&self, tables: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        (self.0.encode)(tables, inputs, outputs);
    }
}
