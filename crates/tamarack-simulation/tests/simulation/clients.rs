//! What users do. They call the objects layer, as the gRPC and S3 front ends do. A request may fail, but what it
//! returns must be right.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use tamarack_coordinator::Coordinator;
use tamarack_objects::{
    Assembly, Condition, Download, ListQuery, NewMultipart, NewUpload, Object, ObjectName, Store, Upload,
    with_one_read_point,
};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::store::Attributes;

use crate::daemons::author;
use crate::history::Content;
use crate::life::{Life, Running};
use crate::world::World;

pub type Result<T = ()> = std::result::Result<T, Failure>;

pub const BUCKET: &str = "main";
/// It comes and goes, with puts racing its deletion.
pub const SCRATCH: &str = "scratch";
/// Every call has a deadline, so no request may take longer than this.
const LONGEST_REQUEST: Duration = Duration::from_secs(900);

pub fn keys(world: &World) -> impl Iterator<Item = String> + use<> {
    (0..world.plan.keys).map(|key| format!("k{key}"))
}

/// An object's ETag names its content, from which its bytes follow.
pub fn attributes(content: u64) -> Attributes {
    Attributes { etag: content.to_string(), ..Attributes::default() }
}

pub fn content_of(object: &Object) -> u64 {
    object.etag().parse().unwrap()
}

pub fn bytes_of(content: u64) -> Vec<u8> {
    let mut bytes = vec![0; content as u32 as usize];
    SmallRng::seed_from_u64(content).fill_bytes(&mut bytes);
    bytes
}

/// Makes requests until `end`, each through any coordinator. Now and then it hangs up on one.
pub async fn work(world: Arc<World>, end: Duration) {
    while world.now() < end {
        world.pause(1..2 * world.plan.time_between_requests.as_millis() as u64).await;
        let Some(coordinator) = world.pick(world.coordinators.lock().values().cloned()) else { continue };
        let (client, key) = (Client::new(&world, &coordinator), world.pick(keys(&world)).unwrap());
        let patience = if world.chance(0.07) { Duration::from_millis(world.draw(0..80)) } else { LONGEST_REQUEST };
        let request = with_one_read_point(client.do_something(&key));
        let outcome = tokio::time::timeout(patience, coordinator.life.run(request)).await;
        assert!(outcome.is_ok() || patience < LONGEST_REQUEST, "a request never ended");
        let outcome = outcome.ok().flatten();
        tracing::info!(key, on = coordinator.life.name, "a client got {outcome:?}");
        world.trace(format!("{outcome:?}"));
        match outcome {
            Some((request, Ok(()))) => world.count(request),
            Some((_, Err(failure))) => assert_ne!(failure.kind, ErrorKind::Internal, "{failure}"),
            None => {}
        }
    }
}

pub struct Client<'a> {
    pub world: &'a World,
    life: &'a Arc<Life>,
    pub store: &'a Store,
    dawdles: bool,
}

impl<'a> Client<'a> {
    pub fn new(world: &'a World, coordinator: &'a Running<Coordinator>) -> Self {
        let dawdles = world.chance(world.plan.dawdling) && !world.weather.lock().calm;
        Self { world, life: &coordinator.life, store: &coordinator.daemon.store, dawdles }
    }

    async fn do_something(&self, key: &str) -> (&'static str, Result) {
        if self.world.chance(self.world.plan.archiving) {
            return self.use_archive().await;
        }
        match self.world.draw(0..24) {
            0..5 => ("put", self.put(key, &Condition::Always).await),
            5 => ("conditional put", self.put_if_unchanged(key).await),
            6..10 => ("get", self.get(key, self.world.chance(0.6)).await),
            10 => ("removal", self.delete(key).await),
            11 => ("listing", self.list().await),
            12 => ("copy", self.copy(key, &self.world.pick(keys(self.world)).unwrap()).await),
            13 | 14 => ("copy onto itself", self.copy(key, key).await),
            15..18 => ("completion", self.put_in_parts(key).await),
            18..22 => ("burst of small puts", self.put_together().await),
            _ => ("use of a passing bucket", self.use_scratch().await),
        }
    }

    async fn dawdle(&self) {
        if self.dawdles && self.world.chance(0.4) {
            self.world.pause(1..self.world.pick([1500, 8000, 40_000]).unwrap()).await;
        }
    }

    /// Its low half is its length.
    pub fn new_content(&self) -> u64 {
        let stripe = self.world.plan.stripe_bytes();
        let length = self.world.draw(0..self.world.pick([2, 200, stripe, 3 * stripe, 6 * stripe]).unwrap());
        self.world.history.lock().now() << 32 | length as u64
    }

