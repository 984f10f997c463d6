//! Which parameters can be built, and the nearest that can.

use super::{Profile, ProfileError};
use crate::coupled::{MOST_UNKNOWNS, WIDTHS};
use crate::geometry::fibres;

impl Profile {
    pub(super) fn checked(self) -> Result<Self, ProfileError> {
        match self.flaw() {
            None => Ok(self),
            Some(reason) => Err(ProfileError::Invalid { reason, nearest: self.nearest() }),
        }
    }

    fn flaw(&self) -> Option<String> {
        let Self { racks, width, locality, data_racks, helpers, coupled } = *self;
        if locality == 0 || locality > width {
            return Some(format!("locality ({locality}) must be from 1 to width ({width})"));
        }
        if coupled && locality == width {
            return Some(format!("in the coupled code, locality ({locality}) must be below width ({width})"));
        }
        if coupled && (data_racks == 0 || racks.saturating_sub(data_racks) < 2) {
            return Some(format!(
                "the coupled code needs data-racks ({data_racks}) from 1 to two fewer than racks ({racks})"
            ));
        }
        if coupled && helpers != racks - 1 {
            return Some(format!(
                "in the coupled code every other rack helps, so helpers ({helpers}) must be {}",
                racks - 1
            ));
        }
        if racks == 1 && (data_racks, helpers) != (1, 0) {
            return Some("a single rack has one data rack, and no helpers".into());
        }
        if racks == 1 && locality == width && width > 1 {
            return Some(format!(
                "a single rack would survive nothing unless locality ({locality}) is below width ({width})"
            ));
        }
        if racks != 1 && (data_racks == 0 || data_racks > helpers) {
            return Some(format!("data-racks ({data_racks}) must be from 1 to helpers ({helpers})"));
        }
        if helpers >= racks {
            return Some(format!("helpers ({helpers}) must be below racks ({racks})"));
        }
        if coupled && !WIDTHS.contains(&width) {
            return Some(format!("the coupled code needs a width among {WIDTHS:?}, not {width}"));
        }
        let (base, available) = (self.base(), fibres(width).len());
        let needed = if coupled { self.sections() } else { racks }.saturating_mul(base);
        if needed > available {
            let need = if coupled { needed.to_string() } else { format!("{base} each") };
            return Some(format!("GF(256) has {available} point sets of width {width}, and {racks} racks need {need}"));
        }
        if !self.rows_fit() {
            return Some(format!("{base}^{} rows is over the limit of {}", self.digits(), Self::MAX_ROWS));
        }
        (coupled && self.most_unknowns() > MOST_UNKNOWNS).then(|| {
            format!("its worst loss ties {} symbols together, and the limit is {MOST_UNKNOWNS}", self.most_unknowns())
        })
    }

    fn rows_fit(&self) -> bool {
        self.base().checked_pow(self.digits() as u32).is_some_and(|rows| rows <= Self::MAX_ROWS)
    }

    /// The valid profile of the same code with the least total change, preferring to keep the cluster's shape.
    fn nearest(&self) -> Self {
        let mut candidates = Vec::new();
        for width in 1..=128 {
            let with_parity = self.locality.min(width - 1).max(1);
            let locality =
                if self.coupled || self.locality < self.width { with_parity } else { self.locality.clamp(1, width) };
            let available = fibres(width).len();
            if self.racks == 1 && !self.coupled {
                candidates.push(Self::unchecked([1, width, with_parity, 1, 0]));
            }
            for racks in 2..=available {
                for base in 1..=if self.coupled { racks - 1 } else { (available / racks).min(racks - 1) } {
                    let data_racks = if self.coupled { racks - base } else { self.data_racks.clamp(1, racks - base) };
                    candidates.push(Self {
                        racks,
                        width,
                        locality,
                        data_racks,
                        helpers: data_racks + base - 1,
                        ..*self
                    });
                }
            }
        }
        let change = |other: &Self| {
            let gap = |i: usize| self.values()[i].abs_diff(other.values()[i]).min(1 << 16);
            ((0..5).map(gap).sum::<usize>(), gap(0) + gap(1))
        };
        let valid = candidates.into_iter().filter(|it| it.rows_fit() && it.flaw().is_none());
        valid.min_by_key(change).unwrap_or(Self::LAPTOP)
    }
}
