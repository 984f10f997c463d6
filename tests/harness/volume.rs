//! A file system on a loop device.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::succeeds;

pub struct Volume {
    images: TempDir,
    mount_point: PathBuf,
}

impl Volume {
    /// ext4.
    pub fn new(mount_point: &Path, bytes: u64) -> Self {
        let it = Self { images: tempfile::tempdir().unwrap(), mount_point: mount_point.to_owned() };
        std::fs::File::create(it.image()).unwrap().set_len(bytes).unwrap();
        succeeds(Command::new("mkfs.ext4").args(["-q", "-m0", "-b4096"]).arg(it.image()));
        std::fs::create_dir_all(mount_point).unwrap();
        it.mount();
        it
    }

    /// exFAT, which takes `A` and `a` for one name, as a Mac's disk does.
    pub fn ignoring_case(mount_point: &Path) -> Self {
        let it = Self { images: tempfile::tempdir().unwrap(), mount_point: mount_point.to_owned() };
        std::fs::File::create(it.image()).unwrap().set_len(16 << 20).unwrap();
        succeeds(Command::new("mkfs.exfat").arg(it.image()));
        std::fs::create_dir_all(mount_point).unwrap();
        succeeds(Command::new("mount").args(["-t", "exfat-fuse", "-o", "loop"]).arg(it.image()).arg(mount_point));
        it
    }

    fn image(&self) -> PathBuf {
        self.images.path().join("disk")
    }

    /// With these options ext4 saves nothing soon that it was not asked to.
    fn mount(&self) {
        let options = ["-o", "loop,commit=300,data=writeback,noauto_da_alloc"];
        succeeds(Command::new("mount").args(options).arg(self.image()).arg(&self.mount_point));
    }

    /// Goes on from what has reached the device. What is only in the page cache is lost.
    pub fn lose_unsynced_writes(&self) {
        let copy = self.images.path().join("copy");
        succeeds(Command::new("cp").arg("--sparse=always").arg(self.image()).arg(&copy));
        succeeds(Command::new("umount").arg(&self.mount_point));
        std::fs::rename(copy, self.image()).unwrap();
        self.mount();
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        drop(Command::new("umount").arg("--lazy").arg(&self.mount_point).output());
    }
}

/// Every write to a volume hangs for as long as this lives.
pub struct Frozen(PathBuf);

impl Frozen {
    pub fn new(mount_point: &Path) -> Self {
        succeeds(Command::new("fsfreeze").arg("--freeze").arg(mount_point));
        Self(mount_point.to_owned())
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        drop(Command::new("fsfreeze").arg("--unfreeze").arg(&self.0).output());
    }
}
