//! Repair moves what the theory says, and gives back the right bytes.

use tamarack_client::admin::RepairTraffic;
use tamarack_client::{ByteRange, GetOptions};

use crate::harness::{BUCKET, Cluster, MIB, STORED_STRIPE, STRIPE, binary, filling};
use crate::objects::awkward_sizes;

both_ways! {
    seven_dead_nodes_stop_no_get_and_are_rebuilt,
    rebuilt_shards_alone_give_every_size_back_and_repair_then_rests,
    a_rack_is_rebuilt_from_fewer_helpers_while_another_is_away,
}

/// The four losses, with the shards of each stripe that cross racks, that would in a conventional
/// repair, that nodes read with the paper's code, and that they send their relayers. The coupled code reads only those.
const LOSSES: [(&str, [u64; 4]); 4] =
    [("r2n1", [0, 4, 2, 2]), ("r2n1,r2n2", [2, 5, 9, 5]), ("r3", [4, 6, 8, 4]), ("r4,r5", [8, 12, 6, 6])];

/// On a busy machine a relayer may tire of a node and ask its neighbour too, which adds to the bytes that are read and
/// sent inside the rack. Such a repair is made again, twice at most.
async fn unhedged_repair(cluster: &Cluster, lost: &str, [read, sent]: [u64; 2]) -> RepairTraffic {
    let repair = async || cluster.repair_after(async || cluster.wipe(lost)).await;
    for _ in 0..2 {
        let traffic = repair().await;
        if traffic.read_bytes <= read && traffic.in_rack_bytes - traffic.rebuilt_bytes <= sent {
            return traffic;
        }
        assert_eq!(traffic.cross_rack_bytes, traffic.bound_bytes, "{lost}");
    }
    repair().await
}

async fn check_losses(profile: &str, flags: &str, least_bytes: usize) {
    let (cluster, program) =
        (Cluster::up(&format!("--profile {profile} {flags}")).await, std::fs::read(binary()).unwrap());
    let stored_bytes = least_bytes.next_multiple_of(STORED_STRIPE);
    let mut file = program.repeat(stored_bytes.div_ceil(program.len()));
    file.truncate(filling(stored_bytes));
    let objects = [("program".to_owned(), bytes::Bytes::from(file))];
    cluster.client().put(BUCKET, "program", objects[0].1.clone()).await.unwrap();
    cluster.healthy().await;
    let shard_bytes = cluster.nodes().await["r1n1"].shard_bytes;
    for (lost, [shards, conventional, read, sent]) in LOSSES {
        let read = if profile == "laptop" { read } else { sent };
        let traffic = unhedged_repair(&cluster, lost, [read, sent].map(|it| it * shard_bytes)).await;
        let measured = (traffic.cross_rack_bytes, traffic.bound_bytes, traffic.conventional_bytes);
        assert_eq!(measured, (shards * shard_bytes, shards * shard_bytes, conventional * shard_bytes), "{lost}");
        assert!(
            (traffic.cross_rack_bytes..=traffic.cross_rack_bytes * 102 / 100).contains(&traffic.cross_rack_wire_bytes)
        );

        let conventional_read = if lost == "r4,r5" { 12 } else { 6 };
        assert_eq!(
            [traffic.read_bytes, traffic.conventional_read_bytes],
            [read, conventional_read].map(|it| it * shard_bytes),
            "{lost}"
        );

        let plan = cluster.json(&format!("plan --profile {profile} --lost {lost}"));
        assert_eq!([&plan["cross_rack_shards"], &plan["read_shards"]], [shards as f64, read as f64].each_ref());
        let simulated = &cluster
            .json(&format!("simulate --profile {profile} --lost {lost} --data {}", 6 * shard_bytes))["schemes"]["tamarack"];
        assert_eq!(simulated["cross_rack_bytes"], traffic.cross_rack_bytes);
        assert_eq!(simulated["rebuilt_bytes"], traffic.rebuilt_bytes);
        assert_eq!(simulated["read_bytes"], read * shard_bytes);
        assert_eq!(traffic.in_rack_bytes - traffic.rebuilt_bytes, sent * shard_bytes, "{lost}");
    }
    assert!(6 * shard_bytes - (stored_bytes as u64) < 192);
    cluster.kill("r1 r2n3");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_meter_plan_and_simulation_agree_on_0_2_4_and_8_shards() {
    check_losses("laptop", "", 100 * MIB).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_coupled_code_moves_as_little_and_reads_only_what_it_sends() {
    check_losses("laptop-coupled", "", 30 * MIB).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_same_holds_with_every_symbol_in_sled() {
    check_losses("laptop", "--spill-above never", 9 * MIB).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_same_holds_in_shared_processes() {
    check_losses("laptop", "--processes per-rack", 9 * MIB).await;
    check_losses("laptop", "--processes one", 9 * MIB).await;
}

async fn seven_dead_nodes_stop_no_get_and_are_rebuilt(cluster: &Cluster) {
    let objects = cluster.fill("", [1, 5000, 700_001, 2 * STRIPE + 5].repeat(4)).await;
    for dead in ["r1 r2n1 r2n2 r3n2 r3n3", "r1n1 r1n3 r2n1 r2n2 r4n2 r4n3 r5n1"] {
        cluster.kill(dead);
        cluster.verify(&objects).await;
        let (key, bytes) = &objects[3];
        let options = GetOptions::default().range(ByteRange::new(1_000_000..4_000_000));
        let part = cluster.client().get_stream(BUCKET, key, &options).await.unwrap().bytes().await.unwrap();
        assert!(part == bytes[1_000_000..4_000_000]);
        cluster.wipe(dead);
        cluster.healthy().await;
    }
    cluster.kill("r3 r5");
    cluster.verify(&objects).await;
}

async fn rebuilt_shards_alone_give_every_size_back_and_repair_then_rests(cluster: &Cluster) {
    let objects = cluster.fill("", awkward_sizes()).await;
    for lost in ["r1", "r2n1 r2n3 r3"] {
        assert!(cluster.repair_after(async || cluster.wipe(lost)).await.rebuilt_bytes > 0);
    }
    assert_eq!(cluster.repair_after(async || drop(cluster.run("repair --wait"))).await, Default::default());
    cluster.kill("r4 r5 r2n2");
    cluster.verify(&objects).await;
}

async fn a_rack_is_rebuilt_from_fewer_helpers_while_another_is_away(cluster: &Cluster) {
    let objects = cluster.fill("", [STRIPE; 2]).await;
    cluster.kill("r5-relayer");
    cluster.wipe("r1");
    cluster.status_when("both stripes are repaired", |it| it.repair.unwrap().repaired_stripes == 2).await;
    assert_eq!(cluster.repaired().await.cross_rack_bytes as usize, 2 * STORED_STRIPE);
    cluster.kill("r2");
    cluster.verify(&objects).await;
}
