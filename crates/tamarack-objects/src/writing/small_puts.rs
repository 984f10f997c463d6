//! Makes objects of the puts that share a pack. Each has its own condition and its own outcome.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use rand::Rng;
use tamarack_host::Host;
use tamarack_metadata::tables::OBJECTS;
use tamarack_metadata::{Metadata, ObjectName, Plan, Stored, Transaction};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::store::{BucketRecord, Extent, ObjectRecord};
use tokio::sync::oneshot;

use crate::Result;
use crate::catalog::edit::Editor;
use crate::catalog::receipts::WriteId;
use crate::extents::packs;
use crate::foundation::Foundation;
use crate::requester::Requester;
use crate::version::condition::Condition;
use crate::writing::pack::{PackContents, PackWriter};

/// A small object, with all its bytes.
pub(crate) struct SmallPut {
    pub(crate) request: RequestId,
    pub(crate) bucket_name: String,
    pub(crate) bucket: Stored<BucketRecord>,
    pub(crate) key: String,
    /// The group that it would have had to itself. A pack goes to that of one of its puts.
    pub(crate) group: u32,
    pub(crate) bytes: Bytes,
    /// All of it but its extent.
    pub(crate) record: ObjectRecord,
    pub(crate) condition: Condition,
    pub(crate) write: Option<WriteId>,
}

/// The object's record, or `None` if another change to its key or bucket came first.
pub(super) type Outcome = Result<Option<ObjectRecord>>;

pub(crate) struct Waiting {
    pub(super) put: SmallPut,
    pub(super) reply: oneshot::Sender<Outcome>,
}

pub(crate) trait Committer: Send + Sync + 'static {
    /// Stores the puts, of which there must be some, as one pack.
    fn commit(&self, puts: &[Waiting]) -> impl Future<Output = Result<Vec<Outcome>>> + Send;
}

pub(crate) struct PutCommitter {
    metadata: Metadata,
    host: Host,
    writer: Arc<PackWriter>,
    editor: Editor,
}

impl SmallPut {
    pub(super) fn name(&self) -> ObjectName<'_> {
        ObjectName::new(&self.bucket_name, &self.key)
    }

    pub(super) fn weight(&self) -> usize {
        packs::weight(self.bytes.len(), self.name(), &self.record)
    }

    /// Plans to make it the object in place of `old`. The outcome is the record as it will be stored.
    async fn join(
        &self,
        editor: &Editor,
        extent: Extent,
        old: Option<Stored<ObjectRecord>>,
    ) -> Result<Plan<ObjectRecord>> {
        let mut transaction = Transaction::new();
        let mut edit = editor.open(&mut transaction, self.name(), &self.bucket, old).await?;
        let record = edit.push(ObjectRecord { extents: vec![extent], ..self.record.clone() }, &self.condition).await?;
        edit.leave_receipt(self.write, Some(&record));
        edit.finish();
        Ok(Plan::new(transaction, record))
    }
}

impl PutCommitter {
    pub(crate) fn new(below: &Foundation, writer: Arc<PackWriter>, editor: Editor) -> Self {
        let Foundation { metadata, host, .. } = below.clone();
        Self { metadata, host, writer, editor }
    }
}

impl Committer for PutCommitter {
    async fn commit(&self, puts: &[Waiting]) -> Result<Vec<Outcome>> {
        // Any of the puts may choose the group. With a steady number of clients, the first put of each pack is always
        // that many turns after the last one's, so going by it would leave most of the groups unused.
        let group = puts[self.host.random(|it| it.random_range(0..puts.len()))].put.group;
        let objects = Vec::from_iter(puts.iter().map(|it| it.put.bytes.clone()));
        let weight = puts.iter().map(|it| it.put.weight()).sum();
        let contents = PackContents { directory: &[], objects: &objects, weight };
        // The other daemons' logs show the pack under the first of its requests.
        let request = puts.first().map(|it| it.put.request).unwrap_or_default();
        puts.iter()
            .skip(1)
            .for_each(|it| tracing::debug!(request = %it.put.request, with = %request, "sharing a pack"));
        let pack = self.writer.write(group, contents, Requester::client(request)).await?;

        let places: Vec<_> = puts.iter().map(|it| OBJECTS.at(&it.put.name().to_key())).collect();
        let tries = puts.iter().zip(&pack.extents).zip(self.metadata.get_many(&places).await?);
        let tries: Vec<_> = tries.map(|((it, extent), old)| it.put.join(&self.editor, *extent, old)).collect();
        let mut outcomes = Vec::new();
        let mut joins = Vec::new();
        for (Waiting { reply, .. }, tried) in puts.iter().zip(join_all(tries).await) {
            outcomes.push(match tried {
                // A client that has hung up may have gone on to write the key again.
                Ok(_) if reply.is_closed() => Ok(None),
                Ok(Plan { transaction, outcome: record }) => {
                    joins.push(transaction);
                    Ok(Some(record))
                }
                Err(failure) => Err(failure),
            });
        }
        let applied = self.writer.commit(pack, joins).await;
        for (outcome, applied) in outcomes.iter_mut().filter(|it| matches!(it, Ok(Some(_)))).zip(applied) {
            match applied {
                Ok(true) => {}
                Ok(false) => *outcome = Ok(None),
                Err(failure) => *outcome = Err(failure),
            }
        }
        Ok(outcomes)
    }
}
