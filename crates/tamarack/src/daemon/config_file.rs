//! A daemon's TOML file. Its keys are the flags' names, and its values become their defaults.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::{Arg, ArgAction, Command};
use tamarack_terminal::paths::check_expanded;
use tamarack_terminal::text_file;
use toml::de::{DeTable, DeValue};

/// `cli`, with the defaults from the file that this run names, if it names one.
pub(crate) fn apply(cli: Command) -> Result<Command> {
    let Ok(matches) = cli.clone().ignore_errors(true).try_get_matches() else { return Ok(cli) };
    let Some((name, Ok(Some(path)))) =
        matches.subcommand().map(|(name, it)| (name, it.try_get_one::<PathBuf>("config")))
    else {
        return Ok(cli);
    };
    let daemon = cli.find_subcommand(name).context("no such command")?;
    let folder = path.parent().unwrap_or(path);
    let defaults =
        defaults(daemon, &text_file::read(path)?, folder).map_err(|reason| anyhow!("{}, {reason}", path.display()))?;
    // A relative path in the file is relative to the file.
    let resolve =
        |arg: &Arg, value: String| if takes_paths(arg) { folder.join(value).into() } else { OsString::from(value) };
    Ok(cli.mut_subcommand(name, |daemon| {
        defaults.into_iter().fold(daemon, |daemon, (id, values)| {
            daemon.mut_arg(id, |arg| {
                let values: Vec<OsString> = values.into_iter().map(|value| resolve(&arg, value)).collect();
                let takes_values = arg.get_action().takes_values();
                arg.required(false).default_values(values).hide_default_value(takes_values)
            })
        })
    }))
}

/// Each flag's id with its values, all checked.
fn defaults(daemon: &Command, text: &str, folder: &Path) -> Result<Vec<(clap::Id, Vec<String>)>, String> {
    let at = |offset: usize, reason: &str| format!("line {}: {reason}", text[..offset].matches('\n').count() + 1);
    let table = DeTable::parse(text).map_err(|error| {
        let advice = if error.message().contains("string") || error.message().contains("number") {
            "; text needs plain double quotes"
        } else {
            ""
        };
        at(error.span().map_or(0, |span| span.start), &format!("{}{advice}", error.message()))
    })?;
    let flags: Vec<&Arg> =
        daemon.get_arguments().filter(|arg| arg.get_long().is_some_and(|long| long != "config")).collect();
    let mut defaults: Vec<(clap::Id, Vec<String>)> = Vec::new();
    for (key, value) in table.get_ref() {
        let long = key.get_ref().to_ascii_lowercase().replace('_', "-");
        let fail = |reason: String| at(key.span().start, &reason);
        let Some(flag) = flags.iter().find(|flag| flag.get_long() == Some(&long)) else {
            let known: Vec<&str> = flags.iter().filter_map(|flag| flag.get_long()).collect();
            return Err(fail(format!("unknown key {:?}; the keys are {}", key.get_ref(), known.join(", "))));
        };
        if defaults.iter().any(|(id, _)| id == flag.get_id()) {
            return Err(fail(format!("{long} is given twice")));
        }
        let values = match value.get_ref() {
            DeValue::Array(values) if matches!(flag.get_action(), ArgAction::Append) => {
                values.iter().map(|it| scalar(it.get_ref())).collect()
            }
            one => scalar(one).map(|value| vec![value]),
        };
        let values: Vec<String> = values.ok_or_else(|| fail(format!("{long} takes one text, number or boolean")))?;
        values
            .iter()
            .try_for_each(|value| check(flag, value, folder))
            .map_err(|reason| fail(format!("bad value for {long}: {reason}")))?;
        defaults.push((flag.get_id().clone(), values));
    }
    Ok(defaults)
}

fn scalar(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.trim().to_owned()),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix()).ok().map(|number| number.to_string())
        }
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        _ => None,
    }
}

fn takes_paths(flag: &Arg) -> bool {
    flag.get_value_parser().type_id() == clap::value_parser!(PathBuf).type_id()
}

fn check(flag: &Arg, value: &str, folder: &Path) -> Result<(), String> {
    if takes_paths(flag) {
        check_expanded(value.as_ref(), folder).map_err(|error| error.to_string())?;
    }
    let parser = if matches!(flag.get_action(), ArgAction::SetTrue) {
        clap::value_parser!(bool)
    } else {
        flag.get_value_parser().clone()
    };
    let probe = Arg::new("value").value_parser(parser).value_delimiter(flag.get_value_delimiter());
    Command::new("probe").arg(probe).try_get_matches_from(["probe", "--", value]).map(drop).map_err(|error| {
        match (std::error::Error::source(&error), error.get(clap::error::ContextKind::ValidValue)) {
            (Some(cause), _) => cause.to_string(),
            (None, Some(valid)) if !valid.to_string().is_empty() => format!("{value:?} is not one of {valid}"),
            _ => format!("{value:?} will not do"),
        }
    })
}
