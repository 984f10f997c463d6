//! `tamarack --help`, which lists the commands by task. clap has only one heading for subcommands, so each group is
//! rendered apart and put into the template.

use clap::Command;

/// Help is wrapped at this column, or at the edge of a narrower terminal.
pub(super) const WIDEST: usize = 100;

struct Group {
    heading: &'static str,
    commands: &'static [&'static str],
}

/// A test makes sure that every command is in exactly one.
const GROUPS: [Group; 5] = [
    Group {
        heading: "Objects",
        commands: &["put", "get", "cp", "mv", "sync", "ls", "stat", "cat", "du", "rm", "presign"],
    },
    Group { heading: "Buckets and access", commands: &["mb", "rb", "key", "encryption", "env", "audit"] },
    Group {
        heading: "Operating",
        commands: &[
            "status",
            "repair",
            "scrub",
            "traffic",
            "limit",
            "locate",
            "compact",
            "recode",
            "invite",
            "drain",
            "revoke",
            "recover",
            "purge",
            "confirm-date",
        ],
    },
    Group {
        heading: "Running servers",
        commands: &[
            "serve",
            "standalone",
            "setup",
            "compose",
            "rack",
            "node",
            "relayer",
            "coordinator",
            "certs",
            "health",
            "migrate",
        ],
    },
    Group {
        heading: "Trying it out",
        commands: &["demo", "cluster", "plan", "simulate", "bench", "chaos", "completions"],
    },
];

/// `cli`, with its commands listed in their groups. How they are parsed and completed stays as it is.
pub(super) fn grouped(cli: Command) -> Command {
    let groups: String = GROUPS.iter().map(|group| render(group, &cli)).collect();
    let style = *cli.get_styles().get_header();
    cli.help_template(format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n{groups}\
         `tamarack help COMMAND` shows a command's options and examples.\n\n\
         {style}Options:{style:#}\n{{options}}{{after-help}}"
    ))
}

fn render(group: &Group, cli: &Command) -> String {
    // Names are padded to the longest of all, so that the descriptions of every group start in one column.
    let width = cli.get_subcommands().map(|command| command.get_name().len()).max().unwrap_or(0);
    let entry = |command: &Command| {
        Command::new(format!("{:width$}", command.get_name())).about(command.get_about().cloned().unwrap_or_default())
    };
    let mut list = Command::new("group")
        .subcommands(group.commands.iter().filter_map(|name| cli.find_subcommand(name)).map(entry))
        .disable_help_subcommand(true)
        .max_term_width(WIDEST)
        .help_template("{subcommands}");
    let style = cli.get_styles().get_header();
    format!("{style}{}:{style:#}\n{}\n", group.heading, list.render_help().ansi())
}

#[cfg(test)]
pub(super) fn grouped_names() -> Vec<&'static str> {
    GROUPS.iter().flat_map(|group| group.commands).copied().collect()
}
