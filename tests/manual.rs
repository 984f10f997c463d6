//! The commands that the manual shows.

use crate::harness::{files, repository};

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
    let pages = files(&repository().join("docs")).into_iter().chain([repository().join("README.md")]);
    let mut blocks = 0;
    for page in pages.filter(|it| it.extension().is_some_and(|it| it == "md")) {
        for block in std::fs::read_to_string(&page).unwrap().split("```sh\n").skip(1) {
            let names = unguarded(block.split("```").next().unwrap());
            assert!(names.is_empty(), "{} should write these as ${{NAME:?}}: {names:?}", page.display());
            blocks += 1;
        }
    }
    assert!(blocks > 20);
}
