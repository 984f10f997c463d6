//! `cp`, `mv`, `sync` and their kin, on a real cluster and with odd names.

use std::collections::BTreeMap;
use std::fs;
use std::process::Stdio;

use serde_json::{Value, json};
use tamarack_client::ErrorKind;
use tamarack_client::admin::Access;
use tokio::io::AsyncWriteExt;

use crate::harness::s3::S3Response;
use crate::harness::{BUCKET, Cluster, MIB, data, fails, files, succeeds};

const ODD: [&str; 9] = [
    "a b+c%20&?#.txt",
    "ünï/cödé 日本.txt",
    "-rf",
    "it's \"so\" $(x) `y` \\",
    "line\nbreak\t\u{1b}[2J",
    ".hidden/..dots..",
    " space ",
    "d/deep/er/empty",
    "dd/*",
];

on_one_cluster!(the_everyday_commands_keep_their_promises:
    cp_takes_a_slash_for_into,
    trees_go_in_are_copied_and_come_out_the_same,
    a_copy_inside_the_cluster_keeps_headers_and_tags_and_needs_both_rights,
    mv_deletes_only_what_it_has_copied,
    sync_sends_only_what_differs,
    sync_deletes_only_when_it_has_seen_the_whole_source,
    no_key_leads_a_download_out_of_its_folder,
    rm_takes_folders_whole_and_says_when_there_was_nothing,
    rb_force_takes_versions_but_no_lock_and_needs_the_right_first,
    du_and_ls_count_a_folder_and_not_its_neighbours,
    presigned_urls_read_and_write_one_key,
    a_slip_empties_nothing,
    put_and_get_are_forms_of_cp,
    ordinary_trees_go_as_with_aws,
    filters_apply_in_order_and_spare_what_they_exclude,
    cluster_status_works_with_a_directory_and_without,
);

fn write(cluster: &Cluster, path: &str, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(cluster.scratch(path).parent().unwrap()).unwrap();
    fs::write(cluster.scratch(path), bytes).unwrap();
}

fn tree(cluster: &Cluster, folder: &str) -> BTreeMap<String, Vec<u8>> {
    let root = cluster.scratch(folder);
    let entry = |path: std::path::PathBuf| {
        (path.strip_prefix(&root).unwrap().to_str().unwrap().to_owned(), fs::read(path).unwrap())
    };
    files(&root).into_iter().map(entry).collect()
}

fn odd_tree(cluster: &Cluster, folder: &str) -> BTreeMap<String, Vec<u8>> {
    ODD.iter()
        .for_each(|name| write(cluster, &format!("{folder}/{name}"), if name.ends_with("empty") { "" } else { name }));
    write(cluster, &format!("{folder}/large"), data(1, 2 * MIB));
    tree(cluster, folder)
}

async fn keys(cluster: &Cluster, prefix: &str) -> Vec<String> {
    cluster.keys().await.iter().filter_map(|it| it.strip_prefix(prefix)).map(str::to_owned).collect()
}

async fn put(cluster: &Cluster, keys: &[&str]) {
    for key in keys {
        cluster.client().put(BUCKET, key, key.to_string()).await.unwrap();
    }
}

fn warns(cluster: &Cluster, words: &str, warning: &str) {
    let output = cluster.command(words).output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains(warning), "{output:?}");
}

