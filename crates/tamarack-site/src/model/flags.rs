//! The flags of one process. A daemon's TOML file has the flags' names as its keys, so one list serves for both.

use std::net::{Ipv4Addr, SocketAddr};

use toml::Value;

use super::ports::Ports;

struct Flag {
    name: &'static str,
    value: Value,
}

/// In the order in which they were set.
#[derive(Default)]
pub(crate) struct Flags(Vec<Flag>);

impl Flags {
    /// A later value replaces an earlier one, since a daemon refuses a key that is given twice.
    pub(crate) fn set(&mut self, name: &'static str, value: impl Into<Value>) {
        self.remove(name);
        self.0.push(Flag { name, value: value.into() });
    }

    pub(crate) fn set_if_given(&mut self, name: &'static str, value: Option<impl Into<Value>>) {
        if let Some(value) = value {
            self.set(name, value);
        }
    }

    pub(crate) fn set_listener(&mut self, name: &'static str, ip: Ipv4Addr, port: u16) {
        self.set(name, SocketAddr::from((ip, port)).to_string());
    }

    /// Has a coordinator serve S3 and the dashboard, to clients with a key.
    pub(crate) fn serve_clients(&mut self, ip: Ipv4Addr, ports: Ports, root_key_file: String) {
        self.set("root-key", root_key_file);
        self.set_listener("s3-listen", ip, ports.s3());
        self.set_listener("dashboard-listen", ip, ports.dashboard());
    }

    pub(crate) fn remove(&mut self, name: &str) {
        self.0.retain(|flag| flag.name != name);
    }

    pub(crate) fn to_toml(&self) -> String {
        self.0.iter().map(|Flag { name, value }| format!("{name} = {value}\n")).collect()
    }

    /// Nothing is quoted, so this is only for values that the site has made up itself, such as the names of its
    /// daemons.
    pub(crate) fn to_command_line(&self) -> String {
        let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let words = |Flag { name, value }: &Flag| {
            // A path may contain a comma, so `--data` alone takes its list as separate words.
            let separator = if *name == "data" { " " } else { "," };
            let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            format!("--{name} {}", Vec::from_iter(values.iter().map(plain)).join(separator))
        };
        Vec::from_iter(self.0.iter().map(words)).join(" ")
    }
}
