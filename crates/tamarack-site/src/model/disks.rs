//! Which node each of a machine's directories belongs to. A disk names its own node, so their order does not matter.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// A disk that takes longer to be looked at must not keep the others from starting.
const PATIENCE: Duration = Duration::from_secs(5);

/// What `look` finds in each of `directories`; `None` for one that does not answer.
pub fn look_at_each<T: Send + 'static>(directories: &[PathBuf], look: fn(&Path) -> T) -> Vec<Option<T>> {
    let begin = |directory: &PathBuf| {
        let (sender, found) = mpsc::channel();
        let directory = directory.clone();
        std::thread::spawn(move || sender.send(look(&directory)));
        found
    };
    let deadline = Instant::now() + PATIENCE;
    let looks = Vec::from_iter(directories.iter().map(begin));
    looks.iter().map(|found| found.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()).collect()
}

/// What is known of one directory.
pub struct Naming {
    /// The node that the directory names.
    pub own: Option<String>,
    /// The node that had its place or its path before.
    pub expected: Option<String>,
}

/// The node of each directory. An empty one takes the place of a node whose disk is missing, and failing that gets a `new` name.
pub fn name_nodes(directories: &[Naming], mut new: impl FnMut() -> String) -> Vec<String> {
    let mut taken = BTreeSet::new();
    let mut take = |name: &Option<String>| name.clone().filter(|name| taken.insert(name.clone()));
    let mut names = Vec::from_iter(directories.iter().map(|it| take(&it.own)));
    for (name, directory) in names.iter_mut().zip(directories).filter(|(name, _)| name.is_none()) {
        *name = take(&directory.expected);
    }
    let mut missing = directories.iter().filter_map(|it| take(&it.expected));
    names.into_iter().map(|name| name.or_else(|| missing.next()).unwrap_or_else(&mut new)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each directory is `OWN/EXPECTED`, of which either may be left out.
    fn names(directories: &str) -> String {
        let name = |text: &str| Some(text.to_owned()).filter(|it| !it.is_empty());
        let pairs = directories.split(' ').filter_map(|it| it.split_once('/'));
        name_nodes(
            &Vec::from_iter(pairs.map(|(own, expected)| Naming { own: name(own), expected: name(expected) })),
            || "new".into(),
        )
        .join(" ")
    }

    #[test]
    fn a_disk_keeps_its_node_wherever_it_is_and_an_empty_one_replaces_the_one_that_is_missing() {
        assert_eq!(names("b/a a/b c/c"), "b a c");
        assert_eq!(names("c/a /b /c"), "c b a");
        assert_eq!(names("a/a /b /"), "a b new");
        assert_eq!(names("a/a a/b"), "a b");
    }
}