async fn cp_takes_a_slash_for_into(cluster: &Cluster) {
    for name in ODD.iter().filter(|it| !it.contains('/')) {
        write(cluster, &format!("cp/{name}"), name);
        succeeds(cluster.command("cp").args([&format!("cp/{name}"), "s3://test/cp/"]));
        succeeds(cluster.command("cp").args([&format!("s3://test/cp/{name}"), "cp-back/"]));
        succeeds(cluster.command("get").args([&format!("test/cp/{name}"), "cp-got/new/"]));
        assert_eq!(succeeds(cluster.command("cat").arg(format!("s3://test/cp/{name}"))), *name);
    }
    assert_eq!([tree(cluster, "cp-back"), tree(cluster, "cp-got/new")], [tree(cluster, "cp"), tree(cluster, "cp")]);
    write(cluster, "one", "1");
    write(cluster, "other/one", "2");
    cluster.run("cp one s3://test/cp2");
    cluster.run("cp one cp/-rf s3://test/cp2/");
    succeeds(cluster.command("cp - s3://test/cp2/piped").stdin(fs::File::open(cluster.scratch("other/one")).unwrap()));
    assert_eq!(keys(cluster, "cp2").await, ["", "/-rf", "/one", "/piped"]);
    assert_eq!([cluster.run("cp s3://test/cp2/piped -"), cluster.run("cat test/cp2 test/cp2/piped")], ["2", "12"]);
    cluster.run("cp s3://test/cp2 other");
    cluster.run("cp s3://test/cp2 other/new/name");
    assert_eq!(["cp2", "new/name"].map(|it| tree(cluster, "other").remove(it).unwrap()), [b"1"; 2]);
    for (words, reason) in [
        ("cp one test/key", "write an object as s3://BUCKET/KEY"),
        ("cp cp s3://test/x", "add --recursive"),
        ("cp s3://test/cp x", "add --recursive"),
        ("cp s3://test/absent one", "no key \"absent\""),
        ("cp one cp/-rf s3://test/x", "with a slash"),
        ("cp one other/one s3://test/x/", "two sources would both become s3://test/x/one"),
        ("cp -r s3://test/mistyped out", "no object under test/mistyped/"),
        ("cp one s3://nowhere/", "tamarack mb"),
    ] {
        fails(&mut cluster.command(words), reason);
    }
    assert_eq!(fs::read(cluster.scratch("one")).unwrap(), b"1");
}

async fn trees_go_in_are_copied_and_come_out_the_same(cluster: &Cluster) {
    let expected = odd_tree(cluster, "tree");
    assert_eq!(cluster.json("cp -r tree s3://test/tree --dry-run")["objects"], 10);
    assert!(keys(cluster, "tree").await.is_empty());
    assert_eq!(cluster.json("cp -r tree s3://test/tree")["objects"], 10);
    cluster.run("mb second");
    cluster.run("cp -r s3://test/tree s3://second");
    cluster.run("cp -r s3://second tree-back");
    assert!(tree(cluster, "tree-back") == expected);
    assert!(!cluster.run("mv -r s3://second elsewhere --dry-run").contains('\u{1b}'));

    let mut head = cluster.command("cat second/large").stdout(Stdio::piped()).spawn().unwrap();
    drop(head.stdout.take());
    assert!(head.wait().unwrap().success());
}

async fn a_copy_inside_the_cluster_keeps_headers_and_tags_and_needs_both_rights(cluster: &Cluster) {
    let request = cluster.s3("PUT /test/page").header("content-type", "text/html").header("x-amz-meta-by", "me");
    let first = request.header("x-amz-tagging", "team=a").send("<p>").await.is(200, "");
    cluster.run("mv s3://test/page s3://test/moved");
    let moved = cluster.s3_ok("GET /test/moved", "").await;
    assert_eq!(
        ["content-type", "x-amz-meta-by", "etag"].map(|it| moved.header(it)),
        [Some("text/html"), Some("me"), first.header("etag")]
    );
    assert_eq!(cluster.s3_ok("GET /test/moved?tagging", "").await.element("Value"), "a");
    cluster.run("mb theirs");
    let theirs = cluster.builder().access_key(cluster.new_key("theirs", Access::Write).await).build().unwrap();
    theirs.put("theirs", "k", "x").await.unwrap();
    for (from, to) in [((BUCKET, "moved"), ("theirs", "stolen")), (("theirs", "k"), (BUCKET, "moved"))] {
        assert_eq!(theirs.copy(from, to).await.unwrap_err().kind(), ErrorKind::Denied);
    }
}

