//! Gets that come from the racks, with tickets.

use futures::stream;
use tamarack_client::{ByteRange, Client, ErrorKind, GetOptions};
use tamarack_rpc::api::get_response::Part;
use tamarack_rpc::api::objects_client::ObjectsClient;
use tamarack_rpc::api::tickets_client::TicketsClient;
use tamarack_rpc::api::{GetRequest, Ticket};
use tamarack_rpc::frames::{Decrypter, FRAME_BYTES, stored_bytes};
use tonic::Code;

use crate::harness::{BUCKET, Cluster, STRIPE};
use crate::objects::awkward_sizes;

fn direct(cluster: &Cluster) -> Client {
    cluster.builder().direct_reads(true).retry_for(std::time::Duration::ZERO).build().unwrap()
}

/// The bytes that racks have sent to clients, and to the coordinator.
async fn sent(cluster: &Cluster) -> [u64; 2] {
    let pairs = cluster.admin().traffic().await.unwrap().rack_pairs;
    ["(clients)", "coordinator"]
        .map(|to| pairs.iter().filter(|it| it.to == to && it.purpose == "get").map(|it| it.bytes).sum())
}

#[tokio::test(flavor = "multi_thread")]
async fn large_objects_pass_the_coordinator_by_and_come_through_it_when_a_rack_fails() {
    let cluster = Cluster::up("--processes per-rack").await;
    let (client, large) = (direct(&cluster), cluster.fill("large", [9 * STRIPE]).await);
    let (key, bytes) = &large[0];
    cluster.healthy().await;
    cluster.kill("r1n1");
    assert!(client.get(BUCKET, key).await.unwrap() == bytes);
    assert_eq!(sent(&cluster).await, [stored_bytes(bytes.len() as u64, FRAME_BYTES), 0]);
    cluster.start("r1n1");

    for (key, bytes) in cluster.fill("", awkward_sizes()).await {
        assert!(client.get(BUCKET, &key).await.unwrap() == bytes, "{key}");
    }
    let options = GetOptions::default().range(ByteRange::new(1_000_001..7_000_003));
    assert!(
        client.get_stream(BUCKET, key, &options).await.unwrap().bytes().await.unwrap() == bytes[1_000_001..7_000_003]
    );
    assert_eq!(client.get(BUCKET, "missing").await.unwrap_err().kind(), ErrorKind::NoSuchKey);
    let keyless = cluster.keyless_builder().direct_reads(true).build().unwrap();
    assert_eq!(keyless.get(BUCKET, key).await.unwrap_err().kind(), ErrorKind::Unauthenticated);

    // First the coordinator does not know that the rack has stopped, and then it does.
    let download = client.get_stream(BUCKET, key, &GetOptions::default()).await.unwrap();
    cluster.freeze("r2");
    assert!(download.bytes().await.unwrap() == bytes);
    cluster.kill("r2");
    cluster.status_when("it is missed", |it| !it.racks[1].relayers[0].up).await;
    assert!(direct(&cluster).get(BUCKET, key).await.unwrap() == bytes);
    cluster.start("r2");

    cluster.healthy().await;
    let download = direct(&cluster).get_stream(BUCKET, key, &GetOptions::default()).await.unwrap();
    cluster.client().delete(BUCKET, key).await.unwrap();
    cluster.run("compact");
    assert!(download.bytes().await.unwrap() == bytes, "a download must outlast its object");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relayer_serves_only_what_a_coordinator_has_sealed_for_it() {
    let cluster = Cluster::up("--processes per-rack --no-tls").await;
    let (key, bytes) = cluster.fill("", [STRIPE]).await.remove(0);
    let channel = |address: &str| tonic::transport::Endpoint::from_shared(address.to_owned()).unwrap().connect_lazy();
    let mut coordinator = ObjectsClient::new(channel(cluster.env["TAMARACK_ENDPOINT"].split(',').next().unwrap()));
    let mut open = async |decrypts| {
        let request = GetRequest { bucket: BUCKET.into(), key: key.clone(), decrypts, ..GetRequest::default() };
        let mut request = tonic::Request::new(stream::iter([request]));
        let bearer = format!("Bearer {}", cluster.env["TAMARACK_ACCESS_KEY"]);
        request.metadata_mut().insert("authorization", bearer.parse().unwrap());
        let mut messages = coordinator.get_direct(request).await.unwrap().into_inner();
        let Some(Part::Header(header)) = messages.message().await.unwrap().unwrap().part else { panic!("no header") };
        (header.frames, messages)
    };
    // A program from before there was encryption would take frames for the object's bytes.
    let (frames, mut messages) = open(false).await;
    let Some(Part::Chunk(chunk)) = messages.message().await.unwrap().unwrap().part else { panic!("no chunk") };
    assert!(frames.is_empty() && !chunk.is_empty() && bytes.starts_with(&chunk));

    let (frames, mut messages) = open(true).await;
    let [first, second, _] = &messages.message().await.unwrap().unwrap().tickets[..] else {
        panic!("not three tickets")
    };

    let mut relayer = TicketsClient::new(channel(&format!("http://{}", first.address)));
    let stored = relayer.redeem(first.clone()).await.unwrap().into_inner().payload.concat();
    assert!(Decrypter::new(frames).push(&stored).unwrap() == bytes[..15 * FRAME_BYTES as usize]);
    for ticket in [second.clone(), Ticket { order: second.order.clone(), ..first.clone() }, Ticket::default()] {
        assert_eq!(relayer.redeem(ticket).await.unwrap_err().code(), Code::PermissionDenied);
    }
}
