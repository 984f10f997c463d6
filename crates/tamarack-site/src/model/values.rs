//! Values that a daemon takes as flags. A printer checks them the same way, so that it writes nothing that a daemon
//! would refuse.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::builder::{PathBufValueParser, TypedValueParser};
use tamarack_node::Spill;
use tamarack_terminal::units::parse_size;

/// In one rack's process.
const MOST_NODES: usize = 120;

/// Parses `HOST:PORT`.
pub fn address(text: &str) -> Result<String, String> {
    let port = text.trim().trim_end_matches('/').rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
    port.ok_or_else(|| format!("{text:?} has no port; write HOST:PORT"))?;
    tamarack_rpc::channel::uri("http", text.trim()).map(|_| text.trim().to_owned())
}

/// A size, `auto` or `never`.
pub fn parse_spill(text: &str) -> Result<Spill, String> {
    match &*text.trim().to_ascii_lowercase() {
        "never" => Ok(Spill::Never),
        "auto" => Ok(Spill::Auto),
        _ => parse_size(text).map(Spill::Above).map_err(|reason| format!("{reason}, or auto, or never")),
    }
}

/// Parses one data directory. A path may contain a comma, so commas do not separate directories. A path that looks
/// like such a list, and does not exist, is refused rather than made.
pub fn data_directory() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| {
        let text = path.to_string_lossy();
        let last = path.file_name().unwrap_or_default().to_string_lossy();
        match (last.contains(',') || text.contains(",/") || text.contains(",./")) && !path.exists() {
            true => Err("separate directories with spaces, or in a file write [\"DIR\", \"DIR\"]"),
            false => Ok(path),
        }
    })
}

/// Checks a rack's data directories without touching them, since a disk may hang.
pub fn check_directories(directories: &[PathBuf]) -> Result<()> {
    ensure!((1..=MOST_NODES).contains(&directories.len()), "a rack's process takes 1 to {MOST_NODES} data directories");
    check_apart(directories.iter())
}

/// Refuses a directory that is given twice, or lies inside another.
pub fn check_apart<'a>(directories: impl Iterator<Item = &'a PathBuf>) -> Result<()> {
    let paths = directories.map(std::path::absolute).collect::<Result<Vec<_>, _>>()?;
    for (index, path) in paths.iter().enumerate() {
        let outer = paths.iter().enumerate().find(|(other, it)| *other != index && path.starts_with(it));
        if let Some((_, outer)) = outer {
            let how = if outer == path { "given twice".to_owned() } else { format!("inside {}", outer.display()) };
            anyhow::bail!("{} is {how}; each daemon needs a data directory of its own", path.display());
        }
    }
    Ok(())
}

/// Parses a host name that is not an address.
pub fn domain(text: &str) -> Result<String, String> {
    let is_label = |label: &str| !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    let name = text.trim().trim_matches('.').to_ascii_lowercase();
    let is_fit = name.split('.').all(is_label) && name.parse::<IpAddr>().is_err();
    is_fit.then_some(name).ok_or_else(|| format!("{text:?} is not a domain, such as s3.example.com"))
}

/// Those of a machine's `hosts` that must be among its S3 domains. Otherwise `m1.example.com` would be taken for the bucket
/// `m1` of the domain `example.com`.
pub fn own_domains<'a>(hosts: impl Iterator<Item = &'a String>) -> impl Iterator<Item = String> {
    hosts.filter_map(|host| domain(host).ok()).filter(|name| name.contains('.'))
}