async fn mv_deletes_only_what_it_has_copied(cluster: &Cluster) {
    let expected = odd_tree(cluster, "mv");
    std::os::unix::fs::symlink("nowhere", cluster.scratch("mv/broken")).unwrap();
    fails(&mut cluster.command("mv -r mv s3://test/mv"), "1 could not be moved");
    assert_eq!(fs::read_dir(cluster.scratch("mv")).unwrap().count(), 1);
    cluster.run("mv -r s3://test/mv s3://test/mv/inner");
    put(cluster, &["mv/large"]).await;
    fails(&mut cluster.command("mv -r s3://test/mv s3://test/mv/inner"), "which is a source too; nothing was changed");
    fails(&mut cluster.command("mv s3://test/mv/large s3://test/mv/"), "onto itself");
    write(cluster, "mv-back/dd", "a file where a folder is needed");
    fails(&mut cluster.command("mv -r s3://test/mv/inner mv-back"), "1 could not be moved");
    assert_eq!(keys(cluster, "mv/").await, ["inner/dd/*", "large"]);
    fs::remove_file(cluster.scratch("mv-back/dd")).unwrap();
    cluster.run("mv -r s3://test/mv/inner mv-back");
    assert!(tree(cluster, "mv-back") == expected);

    let (client, old) = (cluster.client(), cluster.client().stat(BUCKET, "mv/large").await.unwrap());
    client.put(BUCKET, "mv/large", "a racing write").await.unwrap();
    assert_eq!(
        client.delete_unchanged(BUCKET, "mv/large", &old.version).await.unwrap_err().kind(),
        ErrorKind::ConditionFailed
    );
    assert_eq!(client.get(BUCKET, "mv/large").await.unwrap(), "a racing write");
}

fn counts(report: Value) -> [u64; 3] {
    ["objects", "deleted", "unchanged"].map(|it| report[it].as_u64().unwrap())
}

async fn sync_sends_only_what_differs(cluster: &Cluster) {
    odd_tree(cluster, "sync");
    let legs = ["sync sync s3://test/sync", "sync s3://test/sync s3://test/sync2", "sync s3://test/sync2/ sync-back"];
    assert_eq!(legs.map(|it| counts(cluster.json(it))), [[10, 0, 0]; 3]);
    let moved = async || {
        let traffic = cluster.admin().traffic().await.unwrap();
        ([traffic.put, traffic.get].map(|it| it.unwrap().cross_rack_bytes), cluster.json("ls test/sync"))
    };
    let before = moved().await;
    assert_eq!(legs.map(|it| counts(cluster.json(it))), [[0, 0, 10]; 3]);
    assert_eq!(moved().await, before);

    // An edit that keeps both the size and the time.
    let modified = fs::metadata(cluster.scratch("sync/-rf")).unwrap().modified().unwrap();
    write(cluster, "sync/-rf", "new");
    fs::File::open(cluster.scratch("sync/-rf")).unwrap().set_modified(modified).unwrap();
    fs::remove_dir_all(cluster.scratch("sync/d")).unwrap();
    write(cluster, "sync/d", "was a folder");
    let foreseen = cluster.json("sync sync s3://test/sync --delete --dry-run");
    assert_eq!(foreseen["would"][2], "delete s3://test/sync/d/deep/er/empty");
    assert_eq!((counts(foreseen), moved().await), ([2, 1, 8], before));
    assert_eq!(legs.map(|it| counts(cluster.json(&format!("{it} --delete")))), [[2, 1, 8]; 3]);
    assert!(tree(cluster, "sync-back") == tree(cluster, "sync"));
}

async fn sync_deletes_only_when_it_has_seen_the_whole_source(cluster: &Cluster) {
    put(cluster, &["kept/link/a", "keptx"]).await;
    write(cluster, "kept/b", "b");
    std::os::unix::fs::symlink("/", cluster.scratch("kept/link")).unwrap();
    for (words, reason) in [
        ("sync kept s3://test/kept --delete", "--delete is left out"),
        ("sync mistyped s3://test/kept --delete", "cannot read mistyped"),
        ("sync s3://test/mistyped kept --delete", "nothing was changed"),
        ("sync s3://test/kept s3://test --delete", "overlap"),
    ] {
        fails(&mut cluster.command(words), reason);
    }
    assert_eq!(keys(cluster, "kept").await, ["/b", "/link/a", "x"]);
    fs::remove_file(cluster.scratch("kept/link")).unwrap();
    cluster.run("sync kept s3://test/kept --delete");
    assert_eq!(keys(cluster, "kept").await, ["/b", "x"]);
}

