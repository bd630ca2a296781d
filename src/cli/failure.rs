//! Why a command failed, and the exit code for it.

use std::io;
use std::process::ExitCode;

use crate::config::ConfigError;
use crate::event::{Code, Refusal};

/// As in sysexits.h, but for the first two.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    /// Whoever reads the output has had enough, or a daemon was stopped while it waited to start.
    Quietly = 0,
    /// The command worked, and its answer is no.
    No = 1,
    Usage = 64,
    BadEvent = 65,
    NoInput = 66,
    Unreachable = 69,
    Io = 74,
    TryLater = 75,
    NoPermission = 77,
    BadConfig = 78,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

impl Exit {
    pub fn because(self, message: impl Into<String>) -> Failure {
        Failure { exit: self, message: message.into() }
    }
}

#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Failure {
    /// `invalid` is the code for a request that was at fault.
    pub fn refused(refusal: Refusal, invalid: Exit) -> Self {
        let exit = match refusal.code {
            Code::Malformed
            | Code::UnknownField
            | Code::InvalidField
            | Code::TooLarge
            | Code::MethodNotAllowed => invalid,
            Code::InvalidConfig => Exit::BadConfig,
            Code::Unauthorized | Code::Forbidden => Exit::NoPermission,
            Code::NotFound | Code::Conflict | Code::PreconditionFailed => Exit::No,
            Code::Timeout
            | Code::RateLimited
            | Code::TooManyConnections
            | Code::ShuttingDown
            | Code::StorageFailed
            | Code::StorageFull => Exit::TryLater,
        };
        exit.because(refusal.message)
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Exit::BadConfig.because(error.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Exit::Quietly } else { Exit::Io }
            .because(error.to_string())
    }
}
