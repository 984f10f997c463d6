//! Which goes where. Making a plan changes nothing.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result, bail, ensure};
use tamarack_client::{Client, ErrorKind};

use super::place::{Found, Place};

pub(super) struct Item {
    pub(super) from: Found,
    pub(super) to: Place,
    /// What `sync` has found there.
    pub(super) present: Option<Found>,
}

#[derive(Default)]
pub(super) struct Plan {
    pub(super) items: Vec<Item>,
    /// Files to delete first, since a folder is to have their name, or a file the name of their folder.
    pub(super) obstacles: Vec<Found>,
    /// What to delete afterwards.
    pub(super) extras: Vec<Found>,
    /// What has had to be left out.
    pub(super) failures: Vec<String>,
}

fn check_ends(from: &Place, to: &Place) -> Result<()> {
    ensure!(
        matches!(from, Place::Remote(_)) || matches!(to, Place::Remote(_)),
        "{from} and {to} are both on this machine; write an object as s3://BUCKET/KEY"
    );
    Ok(())
}

/// Each folder that a relative name is in.
fn folders_of(name: &str) -> impl Iterator<Item = &str> {
    name.match_indices('/').map(|(end, _)| &name[..end])
}

async fn find(client: &Client, place: &Place) -> Result<Found> {
    let is_folder = || format!("{place} is a folder; add --recursive for what is in it");
    let Place::Remote(address) = place else {
        let size = match place.path().filter(|_| !place.is_standard_stream()) {
            Some(path) => path.metadata().with_context(|| format!("cannot read {place}"))?.len(),
            None => 0,
        };
        ensure!(!place.is_folder(), is_folder());
        return Ok(Found { place: place.clone(), size, stored: None });
    };
    ensure!(!place.is_folder(), is_folder());
    match client.stat(&address.bucket, &address.key).await {
        Err(error) if error.kind() == ErrorKind::NoSuchKey => {
            let below = client
                .list_page(&address.bucket, &tamarack_client::ListOptions::default().prefix(address.folder()).limit(1))
                .await;
            ensure!(!below.is_ok_and(|it| !it.objects.is_empty()), is_folder());
            Err(error.into())
        }
        object => Ok(Found::of_object(place.clone(), object?)),
    }
}

impl Plan {
    pub(super) async fn of_objects(client: &Client, sources: &[Place], to: &Place) -> Result<Self> {
        ensure!(sources.len() == 1 || to.is_folder(), "several sources go into a folder; end {to} with a slash");
        let mut plan = Self::default();
        for from in sources {
            check_ends(from, to)?;
            let from = find(client, from).await?;
            let to = if to.is_folder() { to.child(&from.place.name()?) } else { to.clone() };
            plan.items.push(Item { from, to, present: None });
        }
        plan.checked()
    }

    pub(super) async fn of_folders(client: &Client, sources: &[Place], to: &Place) -> Result<Self> {
        let mut plan = Self::default();
        for from in sources {
            check_ends(from, to)?;
            if from.path().is_some_and(|it| it.is_file()) {
                plan.items.push(Item { from: find(client, from).await?, to: to.child(&from.name()?), present: None });
                continue;
            }
            let (found, failures) = from.contents(client).await?;
            if let (Place::Remote(address), true) = (from, found.is_empty()) {
                ensure!(address.key.is_empty(), address.nothing_under());
            }
            plan.failures.extend(failures);
            plan.items.extend(found.into_iter().filter(|it| !it.0.is_empty()).map(|(name, from)| Item {
                from,
                to: to.child(&name),
                present: None,
            }));
        }
        plan.checked()
    }

    pub(super) async fn of_sync(client: &Client, from: &Place, to: &Place, delete: bool) -> Result<Self> {
        check_ends(from, to)?;
        ensure!(!from.is_standard_stream() && !to.is_standard_stream(), "- works only with cp");
        if let (Place::Remote(one), Place::Remote(other)) = (from, to) {
            let overlap = one.folder().starts_with(&other.folder()) || other.folder().starts_with(&one.folder());
            ensure!(
                one.bucket != other.bucket || !overlap,
                "{from} and {to} overlap; choose two folders of which neither is in the other"
            );
        }
        let (mut found, failures) = from.contents(client).await?;
        match from {
            Place::Remote(address) if found.is_empty() && delete => {
                bail!("{}, so --delete would empty {to}; nothing was changed", address.nothing_under())
            }
            Place::Remote(address) if found.is_empty() => eprintln!("warning: {}", address.nothing_under()),
            _ => {}
        }
        let present = if to.path().is_some_and(|it| !it.exists()) { Vec::new() } else { to.contents(client).await?.0 };
        let (mut present, mut plan) = (BTreeMap::from_iter(present), Self { failures, ..Self::default() });
        // The key `d/` stands for the folder itself.
        found.retain(|(name, _)| !name.is_empty());
        let has_folder = |name: &str| name.ends_with('/') && from.child(name).path().is_some_and(|it| it.is_dir());
        present.retain(|name, _| !name.is_empty() && !has_folder(name));
        let matches = Vec::from_iter(found.iter().map(|(name, _)| present.remove(name)));
        if delete {
            let files: HashSet<&str> = found.iter().map(|(name, _)| &**name).collect();
            let folders: HashSet<&str> = files.iter().flat_map(|it| folders_of(it)).collect();
            for (name, extra) in present {
                let is_in_the_way = extra.stored.is_none()
                    && (folders.contains(&*name) || folders_of(&name).any(|it| files.contains(it)));
                if is_in_the_way { &mut plan.obstacles } else { &mut plan.extras }.push(extra);
            }
        }
        plan.items.extend(found.into_iter().zip(matches).map(|((name, from), present)| Item {
            from,
            to: to.child(&name),
            present,
        }));
        Ok(plan)
    }

    /// Steps run in any order, so none may write what another reads or writes.
    fn checked(self) -> Result<Self> {
        let (sources, mut targets) =
            (HashSet::<&Place>::from_iter(self.items.iter().map(|it| &it.from.place)), HashSet::new());
        for Item { from, to, .. } in &self.items {
            ensure!(from.place != *to, "{to} cannot be copied onto itself; nothing was changed");
            ensure!(
                !sources.contains(to),
                "{} would overwrite {to}, which is a source too; nothing was changed",
                from.place
            );
            ensure!(targets.insert(to), "two sources would both become {to}; nothing was changed");
        }
        Ok(self)
    }
}
