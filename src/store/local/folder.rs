//! The data folder as a whole: its format version, its lock and its salt.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use crate::basics::files::{self, WithPath};
use crate::store::salt::Salt;

pub const FORMAT_VERSION: u32 = 2;
pub const FORMAT_FILE: &str = "format";
const FORMAT_PREFIX: &str = "hookspool data format ";

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another hookspool daemon is using {}", .0.display())]
    Locked(PathBuf),
    #[error(
        "{} has data format {found}, and this hookspool reads up to {FORMAT_VERSION}; \
         it was left untouched, so run a newer hookspool on it", .dir.display()
    )]
    Newer { dir: PathBuf, found: u32 },
    #[error("{} is damaged; it should hold the line `{FORMAT_PREFIX}{FORMAT_VERSION}`", .0.display())]
    UnknownFormat(PathBuf),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Holds the lock for as long as it lives.
pub struct Folder {
    dir: PathBuf,
    handle: File,
    pub salt: Salt,
}

impl Folder {
    pub fn open(dir: &Path) -> Result<Self, OpenError> {
        files::ensure_dir(dir)?;
        // Locking the folder itself writes nothing, so a refused folder stays untouched.
        let handle = File::open(dir).at(dir)?;
        match handle.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(OpenError::Locked(dir.to_owned())),
            result => result.map_err(io::Error::from).at(dir)?,
        }
        check_format(dir)?;
        Ok(Self { dir: dir.to_owned(), handle, salt: read_salt(&dir.join("salt"))? })
    }

    pub fn path(&self) -> &Path {
        &self.dir
    }

    pub fn subfolder(&self, name: &str) -> io::Result<PathBuf> {
        let dir = self.dir.join(name);
        files::ensure_dir(&dir).map(|()| dir)
    }

    pub fn free_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::fstatvfs(&self.handle)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}

fn check_format(dir: &Path) -> Result<(), OpenError> {
    let path = dir.join(FORMAT_FILE);
    let mark =
        || Ok(files::write_atomically(&path, format!("{FORMAT_PREFIX}{FORMAT_VERSION}\n").as_bytes())?);
    let Some(bytes) = read_if_present(&path)? else { return mark() };
    let text = String::from_utf8_lossy(&bytes);
    match text.lines().next().and_then(|line| line.strip_prefix(FORMAT_PREFIX)?.trim().parse().ok()) {
        Some(FORMAT_VERSION) => Ok(()),
        // First of all, so that no older release meets what it would misread. `migrate.rs` does the rest.
        Some(1) => {
            tracing::info!(from = 1, to = FORMAT_VERSION, "migrating the data folder");
            mark()
        }
        Some(found) if found > FORMAT_VERSION => Err(OpenError::Newer { dir: dir.to_owned(), found }),
        _ => Err(OpenError::UnknownFormat(path)),
    }
}

/// A new salt costs only the finding of older events by id, so a lost one is simply replaced.
fn read_salt(path: &Path) -> io::Result<Salt> {
    if let Some(salt) = read_if_present(path)?.and_then(|bytes| bytes.try_into().ok()) {
        return Ok(Salt(salt));
    }
    let salt = Salt(rand::random());
    files::write_atomically(path, &salt.0).map(|()| salt)
}

fn read_if_present(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some).at(path),
    }
}
