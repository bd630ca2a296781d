//! sled, made safe to depend on.
//!
//! sled's `flush` is no `fsync`, and it never syncs the files that large values go to. So values stay
//! small, its `db` file is synced here, and every batch stores a digest of all rows. A database that
//! fails to open, or does not add up to its digest, is set aside.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::Hasher;
use std::io;
use std::ops::{Deref, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use siphasher::sip::SipHasher13;

use crate::basics::files::{self, WithPath};
use crate::basics::panics;

/// Sixteen of these must fit in a page that sled keeps in its `db` file.
pub const MAX_VALUE_SIZE: usize = 1500;

const DIGEST_KEY: &[u8] = b"#";
const CACHE_SIZE: u64 = 2 << 20;
const FIRST_FLUSH_PATIENCE: Duration = Duration::from_millis(500);

/// Garbage can make sled abort or hang, which shows only as starts that never got past opening it.
const MOST_UNFINISHED_OPENS: u64 = 3;

pub type Row = (sled::IVec, sled::IVec);

/// New values by key. `None` deletes.
pub type Batch = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

pub struct Database {
    dir: PathBuf,
    /// `None` from a failed write until sled has been reopened.
    handle: Option<Arc<Handle>>,
    digest: u64,
    /// These two are kept until they are synced, so that they can be applied again after a failure.
    syncing: Batch,
    unsynced: Batch,
    unsynced_bytes: usize,
}

pub struct Handle {
    db: Sled,
    file: File,
}

/// sled panics if the sync that it makes on closing fails, as it does on a full disk.
struct Sled(Option<sled::Db>);

impl Deref for Sled {
    type Target = sled::Db;

    fn deref(&self) -> &sled::Db {
        self.0.as_ref().expect("it is taken only when dropped")
    }
}

impl Drop for Sled {
    fn drop(&mut self) {
        panics::tolerate(|| drop(self.0.take()));
    }
}

impl Handle {
    fn open(dir: &Path) -> io::Result<Arc<Self>> {
        // sled writes a snapshot as it opens, and would take one that was cut short for damage.
        for (_, unfinished) in files::list(dir, "generating")? {
            files::remove(&unfinished)?;
        }
        let db = sled::Config::new().path(dir).cache_capacity(CACHE_SIZE).open().map_err(into_io).at(dir)?;
        let (db, file) = (Sled(Some(db)), File::open(dir.join("db")).at(dir)?);
        // sled syncs neither its settings nor the folder that lists its files.
        File::open(dir.join("conf")).and_then(|settings| settings.sync_all()).at(dir)?;
        files::sync_dir(dir)?;
        Ok(Arc::new(Self { db, file }))
    }

    pub fn sync(self: &Arc<Self>) -> io::Result<()> {
        self.flush()?;
        self.file.sync_data()
    }

    /// When a write fails, sled may not wake a flush that is waiting for it. A later flush sees the error
    /// and wakes the others, so a slow one is followed by another, and the first answer counts.
    fn flush(self: &Arc<Self>) -> io::Result<()> {
        let ((answer, answers), mut patience) = (mpsc::channel(), FIRST_FLUSH_PATIENCE);
        loop {
            let (handle, answer) = (self.clone(), answer.clone());
            thread::Builder::new().name("flush".into()).spawn(move || {
                let flushed = handle.db.flush();
                // The caller may go on to reopen the database.
                drop(handle);
                let _ = answer.send(flushed);
            })?;
            match answers.recv_timeout(patience) {
                Ok(flushed) => return flushed.map(drop).map_err(into_io),
                Err(_) => patience *= 2,
            }
        }
    }

    fn apply(&self, batch: &Batch) -> io::Result<()> {
        let mut atomic = sled::Batch::default();
        for (key, value) in batch {
            match value {
                Some(value) => atomic.insert(&**key, &**value),
                None => atomic.remove(&**key),
            }
        }
        self.db.apply_batch(atomic).map_err(into_io)
    }

    fn verified_digest(&self) -> io::Result<u64> {
        let (mut stored, mut computed) = (0, 0);
        for row in self.db.iter() {
            match row.map_err(into_io)? {
                (key, value) if key == DIGEST_KEY => {
                    stored = value.first_chunk().copied().map_or(0, u64::from_le_bytes)
                }
                (key, value) => computed ^= row_hash(&key, &value),
            }
        }
        if stored == computed {
            Ok(stored)
        } else {
            Err(io::Error::other("its rows do not match their digest"))
        }
    }
}

impl Database {
    /// Opens the database, or an empty one in its place if it cannot be trusted.
    pub fn open(dir: PathBuf, set_aside_as: &Path) -> io::Result<Self> {
        let opens_path = dir.with_extension("opening");
        let opens = files::open_private(&opens_path)?;
        let unfinished = opens.metadata().at(&opens_path)?.len();
        opens.set_len(unfinished + 1).at(&opens_path)?;

        let open = || {
            files::ensure_dir(&dir)?;
            let handle = Handle::open(&dir)?;
            Ok((handle.verified_digest()?, handle))
        };
        let opened: io::Result<_> = match unfinished {
            MOST_UNFINISHED_OPENS.. => Err(io::Error::other("opening it has ended the process repeatedly")),
            _ => despite_panics(open),
        };
        let opened = match opened {
            Err(error) if !blames_the_machine(&error) => {
                tracing::error!(%error, moved_to = %set_aside_as.display(), "the queue database is damaged");
                // Only the latest is kept, so that repeated trouble cannot fill the disk.
                let _ = fs::remove_dir_all(set_aside_as);
                fs::rename(&dir, set_aside_as).at(&dir).and_then(|()| open())
            }
            opened => opened,
        };
        files::remove(&opens_path)?;
        let (digest, handle) = opened?;
        Ok(Self {
            dir,
            handle: Some(handle),
            digest,
            syncing: Batch::new(),
            unsynced: Batch::new(),
            unsynced_bytes: 0,
        })
    }

    pub fn rows(
        &self,
        keys: RangeInclusive<Vec<u8>>,
    ) -> io::Result<impl DoubleEndedIterator<Item = io::Result<Row>> + use<>> {
        Ok(self.handle()?.db.range(keys).map(|row| row.map_err(into_io)))
    }

    /// After `Ok` the batch is sure to be stored in the end, though perhaps only after [`Self::mend`].
    pub fn write(&mut self, rows: Batch) -> io::Result<()> {
        let (handle, mut digest, mut batch) = (self.handle()?, self.digest, Batch::new());
        for (key, new) in rows {
            let old = handle.db.get(&key).map_err(into_io)?;
            if old.as_deref() != new.as_deref() {
                digest ^= old.map_or(0, |old| row_hash(&key, &old))
                    ^ new.as_ref().map_or(0, |new| row_hash(&key, new));
                batch.insert(key, new);
            }
        }
        if batch.is_empty() {
            return Ok(());
        }
        batch.insert(DIGEST_KEY.to_vec(), Some(digest.to_le_bytes().to_vec()));
        if let Err(error) = handle.apply(&batch) {
            tracing::debug!(%error, "the queue database refused a batch");
            self.handle = None;
        }
        self.digest = digest;
        self.unsynced_bytes +=
            batch.iter().map(|(key, row)| key.len() + row.as_ref().map_or(0, Vec::len)).sum::<usize>();
        self.unsynced.extend(batch);
        Ok(())
    }

    pub fn unsynced_bytes(&self) -> usize {
        self.unsynced_bytes
    }

    /// What to sync, if anything needs it. Report the result to [`Self::end_sync`]; writes may go on meanwhile.
    pub fn begin_sync(&mut self) -> io::Result<Option<Arc<Handle>>> {
        self.syncing.append(&mut self.unsynced);
        self.unsynced_bytes = 0;
        Ok((!self.syncing.is_empty()).then_some(self.handle()?.clone()))
    }

    pub fn end_sync(&mut self, succeeded: bool) {
        if succeeded { self.syncing.clear() } else { self.handle = None }
    }

    /// sled refuses all work after one I/O error, such as a full disk, until it is opened anew.
    pub fn mend(&mut self) -> io::Result<()> {
        if self.handle.is_none() {
            let handle = despite_panics(|| Handle::open(&self.dir))?;
            self.syncing.append(&mut self.unsynced);
            handle.apply(&self.syncing)?;
            // The restart that follows rebuilds the queues from the journal.
            assert_eq!(handle.verified_digest().ok(), Some(self.digest), "the queue database lost rows");
            self.handle = Some(handle);
        }
        Ok(())
    }

    pub fn bytes(&self) -> u64 {
        self.handle
            .as_ref()
            .and_then(|handle| handle.file.metadata().ok())
            .map_or(0, |metadata| metadata.len())
    }

    fn handle(&self) -> io::Result<&Arc<Handle>> {
        self.handle.as_ref().ok_or_else(|| io::Error::other("the queue database cannot be written"))
    }
}

fn despite_panics<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    panics::tolerate(work).unwrap_or_else(|| Err(io::Error::other("sled panicked")))
}

fn row_hash(key: &[u8], value: &[u8]) -> u64 {
    let mut hasher = SipHasher13::new();
    hasher.write(key);
    hasher.write(value);
    hasher.finish()
}

/// Starting afresh would not help, and would cost the attempt counts and the dead queue.
fn blames_the_machine(error: &io::Error) -> bool {
    use io::ErrorKind::{OutOfMemory, PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    // A daemon that was just killed may not have closed all its files yet.
    let is_locked = error.to_string().contains("could not acquire lock");
    is_locked
        || matches!(
            error.kind(),
            StorageFull | QuotaExceeded | PermissionDenied | ReadOnlyFilesystem | OutOfMemory
        )
}

fn into_io(error: sled::Error) -> io::Error {
    match error {
        sled::Error::Io(error) => error,
        other => io::Error::other(other.to_string()),
    }
}
