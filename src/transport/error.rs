//! A request that got no answer.

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub cause: Cause,
    /// Holds no secret.
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// There was no connection, so the request's content played no part.
    Unreachable,
    /// It was sent, and not answered in time.
    TimedOut,
    /// It was sent, and the connection or the stream ended without a usable answer.
    Broken,
    /// The receiver is known not to have processed it.
    Unprocessed,
    /// This host was short of something, such as descriptors or ports.
    Local,
}

impl Cause {
    pub fn because(self, message: impl Into<String>) -> Error {
        Error { cause: self, message: message.into() }
    }
}

impl Error {
    /// Names the part of the way at which it happened.
    pub(super) fn within(self, part: &str) -> Self {
        self.cause.because(format!("{part}: {}", self.message))
    }

    /// For a failure on the way to the receiver, before the request itself could leave.
    pub(super) fn before_sending(self) -> Self {
        let cause = if self.cause == Cause::Local { Cause::Local } else { Cause::Unreachable };
        Self { cause, ..self }
    }
}
