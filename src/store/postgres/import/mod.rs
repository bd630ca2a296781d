//! Moves a data folder into the group, which may be running.
//!
//! The folder's events get a range of the group's numbers. Each step is one transaction that also stores
//! the next, so an import that has failed goes on where it stopped. The import is a holder of every event
//! until the end, so that none is deleted while a queue is still to get it.

mod steps;

use std::io;
use std::ops::Range;

use bincode::{Decode, Encode};

use super::PostgresStore;
use super::columns::{bigint, decode, unsigned};
use super::commit::Head;
use super::connection::{Connection, Durability, Statement, only_row, sql};
use super::group::registry::edits_since;
use crate::basics::name::{EndpointName, Tenant};
use crate::basics::time::Moment;
use crate::event::Seq;
use crate::registry::{Kind, Record, Records};
use crate::store::local::{ExportedQueue, LocalStore};
use crate::store::salt::Salt;
use crate::store::{Store, StoredHealth, codec};

const FIRST_SEQ: Seq = 1;

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error(
        "{0} is paused or disabled in the folder, and the group would send its backlog; pause it there first"
    )]
    NotPaused(EndpointName),
    #[error("the group has another registered endpoint named {0}; delete one of the two first")]
    NameTaken(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What this run has copied.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Imported {
    /// Settled ones too.
    pub events: u64,
    /// An event counts for each of its queues.
    pub pending: u64,
    pub dead: u64,
    /// Those that a queue held, and that the journal had lost to damage.
    pub lost: u64,
    pub attempts: u64,
    pub registered: u64,
}

/// Numbers and serials are the folder's.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
enum Step {
    Events {
        from: Seq,
    },
    Attempts {
        from: u64,
    },
    Ids,
    /// The first queue that is not before this one.
    Queue {
        name: String,
        tenant: Tenant,
        from: Seq,
    },
    Registry,
    Release {
        from: Seq,
    },
    Done,
}

pub struct Import<'a> {
    group: &'a PostgresStore,
    folder: &'a LocalStore,
    connection: Connection,
    salt: Salt,
    queues: Vec<ExportedQueue>,
    records: Records,
    /// The folder's numbers that are being moved.
    seqs: Range<Seq>,
    seq_offset: Seq,
    /// The folder's clock and the group's, read together.
    clocks: (Moment, Moment),
    step: Step,
    imported: Imported,
}

impl<'a> Import<'a> {
    /// Writes nothing unless the folder fits into the group. `None` if all of it is there already.
    pub async fn begin(
        group: &'a PostgresStore,
        folder: &'a LocalStore,
        records: Records,
    ) -> Result<Option<Self>, ImportError> {
        let (salt, seq_end) = folder.export_identity();
        let mut import = Self {
            group,
            folder,
            connection: group.database.connect().await?,
            salt,
            queues: folder.export_queues(),
            records,
            seqs: FIRST_SEQ..seq_end.max(FIRST_SEQ),
            seq_offset: 0,
            clocks: (folder.clock().now(), group.clock.now()),
            step: Step::Done,
            imported: Imported::default(),
        };
        // The lock waits for the last commit of a run that was killed.
        let last = "SELECT seq_start, seq_end, seq_offset, next_step FROM imports WHERE salt = $1
                    ORDER BY seq_start DESC LIMIT 1 FOR UPDATE";
        if let Some(row) = import.connection.query_opt(last, &[&&salt.0[..]]).await? {
            import.step = decode(row.get(3))?;
            if import.step != Step::Done {
                (import.seqs, import.seq_offset) = (unsigned(&row, 0)..unsigned(&row, 1), unsigned(&row, 2));
                return Ok(Some(import));
            }
            import.seqs.start = unsigned(&row, 1);
            if import.seqs.is_empty() {
                return Ok(None);
            }
        }
        import.check_pauses().await?;
        import.check_names().await?;
        import.reserve_numbers().await?;
        Ok(Some(import))
    }

