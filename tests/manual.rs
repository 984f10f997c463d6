//! The manual: its commands, its links and its length.

use std::fs::read_to_string;
use std::path::PathBuf;

use crate::harness::{files, repository};

/// The Markdown files below a folder of the repository.
fn pages_in(folder: &str) -> Vec<PathBuf> {
    let mut pages = files(&repository().join(folder));
    pages.retain(|page| page.extension().is_some_and(|it| it == "md"));
    pages
}

/// The lines of a page that are outside its blocks of code.
fn prose(page: &str) -> impl Iterator<Item = &str> {
    page.split("```").step_by(2).flat_map(str::lines)
}

/// The targets of a page's links and images.
fn link_targets(page: &str) -> impl Iterator<Item = &str> {
    let after_labels = prose(page).flat_map(|line| line.split("](").skip(1));
    after_labels.filter_map(|rest| rest.split_once(')')).map(|(target, _)| target)
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &str) -> Vec<String> {
    let headings = prose(page).filter(|line| line.starts_with('#'));
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
    };
    headings.map(anchor).collect()
}

/// The variables that a block of shell uses, and would take as empty in a shell that lacks them.
fn unguarded(block: &str) -> Vec<&str> {
    let names = block.split('$').skip(1).filter_map(|rest| {
        let rest = rest.trim_start_matches('{');
        let end = rest.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(rest.len());
        Some(&rest[..end]).filter(|name| !name.is_empty() && !rest[end..].starts_with(":?"))
    });
    names.collect()
}

#[test]
fn no_documented_command_goes_ahead_with_a_variable_that_is_unset() {
    let mut blocks = 0;
    for page in pages_in("docs").into_iter().chain([repository().join("README.md")]) {
        for block in read_to_string(&page).unwrap().split("```sh\n").skip(1) {
            let names = unguarded(block.split("```").next().unwrap());
            assert!(names.is_empty(), "{} should write these as ${{NAME:?}}: {names:?}", page.display());
            blocks += 1;
        }
    }
    assert!(blocks > 20);
}

#[test]
fn every_link_in_the_manual_leads_to_a_file_and_a_heading_that_exist() {
    let others = ["README.md", "CHANGELOG.md", "tests/README.md"].map(|name| repository().join(name));
    let mut links = 0;
    let mut broken = Vec::new();
    for page in pages_in("docs").into_iter().chain(others) {
        let text = read_to_string(&page).unwrap();
        for target in link_targets(&text).filter(|target| !target.contains("://")) {
            let (path, anchor) = target.split_once('#').unwrap_or((target, ""));
            let file = if path.is_empty() { page.clone() } else { page.parent().unwrap().join(path) };
            let has_heading = || anchors(&read_to_string(&file).unwrap()).iter().any(|it| it == anchor);
            let resolves = file.exists() && (anchor.is_empty() || has_heading());
            if !resolves {
                broken.push(format!("{}: {target}", page.display()));
            }
            links += 1;
        }
    }
    assert!(broken.is_empty(), "these links lead nowhere: {broken:#?}");
    assert!(links > 100);
}

#[test]
fn the_guides_and_the_reference_are_under_12_000_words() {
    let pages = [pages_in("docs/guides"), pages_in("docs/reference")].concat();
    let words: usize = pages.iter().map(|page| read_to_string(page).unwrap().split_whitespace().count()).sum();
    assert!(pages.len() > 10);
    assert!(words < 12_000, "they have {words} words; cut what is repeated, or move mechanism to docs/internals");
}
