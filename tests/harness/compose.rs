//! The repository's compose file, under a project name, image and ports of its own.

use std::path::PathBuf;
use std::process::Command;

use parking_lot::RwLock;

use super::ports::Ports;
use super::{repository, succeeds};

/// The tests' images share their layers. Removing an image removes those too, which would fail a build that is using them.
static LAYERS: RwLock<()> = RwLock::new(());

pub struct Compose {
    project: String,
    ports: Ports,
    files: Vec<String>,
}

pub fn docker(words: &str) -> String {
    succeeds(Command::new("docker").args(words.split_whitespace()))
}

impl Compose {
    /// `overrides` are further compose files.
    pub fn up(overrides: &[&str]) -> Self {
        Self::of_files(&[&["docker-compose.yml"], overrides].concat())
    }

    pub fn of_files(files: &[&str]) -> Self {
        assert!(
            repository().join("deploy/tamarack").exists(),
            "deploy/tamarack is missing; tests/run-ignored builds it"
        );
        let ports = Ports::reserve();
        let compose = Self {
            project: format!("tamarack-test-{}-{}", std::process::id(), ports.first()),
            ports,
            files: files.iter().map(ToString::to_string).collect(),
        };
        let _in_use = LAYERS.read();
        compose.run("up --build -d");
        compose
    }

    fn command(&self, words: &str) -> Command {
        let plugin = Command::new("docker").args(["compose", "version"]).output().is_ok_and(|it| it.status.success());
        let mut command = Command::new(if plugin { "docker" } else { "docker-compose" });
        command
            .args(plugin.then_some("compose"))
            .args(["-p", &self.project, "--project-directory", "."])
            .current_dir(repository());
        command.args(self.files.iter().flat_map(|file| ["-f", file])).args(words.split_whitespace());
        // The classic builder runs every stage, and would pull the Rust image even if it is unused.
        command.env("BINARY_FROM", "host").env("BUILDER_IMAGE", "scratch").env("TAMARACK_IMAGE", &self.project);
        for (number, port) in ["", "2", "3"].into_iter().zip((self.ports.first()..).step_by(4)) {
            command.env(format!("TAMARACK_PORT{number}"), port.to_string());
            command.env(format!("TAMARACK_LAST_PORT{number}"), (port + 3).to_string());
        }
        command.env("COMPOSE_HTTP_TIMEOUT", "300");
        command
    }

    /// Sets a command up to run as if beside this project's compose file.
    pub fn beside<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.current_dir(repository()).env("COMPOSE_PROJECT_NAME", &self.project)
    }

    pub fn run(&self, words: &str) -> String {
        succeeds(&mut self.command(words))
    }

    pub fn exports(&self) -> String {
        self.run("exec -T coordinator tamarack env")
    }

    fn services(names: &str) -> Vec<String> {
        let nodes = |rack: &str| (1..=3).map(|node| format!("{rack}n{node}")).collect();
        names
            .split_whitespace()
            .flat_map(|name| if name.len() == 2 { nodes(name) } else { vec![name.to_owned()] })
            .collect()
    }

    pub fn container(&self, service: &str) -> String {
        let filter = |key: &str, value: &str| format!("--filter label=com.docker.compose.{key}={value}");
        docker(&format!("ps -aq {} {}", filter("project", &self.project), filter("service", service))).trim().to_owned()
    }

    fn inspect(&self, service: &str) -> serde_json::Value {
        let found: serde_json::Value =
            serde_json::from_str(&docker(&format!("inspect {}", self.container(service)))).unwrap();
        found[0].clone()
    }

    pub fn docker(&self, verb: &str, names: &str) {
        let mut services = Self::services(names);
        services.retain(|service| verb != "kill" || self.inspect(service)["State"]["Running"] == true);
        let containers: Vec<String> = services.iter().map(|service| self.container(service)).collect();
        if !containers.is_empty() {
            docker(&format!("{verb} {}", containers.join(" ")));
        }
    }

    pub fn wipe(&self, names: &str) {
        let services = Self::services(names);
        self.docker("rm -f", names);
        services.iter().for_each(|service| drop(docker(&format!("volume rm {}_{service}", self.project))));
        self.run(&format!("up -d --no-deps {}", services.join(" ")));
    }

    pub fn set_spine(&self, relayer: &str, connected: bool) {
        let verb = if connected { format!("connect --alias {relayer}") } else { "disconnect".into() };
        docker(&format!("network {verb} {}_spine {}", self.project, self.container(relayer)));
    }

    /// Another container takes the old addresses meanwhile, so the new one cannot get them back.
    pub fn recreate(&self, service: &str) {
        let networks = || self.inspect(service)["NetworkSettings"]["Networks"].as_object().unwrap().clone();
        let (old, squatter) = (networks(), format!("{}-squatter", self.project));
        self.docker("rm -f", service);
        docker(&format!("create --name {squatter} --read-only {} relayer --name x --rack x", self.project));
        old.keys().for_each(|network| drop(docker(&format!("network connect {network} {squatter}"))));
        docker(&format!("start {squatter}"));
        self.run(&format!("up -d --no-deps {service}"));
        docker(&format!("rm -f {squatter}"));
        assert!(
            networks().iter().any(|(name, it)| it["IPAddress"] != old[name]["IPAddress"]),
            "{service} kept its address"
        );
    }

    /// The folder of the kernel's counters for a container's spine interface.
    pub fn spine_counters(&self, service: &str) -> PathBuf {
        let found = self.inspect(service);
        let address = &found["NetworkSettings"]["Networks"][format!("{}_spine", self.project)]["MacAddress"];
        let interfaces = std::fs::read_dir(format!("/proc/{}/root/sys/class/net", found["State"]["Pid"])).unwrap();
        let read = |path: PathBuf| std::fs::read_to_string(path).unwrap_or_default().trim().to_owned();
        let spine = interfaces.map(|entry| entry.unwrap().path()).find(|it| *address == read(it.join("address")));
        spine.unwrap().join("statistics")
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        if let (true, Ok(logs)) = (std::thread::panicking(), self.command("logs --no-color --tail 12").output()) {
            eprintln!("{}", String::from_utf8_lossy(&logs.stdout));
        }
        let label = format!("label=com.docker.compose.project={}", self.project);
        let ids = Command::new("docker").args(["ps", "-aq", "--filter", &label]).output().map(|it| it.stdout);
        let ids = format!("{} {}-squatter", String::from_utf8_lossy(&ids.unwrap_or_default()), self.project);
        drop(Command::new("docker").args(["rm", "-f"]).args(ids.split_whitespace()).output());
        drop(self.command("down --volumes").output());
        let _alone = LAYERS.write();
        drop(Command::new("docker").args(["rmi", &self.project]).output());
    }
}
