//! A series of history files, named by the serial number of their first entry.

use std::collections::VecDeque;
use std::fs::File;
use std::hash::BuildHasher;
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::tenants::TenantIndex;
use crate::basics::files::{self, WithPath};
use crate::basics::name::{QueueId, Tenant};
use crate::basics::time::WallTime;
use crate::event::Seq;
use crate::store::local::frame::{self, Kind, Piece, Scanner};
use crate::store::{Attempt, codec};

pub struct Entry<'a> {
    pub serial: u64,
    pub endpoint: &'a str,
    pub attempt: Attempt,
    /// The endpoint's at the time. Format 1 did not record it.
    pub tenant: Option<Tenant>,
}

impl<'a> Entry<'a> {
    fn decode(serial: u64, mut body: &'a [u8]) -> Option<Self> {
        let (endpoint, attempt) = codec::take::<(&str, Attempt)>(&mut body)?;
        let tenant = codec::take_owned(&mut body);
        let attempt = Attempt { response_headers: codec::decode(body).unwrap_or_default(), ..attempt };
        Some(Self { serial, endpoint, attempt, tenant })
    }
}

/// What a file is about, so that searches can pass it over.
#[derive(Clone, Debug)]
pub struct Summary {
    pub events: Range<Seq>,
    pub latest: WallTime,
    /// One bit for each endpoint, chosen by a hash of its name.
    endpoints: Box<[u64; ENDPOINT_WORDS]>,
    tenants: TenantIndex,
}

const ENDPOINT_WORDS: usize = 512;

fn endpoint_bit(endpoint: &str) -> (usize, u64) {
    let hash = foldhash::quality::FixedState::default().hash_one(endpoint);
    ((hash >> 6) as usize % ENDPOINT_WORDS, 1 << (hash % 64))
}

impl Summary {
    pub fn may_mention(&self, endpoint: &str) -> bool {
        let (word, bit) = endpoint_bit(endpoint);
        self.endpoints[word] & bit != 0
    }

    fn include(summary: &mut Option<Self>, endpoint: &str, attempt: &Attempt) {
        let span = attempt.events.span();
        let summary = summary.get_or_insert_with(|| Self {
            events: span.clone(),
            latest: attempt.at,
            endpoints: Box::new([0; ENDPOINT_WORDS]),
            tenants: TenantIndex::default(),
        });
        let (word, bit) = endpoint_bit(endpoint);
        summary.endpoints[word] |= bit;
        summary.latest = summary.latest.max(attempt.at);
        if summary.events.is_empty() {
            summary.events = span;
        } else if !span.is_empty() {
            summary.events = summary.events.start.min(span.start)..summary.events.end.max(span.end);
        }
    }
}

#[derive(Clone)]
pub struct Page {
    pub first_serial: u64,
    path: PathBuf,
    pub bytes: u64,
    /// Known once the file is finished and has been written or read by this process.
    pub summary: Arc<OnceLock<Summary>>,
    finished: bool,
    /// The stretches of the file that are worth reading, if not all are.
    only: Option<Vec<Range<u64>>>,
}

impl Page {
    /// Visits the intact entries, the oldest first. A file that was just evicted has none.
    pub fn read(&self, mut visit: impl FnMut(Entry)) -> io::Result<()> {
        let file = match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => file.at(&self.path)?,
        };
        let (mut scanner, whole) = (Scanner::new(&file, 0..0), 0..self.bytes);
        let summarises = self.finished && self.summary.get().is_none();
        let (mut summary, mut tenants) = (None, TenantIndex::default());
        for stretch in self.only.as_deref().unwrap_or(std::slice::from_ref(&whole)) {
            scanner.advance_to(stretch.clone());
            while let Some(piece) = scanner.next_piece().at(&self.path)? {
                let Piece::Frame(frame) = piece else { continue };
                let body = scanner.body(&frame).at(&self.path)?;
                let Some(entry) = body.and_then(|body| Entry::decode(frame.number, body)) else { continue };
                if summarises {
                    Summary::include(&mut summary, entry.endpoint, &entry.attempt);
                    if let Some(Tenant::One(tenant)) = &entry.tenant {
                        tenants.add(tenant, frame.bytes);
                    }
                }
                visit(entry);
            }
        }
        if let Some(summary) = summary {
            let _ = self.summary.set(Summary { tenants: tenants.finish(), ..summary });
        }
        Ok(())
    }
}

