//! The database's errors, sorted by what a caller can do about them.

use std::io::{self, ErrorKind};

use tokio_postgres::error::SqlState;

use crate::basics::text::printable;

/// The kind of an error that says that another session holds a lock.
pub const LOCKED: ErrorKind = ErrorKind::ResourceBusy;

/// Without the error's detail, which may quote a row.
pub fn io_error(error: tokio_postgres::Error) -> io::Error {
    let Some(refusal) = error.as_db_error() else {
        let cause = std::error::Error::source(&error).map(|cause| format!(": {cause}")).unwrap_or_default();
        return connection_failed(format!("the connection to the database failed: {error}{cause}"));
    };
    let kind = match *refusal.code() {
        SqlState::DISK_FULL => ErrorKind::StorageFull,
        SqlState::INSUFFICIENT_PRIVILEGE => ErrorKind::PermissionDenied,
        SqlState::LOCK_NOT_AVAILABLE => LOCKED,
        SqlState::DUPLICATE_TABLE => ErrorKind::AlreadyExists,
        SqlState::ADMIN_SHUTDOWN | SqlState::CRASH_SHUTDOWN => ErrorKind::ConnectionAborted,
        _ => match refusal.code().code().get(..2) {
            Some("08") => ErrorKind::ConnectionAborted,
            // Bad data, a broken constraint or damage. Other rows may be in order.
            Some("22" | "23" | "XX") => ErrorKind::InvalidData,
            _ => ErrorKind::Other,
        },
    };
    io::Error::new(kind, format!("the database said: {}", printable(refusal.message())))
}

pub fn connection_failed(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(ErrorKind::ConnectionAborted, error)
}

/// Whether the database answered with this error. Otherwise it was not reached, or gave no answer.
pub fn is_refusal(error: &io::Error) -> bool {
    !matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::TimedOut)
}

/// For each of those who waited for the same thing.
pub fn copy_of(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}
