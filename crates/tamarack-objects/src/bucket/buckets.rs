//! Buckets.

use std::sync::Arc;

use rand::Rng;
use tamarack_cluster::{Cluster, Pools, ProfileChoice};
use tamarack_host::Host;
use tamarack_keyring::{Protection, key_name};
use tamarack_metadata::tables::{BUCKET_SETTINGS, BUCKETS, LIFECYCLES, OBJECTS, SURVEYS, VERSIONS};
use tamarack_metadata::{Author, Id, Metadata, Name, Plan, Retries, Stored, Transaction};
use tamarack_rpc::api::{Bucket, Versioning};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::{Attributes, BucketRecord, BucketSettings};

use crate::Result;
use crate::bucket::configuration::{Configuration, note_changes};
use crate::bucket::recode_records;
use crate::bucket::settings::{Settings, SettingsCache};
use crate::foundation::Foundation;
use crate::limits::{check_attributes, check_bucket_name, check_settings};
use crate::version::lock;

pub(crate) fn no_such_bucket(name: &str) -> Failure {
    ErrorKind::NoSuchBucket.because(format!("there is no bucket {name:?}"))
}

/// The buckets.
pub struct Buckets {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    pools: Arc<Pools>,
    host: Host,
    default_profile: ProfileChoice,
    settings: Arc<SettingsCache>,
}

