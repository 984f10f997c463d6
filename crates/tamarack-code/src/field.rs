//! GF(2⁸) with the polynomial 0x11D. Addition and subtraction are both `^`.

use std::sync::LazyLock;

pub(crate) use rusty_erasure::gf::{inv, mul};
use rusty_erasure::kernel::Kernels;

pub(crate) fn power(base: u8, exponent: usize) -> u8 {
    product(std::iter::repeat_n(base, exponent))
}

pub(crate) fn product(factors: impl IntoIterator<Item = u8>) -> u8 {
    factors.into_iter().fold(1, mul)
}

/// `1, x, x², …`, `count` of them.
pub(crate) fn powers(x: u8, count: usize) -> Vec<u8> {
    std::iter::successors(Some(1), |&previous| Some(mul(previous, x))).take(count).collect()
}

/// `sum += factor * terms`, element by element. Both have one length.
pub(crate) fn add_scaled(sum: &mut [u8], factor: u8, terms: &[u8]) {
    static TABLES: LazyLock<(Kernels, Vec<u8>)> = LazyLock::new(|| {
        let kernels = rusty_erasure::best_kernels();
        (kernels, (kernels.init)(&Vec::from_iter(0..=u8::MAX)))
    });
    let (kernels, tables) = &*TABLES;
    if factor != 0 {
        (kernels.mad)(&tables[usize::from(factor) * kernels.table_bytes..][..kernels.table_bytes], terms, sum);
    }
}
