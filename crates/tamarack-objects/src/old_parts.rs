//! Encrypts the parts of uploads that an earlier release has left open. They are no versions, so the mover cannot carry
//! them. Each is read and uploaded again instead.

use std::sync::Arc;

use futures::TryStreamExt;
use tamarack_keyring::Protection;
use tamarack_metadata::tables::{BUCKETS, UPLOADS};
use tamarack_metadata::{Metadata, ObjectName};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::store::ObjectRecord;

use crate::Result;
use crate::reading::download::Downloads;
use crate::version::condition::Condition;
use crate::version::object::Object;
use crate::writing::multipart::Multipart;
use crate::writing::upload::{NewUpload, Uploads};

/// Finds and encrypts them.
pub struct OldParts {
    pub(crate) metadata: Metadata,
    pub(crate) uploads: Arc<Uploads>,
    pub(crate) downloads: Arc<Downloads>,
}

/// An open upload that has parts in clear.
pub struct OldUpload {
    bucket: String,
    multipart: Multipart,
    /// Their numbers.
    pub parts: Vec<u32>,
}

impl OldParts {
    /// Every such upload. Those of a bucket that has been deleted are about to be aborted, and are left out.
    pub async fn find(&self) -> Result<Vec<OldUpload>> {
        let buckets = self.metadata.all(BUCKETS.scan()).await?;
        let mut scan = UPLOADS.scan();
        let mut found = Vec::new();
        while let page = self.metadata.page(&mut scan, self.metadata.page_records()).await?
            && !page.is_empty()
        {
            for (place, upload) in page {
                let Some((bucket, _)) = buckets.iter().find(|(_, it)| it.record.id == place.bucket) else { continue };
                let multipart = Multipart::new(place, upload.record);
                let stored = multipart.stored_parts(&self.metadata).await?;
                let parts =
                    Vec::from_iter(stored.iter().filter(|(_, it)| it.record.is_in_clear()).map(|(number, _)| *number));
                if !parts.is_empty() {
                    found.push(OldUpload { bucket: bucket.clone(), multipart, parts });
                }
            }
        }
        Ok(found)
    }

    /// Encrypts one of its parts, if that is still there and in clear.
    pub async fn encrypt(&self, upload: &OldUpload, number: u32) -> Result<()> {
        let OldUpload { bucket, multipart, .. } = upload;
        let Some(old) = multipart.part(&self.metadata, number).await?.filter(ObjectRecord::is_in_clear) else {
            return Ok(());
        };
        let download = self.downloads.open(bucket, Object::new(&multipart.key, old.clone()), None, RequestId(0))?;
        let new = NewUpload {
            name: ObjectName::new(bucket, &multipart.key),
            expected_bytes: Some(old.size),
            attributes: &Default::default(),
            condition: &Condition::Always,
            protection: Some(&Protection::Cluster),
            request: RequestId(0),
        };
        let mut upload = self.uploads.start(new).await?;
        let mut chunks = download.read_lazily(0..old.size)?;
        while let Some(chunk) = upload.wait_for(chunks.try_next()).await? {
            upload.write(&chunk).await?;
        }
        upload.recommit_part(multipart, number, &old).await
    }
}