async fn no_key_leads_a_download_out_of_its_folder(cluster: &Cluster) {
    put(cluster, &["evil/../escaped", "evil//etc/escaped", "evil/link/escaped", "evil/..", "evil/good"]).await;
    cluster.client().put(BUCKET, "evil/folder/", "").await.unwrap();
    fs::create_dir_all(cluster.scratch("evil/in")).unwrap();
    std::os::unix::fs::symlink("..", cluster.scratch("evil/in/link")).unwrap();
    for verb in ["cp -r", "sync", "mv -r"] {
        fails(&mut cluster.command(&format!("{verb} s3://test/evil evil/in")), "4 could not be");
    }
    fails(&mut cluster.command("get test/evil/.. evil/in/"), "name the copy in full");
    fs::remove_file(cluster.scratch("evil/in/link")).unwrap();
    assert_eq!(Vec::from_iter(tree(cluster, "evil").into_keys()), ["in/good"]);
    assert!(cluster.scratch("evil/in/folder").is_dir() && keys(cluster, "evil/").await.len() == 4);
}

async fn rm_takes_folders_whole_and_says_when_there_was_nothing(cluster: &Cluster) {
    odd_tree(cluster, "rm");
    cluster.run("cp -r rm s3://test/rm/d");
    put(cluster, &["rm/d", "rm/dd/a", "rm/x", "rm/y", "rm/z"]).await;
    assert_eq!(cluster.run("rm -f test/rm/dd"), "there is no test/rm/dd\n");
    fails(&mut cluster.command("rm test/rm/dd"), "add --recursive");
    assert_eq!(cluster.json("rm -r test/rm/d --dry-run")["objects"], 10);
    assert_eq!(cluster.json("rm -r test/rm/d")["objects"], 10);
    fails(&mut cluster.command("rm -r test/rm/d"), "no object under test/rm/d/");
    cluster.run("rm -rf test/rm/d");
    fails(&mut cluster.command("rm test/rm/x test/rm/absent s3://test/rm/y"), "no key \"rm/absent\"");
    fails(&mut cluster.command("rm test/rm/z test"), "has no key");
    assert_eq!(keys(cluster, "rm/").await, ["d", "dd/a", "z"]);
    assert_eq!(cluster.json("rm test/rm/z"), json!({ "key": "rm/z", "existed": true }));
}

async fn rb_force_takes_versions_but_no_lock_and_needs_the_right_first(cluster: &Cluster) {
    cluster.s3("PUT /vault").header("x-amz-bucket-object-lock-enabled", "true").send("").await.is(200, "");
    odd_tree(cluster, "rb");
    for words in ["cp -r rb s3://vault", "cp -r rb s3://vault", "rm -r vault/d", "mb plain", "cp -r rb s3://plain"] {
        cluster.run(words);
    }
    assert_eq!([&cluster.json("du vault")["objects"], &cluster.json("du vault --versions")["objects"]], [9, 20]);
    fails(&mut cluster.command("rb plain"), "not empty");
    fails(
        cluster.command("rb --force plain").env("TAMARACK_ACCESS_KEY", cluster.new_key("plain", Access::Write).await),
        "no admin access",
    );
    assert_eq!(cluster.json("du plain")["objects"], 10);
    cluster.s3_ok("PUT /vault/large?legal-hold", "<LegalHold><Status>ON</Status></LegalHold>").await;
    fails(&mut cluster.command("rb --force vault"), "legal hold");
    cluster.s3_ok("PUT /vault/large?legal-hold", "<LegalHold><Status>OFF</Status></LegalHold>").await;
    for bucket in ["vault", "plain"] {
        cluster.run(&format!("rb --force s3://{bucket}"));
        assert!(!cluster.run("ls").contains(bucket));
    }
}

