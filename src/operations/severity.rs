//! How alarming each state is, for whatever colours it.

use super::attempts::Outcome;
use super::events::Progress;
use crate::delivery::State;

/// The worst comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Bad,
    Held,
    Plain,
    Good,
}

pub trait HasSeverity {
    fn severity(&self) -> Severity;
}

impl HasSeverity for State {
    fn severity(&self) -> Severity {
        match self {
            Self::Active => Severity::Good,
            Self::Unverified | Self::Paused => Severity::Held,
            Self::Failing | Self::Disabled => Severity::Bad,
            Self::Removed => Severity::Plain,
        }
    }
}

impl HasSeverity for Outcome {
    fn severity(&self) -> Severity {
        match self {
            Self::Delivered => Severity::Good,
            Self::Failed => Severity::Bad,
            Self::Purged => Severity::Plain,
        }
    }
}

impl HasSeverity for Progress {
    fn severity(&self) -> Severity {
        match self {
            Self::Delivered => Severity::Good,
            Self::Pending | Self::Retrying => Severity::Held,
            Self::Dead => Severity::Bad,
            Self::Purged | Self::Settled => Severity::Plain,
        }
    }
}
