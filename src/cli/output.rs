//! Printing. Colour reaches only a terminal, and other people's text cannot steer one.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anstyle::{AnsiColor, Style};
use comfy_table::{CellAlignment, Table, presets};

use super::{Exit, Failure, Outcome};
use crate::basics::text::printable;
use crate::operations::{HasSeverity, Severity};

pub fn line(text: impl Display) -> Outcome {
    Ok(writeln!(anstream::stdout().lock(), "{text}")?)
}

/// Writes the bytes as they are.
pub fn json(text: &str) -> Outcome {
    Ok(writeln!(io::stdout().lock(), "{}", text.trim_end())?)
}

pub fn error(message: &str) {
    aside(paint(Severity::Bad, "error:"), message);
}

pub fn warning(message: &str) {
    aside(paint(Severity::Held, "warning:"), message);
}

pub fn hint(message: &str) {
    aside(paint(Severity::Plain, "hint:"), message);
}

fn aside(label: String, message: &str) {
    let _ = writeln!(anstream::stderr().lock(), "{label} {}", printable(message));
}

fn styled(style: Style, text: impl Display) -> String {
    format!("{style}{}{style:#}", printable(&text.to_string()))
}

pub fn paint(severity: Severity, text: impl Display) -> String {
    let style = match severity {
        Severity::Good => AnsiColor::Green.on_default(),
        Severity::Held => AnsiColor::Yellow.on_default(),
        Severity::Bad => AnsiColor::Red.on_default(),
        Severity::Plain => Style::new().dimmed(),
    };
    styled(style, text)
}

pub fn state(state: impl HasSeverity + Display) -> String {
    paint(state.severity(), state)
}

pub fn bold(text: impl Display) -> String {
    styled(Style::new().bold(), text)
}

/// Cells must be printable already. A heading that starts with `>` aligns its column to the right.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Outcome {
    table_of_any_width(&headings, rows.into_iter().map(Vec::from))
}

pub fn table_of_any_width(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Outcome {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    if headings.iter().any(|heading| heading.len() > 1) {
        table.set_header(headings.iter().map(|heading| bold(heading.trim_start_matches('>'))));
    }
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        column.set_cell_alignment(if heading.starts_with('>') {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        });
    }
    line(table.trim_fmt())
}

pub fn confirm(question: &str) -> Result<(), Failure> {
    let is_interactive = io::stdin().is_terminal();
    write!(io::stderr(), "{} [y/N] {}", printable(question), if is_interactive { "" } else { "\n" })?;
    let mut answer = String::new();
    if is_interactive {
        io::stdin().read_line(&mut answer)?;
    }
    match &*answer.trim().to_lowercase() {
        "y" | "yes" => Ok(()),
        _ if is_interactive => Err(Exit::No.because("nothing was purged")),
        _ => Err(Exit::Usage
            .because("there is no terminal to ask on, so nothing was purged; give --yes to go ahead")),
    }
}

impl Failure {
    pub fn report(self) -> ExitCode {
        if self.exit != Exit::Quietly {
            error(&self.message);
        }
        self.exit.into()
    }
}
