//! Makes objects of the puts that share a pack. Each has its own condition and its own outcome.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use rand::Rng;
use tamarack_cluster::{Cluster, Errand};
use tamarack_host::Host;
use tamarack_metadata::tables::OBJECTS;
use tamarack_metadata::{Metadata, Stored, Transaction};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::store::{BucketRecord, Member, ObjectRecord};
use tokio::sync::oneshot;

use super::writer::PackWriter;
use crate::Result;
use crate::foundation::Foundation;
use crate::object::Condition;
use crate::receipts::WriteId;
use crate::versions::{Editor, object_key};

/// A small object, with all its bytes.
pub(crate) struct SmallPut {
    pub(crate) request: RequestId,
    pub(crate) bucket_name: String,
    pub(crate) bucket: Stored<BucketRecord>,
    pub(crate) key: String,
    /// The one whose turn it was.
    pub(crate) group: u32,
    pub(crate) bytes: Bytes,
    /// All of it but its place in a pack.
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
    cluster: Arc<Cluster>,
    host: Host,
    writer: Arc<PackWriter>,
    editor: Editor,
}

impl SmallPut {
    pub(super) fn name(&self) -> (&str, &str) {
        (&self.bucket_name, &self.key)
    }

    pub(super) fn weight(&self) -> usize {
        super::weight(self.bytes.len(), self.name(), &self.record)
    }

    /// The object's record, and the transaction that puts it in place of `old`.
    async fn join(
        &self,
        editor: &Editor,
        member: Member,
        old: Option<Stored<ObjectRecord>>,
    ) -> Result<(ObjectRecord, Transaction)> {
        let mut transaction = Transaction::new();
        let mut edit = editor.open(&mut transaction, self.name(), &self.bucket, old).await?;
        let record = edit.push(ObjectRecord { member: Some(member), ..self.record.clone() }, &self.condition).await?;
        edit.sign(self.write, Some(&record));
        edit.finish();
        super::join(&mut transaction, self.name(), record.order, member);
        Ok((record, transaction))
    }
}

impl PutCommitter {
    pub(crate) fn new(below: &Foundation, writer: Arc<PackWriter>, editor: Editor) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host, writer, editor }
    }
}

impl Committer for PutCommitter {
    async fn commit(&self, puts: &[Waiting]) -> Result<Vec<Outcome>> {
        // A steady crowd's first puts would keep to a few of the groups, so any of them may choose.
        let (topology, chooser) = (self.cluster.serving()?, self.host.random(|it| it.random_range(0..puts.len())));
        let group = topology.map.group(puts[chooser].put.group)?;
        let (objects, weight): (Vec<_>, _) =
            (puts.iter().map(|it| it.put.bytes.clone()).collect(), puts.iter().map(|it| it.put.weight()).sum());
        // The other daemons' logs show the pack under the first of its requests.
        let request = puts.first().map(|it| it.put.request).unwrap_or_default();
        puts.iter()
            .skip(1)
            .for_each(|it| tracing::debug!(request = %it.put.request, with = %request, "sharing a pack"));
        let pack = self.writer.write(group, (&[], &objects), weight, (Errand::Client, request)).await?;

        let places: Vec<_> = puts.iter().map(|it| OBJECTS.at(&object_key(it.put.name()))).collect();
        let tries = puts.iter().zip(&pack.members).zip(self.metadata.get_many(&places).await?);
        let tries: Vec<_> = tries.map(|((it, member), old)| it.put.join(&self.editor, *member, old)).collect();
        let (mut outcomes, mut joins) = (Vec::new(), Vec::new());
        for (Waiting { reply, .. }, tried) in puts.iter().zip(join_all(tries).await) {
            outcomes.push(match tried {
                // A client that has hung up may have gone on to write the key again.
                Ok(_) if reply.is_closed() => Ok(None),
                Ok((record, transaction)) => {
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
