//! The coupled code, which keeps the paper's locality and bound, and whose helpers read only what they send.
//!
//! Each *uncoupled* row is a Tamo-Barg codeword, on the same points in every row. What is stored mixes pairs of
//! symbols from two racks and two rows, as Clay codes do (Vajha and others, FAST '18).
//!
//! | Module | Job |
//! |---|---|
//! | this one | the points, and which symbols are mixed |
//! | `layers` | whole racks from others, a row at a time; one rack from a part of the rows of all the others |
//! | `solve` | stripes in which too few racks keep their locality |

mod layers;
mod solve;

pub(crate) use layers::{Basis, Racks};
pub(crate) use solve::MOST_UNKNOWNS;

use crate::Profile;
use crate::field::{mul, power, powers};
use crate::geometry::fibres;

/// A stored symbol is its own uncoupled one, plus this times its partner's.
const GAMMA: u8 = 2;

/// The widths at which every rack has the same local code, so that a sum of two racks' rows is a local codeword too.
pub(crate) const WIDTHS: [usize; 8] = [2, 3, 4, 5, 8, 15, 16, 17];

/// A rack's *seat* counts the *blank* racks before it. Those store zeros and exist only in the arithmetic, to make
/// the seats a whole number of *sections* of s̄. A row's number has one digit for each section.
impl Profile {
    pub(crate) fn blanks(&self) -> usize {
        self.racks().next_multiple_of(self.base()) - self.racks()
    }

    pub(crate) fn sections(&self) -> usize {
        self.racks().div_ceil(self.base())
    }

    fn seat(&self, rack: usize) -> usize {
        self.blanks() + rack
    }

    /// The seat and row that this one is mixed with; itself if it is stored plain.
    fn partner(&self, seat: usize, row: usize) -> (usize, usize) {
        let (section, place) = (seat / self.base(), seat % self.base());
        let (digit, step) = (self.digit(section, row), self.base().pow(section as u32));
        (section * self.base() + digit, row - digit * step + place * step)
    }

    fn is_plain(&self, seat: usize, row: usize) -> bool {
        self.partner(seat, row) == (seat, row)
    }

    /// The rows in which a rack is mixed with no other. They are all that the others read to regenerate it.
    pub(crate) fn plain_rows(&self, rack: usize) -> impl Iterator<Item = usize> {
        (0..self.rows()).filter(move |&row| self.is_plain(self.seat(rack), row))
    }

    /// Whether a column of one rack follows from the same column of others. Otherwise it takes all those above it too.
    pub(crate) fn has_separate_columns(&self) -> bool {
        !self.is_coupled() || self.width() % 2 == 1
    }

    /// A linear form in a seat's residue coefficients, as one in the coefficients of an uncoupled row's whole polynomial.
    ///
    /// Residues are polynomials in the points p of the first fibre. With `first` the least point of the seat's own,
    /// its nodes are at x = first·p for an odd width, and at x = first + p for a power of two.
    fn row_form(&self, seat: usize, residue: &[u8]) -> Vec<u8> {
        let fibre = &fibres(self.width())[seat];
        let first = fibre.points[0];
        // The coefficient of pᵐ in xʲ. A binomial coefficient is odd exactly when m has no bit that j lacks.
        let coefficient = |j: usize, m: usize| match self.has_separate_columns() {
            true if m == j => power(first, j),
            false if j & m == m => power(first, j - m),
            _ => 0,
        };
        let of_power = |j| residue.iter().enumerate().fold(0, |sum, (m, &x)| sum ^ mul(x, coefficient(j, m)));
        let local: Vec<u8> = (0..self.locality()).map(of_power).collect();
        let levels = powers(fibre.level, self.blanks() + self.data_racks());
        levels.iter().flat_map(|&y| local.iter().map(move |&x| mul(y, x))).collect()
    }
}
