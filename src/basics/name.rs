//! An endpoint's name, and the identity of its queue.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use compact_str::CompactString;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::basics::text::printable;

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

/// Whose events an endpoint may have.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, bincode::Encode, bincode::Decode)]
pub enum Tenant {
    None,
    Any,
    One(String),
}

impl Tenant {
    /// The narrowest that admits the events of `tenant`.
    pub fn only(tenant: Option<&str>) -> Self {
        tenant.map_or(Self::None, |tenant| Self::One(tenant.into()))
    }

    /// As the key `tenant` has it.
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::None => None,
            Self::Any => Some("*"),
            Self::One(tenant) => Some(tenant),
        }
    }

    pub fn admits(&self, tenant: Option<&str>) -> bool {
        match self {
            Self::None => tenant.is_none(),
            Self::Any => true,
            Self::One(own) => tenant == Some(own),
        }
    }
}

/// The endpoint's name in `NAME` or `NAME/TENANT`.
pub fn plain_name(name: &str) -> &str {
    name.split_once('/').map_or(name, |(endpoint, _)| endpoint)
}

/// An endpoint's name together with its tenant: under another tenant, a name stands for another queue.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueueId(Arc<(EndpointName, Tenant)>);

impl QueueId {
    pub fn new(endpoint: EndpointName, tenant: Tenant) -> Self {
        Self(Arc::new((endpoint, tenant)))
    }

    pub fn endpoint(&self) -> &EndpointName {
        &self.0.0
    }

    pub fn tenant(&self) -> &Tenant {
        &self.0.1
    }

    /// `NAME/TENANT`, by which a queue is known once its name has gone to another tenant.
    pub fn qualified_name(&self) -> String {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        match self.tenant() {
            Tenant::None => format!("{}/", self.endpoint()),
            Tenant::Any => format!("{}/*", self.endpoint()),
            Tenant::One(tenant) => format!("{}/{}", self.endpoint(), utf8_percent_encode(tenant, ESCAPED)),
        }
    }

    /// By the endpoint's name alone, or as [`Self::qualified_name`] has it.
    pub fn is_called(&self, name: &str) -> bool {
        **self.endpoint() == *name || name.contains('/') && self.qualified_name() == name
    }

    /// Whether two queues of one name can have events in common.
    pub fn overlaps(&self, other: &Self) -> bool {
        self != other && [self, other].iter().any(|queue| *queue.tenant() == Tenant::Any)
    }
}

impl Deref for QueueId {
    type Target = EndpointName;

    fn deref(&self) -> &EndpointName {
        self.endpoint()
    }
}
