//! An endpoint's name, which is also the identity of its queue.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use compact_str::CompactString;

use crate::text::printable;

/// Safe to print, and usable as one segment of a URL's path once percent-encoded.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EndpointName(CompactString);

impl FromStr for EndpointName {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        if name.is_empty() || name.len() > 128 {
            Err("a name has 1 to 128 bytes")
        } else if name.contains('/') || printable(name) != name {
            Err("a name has no slash or control character")
        } else if name.trim() != name || matches!(name, "." | "..") {
            Err("a name neither starts nor ends with a space, and is not `.` or `..`")
        } else {
            Ok(Self(name.into()))
        }
    }
}

impl Deref for EndpointName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for EndpointName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for EndpointName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
