//! Wrong bytes, on disks and on the wire.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::harness::{Cluster, STORED_STRIPE, STRIPE, fails, files, until};

fn segment(cluster: &Cluster, node: &str) -> (File, PathBuf) {
    let path = files(&cluster.path(node).join("segments")).remove(0);
    (File::options().read(true).write(true).open(&path).unwrap(), path)
}

fn flip_a_bit(file: &File) {
    let mut byte = [0];
    file.read_exact_at(&mut byte, 5000).unwrap();
    file.write_all_at(&[byte[0] ^ 1], 5000).unwrap();
}

both_codes! {
    a_scrub_finds_flipped_bits_and_short_or_missing_files_without_crossing_racks,
    a_read_or_a_repair_that_meets_rot_goes_on_and_has_it_repaired,
}

async fn a_scrub_finds_flipped_bits_and_short_or_missing_files_without_crossing_racks(cluster: &Cluster) {
    let objects = cluster.fill("", [STRIPE; 2]).await;
    let traffic = cluster.repair_after(async || {
        flip_a_bit(&segment(cluster, "r1n1").0);
        let (file, _) = segment(cluster, "r2n2");
        file.set_len(file.metadata().unwrap().len() - 1).unwrap();
        segment(cluster, "r3n3").0.set_len(0).unwrap();
        fs::remove_file(segment(cluster, "r4n1").1).unwrap();
        assert_eq!(cluster.json("scrub --wait")["damaged_shards"], 6);
    });
    assert_eq!(traffic.await.rebuilt_bytes as usize, STORED_STRIPE);
    let report = cluster.admin().traffic().await.unwrap();
    assert_eq!(
        [
            report.repair.unwrap().cross_rack_bytes,
            report.control.unwrap().cross_rack_bytes,
            report.get.unwrap().cross_rack_bytes
        ],
        [0; 3]
    );
    assert_eq!(cluster.json("scrub --wait")["damaged_shards"], 0);
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrub_runs_unasked() {
    let cluster = Cluster::up("").await;
    cluster.fill("", [STRIPE]).await;
    flip_a_bit(&segment(&cluster, "r1n1").0);
    cluster.reconfigure_coordinators("scrub-interval = '1s'");
    until("the shard is rebuilt", async || cluster.repaired().await.rebuilt_bytes > 0).await;
}

async fn a_read_or_a_repair_that_meets_rot_goes_on_and_has_it_repaired(cluster: &Cluster) {
    let objects = cluster.fill("", [STRIPE]).await;
    let shards = cluster.admin().locate("test", "0").await.unwrap().stripes.remove(0).shards;
    let read = cluster.repair_after(async || {
        flip_a_bit(&segment(cluster, &shards[0].node).0);
        cluster.verify(&objects).await;
    });
    assert_eq!(read.await.rebuilt_bytes as usize, STORED_STRIPE / 6);
    let repair = cluster.repair_after(async || {
        flip_a_bit(&segment(cluster, &shards[3].node).0);
        // The rot is in the first row, which both codes read to rebuild this rack.
        cluster.wipe(&shards[9].rack);
    });
    assert_eq!(repair.await.rebuilt_bytes as usize, 4 * STORED_STRIPE / 6);
    assert!(cluster.log(&shards[3].node).contains("dropping a damaged shard"));
}

/// Passes HTTP/2 on, but flips a bit in the middle of each long DATA frame that comes back.
async fn corrupt(client: TcpStream, server: String) -> std::io::Result<()> {
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.into_split(), TcpStream::connect(server).await?.into_split());
    tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });
    loop {
        let mut frame = vec![0; 9];
        from_server.read_exact(&mut frame).await?;
        let length = u32::from_be_bytes([0, frame[0], frame[1], frame[2]]) as usize;
        frame.resize(9 + length, 0);
        from_server.read_exact(&mut frame[9..]).await?;
        if frame[3] == 0 && length > 100_000 {
            frame[length / 3] ^= 1;
        }
        to_client.write_all(&frame).await?;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rack_that_sends_wrong_bytes_is_gone_round() {
    go_round_a_liar("--no-tls").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rack_that_sends_wrong_bytes_is_gone_round_by_the_coupled_code_too() {
    go_round_a_liar("--no-tls --profile laptop-coupled").await;
}

async fn go_round_a_liar(flags: &str) {
    let (cluster, liar) = (Cluster::up(flags).await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let objects = cluster.fill("", [STRIPE; 4]).await;
    let (address, relayer) = (liar.local_addr().unwrap(), cluster.config("r4-relayer", "listen"));
    tokio::spawn(async move {
        while let Ok((client, _)) = liar.accept().await {
            tokio::spawn(corrupt(client, relayer.clone()));
        }
    });
    cluster.reconfigure("r4-relayer", &format!("advertise = '{address}'"));
    cluster.verify(&objects).await;
    assert_eq!(cluster.repair_after_wiping("r2").await.rebuilt_bytes as usize, 2 * STORED_STRIPE);
    assert!(cluster.coordinator_logs().contains("repaired without a rack that sent wrong sums rack=\"r4\""));
    cluster.kill("r1 r4");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_database_is_ruined_says_so_and_can_rejoin_empty() {
    let cluster = Cluster::up("").await;
    let objects = cluster.fill("", [10, STRIPE]).await;
    let old = segment(&cluster, "r3n1").1;
    cluster.kill("r3n1");
    fs::write(cluster.path("r3n1/sled/db"), crate::harness::data(1, 600_000)).unwrap();
    fails(&mut cluster.command("cluster start cluster r3n1"), "--rejoin-empty");
    assert!(old.exists());
    cluster.reconfigure("r3n1", "rejoin-empty = true");
    cluster.healthy().await;
    assert!(
        files(&cluster.path("r3n1"))
            .iter()
            .any(|it| it.to_string_lossy().contains("set-aside") && it.file_name() == old.file_name())
    );
    assert_eq!(cluster.nodes().await["r3n1"].shards, 2);
    cluster.verify(&objects).await;
}
