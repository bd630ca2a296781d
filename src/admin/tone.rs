//! How alarming each state is, for whatever colours it.

use super::attempts::Outcome;
use super::events::Progress;
use crate::delivery::State;

/// The worst comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tone {
    Bad,
    Held,
    Plain,
    Good,
}

pub trait Toned {
    fn tone(&self) -> Tone;
}

impl Toned for State {
    fn tone(&self) -> Tone {
        match self {
            Self::Active => Tone::Good,
            Self::Unverified | Self::Paused => Tone::Held,
            Self::Failing | Self::Disabled => Tone::Bad,
            Self::Removed => Tone::Plain,
        }
    }
}

impl Toned for Outcome {
    fn tone(&self) -> Tone {
        match self {
            Self::Delivered => Tone::Good,
            Self::Failed => Tone::Bad,
            Self::Purged => Tone::Plain,
        }
    }
}

impl Toned for Progress {
    fn tone(&self) -> Tone {
        match self {
            Self::Delivered => Tone::Good,
            Self::Pending | Self::Retrying => Tone::Held,
            Self::Dead => Tone::Bad,
            Self::Purged | Self::Settled => Tone::Plain,
        }
    }
}