impl Buckets {
    pub(crate) fn new(
        below: &Foundation,
        pools: Arc<Pools>,
        default_profile: ProfileChoice,
        settings: Arc<SettingsCache>,
    ) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, pools, host, default_profile, settings }
    }

    /// Makes a bucket, with the coordinator's default profile unless one is given.
    pub async fn create(&self, name: &str, profile: Option<ProfileChoice>, by: &Author) -> Result<Bucket> {
        self.create_with(name, profile, Configuration::default(), by).await
    }

    /// Makes one that has a configuration from the start.
    pub async fn create_with(
        &self,
        name: &str,
        profile: Option<ProfileChoice>,
        first: Configuration,
        by: &Author,
    ) -> Result<Bucket> {
        check_bucket_name(name)?;
        self.cluster.serving()?;
        let choice = profile.unwrap_or(self.default_profile);
        let record = self.metadata.transact(|_| self.plan_creation(name, choice, first.clone(), by)).await?;
        self.describe(name, &record).await
    }

    async fn plan_creation(
        &self,
        name: &str,
        choice: ProfileChoice,
        first: Configuration,
        by: &Author,
    ) -> Result<Plan<BucketRecord>> {
        let key = BUCKETS.at(&name.to_owned());
        if self.metadata.get(&key).await?.is_some() {
            return Err(ErrorKind::BucketExists.because(format!("bucket {name:?} already exists")));
        }
        let profile = self.pools.resolve(choice).await?;
        let mut transaction = Transaction::new();
        let mut record = BucketRecord::default();
        by.note(&mut transaction, "bucket.create", name, &format!("profile {profile}"));
        if first != Configuration::default() {
            note_changes(&mut transaction, name, &Configuration::default(), &first, by);
            record = self.change(&mut transaction, name, record, &Configuration::default(), first)?;
        }
        let id = self.host.random(|it| it.random::<Id>()).to_vec().into();
        let pool = self.pools.pool_for(profile).await?;
        self.pools.occupy(&mut transaction, pool).await?;
        let follows_cluster = choice == ProfileChoice::Auto;
        let record = BucketRecord { id, pool, created_unix_ms: self.host.date().latest, follows_cluster, ..record };
        transaction.check(&key, None).put(&key, &record);
        Ok(Plan::new(transaction, record))
    }

    /// Deletes a bucket that has no objects, old versions or delete markers. Its unfinished multipart uploads go with it.
    pub async fn delete(&self, name: &str, by: &Author) -> Result<()> {
        let key = BUCKETS.at(&name.to_owned());
        let retries = Retries::start();
        loop {
            let bucket = self.record(name).await?;
            let objects = &mut OBJECTS.under(&Name(name.to_owned()));
            if !self.metadata.page(objects, 1).await?.is_empty() {
                return Err(ErrorKind::BucketNotEmpty
                    .because(format!("bucket {name:?} is not empty; delete its objects first")));
            }
            if !self.metadata.page(&mut VERSIONS.under(&Name(name.to_owned())), 1).await?.is_empty() {
                return Err(ErrorKind::BucketNotEmpty.because(format!(
                    "bucket {name:?} still has old versions or delete markers; `tamarack ls --versions` lists them"
                )));
            }
            // A commit cannot depend on a range being empty. So the first pass sets `closing`, which every write
            // clears, and the second deletes the bucket only if that is unchanged since before it looked.
            let closed = bucket.record.closing != 0;
            let mut transaction = Transaction::new();
            transaction.check(&key, Some(&bucket));
            if closed {
                by.note(&mut transaction, "bucket.delete", name, "");
                recode_records::forget(transaction.delete(&key), name);
                store_settings(&mut transaction, name, &BucketSettings::default());
            } else {
                transaction.put(&key, &BucketRecord { closing: self.host.token(), ..bucket.record.clone() });
            }
            if self.metadata.commit(transaction).await?.applied() && closed {
                if bucket.record.settings != 0 {
                    self.settings.outwait_copies().await;
                }
                return Ok(());
            }
            retries.again()?;
        }
    }

    /// Every bucket, by name.
    pub async fn list(&self) -> Result<Vec<Bucket>> {
        self.cluster.serving()?;
        let mut buckets = Vec::new();
        for (name, bucket) in self.metadata.all(BUCKETS.scan()).await? {
            buckets.push(self.describe(&name, &bucket.record).await?);
        }
        Ok(buckets)
    }

    /// One bucket.
    pub async fn get(&self, name: &str) -> Result<Bucket> {
        self.describe(name, &self.record(name).await?.record).await
    }

    /// The first of these names that a bucket has.
    pub async fn first_of<'a>(&self, names: &[&'a str]) -> Result<Option<&'a str>> {
        let names = Vec::from_iter(names.iter().copied().filter(|it| check_bucket_name(it).is_ok()));
        if names.is_empty() {
            return Ok(None);
        }
        self.cluster.serving()?;
        let places = Vec::from_iter(names.iter().map(|name| BUCKETS.at(&(*name).to_owned())));
        let found = self.metadata.get_many(&places).await?;
        Ok(names.into_iter().zip(found).find_map(|(name, bucket)| bucket.map(|_| name)))
    }

    /// What is set on it.
    pub async fn configuration(&self, name: &str) -> Result<Configuration> {
        self.configuration_of(name, &self.record(name).await?.record).await
    }

    /// Its policy and rules, with every change that has been acknowledged. A bucket that does not exist has none.
    pub async fn settings(&self, name: &str) -> Result<Arc<Settings>> {
        self.cluster.serving()?;
        match check_bucket_name(name) {
            Ok(()) => self.settings.current(name).await,
            Err(_) => Ok(Arc::default()),
        }
    }

    /// Stores what `change` makes of its configuration. That is asked again if another change comes first.
    pub async fn configure(&self, name: &str, by: &Author, change: impl Fn(&mut Configuration)) -> Result<()> {
        self.metadata.transact(|_| self.plan_configuration(name, by, &change)).await?;
        // Even if nothing has changed, since this may be the retry of a change that was made a moment ago.
        self.settings.outwait_copies().await;
        Ok(())
    }

    async fn plan_configuration(
        &self,
        name: &str,
        by: &Author,
        change: impl Fn(&mut Configuration),
    ) -> Result<Plan<()>> {
        let bucket = self.record(name).await?;
        let old = self.configuration_of(name, &bucket.record).await?;
        let mut new = old.clone();
        change(&mut new);
        if new == old {
            return Ok(Plan::no_change(()));
        }
        let place = BUCKETS.at(&name.to_owned());
        let mut transaction = Transaction::new();
        note_changes(&mut transaction, name, &old, &new, by);
        transaction.check(&place, Some(&bucket));
        let record = self.change(&mut transaction, name, bucket.record, &old, new)?;
        transaction.put(&place, &record);
        Ok(Plan::new(transaction, ()))
    }

    /// Adds a bucket's `new` settings to `transaction`, and returns the record that goes with them.
    fn change(
        &self,
        transaction: &mut Transaction,
        name: &str,
        record: BucketRecord,
        old: &Configuration,
        new: Configuration,
    ) -> Result<BucketRecord> {
        self.check_change(name, old, &new)?;
        let Configuration { versioning, locking, mut settings } = new;
        settings.token = 0;
        if settings != BucketSettings::default() {
            settings.token = self.host.token();
        }
        if let Some(lifecycle) = settings.lifecycle.as_mut().filter(|it| it.token == 0) {
            // Tools put the same rules again and again, and that must not cost a survey each time.
            let same = old.settings.lifecycle.as_ref().filter(|old| old.rules == lifecycle.rules);
            lifecycle.token = same.map_or_else(|| self.host.token(), |old| old.token);
        }
        store_settings(transaction, name, &settings);
        Ok(BucketRecord { versioning: versioning.into(), locking, settings: settings.token, ..record })
    }

    fn check_change(&self, name: &str, old: &Configuration, new: &Configuration) -> Result<()> {
        check_settings(&new.settings, new.locking)?;
        let conflict = |why: &str| Err(ErrorKind::ConditionFailed.because(format!("bucket {name:?} {why}")));
        let blocks_policy = new.settings.public_access_block.is_some_and(|it| it.block_public_policy);
        if old.versioning != Versioning::Unspecified && new.versioning == Versioning::Unspecified {
            conflict("has had versioning, which can only be suspended")
        } else if old.locking.is_some() && (new.locking.is_none() || new.versioning != Versioning::Enabled) {
            conflict("has object lock, so neither that nor versioning can be turned off")
        } else if new.locking.is_some() && new.versioning != Versioning::Enabled {
            conflict("needs versioning enabled before object lock")
        } else if self.settings.parse(name, new.settings.clone())?.is_public()
            && blocks_policy
            && new.settings.policy != old.settings.policy
        {
            Err(ErrorKind::Denied.because("this policy is public, and the bucket's BlockPublicPolicy forbids that"))
        } else {
            Ok(())
        }
    }

    async fn configuration_of(&self, name: &str, bucket: &BucketRecord) -> Result<Configuration> {
        let settings = self.settings.of(name, bucket).await?.record.clone();
        Ok(Configuration { versioning: bucket.versioning(), locking: bucket.locking, settings })
    }

    async fn describe(&self, name: &str, record: &BucketRecord) -> Result<Bucket> {
        let profile = self.cluster.topology_with(record.pool).await?.map.pool(record.pool)?.code.profile().to_string();
        let settings = self.settings.of(name, record).await?;
        let public = settings.policy.iter().flat_map(|it| it.open_actions(settings.is_restricted()));
        Ok(Bucket {
            name: name.to_owned(),
            profile,
            created_unix_ms: record.created_unix_ms,
            versioning: record.versioning,
            object_lock: record.locking.is_some(),
            follows_cluster: record.follows_cluster,
            public_actions: public.map(|action| action.to_string()).collect(),
        })
    }

    pub(crate) async fn record(&self, name: &str) -> Result<Stored<BucketRecord>> {
        self.cluster.serving()?;
        check_bucket_name(name)?;
        self.metadata.get(&BUCKETS.at(&name.to_owned())).await?.ok_or_else(|| no_such_bucket(name))
    }

    /// What a new object in the bucket `name` is encrypted under, if its writer has `asked` for this.
    pub(crate) async fn protection(
        &self,
        name: &str,
        bucket: &BucketRecord,
        asked: Option<&Protection>,
    ) -> Result<Protection> {
        let default = self.settings.of(name, bucket).await?.record.encryption.clone().unwrap_or_default();
        let default_key =
            Some(key_name(&default.key)).filter(|it| !it.is_empty()).map(|it| Protection::Named(it.into()));
        match asked {
            None => Ok(default_key.unwrap_or(Protection::Cluster)),
            Some(Protection::Named(key)) if key.is_empty() => default_key.ok_or_else(|| {
                ErrorKind::Invalid
                    .because(format!("aws:kms needs the name of a key, since bucket {name:?} has no default one"))
            }),
            Some(Protection::Customer(_)) if default.blocks_customer_keys => {
                Err(ErrorKind::Denied.because(format!("bucket {name:?} blocks keys of the client's (SSE-C)")))
            }
            Some(asked) => Ok(asked.clone()),
        }
    }

    /// Fails unless a new object in this bucket may have these attributes.
    pub(crate) fn admit(&self, bucket: &BucketRecord, attributes: &Attributes) -> Result<()> {
        check_attributes(attributes)?;
        attributes.lock.map_or(Ok(()), |it| lock::check_request(bucket, it, self.host.date().earliest, 0))
    }
}

fn store_settings(transaction: &mut Transaction, name: &str, settings: &BucketSettings) {
    let name = &name.to_owned();
    let rules = settings.lifecycle.as_ref().filter(|it| !it.rules.is_empty());
    match settings.token {
        0 => transaction.delete(&BUCKET_SETTINGS.at(name)),
        _ => transaction.put(&BUCKET_SETTINGS.at(name), settings),
    };
    transaction.put_number(&LIFECYCLES.at(name), rules.map_or(0, |it| it.token));
    if rules.is_none() {
        transaction.delete(&SURVEYS.at(name));
    }
}

/// Makes a write depend on its bucket, and fails any delete of the bucket that is under way.
pub(crate) fn write_into(transaction: &mut Transaction, name: &str, bucket: &Stored<BucketRecord>) {
    transaction.check(&BUCKETS.at(&name.to_owned()), Some(bucket));
    if bucket.record.closing != 0 {
        transaction.put(&BUCKETS.at(&name.to_owned()), &BucketRecord { closing: 0, ..bucket.record.clone() });
    }
}