    pub fn small_content(&self) -> u64 {
        self.world.history.lock().now() << 32 | self.world.draw(1..=self.world.plan.sizes.member_bytes as u64)
    }

    pub async fn send(&self, place: (&str, &str), bytes: &[u8], condition: &Condition) -> Result<Upload> {
        let size = self.world.chance(0.5).then_some(bytes.len() as u64);
        let (name, attributes) = (ObjectName::new(place.0, place.1), &Attributes::default());
        let new =
            NewUpload { name, expected_bytes: size, attributes, condition, protection: None, request: RequestId(1) };
        let mut upload = self.store.uploads.start(new).await?;
        for chunk in bytes.chunks(self.world.draw(1..4) * self.world.plan.stripe_bytes() - 100) {
            upload.write(chunk).await?;
            upload.wait_for(self.dawdle()).await;
        }
        Ok(upload)
    }

    /// Enters a commit in the history.
    async fn write<T>(&self, key: &str, content: Content, commit: impl Future<Output = Result<T>>) -> Result {
        let ticket = self.world.history.lock().begin(key, content);
        let outcome = commit.await;
        self.world.history.lock().end(ticket, &outcome);
        outcome.map(drop)
    }

    async fn put(&self, key: &str, condition: &Condition) -> Result {
        self.put_with_pause(key, self.new_content(), condition, Duration::ZERO).await
    }

    /// It waits for `pause` between its last byte and its commit.
    pub async fn put_with_pause(&self, key: &str, content: u64, condition: &Condition, pause: Duration) -> Result {
        let mut upload = self.send((BUCKET, key), &bytes_of(content), condition).await?;
        if !pause.is_zero() {
            upload.wait_for(tokio::time::sleep(pause)).await;
        }
        self.write(key, Some(content), upload.commit(attributes(content), condition)).await
    }

    /// Puts that wait together, some for one key and some with a condition that fails. That must fail no other.
    async fn put_together(&self) -> Result {
        let put = async |_| {
            let (key, content) = (self.world.pick(keys(self.world)).unwrap(), self.small_content());
            let condition = if self.world.chance(0.2) { Condition::Absent } else { Condition::Always };
            let outcome = self.put_with_pause(&key, content, &condition, Duration::ZERO).await;
            let refused = outcome.as_ref().is_err_and(|failure| failure.kind == ErrorKind::ConditionFailed);
            assert!(!refused || matches!(condition, Condition::Absent), "{key} failed on a condition of another put");
            if refused { Ok(()) } else { outcome }
        };
        futures::future::join_all((0..self.world.draw(2..8)).map(put).collect::<Vec<_>>()).await.into_iter().collect()
    }

    async fn put_if_unchanged(&self, key: &str) -> Result {
        let version = self.store.catalog.stat(BUCKET, key).await?.version();
        self.put(key, &Condition::Version(version.clone())).await?;
        self.world.history.lock().note_replaced(&version);
        Ok(())
    }

    pub async fn delete(&self, key: &str) -> Result {
        self.write(key, None, self.store.catalog.delete(BUCKET, key, &Condition::Always)).await
    }

    async fn put_in_parts(&self, key: &str) -> Result {
        let (content, multiparts) = (self.new_content(), &self.store.multiparts);
        let new = NewMultipart {
            name: ObjectName::new(BUCKET, key),
            attributes: attributes(content),
            full_checksum: false,
            condition: &Condition::Always,
            protection: None,
        };
        let (bytes, multipart) = (bytes_of(content), multiparts.create(new).await?);
        let parts = bytes.chunks(bytes.len().div_ceil(self.world.draw(1..=3)).max(1));
        let numbers: Vec<u32> = (1..=parts.len() as u32).collect();
        // A part that is sent twice, and one that the object leaves out.
        let extra = self.world.chance(0.3).then(|| (self.world.draw(1..=5), &[7; 300][..]));
        for (number, part) in extra.into_iter().chain((1..).zip(parts)) {
            let upload = self.send((BUCKET, key), part, &Condition::Always).await?;
            upload.commit_part(Attributes::default(), &multipart, number, None).await?;
        }
        self.world.pause(0..self.world.pick([1, 3000, 12_000]).unwrap()).await;
        if self.world.chance(0.1) {
            return multiparts.abort(&multipart).await;
        }
        let assemble = |_: &BTreeMap<_, _>| Ok(Assembly { numbers: numbers.clone(), attributes: attributes(content) });
        self.write(key, Some(content), multiparts.complete(BUCKET, &multipart, &Condition::Always, drop, assemble))
            .await
    }

