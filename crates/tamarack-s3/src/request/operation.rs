//! Every operation, with the form of its request, the right that it needs, and the parameters and headers that it takes.

use tamarack_objects::access::Action;

use crate::protocol::names::lists;
use crate::request::address::Target::{self, Bucket, Object, Root};

/// What an operation's body is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Takes {
    Nothing,
    /// The bytes of an object or a part, which are stored as they arrive.
    Bytes,
    /// None, since the bytes are those of the object that `x-amz-copy-source` names.
    Source,
    /// XML or JSON, which is read whole before the operation begins.
    Document {
        limit_bytes: usize,
    },
    /// A document too, but the checksums in the headers are those of the finished object.
    PartList,
}

/// One row of the table. Its lists of names are as [`lists`] reads them.
pub(crate) struct Route {
    pub(crate) method: &'static str,
    pub(crate) target: Target,
    /// The query parameter that tells it from the other operations with that method and target.
    pub(crate) selector: Option<&'static str>,
    /// The right that it needs.
    pub(crate) action: Action,
    pub(crate) takes: Takes,
    parameters: &'static str,
    /// Those that it takes beyond the ones that any request may have.
    headers: &'static [&'static str],
}

/// Enough for the 10,000 parts of an upload, or the 1,000 keys of a batch delete.
pub(crate) const LIST_BYTES: usize = 4 << 20;
const SETTING: Takes = Takes::Document { limit_bytes: 128 << 10 };
const LIFECYCLE_RULES: Takes = Takes::Document { limit_bytes: 512 << 10 };
const KEY_LIST: Takes = Takes::Document { limit_bytes: LIST_BYTES };

const READ_PARAMETERS: &str = "partNumber versionId response-cache-control response-content-disposition \
    response-content-encoding response-content-language response-content-type response-expires";
const ETAGS: &str = "if-match if-none-match";
const DATES: &str = "if-modified-since if-unmodified-since";
const RANGES: &str = "range if-range";
const CHECKSUMS: &str =
    "x-amz-checksum-crc32 x-amz-checksum-crc32c x-amz-checksum-crc64nvme x-amz-checksum-sha1 x-amz-checksum-sha256";
const SOURCE: &str = "x-amz-copy-source x-amz-copy-source-if-match x-amz-copy-source-if-none-match \
    x-amz-copy-source-if-modified-since x-amz-copy-source-if-unmodified-since \
    x-amz-copy-source-server-side-encryption-customer-algorithm x-amz-copy-source-server-side-encryption-customer-key \
    x-amz-copy-source-server-side-encryption-customer-key-md5";
const TAGS_AND_LOCK: &str =
    "x-amz-tagging x-amz-object-lock-mode x-amz-object-lock-retain-until-date x-amz-object-lock-legal-hold";
const ENCRYPTION: &str = "x-amz-server-side-encryption x-amz-server-side-encryption-aws-kms-key-id \
    x-amz-server-side-encryption-context x-amz-server-side-encryption-bucket-key-enabled \
    x-amz-server-side-encryption-customer-algorithm x-amz-server-side-encryption-customer-key \
    x-amz-server-side-encryption-customer-key-md5";
const ATTRIBUTES: &str = "x-amz-object-attributes x-amz-max-parts x-amz-part-number-marker";

/// Declares the enum and its table together, so that no operation can lack a row.
macro_rules! operations {
    ($($name:ident: $route:expr;)*) => {
        /// Each is spelled as S3 names it.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Operation { $($name,)* }

        impl Operation {
            /// In the order of the table.
            pub(crate) const ALL: &[Self] = &[$(Self::$name,)*];

            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$name => stringify!($name),)* }
            }

            pub(crate) fn route(self) -> &'static Route {
                match self { $(Self::$name => &const { $route },)* }
            }
        }
    };
}

