//! A cluster's secrets: one authority, a certificate for each daemon, and the root access key.
//!
//! Each rack has a folder, so that it can be handed to that rack's machines. The authority's key is
//! in a folder that no daemon needs.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    PKCS_ECDSA_P256_SHA256,
};
use serde_json::json;
use tamarack_objects::RootKey;
use tamarack_rpc::identity::{ANY_SERVER_NAME, AUTHORITY_FILE, Identity, Role, check_name};
use tamarack_rpc::meter::COORDINATOR;

use crate::output::Output;
use crate::shape::ShapeArgs;
use crate::text_file::read;
use crate::units::counted;

pub(crate) const ROOT_KEY_FILE: &str = "root.key";
const AUTHORITY_FOLDER: &str = "authority";
const MOST_NODES: usize = 100_000;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to keep them
    directory: PathBuf,
    #[command(flatten)]
    shape: ShapeArgs,
    /// Add one node's certificate
    #[arg(long, value_name = "RACK/NAME", value_parser = |text: &str| in_rack(Role::Node, text))]
    node: Vec<Identity>,
    /// Add one relayer's certificate
    #[arg(long, value_name = "RACK/NAME", value_parser = |text: &str| in_rack(Role::Relayer, text))]
    relayer: Vec<Identity>,
    /// Add one coordinator's certificate
    #[arg(long, value_name = "NAME", value_parser = |name: &str| check_name(name).map(|()| Identity::coordinator(name)))]
    coordinator: Vec<Identity>,
    /// A name or address under which HTTPS clients reach new coordinators, besides localhost
    #[arg(long, value_name = "HOST")]
    host: Vec<String>,
    /// Give the daemons' files to this user id
    #[arg(long, value_name = "UID")]
    owner: Option<u32>,
    /// Also give that user each folder in DIR, such as new volumes
    #[arg(long, value_name = "DIR", requires = "owner")]
    volumes: Option<PathBuf>,
}

fn in_rack(role: Role, text: &str) -> Result<Identity, String> {
    let (rack, name) = text.split_once('/').ok_or("write RACK/NAME, such as r2/r2n4")?;
    check_rack(rack).and(check_name(name)).map(|()| Identity::new(role, rack, name))
}

pub(crate) fn check_rack(rack: &str) -> Result<(), String> {
    if [COORDINATOR, AUTHORITY_FOLDER].contains(&rack) {
        Err(format!("a rack cannot be named {rack:?}"))
    } else {
        check_name(rack)
    }
}

impl Args {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        let mut daemons = [self.node, self.relayer, self.coordinator].concat();
        if daemons.is_empty() || self.shape.is_given() {
            daemons.extend(self.shape.resolve(self.shape.profile(), None, MOST_NODES)?.daemons());
        }
        let made = issue(&self.directory, &daemons, &self.host)?;
        if self.owner.is_some() {
            for folder in daemons
                .iter()
                .map(|daemon| self.directory.join(&daemon.rack))
                .collect::<std::collections::BTreeSet<_>>()
            {
                give(&folder, self.owner)?;
            }
        }
        if let Some(folder) = &self.volumes {
            give(folder, self.owner)?;
        }
        let text = || {
            format!(
                "made {} in {}, and kept {}",
                counted(made.len() as u64, "certificate"),
                self.directory.display(),
                daemons.len() - made.len()
            )
        };
        output.report(json!({ "made": made }), text);
        Ok(())
    }
}

fn give(folder: &Path, owner: Option<u32>) -> Result<()> {
    let give = || fs::read_dir(folder)?.try_for_each(|entry| chown(entry?.path(), owner, None));
    give().with_context(|| format!("cannot change the owner of the files in {}", folder.display()))
}

/// Replaces a file whole, readable only by its owner.
pub(crate) fn write_private(path: &Path, text: &str) -> Result<()> {
    let write = || {
        let (folder, draft) = (path.parent().unwrap_or(path), path.with_added_extension("new"));
        fs::create_dir_all(folder)?;
        let mut file = fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        fs::File::open(folder)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub(crate) fn read_root_key(path: &Path) -> Result<RootKey> {
    RootKey::parse(&read(path)?)
        .with_context(|| format!("{} should hold ID:SECRET, with a secret of at least 16 characters", path.display()))
}

/// rcgen would choose P-384, for which ring has no fast code, and every connection pays for it.
fn new_key() -> Result<KeyPair> {
    Ok(KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)
}

/// Makes whatever is missing, and returns the names of the daemons that got a certificate.
pub(crate) fn issue(directory: &Path, daemons: &[Identity], hosts: &[String]) -> Result<Vec<String>> {
    let (key_path, certificate_path) =
        (directory.join(AUTHORITY_FOLDER).join("ca.key"), directory.join(AUTHORITY_FOLDER).join(AUTHORITY_FILE));
    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, "Tamarack cluster authority");
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    if !certificate_path.exists() {
        let issued = daemons.iter().find(|daemon| directory.join(&daemon.rack).join(AUTHORITY_FILE).exists());
        ensure!(
            issued.is_none(),
            "{} has certificates but not their authority; put its {AUTHORITY_FOLDER} folder back",
            directory.display()
        );
        let key = new_key()?;
        write_private(&key_path, &key.serialize_pem())?;
        write_private(&certificate_path, &authority.self_signed(&key)?.pem())?;
    }
    let (trusted, issuer) = (read(&certificate_path)?, Issuer::new(authority, KeyPair::from_pem(&read(&key_path)?)?));

    let mut made = Vec::new();
    for daemon in daemons {
        let file = |name: &str| directory.join(&daemon.rack).join(name);
        if !file(AUTHORITY_FILE).exists() {
            write_private(&file(AUTHORITY_FILE), &trusted)?;
        }
        if daemon.role == Role::Coordinator && !file(ROOT_KEY_FILE).exists() {
            let RootKey { id, secret } = RootKey::generate();
            write_private(&file(ROOT_KEY_FILE), &format!("{id}:{secret}\n"))?;
        }
        ensure!(!["ca", "root"].contains(&&*daemon.name), "a daemon cannot be named {:?}", daemon.name);
        if file(&format!("{}.crt", daemon.name)).exists() {
            continue;
        }
        let mut names = vec![daemon.full_name(), daemon.server_name(), ANY_SERVER_NAME.to_owned()];
        if daemon.role == Role::Coordinator {
            names.extend(
                ["localhost", "127.0.0.1", &daemon.name].map(str::to_owned).into_iter().chain(hosts.iter().cloned()),
            );
        }
        let (mut subject, key) = (CertificateParams::new(names)?, new_key()?);
        subject.distinguished_name.push(DnType::CommonName, &daemon.name);
        subject.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        subject.use_authority_key_identifier_extension = true;
        write_private(&file(&format!("{}.key", daemon.name)), &key.serialize_pem())?;
        write_private(&file(&format!("{}.crt", daemon.name)), &subject.signed_by(&key, &issuer)?.pem())?;
        made.push(daemon.name.clone());
    }
    Ok(made)
}
