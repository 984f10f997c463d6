//! Which of the pieces on the nodes make up the backup.

use std::collections::BTreeMap;

use crate::{Piece, PieceId, Strength};

pub(super) type Pieces = BTreeMap<PieceId, Piece>;

/// The latest snapshot that can be read whole, and the runs of the log that follow it without a gap.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Chain {
    /// The index of the snapshot.
    pub(crate) snapshot: u64,
    /// The last index that it covers.
    pub(crate) end: u64,
    /// In the order in which to apply them.
    pub(crate) ids: Vec<PieceId>,
}

impl Chain {
    pub(crate) fn find(pieces: &Pieces) -> Option<Self> {
        let readable = || pieces.iter().filter(|(_, piece)| piece.strength > Strength::Unreadable).map(|(id, _)| *id);
        let whole = |id: PieceId| {
            let PieceId::Snapshot { index, number: last, is_last: true } = id else { return None };
            let ids =
                Vec::from_iter((0..=last).map(|number| PieceId::Snapshot { index, number, is_last: number == last }));
            let is_readable = |id| pieces.get(id).is_some_and(|piece| piece.strength > Strength::Unreadable);
            ids.iter().all(is_readable).then_some(Self { snapshot: index, end: index, ids })
        };
        let mut chain = readable().rev().find_map(whole)?;
        let runs =
            readable().filter_map(|id| if let PieceId::Log { end, after } = id { Some((after, end)) } else { None });
        let mut runs = Vec::from_iter(runs);
        runs.sort_unstable();
        for (after, end) in runs {
            if after <= chain.end && end > chain.end {
                chain.ids.push(PieceId::Log { end, after });
                chain.end = end;
            }
        }
        Some(chain)
    }

    /// Whether the backup once went further. One run that cannot be read may just have been cut off by a crash.
    pub(crate) fn is_cut_short(&self, pieces: &Pieces) -> bool {
        pieces.range(PieceId::log_to(self.end + 1)..).count() > 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chain_is_the_last_whole_snapshot_and_the_runs_up_to_the_first_gap() {
        let part = |index, number, is_last| PieceId::Snapshot { index, number, is_last };
        let run = |after, end| PieceId::Log { end, after };
        let piece = |strength| Piece { bytes: 1, strength, has_gaps: false };
        let sound = [
            part(10, 0, false),
            part(10, 1, true),
            part(30, 1, true),
            run(5, 12),
            run(12, 20),
            run(15, 25),
            run(40, 50),
        ];
        let mut pieces = Pieces::from_iter(sound.map(|id| (id, piece(Strength::Bare))));
        pieces.extend([part(30, 0, false), run(25, 40)].map(|id| (id, piece(Strength::Unreadable))));
        let chain = Chain::find(&pieces).unwrap();
        assert_eq!(chain.ids, [part(10, 0, false), part(10, 1, true), run(5, 12), run(12, 20), run(15, 25)]);
        assert!(chain.end == 25 && chain.is_cut_short(&pieces));
    }
}
