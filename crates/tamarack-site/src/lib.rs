//! A site is the daemons of one cluster, and where they run. This crate has one model of a site, and prints it in three
//! forms.
//!
//! | Module | Job |
//! |---|---|
//! | [`model`] | racks, daemons and their names; which of them share a process; the flags that join the processes |
//! | [`secrets`], [`environment`] | a site's certificates and root key (`tamarack certs`); its clients' variables (`tamarack env`) |
//! | [`member`] | one machine that keeps its own part of a site, and joins others by itself (`tamarack serve`) |
//! | [`local`] | the site as TOML files and processes on this machine (`tamarack cluster`) |
//! | [`compose`] | the site as a docker-compose file (`tamarack compose`) |
//! | [`machines`] | the site as an install script for each machine (`tamarack setup`) |
//!
//! The last three are the printers. They use the modules above them, and never each other.

pub mod compose;
pub mod environment;
pub mod local;
pub mod machines;
pub mod member;
pub mod model;
pub mod secrets;
