//! Makes records from the backup.

use futures::stream::{self, StreamExt};
use tamarack_rpc::api::{Recovery, RecoverySource};
use tamarack_rpc::record;
use tamarack_rpc::store::BackupPiece;

use super::Chain;
use crate::Result;
use crate::raft::member::Member;
use crate::raft::store::Draft;
use crate::raft::store::apply::apply_command;

const READS_AT_ONCE: usize = 8;

/// Where runs overlap each other or the snapshot, the outcomes among the records keep a command from applying twice.
pub(crate) async fn restore(member: &Member, chain: &Chain) -> Result<(Box<dyn Draft>, Recovery)> {
    let draft = member.disk.draft().await?;
    let mut recovery = Recovery { source: RecoverySource::Backup.into(), ..Recovery::default() };
    let mut pieces = stream::iter(chain.ids.clone()).map(|id| member.around.site.load(id)).buffered(READS_AT_ONCE);
    while let Some(piece) = pieces.next().await {
        let BackupPiece { records, commands } = record::decode(&piece?)?;
        draft.write(records, false).await?;
        for command in commands {
            let changes = apply_command(&*draft.view(), &command, chain.end)?.changes;
            recovery.journal_entries += u64::from(!changes.is_empty() && !command.transactions.is_empty());
            draft.write(changes, false).await?;
        }
    }
    Ok((draft, recovery))
}
