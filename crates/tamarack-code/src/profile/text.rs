//! Profiles as people write them.

use std::fmt;
use std::str::FromStr;

use super::{Profile, ProfileError};

const FIELDS: [&str; 5] = ["racks", "width", "locality", "data-racks", "helpers"];

fn named() -> impl Iterator<Item = &'static (&'static str, Profile)> {
    Profile::NAMED.iter().chain(Profile::NAMED_COUPLED)
}

/// Prints the name if there is one. The alternate form, `{:#}`, always prints the parameters.
impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match named().find(|(_, profile)| profile == self) {
            Some((name, _)) if !f.alternate() => f.write_str(name),
            _ => {
                let pairs = FIELDS.iter().zip(self.values());
                let pairs: Vec<String> = pairs.map(|(name, value)| format!("{name}={value}")).collect();
                write!(f, "{}{}", pairs.join(","), if self.coupled { ",coupled=true" } else { "" })
            }
        }
    }
}

impl FromStr for Profile {
    type Err = ProfileError;

    fn from_str(text: &str) -> Result<Self, ProfileError> {
        let text = text.trim().to_ascii_lowercase().replace('_', "-");
        if let Some((_, profile)) = named().find(|(name, _)| *name == text) {
            return Ok(*profile);
        }
        let syntax = ProfileError::Syntax;
        let (mut values, mut coupled) = ([None; 5], None);
        for pair in text.trim_end_matches(',').split(',') {
            let (name, value) = pair.split_once('=').ok_or_else(|| syntax(format!("{pair:?} is not a profile")))?;
            let (name, value) = (name.trim(), value.trim());
            if name == "coupled" {
                let truth = value.parse().map_err(|_| syntax(format!("coupled is {value:?}, not true or false")))?;
                if coupled.replace(truth).is_some() {
                    return Err(syntax("coupled is given twice".into()));
                }
                continue;
            }
            let index = FIELDS.iter().position(|field| *field == name);
            let index = index.ok_or_else(|| syntax(format!("a profile has no {name:?}")))?;
            let number = value.parse().map_err(|_| syntax(format!("{name} is {value:?}, not a count")))?;
            if values[index].replace(number).is_some() {
                return Err(syntax(format!("{name} is given twice")));
            }
        }
        let coupled = coupled.unwrap_or(false);
        values[4] = values[4].or(values[0].filter(|_| coupled).map(|racks: usize| racks.saturating_sub(1)));
        if values[0] == Some(1) {
            [values[3], values[4]] = [values[3].or(Some(1)), values[4].or(Some(0))];
        }
        let value = |i: usize| values[i].ok_or_else(|| syntax(format!("{} is missing", FIELDS[i])));
        Self { coupled, ..Self::unchecked([value(0)?, value(1)?, value(2)?, value(3)?, value(4)?]) }.checked()
    }
}
