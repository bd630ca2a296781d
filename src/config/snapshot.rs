//! The files that a config was read from, so that the daemon can tell when they have changed.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use super::Table;
use super::source::read_text;

#[derive(Default)]
pub struct Snapshot {
    files: Vec<File>,
    /// Each pattern of `include`, and what it matched.
    patterns: Vec<(String, Vec<PathBuf>)>,
}

struct File {
    path: PathBuf,
    stamp: Stamp,
    digest: [u8; 32],
}

/// The inode, the size and the time of the last change. While they stay, the file need not be read.
type Stamp = (u64, u64, i64, i64);

/// `None` for a pipe too, which can be read only once.
fn stamp(path: &Path) -> Option<Stamp> {
    let metadata = path.metadata().ok().filter(|metadata| metadata.is_file())?;
    Some((metadata.ino(), metadata.size(), metadata.ctime(), metadata.ctime_nsec()))
}

fn digest(path: &Path) -> Option<[u8; 32]> {
    Some(Sha256::digest(read_text(path).ok()?).into())
}

/// Without hidden files, which editors keep beside the one that is open.
pub(super) fn matches(pattern: &str) -> Result<Vec<PathBuf>, String> {
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let paths = glob::glob_with(pattern, options).map_err(|error| error.to_string())?;
    paths.map(|path| path.map_err(|error| error.to_string())).collect()
}

impl Snapshot {
    /// Call it before the file is read for its content, so that no edit falls between the two unseen.
    pub(super) fn add_file(&mut self, path: &Path) {
        let file =
            stamp(path).and_then(|stamp| Some(File { path: path.into(), stamp, digest: digest(path)? }));
        self.files.extend(file);
    }

    pub(super) fn add_pattern(&mut self, pattern: String, matched: Vec<PathBuf>) {
        self.patterns.push((pattern, matched));
    }

    /// Those of secrets, certificates and the like.
    pub(super) fn add_files_named_in(&mut self, table: &Table) {
        for (key, value) in table.entries() {
            if key.ends_with("_file")
                && let Ok(path) = value.path()
            {
                self.add_file(&path);
            }
            for inner in
                value.one_or_list().iter().filter(|each| each.is_table()).flat_map(|each| each.table())
            {
                self.add_files_named_in(&inner);
            }
        }
    }

    /// A file whose text has changed, or that `include` has gained or lost. Blocks on the disk.
    pub fn changed_file(&self) -> Option<PathBuf> {
        let is_edited = |file: &&File| {
            stamp(&file.path).is_some_and(|stamp| stamp != file.stamp)
                && digest(&file.path) != Some(file.digest)
        };
        let gained_or_lost = |(pattern, before): &(String, Vec<PathBuf>)| {
            let now = matches(pattern).ok().filter(|now| now != before)?;
            let missing_from =
                |one: &[PathBuf], other: &[PathBuf]| one.iter().find(|path| !other.contains(path)).cloned();
            missing_from(&now, before).or_else(|| missing_from(before, &now))
        };
        let edited = self.files.iter().find(is_edited).map(|file| file.path.clone());
        edited.or_else(|| self.patterns.iter().find_map(gained_or_lost))
    }
}
