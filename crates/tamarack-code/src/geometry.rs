//! Where the polynomials of the paper's code are evaluated.
//!
//! Each row of a stripe is a polynomial f(x) = Σ a·h(x)ᵗ·xʲ with t < k̄ and j < r, where the good
//! polynomial h is constant on each rack's points. So on one rack f is a *residue* polynomial of
//! degree below r, and each residue coefficient, taken across racks, is a Reed-Solomon codeword.

use std::sync::LazyLock;

use crate::Profile;
use crate::field::{inv, mul, power, powers, product};

/// A set of points on which the good polynomial is constant.
pub(crate) struct Fibre {
    pub(crate) level: u8,
    pub(crate) points: Vec<u8>,
}

/// h(x) = (x(x+1)…(x+a−1))ᵐ, where u = a·m, a is a power of two and m is odd.
///
/// The paper's xᵘ needs an element of order s̄n, which GF(2⁸) lacks whenever s̄n is even.
fn good_polynomial(width: usize, x: u8) -> u8 {
    let additive = 1 << width.trailing_zeros();
    power(product((0..additive).map(|offset| x ^ offset as u8)), width / additive)
}

/// The fibres of exactly `width` points, ordered by their smallest point.
pub(crate) fn fibres(width: usize) -> &'static [Fibre] {
    static BY_WIDTH: LazyLock<Vec<Vec<Fibre>>> = LazyLock::new(|| (1..=128).map(find_fibres).collect());
    BY_WIDTH.get(width.wrapping_sub(1)).map_or(&[], Vec::as_slice)
}

fn find_fibres(width: usize) -> Vec<Fibre> {
    let mut fibres: Vec<Fibre> = Vec::new();
    // Only an odd part that divides the order of the multiplicative group gives full fibres.
    if 255 % (width >> width.trailing_zeros()) != 0 {
        return fibres;
    }
    for x in 0..=u8::MAX {
        let level = good_polynomial(width, x);
        match fibres.iter_mut().find(|fibre| fibre.level == level) {
            Some(fibre) => fibre.points.push(x),
            None => fibres.push(Fibre { level, points: vec![x] }),
        }
    }
    fibres.retain(|fibre| fibre.points.len() == width);
    fibres
}

impl Profile {
    /// One digit of `row`, in base s̄. In the paper's code each rack has one, which selects its fibre.
    pub(crate) fn digit(&self, place: usize, row: usize) -> usize {
        row / self.base().pow(place as u32) % self.base()
    }

    fn fibre(&self, rack: usize, row: usize) -> &'static Fibre {
        &fibres(self.width())[rack * self.base() + self.digit(rack, row)]
    }

    /// y: the value that h takes on the rack's points.
    pub(crate) fn level(&self, rack: usize, row: usize) -> u8 {
        self.fibre(rack, row).level
    }

    /// ν: the dual code's multiplier. The paper leaves it out, but it changes from row to row, so
    /// plain sums over rows do not satisfy the parity checks.
    pub(crate) fn multiplier(&self, rack: usize, row: usize) -> u8 {
        let others = (0..self.racks()).filter(|&other| other != rack);
        inv(product(others.map(|other| self.level(rack, row) ^ self.level(other, row))))
    }

    /// A slot's symbol as a linear form in its rack's residue coefficients. The coupled code writes every
    /// residue on the first fibre.
    pub(crate) fn residue_form(&self, slot: usize, row: usize) -> Vec<u8> {
        let fibre = if self.is_coupled() { &fibres(self.width())[0] } else { self.fibre(self.rack_of(slot), row) };
        powers(fibre.points[slot % self.width()], self.locality())
    }

    /// A slot's symbol as a linear form in the coefficients of the row's whole polynomial.
    pub(crate) fn stripe_form(&self, slot: usize, row: usize) -> Vec<u8> {
        let residue = self.residue_form(slot, row);
        let levels = powers(self.level(self.rack_of(slot), row), self.data_racks());
        levels.iter().flat_map(|&y| residue.iter().map(move |&x| mul(y, x))).collect()
    }
}