    /// Calls `progress` after each step.
    pub async fn run(mut self, total: &mut Imported, progress: impl Fn(&Imported)) -> io::Result<()> {
        self.imported = *total;
        loop {
            match self.step.clone() {
                Step::Events { from } => self.copy_events(from).await?,
                Step::Attempts { from } => self.copy_attempts(from).await?,
                Step::Ids => self.copy_ids().await?,
                Step::Queue { name, tenant, from } => self.copy_queue((&name, &tenant), from).await?,
                Step::Registry => self.copy_registry().await?,
                Step::Release { from } => self.release(from).await?,
                Step::Done => return Ok(()),
            }
            *total = self.imported;
            progress(total);
        }
    }

    /// An endpoint that the group has run keeps its state there.
    async fn check_pauses(&self) -> Result<(), ImportError> {
        let is_stopped = |health: &StoredHealth| health.paused || health.disabled.is_some();
        for queue in
            self.queues.iter().filter(|queue| queue.removed_at.is_none() && is_stopped(&queue.health))
        {
            let select =
                "SELECT health FROM queues WHERE name = $1 AND removed_at IS NULL AND health IS NOT NULL";
            if let Some(row) = self.connection.query_opt(select, &[&&**queue.id.endpoint()]).await?
                && !is_stopped(&decode(row.get(0))?)
            {
                return Err(ImportError::NotPaused(queue.id.endpoint().clone()));
            }
        }
        Ok(())
    }

    async fn check_names(&self) -> Result<(), ImportError> {
        let of_group = self.records_of_group().await?;
        let clashes = |(name, own): &(&str, &Record)| {
            of_group.get(Kind::Endpoint, name).is_some_and(|other| other.value != own.value)
        };
        let clash = self.records.of_kind(Kind::Endpoint).find(clashes);
        clash.map_or(Ok(()), |(name, _)| Err(ImportError::NameTaken(name.into())))
    }

    async fn records_of_group(&self) -> io::Result<Records> {
        let mut records = Records::default();
        edits_since(&self.connection, 0).await?.into_iter().for_each(|(edit, _)| records.apply(edit));
        Ok(records)
    }

    /// In a group that has had no event they stay the same, and so do the ids of batches, which depend on them.
    async fn reserve_numbers(&mut self) -> io::Result<()> {
        let mut head = Head::lock(&self.connection).await?;
        self.seq_offset = head.next_seq.saturating_sub(self.seqs.start);
        head.next_seq = self.seqs.end + self.seq_offset;
        self.step = Step::Events { from: self.seqs.start };
        let insert = sql!(
            "INSERT INTO imports VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (salt, seq_start) DO UPDATE SET seq_end = $3, seq_offset = $4, next_step = $5",
            self.salt.0.to_vec(),
            bigint(self.seqs.start),
            bigint(self.seqs.end),
            bigint(self.seq_offset),
            codec::encode(&self.step),
        );
        self.connection.commit_after(vec![insert, head.update(0)]).await
    }

    /// Begins the transaction of the present step, and notes in it which comes next.
    async fn begin_step(&mut self, next: Step) -> io::Result<()> {
        let advance = sql!(
            "UPDATE imports SET next_step = $4 WHERE salt = $1 AND seq_start = $2 AND next_step = $3 RETURNING true",
            self.salt.0.to_vec(),
            bigint(self.seqs.start),
            codec::encode(&self.step),
            codec::encode(&next),
        );
        only_row(self.connection.begin_with(Durability::Confirmed, vec![advance]).await?).map_err(|_| {
            io::Error::other("a copy of this folder is being imported, or the database went back")
        })?;
        self.step = next;
        Ok(())
    }

    async fn commit_step(&mut self, statements: Vec<Statement<'_>>, next: Step) -> io::Result<()> {
        self.begin_step(next).await?;
        self.connection.commit_after(statements).await
    }

    /// The same time on the group's clock.
    fn moment(&self, in_folder: Moment) -> Moment {
        let (folder_now, group_now) = self.clocks;
        group_now + in_folder.since(folder_now) - folder_now.since(in_folder)
    }
}
