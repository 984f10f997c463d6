//! Machines that are each one process of `tamarack serve`, on loopback.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::Cluster;

/// It is killed when this is dropped.
pub struct Served {
    process: Child,
    /// What it printed once it was ready.
    pub welcome: serde_json::Value,
}

/// `count` directories for the machine `number`, which starts at 1.
pub fn disks(number: u16, count: usize) -> String {
    Vec::from_iter((1..=count).map(|disk| format!("m{number}/d{disk}"))).join(" ")
}

impl Cluster {
    /// The command for the machine `number`, which has ports of its own.
    pub fn serve_command(&self, number: u16, words: &str) -> Command {
        self.command(&format!("serve --json --listen 127.0.0.1:{} {words}", self.port() + 4 * (number - 1)))
    }

    /// Returns once that machine is ready.
    pub fn serve(&self, number: u16, words: &str) -> Served {
        self.run_machine(number, &mut self.serve_command(number, words))
    }

    pub fn run_machine(&self, number: u16, command: &mut Command) -> Served {
        std::fs::create_dir_all(self.path("logs")).unwrap();
        let log = File::options().create(true).append(true).open(self.path(&format!("logs/m{number}.log"))).unwrap();
        let mut it = Served {
            process: command.stdout(Stdio::piped()).stderr(log).spawn().unwrap(),
            welcome: Default::default(),
        };
        let output = BufReader::new(it.process.stdout.take().unwrap());
        let lines = String::from_iter(output.lines().map(Result::unwrap).take_while(|line| line != "}"));
        it.welcome = serde_json::from_str(&(lines + "}")).unwrap_or_else(|_| panic!("{command:?} has ended"));
        it
    }

    pub fn invite(&self, flags: &str) -> String {
        self.json(&format!("invite {flags}"))["token"].as_str().unwrap().to_owned()
    }

    /// A new machine, with a new token.
    pub fn join(&self, number: u16, words: &str) -> Served {
        self.serve(number, &format!("{words} --join {}", self.invite("")))
    }

    /// Has clients use the `env` file of `machine`, as that is now.
    pub fn connect_to(&mut self, machine: &Served) {
        self.connect_with(&std::fs::read_to_string(machine.welcome["env"].as_str().unwrap()).unwrap());
    }
}

impl Served {
    /// As Ctrl-C would.
    pub fn stop(mut self) {
        kill_process(Pid::from_child(&self.process), Signal::TERM).unwrap();
        assert!(self.process.wait().unwrap().success());
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        drop(self.process.kill().and_then(|()| self.process.wait()));
    }
}
