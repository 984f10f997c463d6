//! Linear algebra on coefficients. Every matrix of the code answers one question: how is this
//! vector a combination of those?

use crate::field::{add_scaled, inv, mul};

/// Rows of coefficients.
pub(crate) type Matrix = Vec<Vec<u8>>;

/// The span of independent vectors, kept in echelon form along with how each row was made.
pub(crate) struct Span {
    dimension: usize,
    /// A pivot column, and a reduced vector followed by its recipe in terms of the accepted ones.
    rows: Vec<(usize, Vec<u8>)>,
}

impl Span {
    pub(crate) fn new(dimension: usize) -> Self {
        Self { dimension, rows: Vec::new() }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.rows.len() == self.dimension
    }

    /// Accepts `vector` if it is independent of those accepted so far.
    pub(crate) fn insert(&mut self, vector: &[u8]) -> bool {
        let mut row = self.reduce(vector);
        let Some(pivot) = row[..self.dimension].iter().position(|&value| value != 0) else {
            return false;
        };
        row[self.dimension + self.rows.len()] = 1;
        let scale = inv(row[pivot]);
        row.iter_mut().for_each(|value| *value = mul(*value, scale));
        self.rows.push((pivot, row));
        true
    }

    /// The weights on the accepted vectors, in order, that sum to `vector`.
    pub(crate) fn express(&self, vector: &[u8]) -> Option<Vec<u8>> {
        let row = self.reduce(vector);
        let (remainder, recipe) = row.split_at(self.dimension);
        remainder.iter().all(|&value| value == 0).then(|| recipe[..self.rows.len()].to_vec())
    }

    fn reduce(&self, vector: &[u8]) -> Vec<u8> {
        let mut row = vector.to_vec();
        row.resize(2 * self.dimension, 0);
        for (pivot, basis) in &self.rows {
            let factor = row[*pivot];
            add_scaled(&mut row, factor, basis);
        }
        row
    }
}

/// The matrix that maps the values of the `known` linear forms to those of the `wanted` ones, if the
/// known ones are independent and determine them.
pub(crate) fn express_all(known: &[Vec<u8>], wanted: &[Vec<u8>]) -> Option<Matrix> {
    let mut span = Span::new(known.first()?.len());
    known.iter().all(|form| span.insert(form)).then(|| wanted.iter().map(|form| span.express(form)).collect())?
}

/// The same for a basis, such as a Vandermonde matrix on distinct points.
pub(crate) fn change_basis(known: &[Vec<u8>], wanted: &[Vec<u8>]) -> Matrix {
    express_all(known, wanted).expect("the known forms are a basis")
}

/// The form that picks out one coordinate.
pub(crate) fn unit(index: usize, dimension: usize) -> Vec<u8> {
    (0..dimension).map(|i| u8::from(i == index)).collect()
}
