//! Machines made of namespaces. Each has its own address, processes, `/etc` and disks, and leaves nothing behind.

use std::path::Path;
use std::process::{Child, Command};

use super::{binary, repository, succeeds, until};

pub struct Machine {
    holder: Child,
}

impl Machine {
    async fn new() -> Self {
        let words = "--net --mount --pid --fork --kill-child sleep 3600";
        let it = Self { holder: Command::new("unshare").args(words.split(' ')).spawn().unwrap() };
        let children = format!("/proc/{0}/task/{0}/children", it.holder.id());
        until("it has its namespaces", async || !std::fs::read_to_string(&children).unwrap().is_empty()).await;
        it
    }

    /// The first three numbers of addresses that are set aside for tests of networks.
    pub fn new_subnet() -> String {
        format!("198.{}.{}", rand::random_range(18..=19), rand::random_range(1..250))
    }

    /// A switch, on which this machine has the address `SUBNET.100`.
    pub async fn switch(subnet: &str) -> Self {
        let it = Self::new().await;
        let (pid, link) = (it.holder.id(), format!("tamarack{}", it.holder.id()));
        let plug = format!(
            "ip link add {link} type veth peer name client netns {pid}; ip address add {subnet}.100/24 dev {link}; ip link set {link} up"
        );
        succeeds(Command::new("sh").args(["-ec", &plug]));
        it.run("ip link add switch type bridge; ip link set client master switch up; ip link set switch up");
        it
    }

    /// With the binary installed, and an empty disk on each of `disks`.
    pub async fn on(switch: &Self, address: &str, disks: &[&str]) -> Self {
        let it = Self::new().await;
        let (pid, systemctl) = (it.holder.id(), repository().join("tests/harness/systemctl"));
        let plug = format!("ip link add port{pid} netns {} type veth peer name eth0 netns {pid}", switch.holder.id());
        succeeds(Command::new("sh").args(["-ec", &plug]));
        switch.run(&format!("ip link set port{pid} master switch up"));
        it.run(&format!(
            "mount --make-rprivate /
             ip address add {address}/24 dev eth0; ip link set eth0 up; ip link set lo up
             mount -t tmpfs -o mode=755 none /usr/local/bin
             install '{}' /usr/local/bin/tamarack; install '{}' /usr/local/bin
             for folder in /mnt /var/lib /var/log; do mount -t tmpfs -o mode=755 none $folder; done
             mkdir /mnt/etc /mnt/work; mount -t overlay -o lowerdir=/etc,upperdir=/mnt/etc,workdir=/mnt/work none /etc",
            binary(),
            systemctl.display()
        ));
        disks.iter().for_each(|disk| it.mount(disk));
        it
    }

    pub fn mount(&self, disk: &str) {
        self.mount_sized(disk, 1024);
    }

    pub fn mount_sized(&self, disk: &str, mib: u64) {
        let script = format!(r#"mkdir -p "$0"; mount -t tmpfs -o size={mib}m,mode=755 none "$0""#);
        succeeds(self.shell().args(["-ec", &script, disk]));
    }

    fn shell(&self) -> Command {
        let namespace = |(flag, file)| format!("--{flag}=/proc/{}/ns/{file}", self.holder.id());
        let mut command = Command::new("nsenter");
        command.args([("net", "net"), ("mount", "mnt"), ("pid", "pid_for_children")].map(namespace)).arg("sh");
        command.env_clear().env("PATH", "/usr/local/bin:/usr/bin:/usr/sbin:/bin:/sbin");
        command
    }

    pub fn run(&self, script: &str) -> String {
        succeeds(self.shell().args(["-ec", script]))
    }

    /// As `ssh MACHINE sudo sh < script` would.
    pub fn feed(&self, script: &Path) -> Command {
        let mut command = self.shell();
        command.stdin(std::fs::File::open(script).unwrap());
        command
    }

    /// By the kernel's count.
    pub fn received_bytes(&self) -> u64 {
        let table = std::fs::read_to_string(format!("/proc/{}/net/dev", self.holder.id())).unwrap();
        table.split_once("eth0:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if let (true, Ok(log)) = (std::thread::panicking(), self.shell().args(["-c", "tail /mnt/log"]).output()) {
            eprintln!("{}", String::from_utf8_lossy(&log.stdout));
        }
        drop(self.holder.kill().and_then(|()| self.holder.wait()));
    }
}
