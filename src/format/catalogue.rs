//! Known event types, and the names of their filters. Types outside them are always allowed.

use std::collections::HashMap;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{FORMATS, Format};

#[derive(Clone, Debug, Deserialize, Serialize, ToSchema)]
pub struct EventType {
    #[serde(rename = "type")]
    pub kind: String,
    pub description: String,
    #[serde(default)]
    pub filters: Vec<Filter>,
}

#[derive(Clone, Debug, Deserialize, Serialize, ToSchema)]
pub struct Filter {
    pub name: String,
    /// Dotted paths into the payload. The first that exists is read.
    #[serde(skip_serializing)]
    #[schema(ignore)]
    pub paths: Vec<String>,
    #[serde(default)]
    pub required: bool,
    pub description: String,
}

/// A built-in catalogue. Its filters are written once, and its types refer to them.
#[derive(Deserialize)]
struct DataFile {
    #[serde(default)]
    filters: HashMap<String, Filter>,
    #[serde(default)]
    types: Vec<DataEntry>,
}

#[derive(Deserialize)]
struct DataEntry {
    #[serde(rename = "type")]
    kind: String,
    description: String,
    #[serde(default)]
    filters: Vec<String>,
}

static BUILT_IN: LazyLock<HashMap<&str, Vec<EventType>>> = LazyLock::new(|| {
    let parse = |format: &dyn Format| {
        let DataFile { filters, types } =
            toml::from_str(format.conventions().catalogue).expect("built-in catalogues are tested");
        let resolve = |entry: DataEntry| EventType {
            filters: entry.filters.iter().map(|name| filters[name].clone()).collect(),
            kind: entry.kind,
            description: entry.description,
        };
        (format.name(), types.into_iter().map(resolve).collect())
    };
    FORMATS.into_iter().map(parse).collect()
});

/// The config's event types, on top of the built-in ones.
#[derive(Clone, Debug, Default)]
pub struct Catalogue {
    pub configured: Vec<EventType>,
}

impl Catalogue {
    /// The types for one format, or for all, each once.
    pub fn types(&self, format: Option<&dyn Format>) -> Vec<&EventType> {
        let formats = FORMATS.iter().map(|each| each.name());
        let built_in = formats.filter(|name| format.is_none_or(|format| format.name() == *name));
        let mut types = indexmap::IndexMap::new();
        for known in self.configured.iter().chain(built_in.flat_map(|name| &BUILT_IN[name])) {
            types.entry(&known.kind).or_insert(known);
        }
        types.into_values().collect()
    }
}