// A request is the first operation that it fits, so one with a selector or a source goes before the one without.
operations! {
    GetBucketVersioning: bucket_setting("GET", "versioning", Action::GetBucketVersioning);
    PutBucketVersioning: bucket_setting("PUT", "versioning", Action::PutBucketVersioning);
    GetObjectLockConfiguration: bucket_setting("GET", "object-lock", Action::GetBucketObjectLockConfiguration);
    PutObjectLockConfiguration: bucket_setting("PUT", "object-lock", Action::PutBucketObjectLockConfiguration)
        .headers(&[CHECKSUMS, "x-amz-bucket-object-lock-token"]);
    GetBucketLifecycleConfiguration: bucket_setting("GET", "lifecycle", Action::GetLifecycleConfiguration);
    PutBucketLifecycleConfiguration: bucket_setting("PUT", "lifecycle", Action::PutLifecycleConfiguration)
        .body(LIFECYCLE_RULES).headers(&[CHECKSUMS, "x-amz-transition-default-minimum-object-size"]);
    DeleteBucketLifecycle: bucket_setting("DELETE", "lifecycle", Action::PutLifecycleConfiguration).body(LIFECYCLE_RULES);
    GetBucketPolicy: bucket_setting("GET", "policy", Action::GetBucketPolicy);
    PutBucketPolicy: bucket_setting("PUT", "policy", Action::PutBucketPolicy);
    DeleteBucketPolicy: bucket_setting("DELETE", "policy", Action::DeleteBucketPolicy);
    GetBucketPolicyStatus: bucket_setting("GET", "policyStatus", Action::GetBucketPolicyStatus);
    GetPublicAccessBlock: bucket_setting("GET", "publicAccessBlock", Action::GetBucketPublicAccessBlock);
    PutPublicAccessBlock: bucket_setting("PUT", "publicAccessBlock", Action::PutBucketPublicAccessBlock);
    DeletePublicAccessBlock: bucket_setting("DELETE", "publicAccessBlock", Action::PutBucketPublicAccessBlock);
    GetBucketCors: bucket_setting("GET", "cors", Action::GetBucketCORS);
    PutBucketCors: bucket_setting("PUT", "cors", Action::PutBucketCORS);
    DeleteBucketCors: bucket_setting("DELETE", "cors", Action::PutBucketCORS);
    GetBucketTagging: bucket_setting("GET", "tagging", Action::GetBucketTagging);
    PutBucketTagging: bucket_setting("PUT", "tagging", Action::PutBucketTagging);
    DeleteBucketTagging: bucket_setting("DELETE", "tagging", Action::PutBucketTagging);
    GetBucketAcl: bucket_setting("GET", "acl", Action::GetBucketAcl);
    PutBucketAcl: bucket_setting("PUT", "acl", Action::PutBucketAcl);
    GetBucketOwnershipControls: bucket_setting("GET", "ownershipControls", Action::GetBucketOwnershipControls);
    PutBucketOwnershipControls: bucket_setting("PUT", "ownershipControls", Action::PutBucketOwnershipControls);
    GetBucketEncryption: bucket_setting("GET", "encryption", Action::GetEncryptionConfiguration);
    PutBucketEncryption: bucket_setting("PUT", "encryption", Action::PutEncryptionConfiguration);
    DeleteBucketEncryption: bucket_setting("DELETE", "encryption", Action::PutEncryptionConfiguration);
    GetBucketWebsite: bucket_setting("GET", "website", Action::GetBucketWebsite);
    GetBucketReplication: bucket_setting("GET", "replication", Action::GetReplicationConfiguration);
    GetBucketNotificationConfiguration: bucket_setting("GET", "notification", Action::GetBucketNotification);
    GetBucketLogging: bucket_setting("GET", "logging", Action::GetBucketLogging);
    GetBucketRequestPayment: bucket_setting("GET", "requestPayment", Action::GetBucketRequestPayment);
    GetBucketAccelerateConfiguration: bucket_setting("GET", "accelerate", Action::GetAccelerateConfiguration);

    GetObjectTagging: object_setting("GET", "tagging", Action::GetObjectTagging);
    PutObjectTagging: object_setting("PUT", "tagging", Action::PutObjectTagging);
    DeleteObjectTagging: object_setting("DELETE", "tagging", Action::DeleteObjectTagging);
    GetObjectRetention: object_setting("GET", "retention", Action::GetObjectRetention);
    PutObjectRetention: object_setting("PUT", "retention", Action::PutObjectRetention);
    GetObjectLegalHold: object_setting("GET", "legal-hold", Action::GetObjectLegalHold);
    PutObjectLegalHold: object_setting("PUT", "legal-hold", Action::PutObjectLegalHold);
    GetObjectAcl: object_setting("GET", "acl", Action::GetObjectAcl);
    PutObjectAcl: object_setting("PUT", "acl", Action::PutObjectAcl);

    ListBuckets: on("GET", Root, Action::ListBucket).parameters("bucket-region continuation-token max-buckets prefix");
    CreateBucket: on("PUT", Bucket, Action::CreateBucket)
        .body(SETTING).headers(&[CHECKSUMS, "x-amz-bucket-object-lock-enabled"]);
    DeleteBucket: on("DELETE", Bucket, Action::DeleteBucket);
    HeadBucket: on("HEAD", Bucket, Action::ListBucket);
    GetBucketLocation: on("GET", Bucket, Action::GetBucketLocation).selected_by("location");
    ListMultipartUploads: on("GET", Bucket, Action::ListBucketMultipartUploads).selected_by("uploads")
        .parameters("delimiter encoding-type prefix key-marker max-uploads upload-id-marker");
    ListObjectVersions: on("GET", Bucket, Action::ListBucketVersions).selected_by("versions")
        .parameters("delimiter encoding-type prefix max-keys key-marker version-id-marker");
    ListObjectsV2: on("GET", Bucket, Action::ListBucket).selected_by("list-type")
        .parameters("delimiter encoding-type prefix max-keys fetch-owner continuation-token start-after");
    ListObjects: on("GET", Bucket, Action::ListBucket).parameters("delimiter encoding-type prefix max-keys marker");
    DeleteObjects: on("POST", Bucket, Action::DeleteObject).selected_by("delete").body(KEY_LIST).headers(&[CHECKSUMS]);

    GetObjectAttributes: on("GET", Object, Action::GetObjectAttributes).selected_by("attributes")
        .parameters("versionId").headers(&[ATTRIBUTES, ETAGS, DATES, ENCRYPTION]);
    ListParts: on("GET", Object, Action::ListMultipartUploadParts).selected_by("uploadId")
        .parameters("encoding-type max-parts part-number-marker");
    GetObject: on("GET", Object, Action::GetObject).parameters(READ_PARAMETERS)
        .headers(&[ETAGS, DATES, RANGES, ENCRYPTION]);
    HeadObject: on("HEAD", Object, Action::GetObject).parameters(READ_PARAMETERS)
        .headers(&[ETAGS, DATES, RANGES, ENCRYPTION]);
    UploadPartCopy: on("PUT", Object, Action::PutObject).selected_by("uploadId")
        .body(Takes::Source).parameters("partNumber").headers(&[SOURCE, "x-amz-copy-source-range", CHECKSUMS, ENCRYPTION]);
    UploadPart: on("PUT", Object, Action::PutObject).selected_by("uploadId")
        .body(Takes::Bytes).parameters("partNumber").headers(&[CHECKSUMS, ENCRYPTION]);
    CopyObject: on("PUT", Object, Action::PutObject).body(Takes::Source)
        .headers(&[SOURCE, ETAGS, CHECKSUMS, TAGS_AND_LOCK, ENCRYPTION]);
    PutObject: on("PUT", Object, Action::PutObject).body(Takes::Bytes)
        .headers(&[ETAGS, CHECKSUMS, TAGS_AND_LOCK, ENCRYPTION]);
    CreateMultipartUpload: on("POST", Object, Action::PutObject).selected_by("uploads")
        .headers(&[ETAGS, TAGS_AND_LOCK, ENCRYPTION]);
    CompleteMultipartUpload: on("POST", Object, Action::PutObject).selected_by("uploadId")
        .body(Takes::PartList).headers(&[ETAGS, CHECKSUMS, "x-amz-mp-object-size", ENCRYPTION]);
    AbortMultipartUpload: on("DELETE", Object, Action::AbortMultipartUpload).selected_by("uploadId");
    DeleteObject: on("DELETE", Object, Action::DeleteObject).parameters("versionId").headers(&[ETAGS]);
}

