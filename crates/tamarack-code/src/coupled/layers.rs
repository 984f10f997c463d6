//! Uncouple a row, complete it, and couple again.

use std::collections::BTreeMap;
use std::ops::Range;

use super::GAMMA;
use crate::circuit::{Circuit, Sum, Symbols};
use crate::field::{inv, mul};
use crate::matrix::{Matrix, change_basis, express_all, unit};
use crate::{CodeError, Profile};

/// For each of some racks, one buffer for each form of a [`Basis`].
pub(crate) type Racks = BTreeMap<usize, Vec<Symbols>>;

/// What is known of each rack, as linear forms in its residue coefficients. Coupling treats them all alike.
pub(crate) struct Basis {
    profile: Profile,
    forms: Matrix,
}

/// By seat, form and row; `None` for a seat that is absent.
struct Stored<'a> {
    profile: &'a Profile,
    seats: Vec<Option<&'a [Symbols]>>,
}

impl Basis {
    /// A rack's leading shards.
    pub(crate) fn leading(profile: Profile) -> Self {
        Self { profile, forms: (0..profile.locality()).map(|slot| profile.residue_form(slot, 0)).collect() }
    }

    /// Some of its columns.
    pub(crate) fn columns(profile: Profile, columns: &[usize]) -> Self {
        Self { profile, forms: columns.iter().map(|&column| unit(column, profile.locality())).collect() }
    }

    /// Every rack, from `data_racks` of them. Encoding is this with the parity racks absent.
    pub(crate) fn decode(&self, circuit: &mut Circuit, mut known: Racks) -> Result<Racks, CodeError> {
        let (profile, zeros) = (&self.profile, self.zeros());
        let stored = Stored::new(profile, &known, &zeros);
        let (present, absent): (Vec<_>, Vec<_>) = (0..stored.seats.len()).partition(|&it| stored.seats[it].is_some());
        let (completion, mut plain) = (self.completion(&present, &absent)?, vec![zeros.clone(); stored.seats.len()]);
        // A present rack's absent partner lies in a row where one absent rack fewer is plain, so that row comes first.
        let mut rows: Vec<usize> = (0..profile.rows()).collect();
        rows.sort_by_key(|&row| absent.iter().filter(|&&seat| profile.is_plain(seat, row)).count());
        for row in rows {
            let inputs = self.cells(&present).map(|(seat, form)| stored.uncouple((seat, form, row), &plain));
            let completed = circuit.multiply(&completion, &inputs.collect::<Vec<_>>());
            self.cells(&absent).zip(completed).for_each(|((seat, form), symbol)| plain[seat][form][row] = symbol);
        }
        let mut coupled = plain.clone();
        for ((seat, form), row) in self.cells(&absent).flat_map(|cell| (0..profile.rows()).map(move |row| (cell, row)))
        {
            let (own, (mate, mate_row)) = (&plain[seat][form][row], profile.partner(seat, row));
            if let Some(theirs) = stored.seats[mate] {
                coupled[seat][form][row] = circuit.settle(&couple_with_stored(own, &theirs[form][mate_row]));
            } else if seat < mate {
                let pair = circuit.multiply(&[vec![1, GAMMA], vec![GAMMA, 1]], [own, &plain[mate][form][mate_row]]);
                (coupled[seat][form][row], coupled[mate][form][mate_row]) = (pair[0].clone(), pair[1].clone());
            }
        }
        known.extend(absent.iter().map(|&seat| (seat - profile.blanks(), std::mem::take(&mut coupled[seat]))));
        Ok(known)
    }

    /// All rows of `target`, from those of every other rack in which it is plain. `sent` holds only those.
    pub(crate) fn regenerate(
        &self,
        circuit: &mut Circuit,
        target: usize,
        mut sent: Racks,
    ) -> Result<Vec<Symbols>, CodeError> {
        let (profile, zeros) = (&self.profile, self.zeros());
        for buffer in sent.values_mut().flatten() {
            let symbols = std::mem::replace(buffer, zeros[0].clone());
            profile.plain_rows(target).zip(symbols).for_each(|(row, symbol)| buffer[row] = symbol);
        }
        let (stored, first) =
            (Stored::new(profile, &sent, &zeros), profile.seat(target) / profile.base() * profile.base());
        let section: Range<usize> = first..first + profile.base();
        let (mates, outside): (Vec<_>, Vec<_>) = (0..stored.seats.len()).partition(|seat| section.contains(seat));
        let (completion, mut results) = (self.completion(&outside, &mates)?, zeros.clone());
        for row in profile.plain_rows(target) {
            // A rack of another section has its partner in one of these rows too.
            let inputs = self.cells(&outside).map(|(seat, form)| stored.uncouple((seat, form, row), &[]));
            let completed = circuit.multiply(&completion, &inputs.collect::<Vec<_>>());
            for ((mate, form), plain) in self.cells(&mates).zip(completed) {
                results[form][profile.partner(mate, row).1] = match stored.seats[mate] {
                    None => plain,
                    // The mate stores plain + γ·ours, and the target ours + γ·plain.
                    Some(theirs) => Sum::weighted([(&theirs[form][row], inv(GAMMA)), (&plain, inv(GAMMA) ^ GAMMA)]),
                };
            }
        }
        Ok(results)
    }

