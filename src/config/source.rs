//! The text of one config file, and messages that point into it.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use toml::de::DeTable;

use super::Checked;
use crate::basics::text::{self, count, line_at, printable};
use crate::basics::units::show_size;

const LARGEST_FILE: u64 = 32 << 20;
const MOST_WARNINGS: usize = 50;
const BLOCK_BYTES: usize = 4096;

/// May quote a name, a type or a path from the file, but never a secret, a URL or a header's value.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(super) String);

pub struct Source {
    /// `None` for text that nobody wrote as a file, where lines would mean nothing.
    path: Option<PathBuf>,
    dir: PathBuf,
    text: String,
    /// The line at the start of each block. Readers try a value as one type and then another, so there can be
    /// an error for each value, and counting from the top each time would be quadratic.
    block_lines: Vec<usize>,
}

impl Source {
    fn new(path: Option<PathBuf>, dir: PathBuf, text: String) -> Self {
        let mut block_lines = vec![1];
        for (number, block) in text.as_bytes().chunks_exact(BLOCK_BYTES).enumerate() {
            block_lines.push(block_lines[number] + line_at(block, BLOCK_BYTES) - 1);
        }
        Self { path, dir, text, block_lines }
    }

    pub fn read(path: &Path) -> Checked<Self> {
        let text = read_text(path).map_err(ConfigError)?;
        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        Ok(Self::new(Some(path.to_owned()), crate::basics::files::parent(&absolute).to_owned(), text))
    }

    pub fn generated(text: String) -> Self {
        Self::new(None, PathBuf::new(), text)
    }

    /// One top-level table as a document of its own, after `edit` has had it.
    pub fn section(&self, name: &str, edit: impl FnOnce(&mut toml::Table)) -> Self {
        let document = self.text.contains(name).then(|| self.text.parse::<toml::Table>().ok()).flatten();
        let mut table =
            document.and_then(|document| document.get(name)?.as_table().cloned()).unwrap_or_default();
        edit(&mut table);
        Self::new(None, self.dir.clone(), table.to_string())
    }

    /// A registered endpoint's keys are in no file, and can name no file or variable.
    pub fn is_file(&self) -> bool {
        self.path.is_some()
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn is(&self, path: &Path) -> bool {
        self.path.as_ref().and_then(|own| own.file_name()).is_some_and(|name| self.dir.join(name) == path)
    }

    pub fn parse(&self) -> Checked<DeTable<'_>> {
        DeTable::parse(&self.text).map(toml::Spanned::into_inner).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(self.line_at(offset) - 1).unwrap_or_default();
            let hint = match line.chars().find(|c| ['“', '”', '‘', '’', '\u{a0}'].contains(c)) {
                Some('\u{a0}') => "; the line has a no-break space, so use a plain one",
                Some(_) => "; the line has curly quotes, so use straight ones",
                None => "",
            };
            self.error_at(offset, format!("invalid TOML: {}{hint}", error.message()))
        })
    }

    /// As much as can be made of a file with mistakes in it.
    pub fn parse_leniently(&self) -> DeTable<'_> {
        DeTable::parse_recoverable(&self.text).0.into_inner()
    }

    pub fn error_at(&self, offset: usize, message: impl Display) -> ConfigError {
        let place = self.path.as_ref().map(|path| format!("{}:{}: ", path.display(), self.line_at(offset)));
        ConfigError(printable(&format!("{}{message}", place.unwrap_or_default())).into_owned())
    }

    fn line_at(&self, offset: usize) -> usize {
        let block = offset.min(self.text.len()) / BLOCK_BYTES;
        let start = block * BLOCK_BYTES;
        self.block_lines[block] + line_at(&self.text.as_bytes()[start..], offset - start) - 1
    }
}

pub fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    let text = match read {
        Err(error) => Err(error.to_string()),
        Ok(size) if size as u64 > LARGEST_FILE => {
            Err(format!("it is larger than {}", show_size(LARGEST_FILE)))
        }
        Ok(_) => text::decode(&bytes).map(String::from),
    };
    text.map_err(|why| match path.to_string_lossy() {
        path if is_marked_secret(&path) => {
            format!("it is a secret, where the name of a file belongs ({why})")
        }
        // A path has no double slash by now.
        path if path.contains(":/") => format!("it is a URL, where the name of a file belongs ({why})"),
        path => format!("cannot read {path}: {why}"),
    })
}

/// Whether a secret has been pasted where a name belongs, as far as its form shows.
pub fn is_marked_secret(name: &str) -> bool {
    let long_enough =
        |prefix| name.split_once(prefix).is_some_and(|(_, key)| key.len() >= 24 && !key.contains('.'));
    long_enough("whsec_") || long_enough("whsk_")
}

/// Without its last line end.
pub fn read_secret(path: &Path) -> Result<String, String> {
    let text = read_text(path)?;
    Ok(text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text).into())
}

#[derive(Default)]
pub struct Warnings {
    listed: Vec<String>,
    raised: usize,
}

impl Warnings {
    pub fn add(&mut self, warning: impl FnOnce() -> ConfigError) {
        self.raised += 1;
        self.listed.extend(
            (self.raised <= MOST_WARNINGS).then(|| warning().0).filter(|new| !self.listed.contains(new)),
        );
    }

    pub fn finish(mut self) -> Vec<String> {
        if self.raised > MOST_WARNINGS {
            self.listed
                .push(format!("and {}", count((self.raised - MOST_WARNINGS) as u64, "further warning")));
        }
        self.listed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_right_across_blocks_and_past_the_end() {
        for length in [0, BLOCK_BYTES - 1, BLOCK_BYTES, 3 * BLOCK_BYTES + 1] {
            let source = Source::generated("ab\n".chars().cycle().take(length).collect());
            for offset in 0..length + 2 {
                assert_eq!(source.line_at(offset), offset.min(length) / 3 + 1, "at {offset} of {length}");
            }
        }
    }
}
