//! What the store does with shards that it cannot vouch for, and with bytes that it cannot explain.

use std::os::unix::fs::FileExt;

use super::*;

async fn filled(path: &Path, count: usize) -> (Store, Vec<Shard>) {
    let (store, shards) =
        (open(path, SPILLING), (0..count).map(|i| shard(&format!("k{i:03}"), 40_000)).collect::<Vec<_>>());
    store.write(STAMP, shards.clone(), Reserve::Keep).await.unwrap();
    (store, shards)
}

async fn holds_all(store: &Store, shards: &[Shard]) {
    while store.compact(0.02).await.unwrap() {}
    for shard in shards {
        assert_eq!(read(store, shard).await.as_ref(), Some(&shard.bytes));
    }
    assert_eq!((store.report().shards, store.report().doubted_shards), (shards.len() as u64, 0));
}

async fn read_run(store: &Store, shard: &Shard, offset: u32, length: u32) -> Option<Bytes> {
    let read = ShardRead { key: shard.key.clone(), offset, length, ..ShardRead::default() };
    store.read(vec![read]).await.unwrap().payload.pop().filter(|bytes| !bytes.is_empty())
}

/// Changes the index behind the store's back, as sled does when it skips a part of its log.
fn tamper(path: &Path, change: impl FnOnce(&sled::Db)) {
    let opened =
        std::iter::repeat_with(|| Database::open(&path.join("sled"), 1 << 20)).take(100_000).find_map(Result::ok);
    let mut database = opened.unwrap();
    change(database.sled());
    database.sync().unwrap();
}

#[tokio::test]
async fn a_short_read_needs_only_its_own_blocks() {
    for options in [SPILLING, NEVER] {
        let (root, shard) = (tempfile::tempdir().unwrap(), shard("a", 100_000));
        open(root.path(), options).write(STAMP, vec![shard.clone()], Reserve::Keep).await.unwrap();
        match segment_files(root.path()).first() {
            Some(file) => fs::File::options().write(true).open(file).unwrap().write_all_at(b"rotten", 2000).unwrap(),
            None => tamper(root.path(), |sled| drop(sled.insert(b"v\x01a\0\0\0\0", &[0; 4096][..]))),
        }
        let store = open(root.path(), options);
        for run in [4096..4097, 8000..13_000, 99_990..100_000] {
            let bytes = read_run(&store, &shard, run.start as u32, run.len() as u32).await;
            assert_eq!(bytes, Some(shard.bytes.slice(run)));
        }
        assert_eq!(store.report().doubted_shards, 0);
        assert_eq!((read_run(&store, &shard, 4095, 2).await, store.report().doubted_shards), (None, 1));
    }
}

#[tokio::test]
async fn the_earlier_release_is_shut_out_only_by_a_stamp_of_the_newer_format() {
    let root = tempfile::tempdir().unwrap();
    fs::write(root.path().join("identity.json"), r#"{"format": 1, "role": "node", "name": "n", "disk": 1}"#).unwrap();
    let store = open(root.path(), SPILLING);
    for (stamped, expected) in [(0, SHARD_FORMAT), (FORMAT, FORMAT)] {
        store.list(Stamp { format: stamped, ..STAMP }, KeyRange::default(), 0).await.unwrap();
        let identity = fs::read_to_string(root.path().join("identity.json")).unwrap();
        assert!(identity.contains(&format!("\"format\": {expected}")), "{identity}");
    }
}

#[tokio::test]
async fn shards_whose_file_comes_back_count_again_whatever_happened_meanwhile() {
    let root = tempfile::tempdir().unwrap();
    let ((store, mut shards), away) = (filled(root.path(), 3).await, root.path().join("away"));
    let file = segment_files(root.path()).remove(0);
    fs::rename(&file, &away).unwrap();
    assert_eq!(read(&store, &shards[0]).await, None);
    drop(store);
    assert!(try_open(root.path(), SPILLING).err().unwrap().to_string().contains("3 of its 3 large shards are missing"));
    drop(open(root.path(), StoreOptions { accept_loss: true, ..SPILLING }));

    let store = open(root.path(), SPILLING);
    assert!(store.report().complaint.ends_with("rebuilt: 3") && !store.compact(0.0).await.unwrap());
    shards.push(shard("later", 40_000));
    store.write(STAMP, vec![shards[0].clone(), shards[3].clone()], Reserve::Keep).await.unwrap();
    assert_eq!((store.report().shards, store.report().doubted_shards), (2, 2));
    fs::rename(away, file).unwrap();
    store.recheck().await.unwrap();
    assert_eq!(store.report().doubted_shards, 0);
    holds_all(&store, &shards).await;
}

#[tokio::test]
async fn a_store_stops_when_much_fails_at_once_and_deletes_nothing() {
    let root = tempfile::tempdir().unwrap();
    let (store, shards) = filled(root.path(), 100).await;
    let file = segment_files(root.path()).remove(0);
    let bytes = fs::read(&file).unwrap();
    fs::write(&file, vec![7; bytes.len()]).unwrap();
    store.scrub(Bytes::new(), u64::MAX).await.unwrap_err();
    assert!(
        store.failure().await.contains("100 of its 100 shards have failed their checks, the last because its bytes")
    );
    drop(store);
    fs::write(&file, bytes).unwrap();
    holds_all(&open(root.path(), SPILLING), &shards).await;
}

#[tokio::test]
async fn shards_that_sled_has_forgotten_are_found_again_and_deleted_ones_are_not() {
    for prefixes in ["s", "l", "sl"] {
        let root = tempfile::tempdir().unwrap();
        let (store, mut shards) = filled(root.path(), 4).await;
        store.delete(STAMP, vec![shards.remove(1).key], None).await.unwrap();
        drop(store);
        tamper(root.path(), |sled| {
            prefixes.bytes().for_each(|it| drop(sled.remove(sled.scan_prefix([it]).keys().last().unwrap().unwrap())));
        });
        holds_all(&open(root.path(), SPILLING), &shards).await;
    }
}

#[tokio::test]
async fn shards_that_are_newer_than_the_whole_index_are_found_again() {
    let root = tempfile::tempdir().unwrap();
    let (store, mut shards) = filled(root.path(), 2).await;
    drop(store);
    let mut old = Vec::new();
    tamper(root.path(), |sled| old.extend(sled.iter().map(Result::unwrap)));
    shards.push(shard("later", 40_000));
    open(root.path(), SPILLING).write(STAMP, vec![shards[2].clone()], Reserve::Keep).await.unwrap();
    tamper(root.path(), |sled| {
        sled.clear().unwrap();
        old.into_iter().for_each(|(key, value)| drop(sled.insert(key, value)));
    });
    holds_all(&open(root.path(), SPILLING), &shards).await;
}

#[tokio::test]
async fn a_file_that_cannot_be_searched_for_forgotten_shards_is_kept() {
    let root = tempfile::tempdir().unwrap();
    drop(filled(root.path(), 2).await);
    let file = segment_files(root.path()).remove(0);
    fs::File::options().write(true).open(&file).unwrap().write_all_at(b"rotten", 0).unwrap();
    tamper(root.path(), |sled| sled.scan_prefix("s").keys().for_each(|key| drop(sled.remove(key.unwrap()))));
    let bytes = fs::read(&file).unwrap();
    holds_all(&open(root.path(), SPILLING), &[]).await;
    assert!(!file.exists() && fs::read(file.with_extension("set-aside")).unwrap() == bytes);
}