    /// The forms of `slots` of one rack, from those of the basis, which must be a whole one.
    pub(crate) fn to_slots(&self, circuit: &mut Circuit, rack: &[Symbols], slots: &[usize]) -> Vec<Symbols> {
        self.convert(circuit, rack, (&self.forms, &self.slot_forms(slots)))
    }

    /// The other way, from `locality` slots.
    pub(crate) fn of_slots(&self, circuit: &mut Circuit, shards: &[Symbols], slots: &[usize]) -> Vec<Symbols> {
        self.convert(circuit, shards, (&self.slot_forms(slots), &self.forms))
    }

    fn slot_forms(&self, slots: &[usize]) -> Matrix {
        slots.iter().map(|&slot| self.profile.residue_form(slot, 0)).collect()
    }

    /// A wanted form that is known costs nothing.
    fn convert(&self, circuit: &mut Circuit, inputs: &[Symbols], (known, wanted): (&Matrix, &Matrix)) -> Vec<Symbols> {
        let others: Matrix = wanted.iter().filter(|form| !known.contains(form)).cloned().collect();
        let matrix = change_basis(known, &others);
        let mut made = circuit.by_row(inputs, 0..self.profile.rows(), others.len(), |_| matrix.clone()).into_iter();
        let find = |form| known.iter().position(|it| it == form).map(|at| inputs[at].clone()).or_else(|| made.next());
        wanted.iter().filter_map(find).collect()
    }

    fn zeros(&self) -> Vec<Symbols> {
        vec![vec![Sum::default(); self.profile.rows()]; self.forms.len()]
    }

    /// Each of `seats` with each form.
    fn cells(&self, seats: &[usize]) -> impl Iterator<Item = (usize, usize)> {
        seats.iter().flat_map(|&seat| (0..self.forms.len()).map(move |form| (seat, form)))
    }

    /// What the `absent` seats hold of an uncoupled row, in terms of what the `present` ones do.
    fn completion(&self, present: &[usize], absent: &[usize]) -> Result<Matrix, CodeError> {
        let forms = |seats| self.cells(seats).map(|(seat, it)| self.profile.row_form(seat, &self.forms[it])).collect();
        let (known, wanted): (Matrix, Matrix) = (forms(present), forms(absent));
        express_all(&known, &wanted).ok_or(CodeError::Malformed("those racks and columns do not determine the others"))
    }
}

impl<'a> Stored<'a> {
    fn new(profile: &'a Profile, racks: &'a Racks, zeros: &'a [Symbols]) -> Self {
        let real = (0..profile.racks()).map(|rack| racks.get(&rack).map(Vec::as_slice));
        Self { profile, seats: std::iter::repeat_n(Some(zeros), profile.blanks()).chain(real).collect() }
    }

    /// The uncoupled symbol of a present seat. `plain` has those of the absent seats so far.
    fn uncouple(&self, (seat, form, row): (usize, usize, usize), plain: &[Vec<Symbols>]) -> Sum {
        let (own, (mate, mate_row)) = (&self.seats[seat].expect("present")[form][row], self.profile.partner(seat, row));
        let scale = inv(1 ^ mul(GAMMA, GAMMA));
        match self.seats[mate] {
            _ if mate == seat => own.clone(),
            Some(theirs) => Sum::weighted([(own, scale), (&theirs[form][mate_row], mul(scale, GAMMA))]),
            None => Sum::weighted([(own, 1), (&plain[mate][form][mate_row], GAMMA)]),
        }
    }
}

/// A stored symbol, from its own uncoupled one and its partner's stored one.
fn couple_with_stored(own: &Sum, partner: &Sum) -> Sum {
    Sum::weighted([(own, 1 ^ mul(GAMMA, GAMMA)), (partner, GAMMA)])
}