async fn du_and_ls_count_a_folder_and_not_its_neighbours(cluster: &Cluster) {
    put(cluster, &["du/a", "du/ü\u{1b}", "du/d/1", "du/d/e/2", "du/dd/3", "dux"]).await;
    assert_eq!(cluster.json("du test/du/d"), json!({ "bytes": 14, "objects": 2 }));
    assert_eq!(cluster.json("du s3://test/dux"), json!({ "bytes": 3, "objects": 1 }));
    assert!(cluster.json("du")["objects"].as_u64() >= cluster.json("du test")["objects"].as_u64());
    let level = cluster.json("ls --one-level test/du");
    assert_eq!(
        [&level["folders"], &level["keys"][0]["key"], &level["bytes"]],
        [&json!(["du/d/", "du/dd/"]), &json!("du/a"), &json!(10)]
    );
    let text = cluster.run("ls -d test/du/");
    assert!(text.ends_with("2 folders, and 2 objects (10 B)\n") && !text.contains('\u{1b}'), "{text}");
    assert_eq!(cluster.json("ls -r test/du").as_array().unwrap().len(), 6);
}

async fn presigned_urls_read_and_write_one_key(cluster: &Cluster) {
    let send = async |method: &str, url: &str, body: &str| {
        let (host, target) = url.trim().strip_prefix("http://").unwrap().split_once('/').unwrap();
        let mut socket = tokio::net::TcpStream::connect(host).await.unwrap();
        let request = format!(
            "{method} /{target} HTTP/1.1\r\nhost: {host}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n{body}",
            body.len()
        );
        socket.write_all(request.as_bytes()).await.unwrap();
        S3Response::read(socket).await
    };
    for name in ODD.into_iter().chain(["a/../b"]) {
        let url = |words| succeeds(cluster.command(words).arg(format!("test/signed/{name}")));
        send("PUT", &url("presign --put"), "sent").await.is(200, "");
        assert_eq!(cluster.client().get(BUCKET, &format!("signed/{name}")).await.unwrap(), "sent");
        let url = url("presign --expires 7d");
        assert!(!url.contains("/../"));
        send("GET", &url, "").await.is(200, "sent");
        send("PUT", &url, "other").await.is(403, "SignatureDoesNotMatch");
    }
    fails(&mut cluster.command("presign test/k --expires 8d"), "1s to 7d");
    fails(cluster.command("presign test/k").env_remove("AWS_ENDPOINT_URL"), "--s3-endpoint");
}

async fn a_slip_empties_nothing(cluster: &Cluster) {
    odd_tree(cluster, "slip");
    fs::create_dir_all(cluster.scratch("unmounted")).unwrap();
    write(cluster, "nearly/.keep", "");
    for words in ["mb slip", "mb void", "sync slip s3://slip/backup"] {
        cluster.run(words);
    }
    for words in [
        "rm -r slip/",
        "rm -rf s3://slip",
        "rm -r slip --exclude mistyped",
        "mv -r s3://slip/ moved",
        "sync unmounted s3://slip/backup --delete",
        "sync nearly s3://slip/backup --delete",
        "sync s3://void slip --delete",
        "sync s3://void s3://slip --delete",
    ] {
        fails(&mut cluster.command(words), "Add --all");
        cluster.run(&format!("{words} --dry-run"));
    }
    assert_eq!((&cluster.json("du slip")["objects"], tree(cluster, "slip").len()), (&json!(10), 10));
    fails(cluster.command("sync s3://slip/backup --delete").arg(""), "a path is empty");
    cluster.run("sync s3://void slip --delete --all");
    cluster.run("rm -r slip --all");
    assert_eq!((&cluster.json("du slip")["objects"], tree(cluster, "slip").len()), (&json!(0), 0));
}

async fn put_and_get_are_forms_of_cp(cluster: &Cluster) {
    for name in ["a", "c"] {
        write(cluster, name, name);
        cluster.run(&format!("put {name} test/up/"));
    }
    assert_eq!(keys(cluster, "up/").await, ["a", "c"]);
    fails(&mut cluster.command("cp a s3://test/up/c --if-absent"), "could not be copied");
    for words in ["get -r test/mistyped out", "sync s3://test/mistyped out"] {
        fails(&mut cluster.command(words), "no object under test/mistyped/");
    }
    put(cluster, &["up/"]).await;
    fails(&mut cluster.command("sync s3://test/up up"), "copy it alone");
    cluster.run("cp s3://test/up/ alone --range 0-1");
    assert_eq!(fs::read(cluster.scratch("alone")).unwrap(), b"up");
}

