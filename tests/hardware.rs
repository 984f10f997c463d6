//! Disks that are full, unequal or shuffled, and profiles without local parity.

use std::fs;

use tamarack_client::ErrorKind;
use tamarack_client::admin::{ClusterStatus, Health};

use crate::harness::machine::Machine;
use crate::harness::{BUCKET, Cluster, MIB, SMALL_PROFILE, STRIPE, data, fails, says, until};

#[tokio::test(flavor = "multi_thread")]
async fn full_disks_do_not_stop_a_rack_that_has_room_and_their_slots_move() {
    let cluster = Cluster::up("--profile racks=3,width=4,locality=3,data-racks=2,helpers=2 --nodes-per-rack 6").await;
    let mut objects = cluster.fill("before/", [MIB; 6]).await;
    for node in ["r1n1", "r1n2"] {
        cluster.reconfigure(node, "reserve = \"1000TB\"");
    }
    let client = cluster.impatient();
    for index in 0..30 {
        let (key, bytes) = (index.to_string(), data(index, MIB));
        client.put(BUCKET, &key, bytes.clone()).await.unwrap();
        objects.push((key, bytes));
    }
    let status = cluster
        .status_when("their slots have moved", |it| {
            it.racks[0].nodes[..2].iter().all(|node| node.slots == 0)
                && it.health() == Health::Healthy
                && it.stand_in_stripes == 0
        })
        .await;
    assert!(status.racks[0].nodes[2..].iter().all(|node| node.slots >= 60), "{:?}", status.racks[0]);
    assert_eq!(cluster.admin().traffic().await.unwrap().rebalance.unwrap_or_default().cross_rack_bytes, 0);
    cluster.kill("r2 r1n3");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_disks_of_a_rack_may_be_mounted_in_another_order() {
    let mut cluster = Cluster::up(&format!("{SMALL_PROFILE} --processes per-rack")).await;
    let objects = cluster.fill("", [100, MIB]).await;
    cluster.run("cluster down cluster");
    for rack in ["r1", "r2"] {
        let [first, second, aside] = ["n1", "n2", "aside"].map(|it| cluster.path(&format!("{rack}{it}")));
        [(&first, &aside), (&second, &first), (&aside, &second)]
            .iter()
            .for_each(|(from, to)| fs::rename(from, to).unwrap());
    }
    cluster.resume("");
    cluster.healthy().await;
    cluster.verify(&objects).await;
    assert_eq!(cluster.repaired().await.rebuilt_bytes, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn without_local_parity_a_disk_is_rebuilt_at_the_bound_and_any_four_may_be_lost() {
    let cluster = Cluster::up("--profile racks=3,width=4,locality=4,data-racks=2,helpers=2 --processes per-rack").await;
    let objects = cluster.fill("", [100, 4 * MIB, 2 * STRIPE]).await;
    let traffic = cluster.repair_after_wiping("r2n3").await;
    assert_eq!([traffic.cross_rack_bytes, traffic.bound_bytes], [2 * traffic.rebuilt_bytes; 2]);
    assert!(traffic.rebuilt_bytes > MIB as u64);
    fails(
        &mut cluster.command("mb weak --profile racks=1,width=4,locality=3"),
        "this cluster has more than that to lose",
    );

    cluster.kill("r1n1 r1n2 r2n1 r3n4");
    cluster.verify(&objects).await;
    cluster.verify(&cluster.fill("meanwhile/", [100, STRIPE]).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recode_on_one_rack_gives_up_no_whole_stripe_for_one_that_lacks_a_disk() {
    let cluster = Cluster::up("--profile racks=1,width=4,locality=2 --nodes-per-rack 5").await;
    let objects = cluster.fill("", [100, MIB]).await;
    cluster.kill("r1n5");
    cluster.status_when("it is missed", says("node r1n5")).await;
    cluster.run(&format!("recode {BUCKET} --profile racks=1,width=5,locality=3"));
    let has_begun = |it: &ClusterStatus| it.recodes.iter().any(|it| !it.obstacle.is_empty() || it.moved_objects > 0);
    assert_eq!(cluster.status_when("it has begun", has_begun).await.recodes[0].moved_objects, 0);
    cluster.start("r1n5");
    cluster.status_when("it is over", |it| !it.recodes[0].running).await;
    cluster.kill("r1n1 r1n2");
    cluster.verify(&objects).await;
}

#[test]
fn plan_has_every_shape_with_the_cheaper_profile_beside_it_and_the_usable_space() {
    let cluster = Cluster::prepare();
    let overheads = |flags: &str| {
        let plans = cluster.json(&format!("plan {flags}"));
        assert!(plans[0]["recommended"].is_object());
        Vec::from_iter(
            plans
                .as_array()
                .unwrap()
                .iter()
                .take(2)
                .map(|it| format!("{:.2}", it["schemes"][0]["overhead"].as_f64().unwrap())),
        )
    };
    assert_eq!(overheads("--racks 1 --nodes-per-rack 1"), ["1.00"]);
    assert_eq!(overheads("--racks 1 --nodes-per-rack 4"), ["1.33"]);
    assert_eq!(overheads("--racks 3 --nodes-per-rack 1"), ["1.50"]);
    assert_eq!(overheads("--racks 3 --nodes-per-rack 4"), ["2.00", "1.50"]);
    assert!(cluster.run("plan --racks 3 --disks 4TiB,4TiB,8TiB,8TiB").contains("Usable: 32.0 TiB"));
    assert!(cluster.run("plan --disks 1TiB --disks 4TiB --disks 4TiB").contains("Usable: 4.5 TiB"));
    fails(&mut cluster.command("plan --racks 3 --disks 4,4"), "write sizes such as 4TB");
    fails(&mut cluster.command("plan --racks 3 --disks 4TB --disks 4TB"), "once for each of the 3");
}

/// Fills three machines whose disks have these sizes in MiB, and returns the share of `plan`'s usable bytes that they took.
async fn fill_until_refused(sizes: [&[u64]; 3]) -> f64 {
    let (mut cluster, subnet) = (Cluster::prepare(), Machine::new_subnet());
    let (switch, mut machines) = (Machine::switch(&subnet).await, Vec::new());
    for (number, sizes) in (1..).zip(sizes) {
        let machine = Machine::on(&switch, &format!("{subnet}.{number}"), &[]).await;
        let disks = Vec::from_iter((1..=sizes.len()).map(|disk| format!("/mnt/d{disk}")));
        disks.iter().zip(sizes).for_each(|(disk, size)| machine.mount_sized(disk, *size));
        let how = match number {
            1 => "--listen 0.0.0.0:7420".to_owned(),
            _ => format!("--join {}", cluster.invite("")),
        };
        machine.run(&format!("tamarack serve {} --state /var/lib/tamarack {how} >>/mnt/log 2>&1 &", disks.join(" ")));
        until("it is ready", async || machine.run("cat /mnt/log").contains("is ready")).await;
        cluster.connect_with(&machine.run("cat /var/lib/tamarack/env"));
        machines.push(machine);
    }
    cluster.client().create_bucket(BUCKET).await.unwrap();
    let flags =
        sizes.map(|sizes| format!("--disks {}", Vec::from_iter(sizes.iter().map(|it| format!("{it}MiB"))).join(",")));
    let plan = &cluster.json(&format!("plan {}", flags.join(" ")))[0];
    assert_eq!(plan["profile"], cluster.healthy().await.default_profile);

    let (client, mut count) = (cluster.client(), 0);
    let refusal = loop {
        match client.put(BUCKET, &count.to_string(), data(count, 4 * MIB)).await {
            Ok(_) => count += 1,
            Err(refusal) => break refusal,
        }
    };
    assert_eq!(refusal.kind(), ErrorKind::NoSpace, "{refusal}");
    drop(machines.remove(2));
    for index in (0..count).step_by(7) {
        assert!(client.get(BUCKET, &index.to_string()).await.unwrap() == data(index, 4 * MIB));
    }
    let share = (count as usize * 4 * MIB) as f64 / plan["usable_bytes"].as_f64().unwrap();
    eprintln!(
        "{sizes:?}: profile {} took {} MiB, which is {share:.3} of what is called usable",
        plan["profile"],
        4 * count
    );
    share
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and network namespaces; run tests/run-ignored"]
async fn unequal_disks_are_filled_to_nine_tenths_of_what_plan_calls_usable() {
    let shapes: [[&[u64]; 3]; 3] = [[&[90, 90, 180, 180]; 3], [&[128, 128, 512, 512]; 3], [&[128], &[512], &[512]]];
    for sizes in shapes {
        assert!(fill_until_refused(sizes).await >= 0.9, "{sizes:?}");
    }
}
