//! Tables, JSON and progress bars.

use std::io::Write;
use std::time::Duration;

use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// How a command reports.
#[derive(Debug, Clone, Copy)]
pub struct Output {
    /// Whether `--json` was given.
    pub json: bool,
}

impl Output {
    /// Prints `value` for programs, or else `text` for people.
    pub fn report(self, value: impl Serialize, text: impl FnOnce() -> String) {
        let text = if self.json { serde_json::to_string_pretty(&value).unwrap_or_default() } else { text() };
        if !text.is_empty() {
            print(&text);
        }
    }

    /// A line that only people want.
    pub fn say(self, text: &str) {
        if !self.json {
            print(text);
        }
    }
}

/// Prints a line. A reader that has stopped reading, such as `head`, is not an error.
pub fn print(text: &str) {
    match writeln!(std::io::stdout().lock(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            eprintln!("error: cannot write the output: {error}");
            std::process::exit(1);
        }
        _ => {}
    }
}

/// Text from users, with its control characters escaped so that a terminal does not obey them.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// The same as [`printable`], but it keeps the line breaks.
pub fn printable_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

/// A heading that starts with `>` aligns its column to the right.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING);
    if headings.iter().any(|heading| !heading.is_empty()) {
        table.set_header(headings.map(|heading| heading.trim_start_matches('>')));
    }
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2)).set_cell_alignment(if heading.starts_with('>') {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        });
    }
    table.trim_fmt()
}

/// A bar on standard error, drawn only on a terminal. Without a `length` it only counts.
pub fn progress(length: Option<u64>, figures: &str) -> ProgressBar {
    let template = format!("{} {figures}", if length.is_some() { "{bar:30}" } else { "{spinner}" });
    let style = ProgressStyle::with_template(&template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = length
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

/// A bar that counts bytes.
pub fn transfer_progress(length: Option<u64>) -> ProgressBar {
    progress(
        length,
        if length.is_some() {
            "{bytes} of {total_bytes}, {bytes_per_sec}, {eta} left"
        } else {
            "{bytes}, {bytes_per_sec}"
        },
    )
}

/// The end of a command's help.
pub fn examples(lines: &[&str]) -> String {
    lines.iter().fold("Examples:".to_owned(), |text, line| format!("{text}\n  tamarack {line}"))
}
