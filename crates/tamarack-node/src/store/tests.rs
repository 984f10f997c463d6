use std::fs;
use std::path::{Path, PathBuf};

use tamarack_rpc::ERA_SHIFT;
use tamarack_rpc::record::FORMAT;

use super::*;

mod doubt;
mod renewal;
mod rows;
mod sharing;

const STAMP: Stamp = Stamp { cluster: 7, position: 1, epoch: 1, format: FORMAT, lineage: 1 };
const SPILLING: StoreOptions = StoreOptions { spill: Spill::Above(32 << 10), ..NEVER };
const NEVER: StoreOptions =
    StoreOptions { spill: Spill::Never, reserve_bytes: 0, accept_loss: false, salvage: false, shares_process: false };

fn try_open(path: &Path, options: StoreOptions) -> Result<Store, DiskError> {
    // The last store's threads let go of their locks a moment after it is dropped.
    for _ in 0..1000 {
        match DataDirectory::open(path, "node", "n").and_then(|directory| Store::open(directory, options, None)) {
            Err(error) if ["another process", "acquire lock"].iter().any(|it| error.to_string().contains(it)) => {
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
            result => return result,
        }
    }
    panic!("the directory stays locked");
}

fn open(path: &Path, options: StoreOptions) -> Store {
    try_open(path, options).unwrap()
}

fn shard(name: &str, length: usize) -> Shard {
    let mut bytes = vec![0; length];
    rand::fill(&mut bytes[..]);
    Shard { key: Bytes::copy_from_slice(name.as_bytes()), checksum: crc64(&bytes), bytes: bytes.into(), aligned: false }
}

async fn read(store: &Store, shard: &Shard) -> Option<Bytes> {
    let read = ShardRead { key: shard.key.clone(), checksum: Some(shard.checksum), ..ShardRead::default() };
    store.read(vec![read]).await.unwrap().payload.pop().filter(|bytes| !bytes.is_empty())
}

fn segment_files(path: &Path) -> Vec<PathBuf> {
    fs::read_dir(path.join("segments")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[tokio::test]
async fn either_spill_setting_opens_the_others_data() {
    let root = tempfile::tempdir().unwrap();
    let mut written = Vec::new();
    for (round, options) in
        [SPILLING, NEVER, StoreOptions { shares_process: true, ..NEVER }, SPILLING].into_iter().enumerate()
    {
        let store = open(root.path(), options);
        let files = segment_files(root.path()).len();
        let sizes = [1, 4096, 4097, 32 << 10, (32 << 10) + 1, 1 << 20];
        let shards = sizes.map(|size| shard(&format!("{round}/{size}"), size));
        store.write(STAMP, shards.to_vec(), Reserve::Keep).await.unwrap();
        written.extend(shards);
        for shard in &written {
            assert_eq!(read(&store, shard).await.as_ref(), Some(&shard.bytes));
        }
        assert_eq!(store.totals().shards, written.len() as u64);
        assert_eq!(segment_files(root.path()).len() - files, usize::from(options.spill != Spill::Never));
    }
}

#[tokio::test]
async fn unless_it_is_told_otherwise_a_node_gives_sled_only_its_first_small_shards() {
    for (spill, files) in [(Spill::Auto, 1), (Spill::Above(32 << 10), 0)] {
        let root = tempfile::tempdir().unwrap();
        let store = open(root.path(), StoreOptions { spill, ..NEVER });
        store.write(STAMP, (0..40).map(|i| shard(&i.to_string(), 32 << 10)).collect(), Reserve::Keep).await.unwrap();
        store.write(STAMP, vec![shard("tiny", 1 << 10)], Reserve::Keep).await.unwrap();
        assert!(segment_files(root.path()).is_empty());
        store.write(STAMP, vec![shard("small", 2 << 10)], Reserve::Keep).await.unwrap();
        assert_eq!(segment_files(root.path()).len(), files);
    }
}

#[tokio::test]
async fn a_wrong_checksum_another_cluster_and_a_stale_epoch_are_refused() {
    let root = tempfile::tempdir().unwrap();
    let store = open(root.path(), SPILLING);
    let good = shard("a", 10);
    let bad = Shard { checksum: 1, ..good.clone() };
    assert!(matches!(store.write(STAMP, vec![bad], Reserve::Keep).await, Err(StoreError::Invalid(_))));
    store.write(STAMP, vec![good.clone()], Reserve::Keep).await.unwrap();
    let foreign = Stamp { cluster: 8, ..STAMP };
    assert_eq!(store.delete(foreign, vec![good.key.clone()], None).await, Err(StoreError::OtherCluster));
    store.list(Stamp { epoch: 2, ..STAMP }, KeyRange::default(), 0).await.unwrap();
    assert_eq!(store.delete(STAMP, vec![], Some(KeyRange::default())).await, Err(StoreError::StaleEpoch));
    assert_eq!(read(&store, &good).await, Some(good.bytes));
}

#[tokio::test]
async fn a_coordinator_that_a_recovery_has_replaced_can_delete_nothing() {
    let root = tempfile::tempdir().unwrap();
    let (store, kept) = (open(root.path(), SPILLING), shard("a", 50_000));
    let replaced = Stamp { position: (1 << ERA_SHIFT) - 1, ..STAMP };
    let recovered = Stamp { position: (1 << ERA_SHIFT) + 5, lineage: 2, ..STAMP };
    store.write(replaced, vec![kept.clone()], Reserve::Keep).await.unwrap();
    store.write(recovered, vec![shard("b", 50_000)], Reserve::Keep).await.unwrap();
    assert!(!store.shared.condition.lock().unsynced, "a new era must survive a crash");
    assert_eq!(store.delete(replaced, vec![kept.key.clone()], None).await, Err(StoreError::StaleEra));
    assert_eq!(store.delete(replaced, vec![], Some(KeyRange::default())).await, Err(StoreError::StaleEra));
    assert_eq!(read(&store, &kept).await.as_ref(), Some(&kept.bytes));
    assert_eq!(store.totals().stamp, Some(recovered));

    let lagging = Stamp { position: 1 << ERA_SHIFT, ..recovered };
    store.delete(lagging, vec![kept.key.clone()], None).await.unwrap();
    assert_eq!(read(&store, &kept).await, None);
}

#[tokio::test]
async fn a_torn_tail_costs_nothing_that_was_acknowledged() {
    let root = tempfile::tempdir().unwrap();
    let (before, after) = (shard("before", 50_000), shard("after", 50_000));
    open(root.path(), SPILLING).write(STAMP, vec![before.clone()], Reserve::Keep).await.unwrap();
    drop(open(root.path(), SPILLING));
    for path in [segment_files(root.path()).remove(0), root.path().join("sled/db")] {
        io::Write::write_all(&mut fs::File::options().append(true).open(path).unwrap(), b"TMK\x01\x05torn").unwrap();
    }
    let store = open(root.path(), SPILLING);
    store.write(STAMP, vec![after.clone()], Reserve::Keep).await.unwrap();
    assert_eq!(read(&store, &before).await, Some(before.bytes));
    assert_eq!(read(&store, &after).await, Some(after.bytes));
}

#[tokio::test]
async fn a_damaged_shard_is_reported_and_unlisted_and_later_writes_avoid_its_file() {
    let damages: [fn(&Path); 3] = [
        |path| fs::File::options().write(true).open(path).unwrap().set_len(50_000).unwrap(),
        |path| {
            std::os::unix::fs::FileExt::write_all_at(
                &fs::File::options().write(true).open(path).unwrap(),
                b"rotten",
                999,
            )
            .unwrap()
        },
        |path| fs::remove_file(path).unwrap(),
    ];
    for damage in damages {
        let root = tempfile::tempdir().unwrap();
        let store = open(root.path(), SPILLING);
        let (old, new) = (shard("old", 50_000), shard("new", 50_000));
        store.write(STAMP, vec![old.clone()], Reserve::Keep).await.unwrap();
        let generation = store.report().generation;
        damage(&segment_files(root.path())[0]);
        store.write(STAMP, vec![new.clone()], Reserve::Keep).await.unwrap();
        let page = store.scrub(Bytes::new(), u64::MAX).await.unwrap();
        assert_eq!((page.shards, page.damaged, page.next), (2, 1, None));
        assert_eq!(
            (store.report().generation, store.report().changed),
            (generation.wrapping_add(1), vec![old.key.clone()])
        );
        let listed = store.list(STAMP, KeyRange::default(), 0).await.unwrap();
        assert_eq!((listed.keys, listed.doubted), (vec![new.key.clone()], vec![old.key.clone()]));
        assert_eq!(read(&store, &new).await, Some(new.bytes));
    }
}

#[tokio::test]
async fn compaction_keeps_the_live_shards_and_frees_the_rest() {
    let root = tempfile::tempdir().unwrap();
    let store = open(root.path(), SPILLING);
    let shards: Vec<Shard> = (0..20).map(|i| shard(&format!("k{i:02}"), 500_000)).collect();
    store.write(STAMP, shards.clone(), Reserve::Keep).await.unwrap();
    store.delete(STAMP, shards.iter().step_by(2).map(|it| it.key.clone()).collect(), None).await.unwrap();
    while store.compact(0.02).await.unwrap() {}
    let length: u64 = segment_files(root.path()).iter().map(|path| path.metadata().unwrap().len()).sum();
    assert!((5_010_000..5_011_000).contains(&length), "{length}");
    for (i, shard) in shards.iter().enumerate() {
        assert_eq!(read(&store, shard).await, (i % 2 == 1).then(|| shard.bytes.clone()));
    }
    assert_eq!(store.list(STAMP, KeyRange::default(), 2).await.unwrap().keys, ["k0", "k1"]);
    store.delete(STAMP, vec![], Some(KeyRange::default())).await.unwrap();
    assert!(!store.compact(0.02).await.unwrap());
    assert!(segment_files(root.path()).is_empty());
}

#[tokio::test]
async fn a_range_held_in_sled_is_deleted_a_few_mebibytes_at_a_time() {
    let root = tempfile::tempdir().unwrap();
    let store = open(root.path(), NEVER);
    store.write(STAMP, ["a", "b", "c"].map(|name| shard(name, 1 << 20)).to_vec(), Reserve::Keep).await.unwrap();
    for (more, left) in [(true, 1), (false, 0)] {
        assert_eq!(store.delete(STAMP, vec![], Some(KeyRange::default())).await, Ok(more));
        assert_eq!(store.totals().shards, left);
    }
}

#[tokio::test]
async fn the_reserve_stops_new_shards_but_not_the_backup() {
    let root = tempfile::tempdir().unwrap();
    let store = open(root.path(), StoreOptions { reserve_bytes: 1 << 60, ..SPILLING });
    assert_eq!(store.write(STAMP, vec![shard("a", 10)], Reserve::Keep).await, Err(StoreError::Full));
    assert_eq!(store.write(STAMP, vec![shard("a", 10)], Reserve::Use).await, Ok(()));
}

#[tokio::test]
async fn an_index_that_lost_everything_does_not_get_the_segments_deleted() {
    let root = tempfile::tempdir().unwrap();
    open(root.path(), SPILLING).write(STAMP, vec![shard("a", 50_000)], Reserve::Keep).await.unwrap();
    fs::remove_dir_all(root.path().join("sled")).unwrap();
    assert!(matches!(try_open(root.path(), SPILLING), Err(DiskError::Damaged { .. })));
    assert_eq!(segment_files(root.path()).len(), 1);
}

#[test]
fn the_id_of_a_removed_segment_is_not_used_again() {
    let root = tempfile::tempdir().unwrap();
    let open = || segment::Segments::open(root.path().into(), 0).unwrap();
    let (first, mut reopened) = (open().append(&shard("a", 10), Default::default()).unwrap().segment, open());
    reopened.remove(first);
    assert!(reopened.append(&shard("b", 10), Default::default()).unwrap().segment > first);
}

/// Copies what is in the files now, as a crash would leave it if nothing more reached them.
fn copy_folder(from: &Path, to: &Path) {
    assert!(std::process::Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

#[tokio::test]
async fn appends_that_sled_has_not_synced_are_found_again() {
    let (root, crashed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let store = open(root.path(), SPILLING);
    store.write(STAMP, vec![shard("first", 50_000)], Reserve::Keep).await.unwrap();
    let entry = Shard { key: [&[0; 5][..], &9u64.to_be_bytes()].concat().into(), ..shard("", 50_000) };
    let later = [shard("second", 50_000), entry];
    store.write(Stamp { position: 9, lineage: 9, ..STAMP }, later.to_vec(), Reserve::Keep).await.unwrap();
    assert!(store.shared.condition.lock().unsynced);
    copy_folder(&root.path().join("."), crashed.path());
    assert!(!fs::read(crashed.path().join("sled/db")).unwrap().windows(6).any(|it| it == b"second"));

    let damaged = tempfile::tempdir().unwrap();
    copy_folder(&crashed.path().join("."), damaged.path());
    let mut segment = fs::read(&segment_files(damaged.path())[0]).unwrap();
    let key = segment.windows(6).position(|it| it == b"second").unwrap();
    segment[key - 17] ^= 1;
    fs::write(&segment_files(damaged.path())[0], segment).unwrap();
    drop(open(damaged.path(), SPILLING));
    assert!(segment_files(damaged.path()).iter().any(|it| it.extension().unwrap() == "set-aside"));

    let reopened = open(crashed.path(), SPILLING);
    for shard in &later {
        assert_eq!(read(&reopened, shard).await.as_ref(), Some(&shard.bytes));
    }
    assert_eq!(reopened.totals().shards, 2);
    // A new epoch fences deletes, and no segment file says so.
    store.write(Stamp { epoch: 2, ..STAMP }, vec![shard("third", 50_000)], Reserve::Keep).await.unwrap();
    assert!(!store.shared.condition.lock().unsynced);
}

#[tokio::test]
async fn shards_in_the_backlog_are_read_replaced_deleted_and_counted_like_any_others() {
    let root = tempfile::tempdir().unwrap();
    let options = StoreOptions { spill: Spill::Above(10), ..NEVER };
    let (store, mut shards) = (open(root.path(), options), Vec::new());
    let check = async |shards: &[Shard], backlog: usize| {
        let waiting = |it: &&Shard| store.shared.reader.read().backlog.record(&it.key).is_some();
        assert_eq!(shards.iter().filter(waiting).count(), backlog);
        let crashed = tempfile::tempdir().unwrap();
        copy_folder(&root.path().join("."), crashed.path());
        for store in [&store, &open(crashed.path(), options)] {
            for shard in shards {
                assert_eq!(read(store, shard).await.as_ref(), Some(&shard.bytes));
            }
            assert_eq!(store.totals().shards, shards.len() as u64);
        }
    };
    let write = async |shards: &mut Vec<Shard>, name: &str| {
        shards.retain(|it| it.key != name);
        store.write(STAMP, vec![shards.push_mut(shard(name, 100)).clone()], Reserve::Keep).await.unwrap();
    };
    // The first makes a file, which sled must hear of, and one later finds the backlog full.
    for name in 0..1 + backlog::BACKLOG_SHARDS + 1 + 2 {
        write(&mut shards, &name.to_string()).await;
    }
    check(&shards, 2).await;
    let newest = String::from_utf8(shards.last().unwrap().key.to_vec()).unwrap();
    write(&mut shards, &newest).await;
    check(&shards, 0).await;
    write(&mut shards, "deleted").await;
    store.delete(STAMP, vec![shards.pop().unwrap().key], None).await.unwrap();
    check(&shards, 0).await;
    write(&mut shards, "scrubbed").await;
    assert_eq!(store.scrub(Bytes::new(), u64::MAX).await.unwrap().shards, shards.len() as u64);
    write(&mut shards, "listed").await;
    assert_eq!(store.list(STAMP, KeyRange::default(), 0).await.unwrap().keys.len(), shards.len());
    assert_eq!(store.shared.reader.read().index.digest().unwrap(), store.totals().seal.unwrap().digest);
}
