//! Every action, under S3's name for it.

use std::fmt;

use tamarack_rpc::api::Access;

/// What an action is done to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Object,
    Bucket,
    /// The bucket itself or its settings. No policy can allow this, so only its admin can change them.
    Settings,
}

macro_rules! actions {
    ($($target:ident, $access:ident: $($name:ident)*;)*) => {
        /// What a request does.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[expect(missing_docs, reason = "S3 documents each under this name")]
        pub enum Action { $($($name,)*)* }

        impl Action {
            /// Every one.
            pub const ALL: &[Self] = &[$($(Self::$name,)*)*];

            /// The access to its bucket with which a key may do it.
            pub fn access(self) -> Access {
                match self { $($(Self::$name)|* => Access::$access,)* }
            }

            pub(super) fn target(self) -> Target {
                match self { $($(Self::$name)|* => Target::$target,)* }
            }
        }
    };
}

actions! {
    Object, Read: GetObject GetObjectVersion GetObjectAttributes GetObjectVersionAttributes GetObjectTagging
        GetObjectVersionTagging GetObjectAcl GetObjectVersionAcl GetObjectRetention GetObjectLegalHold
        ListMultipartUploadParts;
    Object, Write: PutObject AbortMultipartUpload DeleteObject DeleteObjectVersion PutObjectTagging
        PutObjectVersionTagging DeleteObjectTagging DeleteObjectVersionTagging PutObjectAcl PutObjectVersionAcl
        PutObjectRetention;
    Object, Admin: PutObjectLegalHold BypassGovernanceRetention;
    Bucket, Read: ListBucket ListBucketVersions ListBucketMultipartUploads GetBucketLocation GetBucketVersioning
        GetBucketObjectLockConfiguration GetLifecycleConfiguration GetBucketCORS GetBucketTagging GetBucketAcl
        GetBucketPolicyStatus GetBucketPublicAccessBlock GetBucketOwnershipControls GetEncryptionConfiguration
        GetBucketWebsite GetBucketNotification GetReplicationConfiguration GetBucketLogging GetBucketRequestPayment
        GetAccelerateConfiguration;
    Bucket, Admin: GetBucketPolicy;
    Settings, Admin: CreateBucket DeleteBucket PutBucketPolicy DeleteBucketPolicy PutBucketVersioning
        PutBucketObjectLockConfiguration PutLifecycleConfiguration PutBucketCORS PutBucketTagging PutBucketAcl
        PutBucketPublicAccessBlock PutBucketOwnershipControls PutEncryptionConfiguration;
}

impl Action {
    /// What S3 calls it in a request that names a version.
    pub(crate) fn on_version(self) -> Self {
        match self {
            Self::GetObject => Self::GetObjectVersion,
            Self::GetObjectAttributes => Self::GetObjectVersionAttributes,
            Self::GetObjectTagging => Self::GetObjectVersionTagging,
            Self::GetObjectAcl => Self::GetObjectVersionAcl,
            Self::DeleteObject => Self::DeleteObjectVersion,
            Self::PutObjectTagging => Self::PutObjectVersionTagging,
            Self::DeleteObjectTagging => Self::DeleteObjectVersionTagging,
            Self::PutObjectAcl => Self::PutObjectVersionAcl,
            other => other,
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3:{self:?}")
    }
}
