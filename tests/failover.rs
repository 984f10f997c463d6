//! A client with default settings has no failed request while coordinators fail one at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use futures::TryStreamExt;
use futures::future::join_all;
use tamarack_client::{Client, ErrorKind, GetOptions, PutOptions};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use crate::harness::{BUCKET, Cluster, MIB, data, until};

const COORDINATORS: [&str; 3] = ["coordinator", "coordinator2", "coordinator3"];

/// Each step fails, or gives a wrong answer, if the one before it was lost or applied twice.
async fn one_round(client: &Client, key: &str, round: u64) {
    let bytes = data(round, if round.is_multiple_of(4) { MIB } else { 1000 });
    let first = client.put_with(BUCKET, key, "first", &PutOptions::default().if_absent()).await.unwrap();
    let replace = PutOptions::default().if_version(first.version);
    let second = client.put_with(BUCKET, key, bytes.clone(), &replace).await.unwrap();
    assert!(client.get(BUCKET, key).await.unwrap() == bytes);
    assert_eq!(client.list(BUCKET, key).try_collect::<Vec<_>>().await.unwrap(), [second]);
    assert!(client.delete(BUCKET, key).await.unwrap());
}

/// Runs `fault` on each coordinator in turn, under load. It is given a way to wait until every worker has gone on.
async fn survives(fault: impl AsyncFn(&Cluster, &str, &Rounds)) {
    let cluster = Cluster::up("").await;
    let (client, rounds) = (cluster.builder().build().unwrap(), Arc::new(Rounds::default()));
    let work = |worker: usize| {
        let (client, rounds) = (client.clone(), Arc::clone(&rounds));
        tokio::spawn(async move {
            while !rounds.stop.load(SeqCst) {
                one_round(&client, &format!("worker{worker}"), rounds.begun[worker].fetch_add(1, SeqCst)).await;
            }
        })
    };
    let workers = futures::future::try_join_all((0..rounds.begun.len()).map(work));
    let faults = async {
        for name in COORDINATORS {
            rounds.go_on().await;
            fault(&cluster, name, &rounds).await;
            cluster.status_when("every daemon is back", |it| it.daemons.iter().all(|it| it.up)).await;
            cluster.healthy().await;
        }
        rounds.stop.store(true, SeqCst);
        Ok(())
    };
    tokio::try_join!(workers, faults).unwrap();
}

#[derive(Default)]
struct Rounds {
    begun: [AtomicU64; 4],
    stop: AtomicBool,
}

