//! A helper rack's side of a repair: read local shards, and send what was asked of them.

use bytes::Bytes;
use tamarack_code::{Ask, CodeError, Fold, Request, SlotSet};
use tamarack_rpc::internal::{HelpRequest, HelpResponse, Purpose};
use tonic::Status;

use crate::rack::Rack;
use crate::share::{Part, Share, Stripe, borrow, invalid};

/// With shorter symbols, describing a fold to a node costs about as much as the fold saves.
const FOLDED_SYMBOL_BYTES: usize = 64;

/// The number of buffers in one stripe's answer.
pub(crate) fn buffers(ask: &Ask) -> usize {
    match ask {
        Ask::Sums { columns, .. } | Ask::Columns(columns) => columns.len(),
        Ask::Symbols(slots) => slots.len(),
    }
}

pub(crate) async fn help_rack(rack: &Rack, request: HelpRequest) -> Result<HelpResponse, Status> {
    let share = Share::check(rack, request.share, Purpose::Repair)?;
    let ask = request.ask.ok_or_else(|| Status::invalid_argument("nothing is asked"))?.into();
    let request = Request { rack: share.rack, ask };
    let fold = share.code.fold(&request).map_err(invalid)?;
    let answers = share.stripes.iter().map(|stripe| answer(&share, stripe, &request, fold.as_ref()));
    Ok(HelpResponse { payload: futures::future::try_join_all(answers).await?.concat() })
}

async fn answer(
    share: &Share<'_>,
    stripe: &Stripe,
    request: &Request,
    fold: Option<&Fold>,
) -> Result<Vec<Bytes>, Status> {
    let (candidates, count) = match &request.ask {
        Ask::Symbols(slots) => {
            let asked = share.usable().iter().filter(|slot| slots.iter().any(|it| it.0 == *slot));
            (asked.collect::<SlotSet>(), slots.len())
        }
        _ => (share.usable(), share.profile().locality()),
    };
    let fold = fold.filter(|fold| stripe.shard_bytes >= fold.rows * FOLDED_SYMBOL_BYTES);
    let shards = share.read_any(stripe, candidates, count, fold.map_or(Part::Whole, Part::Folded)).await;
    let answer = match fold {
        Some(_) => share.code.answer_folded(request, &borrow(&shards)),
        None => share.code.answer(request, &borrow(&shards)),
    };
    match answer {
        Ok(answer) => Ok(answer.into_iter().map(Bytes::from).collect()),
        // One stripe that this rack cannot help with must not fail the rest of the batch.
        Err(CodeError::Unrecoverable) => Ok(vec![Bytes::new(); buffers(&request.ask)]),
        Err(error) => Err(invalid(error)),
    }
}
