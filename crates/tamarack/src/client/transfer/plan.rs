//! Which goes where. Making a plan changes nothing.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result, bail, ensure};
use tamarack_client::{Client, ErrorKind, ListOptions, tree};
use tamarack_terminal::units::counted;

use super::place::{Contents, Found, Place};
use super::request::{Form, Transfer};

pub(super) struct Item {
    pub(super) from: Found,
    pub(super) to: Place,
    /// What `sync` has found there.
    pub(super) present: Option<Found>,
    /// It is a key that stands for a folder, and becomes one on the disk.
    pub(super) marks_folder: bool,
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
    /// What it would empty, which needs consent.
    pub(super) danger: Option<String>,
}

/// Each folder that a relative name is in.
fn folders_of(name: &str) -> impl Iterator<Item = &str> {
    name.match_indices('/').map(|(end, _)| &name[..end])
}

async fn find(client: &Client, place: &Place, version: Option<&str>) -> Result<Found> {
    let is_folder = || format!("{place} is a folder; add --recursive for what is in it");
    let Place::Remote(address) = place else {
        let size = match place.path().filter(|_| !place.is_standard_stream()) {
            Some(path) => path.metadata().with_context(|| format!("cannot read {place}"))?.len(),
            None => 0,
        };
        ensure!(!place.is_folder(), is_folder());
        return Ok(Found { place: place.clone(), size, stored: None });
    };
    ensure!(!address.key.is_empty(), "{place} has no key; write BUCKET/KEY, or add --recursive");
    let object = match version {
        Some(version) => client.stat_version(&address.bucket, &address.key, version).await,
        None => client.stat(&address.bucket, &address.key).await,
    };
    match object {
        Err(error) if error.kind() == ErrorKind::NoSuchKey => {
            let below =
                client.list_page(&address.bucket, &ListOptions::default().prefix(address.folder()).limit(1)).await;
            ensure!(!below.is_ok_and(|it| !it.objects.is_empty()), is_folder());
            Err(error.into())
        }
        Ok(marker) if place.is_folder() && marker.size == 0 => bail!(is_folder()),
        object => Ok(Found::of_object(place.clone(), object?)),
    }
}

impl Item {
    fn new(from: Found, to: Place) -> Self {
        Self { from, to, present: None, marks_folder: false }
    }
}

impl Plan {
    pub(super) async fn of(client: &Client, transfer: &Transfer) -> Result<Self> {
        let mut plan = Self::default();
        let Transfer { from, to, .. } = transfer;
        ensure!(
            from.len() == 1 || transfer.recursive || to.is_folder(),
            "several sources go into a folder; end {to} with a slash"
        );
        for from in from {
            match transfer.form {
                Form::Sync { delete } => plan.add_sync(client, transfer, from, delete).await?,
                _ if transfer.recursive && !from.path().is_some_and(|it| it.is_file()) => {
                    let items = plan.read_folder(client, transfer, from).await?;
                    plan.items.extend(items.into_iter().map(|(_, item)| item));
                }
                _ => {
                    let from = find(client, from, transfer.read.version.as_deref()).await?;
                    let to =
                        if transfer.recursive || to.is_folder() { to.child(&from.place.name()?) } else { to.clone() };
                    plan.items.push(Item::new(from, to));
                }
            }
        }
        plan.checked()
    }

    /// An item for each thing in the folder `from`, with its relative name.
    async fn read_folder(&mut self, client: &Client, transfer: &Transfer, from: &Place) -> Result<Vec<(String, Item)>> {
        let Contents { found, failures, excluded } = from.contents(client, &transfer.filter).await?;
        self.failures.extend(failures);
        let means_to_empty = transfer.form == Form::Sync { delete: true } && transfer.consent.all;
        if let (Place::Remote(address), 0) = (from, found.len() + excluded) {
            ensure!(from.is_root() || means_to_empty, "{}; nothing was changed", address.nothing_under());
        }
        if transfer.form == Form::Move && from.is_root() && excluded == 0 {
            self.danger = Some(format!("this would move everything out of {from}"));
        }
        let folders = found.iter().flat_map(|(name, _)| folders_of(name.trim_end_matches('/')));
        let folders = HashSet::<String>::from_iter(folders.map(str::to_owned));
        let mut items = Vec::new();
        for (name, from) in found {
            let to = transfer.to.child(&name);
            match (&*name, from.size) {
                // The key `d/` stands for the folder itself.
                ("", 0) => {}
                ("", _) if to.is_remote() && to.is_root() => {
                    self.failures.push(format!("{}: it has bytes, and no name in {to}; copy it alone", from.place));
                }
                (_, size) => {
                    let has_contents = folders.contains(name.trim_end_matches('/'));
                    let marks_folder = !to.is_remote() && tree::marks_folder(&name, size, has_contents);
                    items.push((name, Item { marks_folder, ..Item::new(from, to) }));
                }
            }
        }
        Ok(items)
    }

    async fn add_sync(&mut self, client: &Client, transfer: &Transfer, from: &Place, delete: bool) -> Result<()> {
        let to = &transfer.to;
        if let (Place::Remote(one), Place::Remote(other)) = (from, to) {
            let overlap = one.folder().starts_with(&other.folder()) || other.folder().starts_with(&one.folder());
            ensure!(
                one.bucket != other.bucket || !overlap,
                "{from} and {to} overlap; choose two folders of which neither is in the other"
            );
        }
        let mut items = self.read_folder(client, transfer, from).await?;
        let mut extras = match to.path().is_some_and(|it| !it.exists()) {
            true => BTreeMap::new(),
            false => BTreeMap::from_iter(to.contents(client, &transfer.filter).await?.found),
        };
        for (name, item) in items.iter_mut().filter(|(_, it)| !it.marks_folder) {
            item.present = extras.remove(name);
        }
        let marks_a_source_folder = |name: &str, extra: &Found| {
            (name.ends_with('/') || extra.size == 0) && from.child(name).path().is_some_and(|it| it.is_dir())
        };
        extras.retain(|name, extra| delete && !name.is_empty() && !marks_a_source_folder(name, extra));
        // A source that shares no name with the target, and is smaller, is most likely a mount point without its disk.
        if extras.len() > items.len() && items.iter().all(|(_, it)| it.present.is_none()) && self.failures.is_empty() {
            let all = counted(extras.len() as u64, if to.is_remote() { "object" } else { "file" });
            self.danger = Some(format!("{from} has nothing of what is in {to}, so --delete would empty that of {all}"));
        }
        let files =
            HashSet::<&str>::from_iter(items.iter().filter(|(_, it)| !it.marks_folder).map(|(name, _)| &**name));
        let folders = HashSet::<&str>::from_iter(items.iter().flat_map(|(name, _)| folders_of(name)));
        for (name, extra) in extras {
            let is_in_the_way =
                !to.is_remote() && (folders.contains(&*name) || folders_of(&name).any(|it| files.contains(it)));
            if is_in_the_way { &mut self.obstacles } else { &mut self.extras }.push(extra);
        }
        self.items.extend(items.into_iter().map(|(_, item)| item));
        Ok(())
    }

    /// Steps run in any order, so none may write what another reads or writes.
    fn checked(self) -> Result<Self> {
        let sources = HashSet::<&Place>::from_iter(self.items.iter().map(|it| &it.from.place));
        let mut targets = HashSet::new();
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
