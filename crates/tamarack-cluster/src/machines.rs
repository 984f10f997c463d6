//! Invitations, and the roll of the machines that have joined.
//!
//! Every such machine holds the key of the cluster's authority, so that any of them can invite the next. A stolen one
//! could therefore sign itself new certificates. So daemons do not trust the authority, but only the issuers on the roll.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::Rng;
use ring::digest::{SHA256, digest};
use tamarack_host::Host;
use tamarack_metadata::tables::{ACCESS_KEYS, INVITATIONS, MACHINES};
use tamarack_metadata::{Author, Metadata, Plan, Transaction};
use tamarack_rpc::api::Invitation;
use tamarack_rpc::certificate::date;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::identity::check_name;
use tamarack_rpc::internal::{JoinRequest, JoinResponse, Token};
use tamarack_rpc::store::{InvitationRecord, MachineRecord};
use tamarack_rpc::trust::Trust;

use crate::Result;
use crate::cluster::Cluster;
use crate::coordinators::Coordinators;
use crate::map::ClusterMap;

const USUAL_LIFETIME: Duration = Duration::from_secs(3600);
const LONGEST_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// A token names this many coordinators, in case some are down when it is used.
const ADDRESSES_IN_TOKEN: usize = 3;

/// What the machine of a coordinator has to give to a new one.
#[derive(Clone)]
pub struct Sponsor {
    /// Its own issuer, as PEM. The first machine enters the roll together with the second.
    pub issuer: String,
    /// The certificate of the cluster's authority, as DER.
    pub authority: Bytes,
    /// The secrets and settings that all the machines share.
    pub heritage: Bytes,
    /// The id of the root key that is in force.
    pub root_key_id: String,
}

impl std::fmt::Debug for Sponsor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Sponsor(..)")
    }
}

/// Lets machines in, and shuts them out.
pub struct Machines {
    sponsor: Option<Sponsor>,
    cluster: Arc<Cluster>,
    coordinators: Arc<Coordinators>,
    metadata: Metadata,
    host: Host,
}

/// The metadata and its backup hold only this of a secret.
fn hash(secret: &[u8]) -> Bytes {
    Bytes::copy_from_slice(digest(&SHA256, secret).as_ref())
}

fn denied(reason: &str) -> Failure {
    ErrorKind::Denied.because(format!("{reason}; make another with `tamarack invite`"))
}

impl Machines {
    /// Without a `sponsor`, an operator keeps the cluster's authority, and every call is refused.
    pub fn new(
        sponsor: Option<Sponsor>,
        cluster: Arc<Cluster>,
        coordinators: Arc<Coordinators>,
        metadata: Metadata,
        host: Host,
    ) -> Self {
        Self { sponsor, cluster, coordinators, metadata, host }
    }

    fn sponsor(&self) -> Result<&Sponsor> {
        self.cluster.serving()?;
        self.sponsor.as_ref().ok_or_else(|| {
            ErrorKind::Invalid.because(
                "this cluster was not begun by `tamarack serve`, so its machines do not hold its authority. Add and revoke \
                 machines with `tamarack setup` or `tamarack certs`, in the folder that has its secrets",
            )
        })
    }

    /// Makes a token that lets one machine in. A `lifetime` of zero stands for an hour.
    pub async fn invite(&self, lifetime: Duration, by: &Author) -> Result<Invitation> {
        let authority = self.sponsor()?.authority.clone();
        if lifetime > LONGEST_LIFETIME {
            return Err(ErrorKind::Invalid.because("an invitation can last for 7 days at most"));
        }
        let now = self.host.date().latest;
        let expires_unix_ms = now + if lifetime.is_zero() { USUAL_LIFETIME } else { lifetime }.as_millis() as u64;
        let secret: [u8; 24] = self.host.random(|it| it.random());
        let mut transaction = Transaction::new();
        for (key, _) in
            self.metadata.all(INVITATIONS.scan()).await?.iter().filter(|(_, it)| it.record.expires_unix_ms < now)
        {
            transaction.delete(&INVITATIONS.at(key));
        }
        transaction.put(
            &INVITATIONS.at(&hex::encode(hash(&secret))),
            &InvitationRecord { expires_unix_ms, key_id: by.key_id().to_owned(), ..Default::default() },
        );
        by.note(&mut transaction, "machine.invite", "", &format!("until {}", date(expires_unix_ms)));
        self.metadata.require(transaction).await?;

        let own = self.coordinators.own();
        let others = self.coordinators.contacts().into_iter().filter(|it| it.answers && it.rack != own.rack);
        let addresses =
            Vec::from_iter([own.clone()].into_iter().chain(others).map(|it| it.address).take(ADDRESSES_IN_TOKEN));
        let token = Token { authority, coordinators: addresses.clone(), secret: secret.to_vec().into() };
        Ok(Invitation { token: token.to_text(), expires_unix_ms, addresses })
    }

