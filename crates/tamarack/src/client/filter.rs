//! `--exclude` and `--include`, as `aws s3` takes them: the last pattern that matches a relative name decides.

use clap::{Arg, ArgAction, ArgMatches, Command};
use glob::{Pattern, PatternError};

const EXCLUDE: &str = "exclude";
const INCLUDE: &str = "include";

struct Rule {
    pattern: Pattern,
    includes: bool,
}

/// In the order in which they were typed.
#[derive(Default)]
pub(super) struct Filter(Vec<Rule>);

impl Filter {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn includes(&self, name: &str) -> bool {
        self.0.iter().rfind(|it| it.pattern.matches(name)).is_none_or(|it| it.includes)
    }
}

fn pattern(text: &str) -> Result<Pattern, PatternError> {
    // One star crosses slashes already, and the library would give two a meaning of their own.
    let mut characters = Vec::from_iter(text.chars());
    characters.dedup_by(|one, other| [*one, *other] == ['*'; 2]);
    Pattern::new(&String::from_iter(characters))
}

impl clap::Args for Filter {
    fn augment_args(command: Command) -> Command {
        let flag =
            |name| Arg::new(name).long(name).value_name("PATTERN").action(ArgAction::Append).value_parser(pattern);
        command
            .arg(flag(EXCLUDE).help("Leave out, and never delete, the names in the folder that match; * matches / too"))
            .arg(flag(INCLUDE).help("Take these in again; of several patterns that match, the last decides"))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Filter {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut rules = Vec::new();
        for flag in [EXCLUDE, INCLUDE] {
            let patterns = matches.get_many::<Pattern>(flag).into_iter().flatten();
            let given = patterns.map(|it| Rule { pattern: it.clone(), includes: flag == INCLUDE });
            rules.extend(matches.indices_of(flag).into_iter().flatten().zip(given));
        }
        rules.sort_by_key(|(position, _)| *position);
        Ok(Self(rules.into_iter().map(|(_, rule)| rule).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