async fn ordinary_trees_go_as_with_aws(cluster: &Cluster) {
    put(cluster, &["usual/img/1.jpg", "usual/www/index.html"]).await;
    cluster.client().put(BUCKET, "usual/img", "").await.unwrap();
    cluster.client().put(BUCKET, "usual/www/", "folder").await.unwrap();
    warns(cluster, "sync s3://test/usual usual", "is taken for a folder");
    assert_eq!(Vec::from_iter(tree(cluster, "usual").into_keys()), ["img/1.jpg", "www/index.html"]);
    cluster.run("cp usual/www/index.html s3://test/page.html");
    assert_eq!(cluster.s3_ok("HEAD /test/page.html", "").await.header("content-type"), Some("text/html"));

    write(cluster, "logs/today", data(1, 4 * MIB));
    let mut log = fs::File::options().append(true).open(cluster.scratch("logs/today")).unwrap();
    let mut sync = cluster.command("sync logs s3://test/logs").spawn().unwrap();
    while sync.try_wait().unwrap().is_none() {
        std::io::Write::write_all(&mut log, b"another line\n").unwrap();
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
    assert!(sync.wait().unwrap().success());
    let stored = cluster.client().get(BUCKET, "logs/today").await.unwrap();
    assert!(stored.len() >= 4 * MIB && tree(cluster, "logs")["today"].starts_with(&stored));
}

async fn filters_apply_in_order_and_spare_what_they_exclude(cluster: &Cluster) {
    ["a.jpg", "a.tmp", "d/b.jpg", ".git/c.jpg"].iter().for_each(|name| write(cluster, &format!("some/{name}"), name));
    put(cluster, &["some/theirs.tmp", "some/old.jpg"]).await;
    cluster.run("sync some s3://test/some --delete --exclude * --include *.jpg --exclude .git/**");
    assert_eq!(keys(cluster, "some/").await, ["a.jpg", "d/b.jpg", "theirs.tmp"]);
    cluster.run("rm -r test/some --exclude d/*");
    assert_eq!(keys(cluster, "some/").await, ["d/b.jpg"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and exFAT; run tests/run-ignored"]
async fn two_keys_that_a_disk_takes_for_one_name_lose_nothing() {
    let cluster = Cluster::up(crate::harness::SMALL_PROFILE).await;
    let _disk = crate::harness::volume::Volume::ignoring_case(&cluster.scratch("mac"));
    put(&cluster, &["photos/IMG_1.JPG", "photos/img_1.jpg", "notes/notes.txt"]).await;
    fails(&mut cluster.command("mv -r s3://test/photos mac/photos"), "its name clashes with mac/photos/");
    let (moved, kept) = (tree(&cluster, "mac/photos"), keys(&cluster, "photos/").await);
    assert!(moved.len() == 1 && kept.len() == 1 && !moved.contains_key(&kept[0]));
    assert!(moved.iter().all(|(name, bytes)| *bytes == format!("photos/{name}").into_bytes()));
    write(&cluster, "mac/notes/Notes.txt", "mine");
    fails(&mut cluster.command("sync s3://test/notes mac/notes --delete"), "clashes with mac/notes/Notes.txt");
    assert_eq!(tree(&cluster, "mac/notes")["Notes.txt"], b"mine");
}

async fn cluster_status_works_with_a_directory_and_without(cluster: &Cluster) {
    cluster.healthy().await;
    assert_eq!(cluster.json("cluster status")["racks"].as_array().unwrap().len(), 3);
    cluster.kill("r2n1");
    let output = cluster.command("cluster status cluster").env_remove("TAMARACK_ACCESS_KEY").output().unwrap();
    assert!(output.status.success() && output.stderr == b"not running: r2n1\n", "{output:?}");
    cluster.run("cluster down cluster");
    fails(&mut cluster.command("cluster status cluster"), "is not running");
}