    /// Uses up an invitation, and puts its machine on the roll.
    pub async fn join(&self, request: &JoinRequest, by: &Author) -> Result<JoinResponse> {
        self.cluster.serving()?;
        let unasked =
            || ErrorKind::Denied.because("this cluster was not begun by `tamarack serve`, and gives no tokens");
        let heritage = self.sponsor.as_ref().ok_or_else(unasked)?.heritage.clone();
        // Every machine will load this certificate, so one that is broken would stop them all from following the roll.
        if !Trust::parse(&request.issuer).is_ok_and(|it| it.authorities.len() == 1 && it.revoked.is_empty()) {
            return Err(ErrorKind::Invalid.because("the machine's issuer is not one certificate"));
        }
        let name = self.metadata.transact(|_| self.plan_join(request, by)).await?;
        let roll = self.cluster.refresh_map().await?.map.roll_after(0);
        let coordinators = [vec![self.coordinators.own().clone()], self.coordinators.contacts()].concat();
        Ok(JoinResponse { name, heritage, coordinators, roll })
    }

    async fn plan_join(&self, request: &JoinRequest, by: &Author) -> Result<Plan<String>> {
        let place = INVITATIONS.at(&hex::encode(hash(&request.secret)));
        let unknown = || denied("the cluster does not know this token, which has expired or been cancelled");
        let invitation = self.metadata.get(&place).await?.ok_or_else(unknown)?;
        let InvitationRecord { expires_unix_ms, machine, claim_hash, key_id } = &invitation.record;
        // Otherwise a thief could keep a token from a stolen key, and later use it to get the new root key.
        if *key_id != self.sponsor()?.root_key_id && self.metadata.get(&ACCESS_KEYS.at(key_id)).await?.is_none() {
            return Err(denied("the key that made this token has been replaced or removed"));
        }
        if self.host.date().latest > *expires_unix_ms {
            return Err(denied(&format!("this token expired at {}", date(*expires_unix_ms))));
        } else if !machine.is_empty() && *claim_hash == hash(&request.claim) {
            return Ok(Plan::no_change(machine.clone()));
        } else if !machine.is_empty() {
            return Err(denied(&format!("this token has been used, by the machine {machine}")));
        }
        let map = self.cluster.refresh_map().await?.map;
        let name = self.name_for(&map, &request.name)?;
        let record = |issuer: &String| MachineRecord { issuer: issuer.clone(), epoch: map.epoch + 1 };
        let mut transaction = Transaction::new();
        let used =
            InvitationRecord { machine: name.clone(), claim_hash: hash(&request.claim), ..invitation.record.clone() };
        map.advance(&mut transaction).check(&place, Some(&invitation)).put(&place, &used);
        transaction.put(&MACHINES.at(&name), &record(&request.issuer));

        let own_name = &self.coordinators.own().rack;
        if map.is_revoked(own_name) {
            return Err(ErrorKind::Unavailable.because(format!("the machine {own_name} has been revoked")));
        }
        transaction.put(&MACHINES.at(own_name), &record(&self.sponsor()?.issuer));
        by.note(&mut transaction, "machine.join", &name, "");
        Ok(Plan::new(transaction, name))
    }

    /// A name is free again once its machine has been revoked, so that a replacement can take over its share.
    fn name_for(&self, map: &ClusterMap, wanted: &str) -> Result<String> {
        let is_known = |name: &str| {
            name == self.coordinators.own().rack
                || map.machines.contains_key(name)
                || map.nodes.values().any(|node| node.rack == name)
        };
        if wanted.is_empty() {
            return Ok((1..).map(|number| format!("m{number}")).find(|name| !is_known(name)).unwrap_or_default());
        }
        check_name(wanted).map_err(|reason| ErrorKind::Invalid.because(reason))?;
        if is_known(wanted) && !map.is_revoked(wanted) {
            return Err(ErrorKind::Invalid.because(format!(
                "the cluster has a machine {wanted}; choose another name, or to replace that machine, run `tamarack revoke {wanted}` and invite again"
            )));
        }
        Ok(wanted.to_owned())
    }

    /// Takes a machine off the roll. Whoever has its secrets may have made invitations, so those all go too.
    pub async fn revoke(&self, name: &str, by: &Author) -> Result<()> {
        self.sponsor()?;
        self.metadata.transact(|_| self.plan_revocation(name, by)).await?;
        self.cluster.refresh_map().await.map(drop)
    }

    async fn plan_revocation(&self, name: &str, by: &Author) -> Result<Plan<()>> {
        let topology = self.cluster.refresh_map().await?;
        let map = &topology.map;
        match map.machines.get(name) {
            None => {
                return Err(ErrorKind::NotFound
                    .because(format!("no machine {name:?} has joined another; `tamarack status` lists them")));
            }
            Some(machine) if machine.issuer.is_empty() => return Ok(Plan::no_change(())),
            Some(_) => {}
        }
        let drained = topology.drained_racks();
        let others_up = map.machines.iter().filter(|(other, it)| {
            *other != name
                && !it.issuer.is_empty()
                && !drained.contains(*other)
                && !topology.view.doors(other).is_empty()
        });
        if others_up.count() < 2 && !drained.contains(name) && !topology.view.doors(name).is_empty() {
            return Err(ErrorKind::Invalid.because(format!(
                "without {name}, too few machines would be left to serve; start the others, or run `tamarack drain {name} --wait` first"
            )));
        }
        let mut transaction = Transaction::new();
        map.advance(&mut transaction)
            .put(&MACHINES.at(&name.to_owned()), &MachineRecord { issuer: String::new(), epoch: map.epoch + 1 });
        for (key, _) in self.metadata.all(INVITATIONS.scan()).await? {
            transaction.delete(&INVITATIONS.at(&key));
        }
        by.note(&mut transaction, "machine.revoke", name, "");
        Ok(Plan::new(transaction, ()))
    }
}
