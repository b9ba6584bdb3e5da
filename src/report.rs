//! A command's result, for people and for programs.

use std::{
    fmt::Display,
    io::{self, Write as _},
    time::{Duration, UNIX_EPOCH},
};

use serde_json::Value;

use crate::failure::Failure;

/// A longer cell sticks out, and does not widen its column.
const MAX_WIDTH: usize = 120;

#[derive(Debug, Default)]
pub(crate) struct Report {
    json: Option<Value>,
    text: String,
}

impl Report {
    /// The text has no last line break. It is empty if the lines have been printed already.
    pub(crate) fn new(json: Value, text: impl Into<String>) -> Self {
        Self { json: Some(json), text: text.into() }
    }

    /// Adds a field to a document that is an object.
    pub(crate) fn with(mut self, name: &str, value: Value) -> Self {
        self.json.get_or_insert_default()[name] = value;
        self
    }

    pub(crate) fn print(&self, json: bool) -> Result<(), Failure> {
        match &self.json {
            Some(document) if json => print_line(document),
            _ if json || self.text.is_empty() => Ok(()),
            _ => print_line(&self.text),
        }
    }
}

/// A reader that stops early, as `head` does, is no failure.
pub(crate) fn print_line(line: impl Display) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    match out.write_all(format!("{line}\n").as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::failed(format_args!("can't write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Text with nothing that a terminal would act on.
pub(crate) fn plain(text: impl Display) -> String {
    let shown = |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
    text.to_string().chars().map(shown).collect()
}

/// A number with a noun whose plural ends in s.
pub(crate) fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

pub(crate) fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// Rows under a heading, in columns as wide as their widest cell.
pub(crate) fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<[String; N]> = [heading.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(MAX_WIDTH)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<String> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<String>>().join("\n")
}

/// Seconds since 1970 as a date and a time of day, such as `2027-01-31 18:05 UTC`.
pub(crate) fn date(seconds: u64) -> String {
    const YEAR_10000: u64 = 253_402_300_800;
    if seconds >= YEAR_10000 {
        return "after the year 9999".into();
    }
    let text =
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds)).to_string();
    format!("{} {} UTC", &text[..10], &text[11..16])
}
