//! Runs a whole plan in memory, passing between racks only what a network would carry.

use std::collections::BTreeMap;

use crate::{Code, CodeError, Columns, Plan, RackRepair, Request, Shards};

/// The outcome of [`Code::repair`].
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Repaired {
    /// The rebuilt shards, by slot.
    pub shards: BTreeMap<usize, Vec<u8>>,
    /// The bytes that one rack handed to another.
    pub cross_rack_bytes: usize,
}

struct Run<'a> {
    code: &'a Code,
    survivors: &'a Shards<'a>,
    repaired: Repaired,
}

impl Code {
    /// Runs `plan` on shards that are all in this process.
    pub fn repair(&self, plan: &Plan, survivors: &Shards<'_>) -> Result<Repaired, CodeError> {
        let mut run = Run { code: self, survivors, repaired: Repaired::default() };
        for repair in plan.local() {
            run.rebuild(repair, Columns::new())?;
        }
        if let Some(lead) = plan.lead() {
            let answers = run.gather(&self.shared_requests(plan)?)?;
            let forwarded = self.forwarded_columns(plan, &run.rack(lead.rack), &borrow(&answers))?;
            for (turn, columns) in plan.turns().iter().zip(forwarded) {
                if turn.rack != lead.rack {
                    run.repaired.cross_rack_bytes += columns.values().map(Vec::len).sum::<usize>();
                }
                run.rebuild(turn, columns)?;
            }
        }
        Ok(run.repaired)
    }
}

impl Run<'_> {
    /// What one rack holds now.
    fn rack(&self, rack: usize) -> Shards<'_> {
        let shard = |slot: usize| {
            let rebuilt = self.repaired.shards.get(&slot).map(Vec::as_slice);
            Some((slot, rebuilt.or(self.survivors.get(&slot).copied())?))
        };
        self.code.profile.rack_slots(rack).iter().filter_map(shard).collect()
    }

    fn gather(&mut self, requests: &[Request]) -> Result<Vec<Vec<Vec<u8>>>, CodeError> {
        let answer = |request: &Request| self.code.answer(request, &self.rack(request.rack));
        let answers = requests.iter().map(answer).collect::<Result<Vec<_>, _>>()?;
        self.repaired.cross_rack_bytes += answers.iter().flatten().map(Vec::len).sum::<usize>();
        Ok(answers)
    }

    fn rebuild(&mut self, repair: &RackRepair, columns: Columns) -> Result<(), CodeError> {
        let answers = self.gather(&repair.requests())?;
        let shards = self.code.rebuild_turn(repair, &self.rack(repair.rack), &columns, &borrow(&answers))?;
        self.repaired.shards.extend(repair.targets.iter().zip(shards));
        Ok(())
    }
}

fn borrow(answers: &[Vec<Vec<u8>>]) -> Vec<Vec<&[u8]>> {
    answers.iter().map(|answer| answer.iter().map(Vec::as_slice).collect()).collect()
}
