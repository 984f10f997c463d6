//! Slow clients pay for themselves. `bench/slow_clients.py` measures by how much.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::s3::S3Response;
use crate::harness::{BUCKET, Cluster, MIB, STRIPE, data, until};

const CROWD: usize = 30;
const READERS: usize = 20;

#[tokio::test(flavor = "multi_thread")]
async fn a_put_goes_through_beside_stalled_uploads_which_then_finish_whole() {
    let cluster = Cluster::up("").await;
    let (bytes, id) = (data(1, STRIPE), cluster.s3("POST /test/parts?uploads").send("").await.element("UploadId"));
    // The last is a part, whose stripes will not all have the same length.
    let lines =
        (1..CROWD).map(|it| format!("PUT /test/{it}")).chain([format!("PUT /test/parts?partNumber=1&uploadId={id}")]);
    let mut stalled = Vec::new();
    for (count, line) in lines.enumerate() {
        let mut socket = cluster.s3(&line).begin(STRIPE).await;
        socket.write_all(&bytes[..300_000]).await.unwrap();
        stalled.push(socket);
        if count == CROWD - 2 {
            cluster.impatient().put(BUCKET, "prompt", data(2, 8 * MIB)).await.unwrap();
        }
    }
    // The prompt put has three stripes, and each upload that gives way stores one.
    until("most have given way", async || cluster.nodes().await["r1n1"].shards as usize >= 3 + CROWD - 10).await;

    let finish = async |mut socket: tokio::net::TcpStream| {
        socket.write_all(&bytes[300_000..]).await.unwrap();
        S3Response::read(socket).await
    };
    let answers = join_all(stalled.split_off(CROWD - 3).into_iter().map(finish)).await;
    let etag = answers[2].header("etag").unwrap();
    let parts = format!(
        "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part></CompleteMultipartUpload>"
    );
    cluster.s3(&format!("POST /test/parts?uploadId={id}")).send(parts).await.element("ETag");
    assert!(cluster.s3("GET /test/parts?partNumber=1").send("").await.body == bytes);
    cluster.verify(&["28", "29", "parts"].map(|key| (key.to_owned(), bytes.clone()))).await;
    assert!(
        cluster.s3("GET /test/29").header("range", "bytes=299990-600000").send("").await.body
            == bytes[299_990..=600_000]
    );

    drop(stalled);
    cluster.run("rm test/29");
    until("only the objects' own stripes are left", async || {
        let located =
            join_all(["prompt", "28", "parts"].map(async |key| cluster.admin().locate(BUCKET, key).await.unwrap()));
        located.await.iter().map(|it| it.stripe_count).sum::<u64>() == cluster.nodes().await["r1n1"].shards
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_get_overtakes_slow_readers_whose_bytes_are_still_right() {
    let cluster = Cluster::up("").await;
    let (objects, steps) = (cluster.fill("", [96 * MIB, 4 * MIB]).await, AtomicUsize::new(0));
    let read_slowly = async |_| {
        let (mut socket, mut head) = (cluster.s3("GET /test/0").begin(0).await, Vec::new());
        while !head.ends_with(b"\r\n\r\n") {
            head.push(socket.read_u8().await.unwrap());
        }
        for expected in objects[0].1.chunks(MIB / 8) {
            let mut bytes = vec![0; expected.len()];
            socket.read_exact(&mut bytes).await.unwrap();
            assert!(bytes == expected);
            steps.fetch_add(1, SeqCst);
            tokio::time::sleep(Duration::from_millis(60)).await;
        }
    };
    // Progress is the clock here, so that a slow machine slows both sides alike.
    let overtake = async {
        until("the readers are under way", async || steps.load(SeqCst) > READERS * 24).await;
        let mut fewest = usize::MAX;
        for _ in 0..3 {
            let before = steps.load(SeqCst);
            cluster.verify(&objects[1..]).await;
            fewest = fewest.min(steps.load(SeqCst) - before);
        }
        assert!(fewest < READERS * 24, "the readers took {} MiB during a get of 4", fewest / 8);
    };
    tokio::select! {
        _ = futures::future::select_all((0..READERS).map(|it| Box::pin(read_slowly(it)))) => panic!("a slow reader finished first"),
        () = overtake => {}
    }
}