pub struct Log {
    dir: PathBuf,
    extension: &'static str,
    /// Oldest first.
    pub pages: VecDeque<Page>,
    /// The last page, if this process started it. Older ones may end in a torn entry.
    writing: Option<File>,
    summary: Option<Summary>,
    /// Of the page that is being written.
    tenants: TenantIndex,
    buffer: Vec<u8>,
    buffered_tenants: TenantIndex,
    first_buffered: u64,
}

impl Log {
    pub fn open(dir: &Path, extension: &'static str) -> io::Result<Self> {
        let mut pages = VecDeque::new();
        for (stem, path) in files::list(dir, extension)? {
            if let Ok(first_serial) = stem.parse() {
                let bytes = path.metadata().at(&path)?.len();
                pages.push_back(Page {
                    first_serial,
                    path,
                    bytes,
                    summary: Arc::default(),
                    finished: true,
                    only: None,
                });
            }
        }
        Ok(Self {
            dir: dir.to_owned(),
            extension,
            pages,
            writing: None,
            summary: None,
            tenants: TenantIndex::default(),
            buffer: Vec::new(),
            buffered_tenants: TenantIndex::default(),
            first_buffered: 0,
        })
    }

    /// Above every serial number in the files.
    pub fn unused_serial(&self) -> io::Result<u64> {
        let Some(page) = self.pages.back() else { return Ok(0) };
        let mut last = page.first_serial;
        page.read(|entry| last = last.max(entry.serial))?;
        Ok(last + 1)
    }

    /// Gives the number of bytes that now await a flush.
    pub fn push(&mut self, serial: u64, queue: &QueueId, attempt: &Attempt) -> usize {
        if self.buffer.is_empty() {
            self.first_buffered = serial;
        }
        Summary::include(&mut self.summary, queue, attempt);
        let start = self.buffer.len() as u64;
        frame::append(&mut self.buffer, Kind::Attempt, serial, |body| {
            codec::append(&(&**queue.endpoint(), attempt, queue.tenant(), &attempt.response_headers), body)
        });
        if let Tenant::One(tenant) = queue.tenant() {
            self.buffered_tenants.add(tenant, start..self.buffer.len() as u64);
        }
        self.buffer.len()
    }

    /// What cannot be written is dropped: history must never hold up deliveries or fill memory.
    pub fn flush(&mut self, page_size: u64) -> io::Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let (written, mut tenants) = (self.write_buffer(), std::mem::take(&mut self.buffered_tenants));
        if let Some(page) = self.pages.back_mut().filter(|page| !page.finished) {
            self.tenants.append(&mut tenants, page.bytes);
            page.bytes += self.buffer.len() as u64;
            if page.bytes >= page_size || written.is_err() {
                page.finished = true;
                let tenants = std::mem::take(&mut self.tenants).finish();
                let summary = self.summary.take().map(|summary| Summary { tenants, ..summary });
                page.summary = Arc::new(summary.map_or_else(OnceLock::new, OnceLock::from));
                self.writing = None;
            }
        }
        self.buffer.clear();
        written
    }

    fn write_buffer(&mut self) -> io::Result<()> {
        let file = match &mut self.writing {
            Some(file) => file,
            None => {
                let first_serial = self.first_buffered;
                let path = self.dir.join(format!("{first_serial:020}.{}", self.extension));
                let file = files::open_private(&path)?;
                self.pages.push_back(Page {
                    first_serial,
                    path,
                    bytes: 0,
                    summary: Arc::default(),
                    finished: false,
                    only: None,
                });
                self.tenants = TenantIndex::default();
                self.writing.insert(file)
            }
        };
        file.write_all(&self.buffer)
    }

    /// The pages that may have entries of a tenant's endpoints, each narrowed to those where that is known.
    pub fn pages_of(&self, tenant: &str) -> Vec<Page> {
        let narrowed = |page: &Page| {
            let of_finished = page.summary.get().map(|summary| &summary.tenants);
            let only =
                if page.finished { of_finished } else { Some(&self.tenants) }.map(|index| index.find(tenant));
            only.as_ref().is_none_or(|only| !only.is_empty()).then(|| Page { only, ..page.clone() })
        };
        self.pages.iter().filter_map(narrowed).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.pages.iter().map(|page| page.bytes).sum()
    }

    /// Forgets the oldest page, and gives the file to delete.
    pub fn evict(&mut self) -> Option<PathBuf> {
        let page = self.pages.pop_front()?;
        if !page.finished {
            self.writing = None;
        }
        Some(page.path)
    }
}