impl Rounds {
    async fn go_on(&self) {
        let wait = async |begun: &AtomicU64| {
            let goal = begun.load(SeqCst) + 3;
            until("a worker has made some more rounds", async || begun.load(SeqCst) >= goal).await;
        };
        join_all(self.begun.iter().map(wait)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_request_fails_while_coordinators_are_killed() {
    survives(async |cluster, name, rounds| {
        cluster.kill(name);
        rounds.go_on().await;
        cluster.start(name);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_request_fails_or_is_applied_late_while_coordinators_are_frozen() {
    survives(async |cluster, name, rounds| {
        cluster.freeze(name);
        rounds.go_on().await;
        cluster.thaw(name);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_request_fails_during_a_rolling_restart() {
    survives(async |cluster, name, _| cluster.restart(name).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_download_goes_on_at_its_version_when_its_coordinator_dies_and_the_key_is_overwritten() {
    let cluster = Cluster::up("").await;
    let versioning = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    cluster.s3_ok(&format!("PUT /{BUCKET}?versioning"), versioning).await;
    // Far more than the connection's window, so that the rest must come from another coordinator.
    let (key, bytes) = cluster.fill("long", [40 * MIB]).await.remove(0);
    let client = cluster.builder().build().unwrap();
    let mut download = client.get_stream(BUCKET, &key, &GetOptions::default()).await.unwrap();
    let first = download.chunk().await.unwrap().unwrap();
    cluster.client().put(BUCKET, &key, "newer").await.unwrap();
    cluster.kill(COORDINATORS[0]);
    assert!([first, download.bytes().await.unwrap()].concat() == bytes);
}

/// A link to the first coordinator, either direction of which can be held up.
struct Link {
    /// A client that begins on this link, and has the second coordinator to fall back on.
    client: Client,
    requests: Arc<tokio::sync::Mutex<()>>,
    answers: Arc<tokio::sync::Mutex<()>>,
    _carrier: AbortOnDropHandle<()>,
}

async fn carry(
    mut from: impl AsyncReadExt + Unpin,
    mut to: impl AsyncWriteExt + Unpin,
    gate: &tokio::sync::Mutex<()>,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    while let length @ 1.. = from.read(&mut buffer).await? {
        drop(gate.lock().await);
        to.write_all(&buffer[..length]).await?;
    }
    Ok(())
}

impl Link {
    async fn to(cluster: &Cluster) -> Self {
        let endpoints: Vec<&str> = cluster.env["TAMARACK_ENDPOINT"].split(',').collect();
        let coordinator = TcpStream::connect(endpoints[0].rsplit('/').next().unwrap()).await.unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let both = format!("{},{}", listener.local_addr().unwrap(), endpoints[1]);
        let (requests, answers) = (Arc::default(), Arc::default());
        let gates = [Arc::clone(&requests), Arc::clone(&answers)];
        let carrier = tokio::spawn(async move {
            let (from_client, to_client) = listener.accept().await.unwrap().0.into_split();
            let (from_coordinator, to_coordinator) = coordinator.into_split();
            let (up, down) =
                (carry(from_client, to_coordinator, &gates[0]), carry(from_coordinator, to_client, &gates[1]));
            let _closed = tokio::join!(up, down);
        });
        let client = cluster.builder().endpoints(both).build().unwrap();
        client.buckets().await.unwrap();
        Self { client, requests, answers, _carrier: AbortOnDropHandle::new(carrier) }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_whose_answer_is_lost_succeeds_and_undoes_no_later_write() {
    let cluster = Cluster::up("").await;
    let other = cluster.client();
    for (key, bytes) in [("packed", 1000), ("striped", 200_000)] {
        let link = Link::to(&cluster).await;
        let _held = link.answers.lock().await;
        let options = PutOptions::default().if_absent().metadata("colour", "red");
        let overwrite = async {
            until("the put has landed", async || other.stat(BUCKET, key).await.is_ok()).await;
            let landed = other.stat(BUCKET, key).await.unwrap();
            other.put(BUCKET, key, "later").await.unwrap();
            landed
        };
        let (put, landed) = tokio::join!(link.client.put_with(BUCKET, key, data(1, bytes), &options), overwrite);
        assert_eq!(put.unwrap(), landed);
        assert_eq!(other.get(BUCKET, key).await.unwrap(), "later");

        let link = Link::to(&cluster).await;
        let _held = link.answers.lock().await;
        let put_back = async {
            let is_gone = async || other.stat(BUCKET, key).await.is_err_and(|it| it.kind() == ErrorKind::NoSuchKey);
            until("the delete has landed", is_gone).await;
            other.put(BUCKET, key, "back").await.unwrap();
        };
        assert!(tokio::join!(link.client.delete(BUCKET, key), put_back).0.unwrap());
        assert_eq!(other.get(BUCKET, key).await.unwrap(), "back");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_never_arrives_is_made_through_another_coordinator() {
    let cluster = Cluster::up("").await;
    let link = Link::to(&cluster).await;
    let _held = link.requests.lock().await;
    let stored = link.client.put_with(BUCKET, "key", "bytes", &PutOptions::default().if_absent()).await.unwrap();
    assert_eq!(cluster.client().stat(BUCKET, "key").await.unwrap(), stored);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_arrives_after_it_was_settled_changes_nothing() {
    use tamarack_rpc::api::objects_client::ObjectsClient;
    use tamarack_rpc::api::{DeleteRequest, SettleRequest, WriteId};

    fn signed<M>(cluster: &Cluster, message: M) -> tonic::Request<M> {
        let mut request = tonic::Request::new(message);
        let bearer = format!("Bearer {}", cluster.env["TAMARACK_ACCESS_KEY"]);
        request.metadata_mut().insert("authorization", bearer.parse().unwrap());
        request
    }

    let cluster = Cluster::up("--no-tls").await;
    let objects = cluster.fill("kept", [10]).await;
    let first = cluster.env["TAMARACK_ENDPOINT"].split(',').next().unwrap();
    let mut coordinator = ObjectsClient::new(tamarack_rpc::channel::open(first, None).unwrap());
    let (bucket, key) = (BUCKET.to_owned(), objects[0].0.clone());
    let write_id = Some(WriteId { writer: vec![7; 16].into(), sequence: 1 });
    let delete = DeleteRequest { bucket: bucket.clone(), key: key.clone(), write_id: write_id.clone() };
    let settle = SettleRequest { write_id, bucket, key, version: String::new() };
    assert!(coordinator.settle(settle.clone()).await.is_err(), "a caller without a key has settled a write");
    assert!(!coordinator.settle(signed(&cluster, settle)).await.unwrap().into_inner().applied);
    let refusal = coordinator.delete(signed(&cluster, delete)).await.unwrap_err();
    assert!(refusal.message().contains("has been settled"), "{refusal}");
    cluster.verify(&objects).await;
}
