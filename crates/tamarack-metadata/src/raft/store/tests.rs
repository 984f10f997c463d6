use std::fs;
use std::sync::Arc;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::store::Change;
use tempfile::TempDir;

use super::{Disk, Log, Machine, RedbDisk};
use crate::raft::types::Types;

struct OnRedb;

impl StoreBuilder<Types, Log, Machine, TempDir> for OnRedb {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let folder = tempfile::tempdir().unwrap();
        let disk: Arc<dyn Disk> = Arc::new(RedbDisk::open(folder.path(), "c1").unwrap());
        Ok((folder, Log::open(Arc::clone(&disk), 1, 1 << 20).await.unwrap(), Machine::open(disk).unwrap()))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_passes_the_suite_of_openraft() {
    Suite::test_all(OnRedb).await.unwrap();
}

#[test]
fn the_runtime_passes_the_suite_of_openraft() {
    use crate::raft::runtime::Runtime;
    openraft::rt::testing::Suite::<Runtime>::test_all();
}

fn records(numbers: std::ops::Range<u32>, value: Option<&[u8]>) -> Vec<Change> {
    numbers.map(|it| Change { key: format!("key {it:08}").into(), value: value.map(|it| it.to_vec().into()) }).collect()
}

fn set_aside(folder: &TempDir) -> usize {
    fs::read_dir(folder)
        .unwrap()
        .filter(|it| it.as_ref().unwrap().file_name().to_string_lossy().starts_with("set-aside"))
        .count()
}

#[tokio::test(flavor = "multi_thread")]
async fn deleted_records_give_their_space_back_and_writes_that_come_meanwhile_are_kept() {
    let folder = tempfile::tempdir().unwrap();
    let disk = RedbDisk::open(folder.path(), "c1").unwrap();
    let length = || fs::metadata(folder.path().join("records.redb")).unwrap().len();
    disk.records().write(records(0..40_000, Some(&[7; 1000])), true).await.unwrap();
    let full = length();
    disk.records().write(records(1000..40_000, None), true).await.unwrap();
    let write_on = async {
        for number in 50_000..50_200 {
            disk.records().write(records(number..number + 1, Some(b"late")), false).await.unwrap();
        }
    };
    tokio::join!(disk.reclaim(), write_on).0.unwrap();
    disk.records().write(Vec::new(), true).await.unwrap();
    assert!(length() < full / 10, "{} of {full} bytes are left", length());
    drop(disk);
    let disk = RedbDisk::open(folder.path(), "c1").unwrap();
    assert_eq!(disk.records().view().page(KeyRange::default(), usize::MAX).unwrap().len(), 1200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_changed_byte_is_never_read_and_the_next_start_sets_the_files_aside() {
    let folder = tempfile::tempdir().unwrap();
    let disk = RedbDisk::open(folder.path(), "c1").unwrap();
    disk.records().write(records(0..1, Some(b"a precious value")), true).await.unwrap();
    drop(disk);
    let path = folder.path().join("records.redb");
    let mut bytes = fs::read(&path).unwrap();
    let at = bytes.windows(8).position(|it| it == b"precious").unwrap();
    bytes[at] ^= 1;
    fs::write(&path, bytes).unwrap();

    let disk = RedbDisk::open(folder.path(), "c1").unwrap();
    assert!(disk.tend().await.message.contains("checksum"));
    assert!(disk.records().view().get(b"key 00000000").is_err());
    drop(disk);
    let disk = loop {
        // A check of the free space may still have the directory.
        match RedbDisk::open(folder.path(), "c1") {
            Ok(disk) => break disk,
            Err(error) => assert!(error.to_string().contains("another process"), "{error}"),
        }
    };
    assert_eq!((disk.record_bytes(), set_aside(&folder)), (0, 3));
}
