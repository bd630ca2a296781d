//! File operations that survive a power cut, with errors that name the path.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const UNFINISHED: &str = "tmp";

pub trait WithPath<T> {
    fn at(self, path: &Path) -> io::Result<T>;
}

impl<T> WithPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> io::Result<T> {
        self.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
    }
}

/// Opens a file for reading and writing, creating it for its owner's eyes only.
pub fn open_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path).at(path)
}

/// Makes sure that a private folder and the way to it exist on stable storage.
pub fn ensure_dir(dir: &Path) -> io::Result<()> {
    if dir.is_dir() {
        return Ok(());
    }
    ensure_dir(parent(dir))?;
    DirBuilder::new().mode(0o700).create(dir).at(dir)?;
    sync_dir(parent(dir))
}

pub fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir).and_then(|dir| dir.sync_all()).at(dir)
}

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Removing what is gone already is no error.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result.at(path),
    }
}

/// The files of `dir` that end in `extension`, as stem and path, in order of name.
/// Removes what an interrupted [`Replacement`] left behind.
pub fn list(dir: &Path, extension: &str) -> io::Result<Vec<(String, PathBuf)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).at(dir)? {
        let path = entry.at(dir)?.path();
        match path.file_name().and_then(|name| name.to_str()?.rsplit_once('.')) {
            Some((_, UNFINISHED)) => remove(&path)?,
            Some((stem, ending)) if ending == extension => found.push((stem.to_owned(), path.clone())),
            _ => {}
        }
    }
    found.sort();
    Ok(found)
}

pub fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut replacement = Replacement::of(path)?;
    replacement.write_all(bytes).at(path)?;
    replacement.commit()
}

/// A file that takes its name only once it is whole and on stable storage.
pub struct Replacement {
    writer: io::BufWriter<File>,
    unfinished: PathBuf,
    path: PathBuf,
}

impl Replacement {
    pub fn of(path: &Path) -> io::Result<Self> {
        let unfinished = path.with_extension(UNFINISHED);
        remove(&unfinished)?;
        let writer = io::BufWriter::with_capacity(64 << 10, open_private(&unfinished)?);
        Ok(Self { writer, unfinished, path: path.to_owned() })
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.writer.flush().and_then(|()| self.writer.get_ref().sync_data()).at(&self.path)?;
        fs::rename(&self.unfinished, &self.path).at(&self.path)?;
        sync_dir(parent(&self.path))
    }
}

impl Write for Replacement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        // `list` removes it at the next start if this fails.
        let _ = fs::remove_file(&self.unfinished);
    }
}
