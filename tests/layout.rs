//! The modules of a crate can be read from the bottom up, because none imports from one that imports it.

use std::collections::{BTreeMap, BTreeSet};

use crate::harness::{files, repository};

const CRATES: [&str; 9] = [
    "tamarack",
    "tamarack-lab",
    "tamarack-node",
    "tamarack-objects",
    "tamarack-relayer",
    "tamarack-s3",
    "tamarack-site",
    "tamarack-terminal",
    "tamarack-upkeep",
];

type Module = Vec<String>;

/// Each file of a crate, as the path of its module, with its text before any tests.
fn sources(name: &str) -> BTreeMap<Module, String> {
    let root = repository().join("crates").join(name).join("src");
    let mut sources = BTreeMap::new();
    for file in files(&root).into_iter().filter(|it| it.extension().is_some_and(|it| it == "rs")) {
        let path = file.strip_prefix(&root).unwrap().with_extension("");
        let module: Module = path.iter().map(|it| it.to_str().unwrap().to_owned()).collect();
        if !module.contains(&"tests".to_owned()) {
            let text = std::fs::read_to_string(&file).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned();
            sources.insert(module.into_iter().filter(|it| !["mod", "lib", "main"].contains(&&**it)).collect(), code);
        }
    }
    sources
}

/// The paths that a module's `use crate::` and `use super::` lines name, through one level of braces.
fn imports(module: &Module, code: &str) -> Vec<Module> {
    let mut paths = Vec::new();
    for statement in code.split("\nuse ").skip(1).map(|it| it.split(';').next().unwrap()) {
        let (start, group) = statement.split_once('{').unwrap_or((statement, ""));
        for item in group.split(',') {
            let whole = format!("{start}{}", item.trim().trim_end_matches('}'));
            let mut path = module.clone();
            for (place, part) in whole.split("::").enumerate() {
                match part {
                    "crate" => path.clear(),
                    "super" => drop(path.pop()),
                    _ if place == 0 => break,
                    _ => path.push(part.to_owned()),
                }
            }
            paths.push(path);
        }
    }
    paths
}

/// Which files and folders import from which of their siblings. An import between folders counts for the folders.
fn edges(sources: &BTreeMap<Module, String>) -> BTreeSet<(Module, Module)> {
    let mut edges = BTreeSet::new();
    for (module, code) in sources {
        for path in imports(module, code) {
            let shared = module.iter().zip(&path).take_while(|(one, other)| one == other).count();
            if let (Some(from), Some(to)) = (module.get(..=shared), path.get(..=shared))
                && sources.contains_key(to)
            {
                edges.insert((from.to_vec(), to.to_vec()));
            }
        }
    }
    edges
}

#[test]
fn no_crate_has_a_circle_of_imports() {
    for name in CRATES {
        let mut edges = edges(&sources(name));
        assert!(!edges.is_empty(), "no import was found in {name}");
        // Taking away the modules that import nothing, and those that nothing imports, leaves only circles.
        loop {
            let (importers, imported): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
            let count = edges.len();
            edges.retain(|(from, to)| imported.contains(from) && importers.contains(to));
            if edges.len() == count {
                break;
            }
        }
        assert_eq!(edges, BTreeSet::new(), "these imports of {name} go round in a circle");
    }
}
