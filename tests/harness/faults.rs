//! The same faults for processes and for containers. `names` are separated by spaces, and a rack
//! stands for its nodes.

use rustix::process::{Pid, Signal, kill_process};

use super::{COORDINATORS, Cluster};

impl Cluster {
    pub fn kill(&self, names: &str) {
        match &self.compose {
            Some(compose) => compose.docker("kill", names),
            None => drop(self.run(&format!("cluster kill cluster {names}"))),
        }
    }

    pub fn start(&self, names: &str) {
        match &self.compose {
            Some(compose) => compose.docker("start", names),
            None => drop(self.run(&format!("cluster start cluster {names}"))),
        }
    }

    pub fn wipe(&self, names: &str) {
        match &self.compose {
            Some(compose) => compose.wipe(names),
            None => drop(self.run(&format!("cluster wipe cluster {names}"))),
        }
    }

    pub fn freeze(&self, name: &str) {
        self.compose.as_ref().map_or_else(|| self.signal(name, Signal::STOP), |it| it.docker("pause", name));
    }

    pub fn thaw(&self, name: &str) {
        self.compose.as_ref().map_or_else(|| self.signal(name, Signal::CONT), |it| it.docker("unpause", name));
    }

    /// Processes share one network, so there a frozen relayer stands in for a cut cable.
    pub fn cut_off(&self, rack: &str) {
        let relayer = format!("{rack}-relayer");
        self.compose.as_ref().map_or_else(|| self.freeze(&relayer), |it| it.set_spine(&relayer, false));
    }

    pub fn reconnect(&self, rack: &str) {
        let relayer = format!("{rack}-relayer");
        self.compose.as_ref().map_or_else(|| self.thaw(&relayer), |it| it.set_spine(&relayer, true));
    }

    /// A node's process takes a new port at each start.
    pub fn move_to_new_address(&self, name: &str) {
        match &self.compose {
            Some(compose) => compose.recreate(name),
            None => [Self::kill, Self::start].iter().for_each(|step| step(self, name)),
        }
    }

    /// Stops a daemon with SIGTERM, and starts it.
    pub async fn restart(&self, name: &str) {
        if let Some(compose) = &self.compose {
            return compose.docker("restart", name);
        }
        self.signal(name, Signal::TERM);
        self.until_stopped(name).await;
        self.start(name);
    }

    async fn until_stopped(&self, name: &str) {
        let pid_file = std::fs::File::open(self.path(&format!("run/{}.pid", self.process_of(name)))).unwrap();
        super::until("the daemon has stopped", async || pid_file.try_lock_shared().is_ok()).await;
    }

    /// Erases every coordinator's disk. They are stopped cleanly first, so that the backup on the nodes lacks nothing.
    pub async fn lose_the_metadata(&self) {
        COORDINATORS.iter().for_each(|name| self.signal(name, Signal::TERM));
        for name in COORDINATORS {
            self.until_stopped(name).await;
        }
        self.wipe(&COORDINATORS.join(" "));
        self.status_when("it needs recovery", |it| it.needs_recovery).await;
    }

    /// Changes the records of a stored cluster of format 1 or 2, before its first start.
    pub fn edit_metadata(&self, edit: impl FnOnce(&sled::Tree)) {
        let mut database = tamarack_disk::Database::open(&self.path("coordinator/sled"), 1 << 20).unwrap();
        edit(&database.sled().open_tree("metadata").unwrap());
        database.sync().unwrap();
    }

    pub fn is_local(&self) -> bool {
        self.compose.is_none()
    }

    pub fn containers(&self) -> &super::compose::Compose {
        self.compose.as_ref().unwrap()
    }

    /// The name of the local process that runs a daemon. Signals to one daemon reach all that share it.
    pub(super) fn process_of(&self, daemon: &str) -> String {
        let rack = daemon.split(['n', '-']).next().unwrap();
        let is_running = |name: &&str| self.path(&format!("run/{name}.pid")).exists();
        [rack, "standalone"].into_iter().find(is_running).unwrap_or(daemon).to_owned()
    }

    pub fn pid(&self, name: &str) -> Pid {
        let text = std::fs::read_to_string(self.path(&format!("run/{}.pid", self.process_of(name)))).unwrap();
        Pid::from_raw(text.trim().parse().unwrap()).unwrap()
    }

    pub fn signal(&self, name: &str, signal: Signal) {
        kill_process(self.pid(name), signal).unwrap();
    }

    /// A line's value in a local daemon's TOML file.
    pub fn config(&self, daemon: &str, key: &str) -> String {
        let file = std::fs::read_to_string(self.path(&format!("config/{daemon}.toml"))).unwrap();
        file.parse::<toml::Table>().unwrap()[key].as_str().unwrap().to_owned()
    }

    /// Adds a line to a local daemon's TOML file, and restarts it.
    pub fn reconfigure(&self, daemon: &str, line: &str) {
        self.reconfigure_all(&[daemon], line);
    }

    /// For a setting of background work, which any of them may lead.
    pub fn reconfigure_coordinators(&self, line: &str) {
        self.reconfigure_all(&COORDINATORS, line);
    }

    fn reconfigure_all(&self, daemons: &[&str], line: &str) {
        for daemon in daemons {
            let path = self.path(&format!("config/{}.toml", self.process_of(daemon)));
            std::fs::write(&path, std::fs::read_to_string(&path).unwrap() + line + "\n").unwrap();
        }
        self.kill(&daemons.join(" "));
        self.start(&daemons.join(" "));
    }
}