    /// Opens an object, and checks that it is one that the key may have. It must stay while the second result lives.
    pub async fn open(&self, key: &str) -> Result<(Download, Arc<()>)> {
        let (began, since) = (self.world.history.lock().now(), self.world.now());
        let found = self.store.catalog.stat(BUCKET, key).await;
        let download = found.and_then(|it| self.store.downloads.open(BUCKET, it, None, RequestId(2)));
        match &download {
            Ok(it) => self.world.history.lock().check_read(key, Some(content_of(&it.object)), began),
            Err(failure) if failure.kind == ErrorKind::NoSuchKey => {
                self.world.history.lock().check_read(key, None, began)
            }
            Err(_) => {}
        }
        let download = download?;
        let open = self.world.watch.lock().open_read(self.life, since, &download.object.record);
        Ok((download, open))
    }

    pub async fn get(&self, key: &str, whole: bool) -> Result {
        let (download, _open) = self.open(key).await?;
        self.check_bytes(&download, whole).await
    }

    /// The same for a version that has just been looked up, since `since`.
    pub async fn get_found(&self, bucket: &str, object: Object, since: Duration) -> Result {
        let download = self.store.downloads.open(bucket, object, None, RequestId(2))?;
        let _open = self.world.watch.lock().open_read(self.life, since, &download.object.record);
        self.check_bytes(&download, true).await
    }

    async fn check_bytes(&self, download: &Download, whole: bool) -> Result {
        let key = &download.object.key;
        let expected = bytes_of(content_of(&download.object));
        assert_eq!(download.object.size, expected.len() as u64, "{key} has the wrong length");
        let ends = [(); 2].map(|()| self.world.draw(0..=expected.len()));
        let Range { start, end } = if whole { 0..expected.len() } else { ends[0].min(ends[1])..ends[0].max(ends[1]) };
        let (mut body, mut bytes) = (download.read(start as u64..end as u64).await?, Vec::new());
        while let Some(chunk) = body.next().await {
            bytes.extend(chunk?);
            assert!(expected[start..end].starts_with(&bytes), "{key} gave wrong bytes");
            self.dawdle().await;
        }
        assert_eq!(bytes.len(), end - start, "{key} ended early without an error");
        Ok(())
    }

    /// A copy onto itself changes no content, so it is no write in the history: if it undoes one, a read will show it.
    async fn copy(&self, from: &str, to: &str) -> Result {
        let (source, _open) = self.open(from).await?;
        let (content, size) = (content_of(&source.object), source.object.size);
        let condition = source.copy_condition(ObjectName::new(BUCKET, to), &Condition::Always)?;
        let uploads = &self.store.uploads;
        let new = NewUpload {
            name: ObjectName::new(BUCKET, to),
            expected_bytes: Some(size),
            attributes: &attributes(content),
            condition: &condition,
            protection: None,
            request: RequestId(3),
        };
        let mut upload = uploads.start(new).await?;
        let mut body = source.read_lazily(0..size)?;
        while let Some(chunk) = upload.wait_for(body.next()).await {
            upload.write(&chunk?).await?;
        }
        upload.wait_for(self.dawdle()).await;
        let commit = upload.commit(attributes(content), &condition);
        if from == to { commit.await.map(drop) } else { self.write(to, Some(content), commit).await }
    }

    async fn list(&self) -> Result {
        let (began, mut found, mut after) = (self.world.history.lock().now(), BTreeMap::new(), Some(String::new()));
        while let Some(last) = after {
            let page =
                self.store.catalog.list(BUCKET, ListQuery { after: &last, limit: 2, ..ListQuery::default() }).await?;
            found.extend(page.objects.iter().map(|object| (object.key.clone(), content_of(object))));
            after = page.next;
        }
        keys(self.world).for_each(|key| self.world.history.lock().check_read(&key, found.get(&key).copied(), began));
        Ok(())
    }

    async fn use_scratch(&self) -> Result {
        let Store { buckets, catalog, .. } = self.store;
        if let Err(failure) = buckets.create(SCRATCH, None, &author(self.store)).await
            && failure.kind != ErrorKind::BucketExists
        {
            return Err(failure);
        }
        catalog.delete(SCRATCH, "k", &Condition::Always).await?;
        let put = async {
            let upload = self.send((SCRATCH, "k"), &[1; 50], &Condition::Always).await?;
            upload.commit(Attributes::default(), &Condition::Always).await
        };
        let remove = async {
            self.world.pause(0..30).await;
            buckets.delete(SCRATCH, &author(self.store)).await
        };
        let (put, removed) = futures::future::join(put, remove).await;
        put.map(drop).or(removed)
    }
}