impl Operation {
    /// Whether it sets a new object's attributes, by which a policy then judges it too.
    pub(crate) fn begins_object(self) -> bool {
        matches!(self, Self::PutObject | Self::CopyObject | Self::CreateMultipartUpload)
    }

    /// Whether it carries on an upload whose attributes were judged when it began.
    pub(crate) fn continues_upload(self) -> bool {
        matches!(self, Self::UploadPart | Self::UploadPartCopy | Self::CompleteMultipartUpload)
    }

    /// Whether a policy may go by its body.
    pub(crate) fn is_judged_by_body(self) -> bool {
        matches!(
            self,
            Self::DeleteObjects | Self::PutObjectTagging | Self::PutObjectRetention | Self::PutObjectLegalHold
        )
    }

    /// Whether it may take longer than a client waits in silence.
    pub(crate) fn may_take_long(self) -> bool {
        matches!(self, Self::CopyObject | Self::UploadPartCopy | Self::CompleteMultipartUpload)
    }

    pub(crate) fn reads_parameter(self, name: &str) -> bool {
        self.route().selector == Some(name) || lists(self.route().parameters, name)
    }

    pub(crate) fn reads_header(self, name: &str) -> bool {
        self.route().headers.iter().any(|names| lists(names, name))
    }
}

const fn on(method: &'static str, target: Target, action: Action) -> Route {
    Route { method, target, selector: None, action, takes: Takes::Nothing, parameters: "", headers: &[] }
}

const fn bucket_setting(method: &'static str, selector: &'static str, action: Action) -> Route {
    on(method, Bucket, action).selected_by(selector).body(SETTING).headers(&[CHECKSUMS])
}

const fn object_setting(method: &'static str, selector: &'static str, action: Action) -> Route {
    Route { target: Object, parameters: "versionId", ..bucket_setting(method, selector, action) }
}

impl Route {
    const fn selected_by(self, selector: &'static str) -> Self {
        Self { selector: Some(selector), ..self }
    }

    const fn body(self, takes: Takes) -> Self {
        Self { takes, ..self }
    }

    const fn parameters(self, parameters: &'static str) -> Self {
        Self { parameters, ..self }
    }

    const fn headers(self, headers: &'static [&'static str]) -> Self {
        Self { headers, ..self }
    }
}
