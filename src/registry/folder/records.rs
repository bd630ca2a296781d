//! Each record is a private file, so that it outlives a rebuild of the queues and can be mended by hand.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::{Duration, UNIX_EPOCH};

use sha2::{Digest, Sha256};

use crate::basics::files::{self, WithPath};
use crate::basics::text::{self, quoted};
use crate::basics::time::WallTime;
use crate::registry::{Edit, Kind, PORTAL_KEY, Record, Records};

const CREATED: &str = "# created_at ";
const UPDATED: &str = "# updated_at ";
/// Tells an edit by hand, which must make a new version too.
const CHECKSUM: &str = "# crc32 ";

#[derive(PartialEq)]
enum Layout {
    /// TOML that has the record's `name`, after comments with its times.
    Toml,
    /// The value's bytes alone, in a file that is called as the record is, with this ending.
    Bytes(&'static str),
}

fn place(kind: Kind) -> (&'static str, Layout) {
    match kind {
        Kind::Endpoint => ("endpoints", Layout::Toml),
        Kind::PortalKey => ("portal", Layout::Bytes("")),
        Kind::Revocation => ("portal", Layout::Bytes(".revoked")),
    }
}

pub fn path(data_dir: &Path, kind: Kind, name: &str) -> PathBuf {
    let (folder, layout) = place(kind);
    data_dir.join(folder).join(match layout {
        Layout::Bytes(ending) => format!("{name}{ending}"),
        // The hash tells apart names that look the same once they are safe as a file's name.
        Layout::Toml => {
            let safe = name.chars().filter(|c| c.is_ascii_alphanumeric() || "-_".contains(*c));
            format!("{}-{}.toml", String::from_iter(safe.take(40)), hex::encode(&Sha256::digest(name)[..12]))
        }
    })
}

/// Returns once the edit would survive a power cut.
pub fn write(data_dir: &Path, Edit { kind, name, record }: &Edit) -> io::Result<()> {
    let path = path(data_dir, *kind, name);
    let dir = files::parent(&path);
    files::ensure_dir(dir)?;
    let is_new = record.as_ref().is_some_and(|record| record.created_at == record.updated_at);
    if place(*kind).1 == Layout::Toml && !is_new && !path.exists() {
        take_back_file_name(*kind, name, &path)?;
    }
    let Some(Record { value, created_at, updated_at }) = record else {
        return files::remove(&path).and_then(|()| files::sync_dir(dir));
    };
    let comment = |start, time: &Option<WallTime>| time.map_or(String::new(), |at| format!("{start}{at}\n"));
    let bytes = match place(*kind).1 {
        Layout::Toml => {
            let times = comment(CREATED, created_at) + &comment(UPDATED, updated_at);
            format!("{times}{CHECKSUM}{}\n{value}", crc32fast::hash(value.as_bytes())).into_bytes()
        }
        Layout::Bytes(_) => hex::decode(&**value).map_err(io::Error::other)?,
    };
    files::write_atomically(&path, &bytes)
}

/// For a record whose file somebody has renamed, so that it does not end up with two.
fn take_back_file_name(kind: Kind, name: &str, path: &Path) -> io::Result<()> {
    let has_it = |other: &PathBuf| matches!(read(kind, other), Ok(Some((found, _))) if found == name);
    let renamed = files_in(files::parent(path))?.into_iter().find(has_it);
    renamed.map_or(Ok(()), |renamed| std::fs::rename(renamed, path).at(path))
}

/// Changes nothing, since `check` may run beside the daemon.
pub fn read_all(data_dir: &Path) -> io::Result<Records> {
    let mut records = Records::default();
    for kind in Kind::ALL {
        for path in files_in(&data_dir.join(place(kind).0))? {
            let Some((name, record)) = read(kind, &path).at(&path)? else { continue };
            if records.get(kind, &name).is_some() {
                return Err(invalid(format!("another file has the name {} too", quoted(&name)))).at(&path);
            }
            records.apply(Edit { kind, name, record: Some(record) });
        }
    }
    Ok(records)
}

fn files_in(dir: &Path) -> io::Result<Vec<PathBuf>> {
    match std::fs::read_dir(dir).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(Vec::new())
        }
        listed => listed.at(dir),
    }
}

/// `None` for a file that holds no record of this kind.
fn read(kind: Kind, path: &Path) -> io::Result<Option<(String, Record)>> {
    let file_name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    match place(kind).1 {
        Layout::Toml if file_name.ends_with(".toml") => read_toml(path).map(Some),
        Layout::Bytes(ending)
            if let Some(name) = file_name.strip_suffix(ending)
                && (kind != Kind::PortalKey || name == PORTAL_KEY) =>
        {
            let value = match std::fs::read(path) {
                // The next link makes a new key. A revocation that cannot be read must stop the start.
                Err(_) if kind == Kind::PortalKey => return Ok(None),
                bytes => hex::encode(bytes?).into(),
            };
            Ok(Some((name.into(), Record { value, created_at: None, updated_at: None })))
        }
        _ => Ok(None),
    }
}

fn read_toml(path: &Path) -> io::Result<(String, Record)> {
    #[derive(serde::Deserialize)]
    struct Named {
        name: toml::Value,
    }
    let bytes = std::fs::read(path)?;
    let text = text::decode(&bytes).map_err(invalid)?;
    let Named { name } = toml::from_str(&text).map_err(|error| {
        let line = text::line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
        invalid(format!("invalid TOML in line {line}: {}", error.message()))
    })?;
    let name = name.as_str().map_or_else(|| name.to_string(), Into::into);
    let (created_at, rest) = take_comment(&text, CREATED);
    let (mut updated_at, rest) = take_comment(rest, UPDATED);
    let (checksum, value) = take_comment::<u32>(rest, CHECKSUM);
    if checksum.is_some_and(|checksum| checksum != crc32fast::hash(value.as_bytes())) {
        let modified = path.metadata()?.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
        let next = updated_at.map(|at: WallTime| at + Duration::from_millis(1));
        updated_at = next.max(Some(WallTime::from_millis(0) + modified));
    }
    Ok((name, Record { value: value.into(), created_at, updated_at }))
}

/// The value in the first line if that begins with `start`, and the text after it.
fn take_comment<'a, T: FromStr>(text: &'a str, start: &str) -> (Option<T>, &'a str) {
    let split = text.strip_prefix(start).and_then(|text| text.split_once('\n'));
    split.map_or((None, text), |(value, rest)| (value.trim().parse().ok(), rest))
}

fn invalid(message: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_come_back_as_they_were_written() {
        let (dir, mut records) = (tempfile::tempdir().unwrap(), Records::default());
        for (name, value) in [("a b", Some("name = 'a b'\n")), ("ab", Some("name = 'ab'\n")), ("ab", None)] {
            let edit = records.edit(Kind::Endpoint, name, value.map(Into::into), WallTime::now());
            write(dir.path(), &edit).unwrap();
            records.apply(edit);
        }
        assert_eq!(read_all(dir.path()).unwrap().to_edits(), records.to_edits());
    }

    #[test]
    fn a_copy_of_a_file_is_refused_and_not_taken_for_the_record() {
        let dir = tempfile::tempdir().unwrap();
        let edit = Records::default().edit(Kind::Endpoint, "a", Some("name = 'a'".into()), WallTime::now());
        write(dir.path(), &edit).unwrap();
        std::fs::copy(path(dir.path(), Kind::Endpoint, "a"), dir.path().join("endpoints/copy.toml")).unwrap();
        assert!(read_all(dir.path()).err().unwrap().to_string().contains("has the name `a` too"));
    }
}
