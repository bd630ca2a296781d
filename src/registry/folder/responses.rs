//! The responses to requests that had an `Idempotency-Key`: a file each, in a folder for each tenant.

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::basics::files::{self, WithPath};
use crate::registry::{MOST_RESPONSES_OF_A_TENANT, RESPONSE_LIFETIME, ResponseKey};

const EXTENSION: &str = "json";

/// Every method waits for the disk.
pub struct Responses {
    /// Locked for each change, since listing a folder removes the files that are being written.
    dir: Mutex<PathBuf>,
}

impl Responses {
    pub fn in_folder(data_dir: &Path) -> Self {
        Self { dir: data_dir.join("responses").into() }
    }

    /// Gives the value that the key has. If it has none, it gets this one.
    pub fn get_or_put(&self, key: &ResponseKey, value: &str) -> io::Result<Option<String>> {
        let dir = self.dir.lock();
        let path = path(&dir, key);
        if path.exists() && !is_expired(written_at(&path)?) {
            return std::fs::read_to_string(&path).at(&path).map(Some);
        }
        files::ensure_dir(files::parent(&path))?;
        if key.tenant.is_some() {
            keep_newest(files::parent(&path), MOST_RESPONSES_OF_A_TENANT - 1)?;
        }
        files::write_atomically(&path, value.as_bytes()).map(|()| None)
    }

    /// `None` frees the key.
    pub fn replace(&self, key: &ResponseKey, value: Option<&str>) -> io::Result<()> {
        let dir = self.dir.lock();
        match value {
            Some(value) => files::write_atomically(&path(&dir, key), value.as_bytes()),
            None => files::remove(&path(&dir, key)),
        }
    }

    pub fn remove_expired(&self) -> io::Result<()> {
        let dir = self.dir.lock().clone();
        if !dir.is_dir() {
            return Ok(());
        }
        for entry in std::fs::read_dir(&dir).at(&dir)? {
            let (owners_dir, _guard) = (entry.at(&dir)?.path(), self.dir.lock());
            if keep_newest(&owners_dir, usize::MAX)? == 0 {
                std::fs::remove_dir(&owners_dir).at(&owners_dir)?;
            }
        }
        Ok(())
    }
}

fn path(dir: &Path, ResponseKey { tenant, key }: &ResponseKey) -> PathBuf {
    dir.join(tenant.as_deref().unwrap_or("operator")).join(key).with_extension(EXTENSION)
}

fn written_at(path: &Path) -> io::Result<SystemTime> {
    path.metadata().and_then(|metadata| metadata.modified()).at(path)
}

fn is_expired(written_at: SystemTime) -> bool {
    written_at.elapsed().is_ok_and(|age| age > RESPONSE_LIFETIME)
}

/// Removes the expired ones too. Gives the number that are left.
fn keep_newest(dir: &Path, most: usize) -> io::Result<usize> {
    let with_time = |(_, path): (String, PathBuf)| Ok((written_at(&path)?, path));
    let mut all = files::list(dir, EXTENSION)?.into_iter().map(with_time).collect::<io::Result<Vec<_>>>()?;
    all.sort();
    let unwanted = all.partition_point(|(at, _)| is_expired(*at)).max(all.len().saturating_sub(most));
    all[..unwanted].iter().try_for_each(|(_, path)| files::remove(path))?;
    Ok(all.len() - unwanted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_is_kept_for_a_day() {
        let dir = tempfile::tempdir().unwrap();
        let responses = Responses::in_folder(dir.path());
        let key = ResponseKey { tenant: Some("t".into()), key: "k".into() };
        let file = path(&responses.dir.lock(), &key);
        let age = || {
            let long_ago = SystemTime::now() - 2 * RESPONSE_LIFETIME;
            std::fs::File::open(&file).unwrap().set_modified(long_ago).unwrap();
        };
        assert_eq!(responses.get_or_put(&key, "first").unwrap(), None);
        responses.remove_expired().unwrap();
        assert_eq!(responses.get_or_put(&key, "second").unwrap().as_deref(), Some("first"));
        age();
        assert_eq!(responses.get_or_put(&key, "third").unwrap(), None);
        age();
        responses.remove_expired().unwrap();
        assert!(!files::parent(&file).exists());
    }
}
