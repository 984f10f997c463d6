//! A machine's own key, and those that it shares with the other machines.

use anyhow::{Context, Error, Result};
use serde::{Deserialize, Serialize};
use tamarack_objects::{RootKey, RootKeys};
use tamarack_rpc::identity::Identity;
use tamarack_rpc::signer::{RENEWAL_LIFETIME, Signed, Signer};
use tamarack_terminal::units::now_unix_ms;

use crate::secrets::certified_names;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Signed")]
struct SignedFields {
    certificate: String,
    key: String,
}

/// What a machine that invites another gives to it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Heritage {
    #[serde(with = "SignedFields")]
    pub(super) authority: Signed,
    /// As in a `root.key` file.
    pub(super) root_keys: String,
    /// That of buckets that name none.
    pub(super) profile: String,
}

impl Heritage {
    /// For a new cluster.
    pub(super) fn new(root_key: Option<RootKey>) -> Result<Self> {
        Ok(Self {
            authority: Signer::new_authority(now_unix_ms()).map_err(Error::msg)?.to_text(),
            root_keys: RootKeys::from(root_key.unwrap_or_else(RootKey::generate)).to_text(),
            profile: "auto".into(),
        })
    }

    pub(super) fn root_keys(&self) -> Result<RootKeys> {
        RootKeys::parse_local(&self.root_keys).map_err(Error::msg).context("this machine's root keys are damaged")
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Secrets {
    /// It has signed itself. Its key never leaves the machine.
    #[serde(with = "SignedFields")]
    pub(super) issuer: Signed,
    /// With this, the machine can use its token again if it has missed the answer.
    pub(super) claim: String,
    /// `None` while it is joining.
    pub(super) heritage: Option<Heritage>,
}

impl Secrets {
    pub(super) fn new() -> Result<Self> {
        let issuer = Signer::new_issuer().map_err(Error::msg)?.to_text();
        Ok(Self { issuer, claim: hex::encode(rand::random::<[u8; 16]>()), heritage: None })
    }
}

/// A machine's secrets, as its daemons need them.
pub struct Keys {
    /// The cluster's authority, which clients trust.
    pub authority: Signer,
    /// The machine's issuer as the other machines trust it, as PEM.
    pub anchor: String,
    /// The cluster's root keys.
    pub root_keys: RootKeys,
    /// The profile of buckets that name none.
    pub profile: String,
    /// All that a new machine is given.
    pub heritage: Vec<u8>,
    issuer: Signer,
}

impl Keys {
    pub(super) fn new(issuer: &Signed, heritage: &Heritage) -> Result<Self> {
        let parse = |text| Signer::from_text(text).map_err(Error::msg).context("this machine's secrets are damaged");
        let authority = parse(&heritage.authority)?;
        Ok(Self {
            issuer: authority.endorse(parse(issuer)?).map_err(Error::msg)?,
            authority,
            anchor: issuer.certificate.clone(),
            root_keys: heritage.root_keys()?,
            profile: heritage.profile.clone(),
            heritage: serde_json::to_vec(heritage)?,
        })
    }

    /// A new certificate for one of the machine's daemons. A coordinator's is good for `hosts` too.
    pub fn certify(&self, daemon: &Identity, hosts: &[String]) -> Result<Signed> {
        let names = certified_names(daemon, hosts.iter());
        self.issuer.certify(&daemon.name, &names, now_unix_ms(), RENEWAL_LIFETIME).map_err(Error::msg)
    }
}
