//! The `[[event_type]]` entries.

use super::{Checked, Value};
use crate::basics::text::quoted;
use crate::event::check_type;
use crate::format::{Catalogue, EventType, Filter};

pub fn read(entries: &[Value]) -> Checked<Catalogue> {
    let mut configured: Vec<EventType> = Vec::new();
    for entry in entries {
        let keys = entry.table()?.only(&["type", "description", "filters"])?;
        let named = keys.require("type")?;
        let kind = named.string()?;
        named.check(check_type(kind))?;
        if configured.iter().any(|earlier| earlier.kind == kind) {
            return Err(named.error(format!("duplicate type {}; describe each once", quoted(kind))));
        }
        configured.push(EventType {
            kind: kind.into(),
            description: keys.read("description", Value::string)?.unwrap_or_default().into(),
            filters: keys
                .read("filters", |list| list.list()?.iter().map(filter).collect())?
                .unwrap_or_default(),
        });
    }
    Ok(Catalogue { configured })
}

fn filter(entry: &Value) -> Checked<Filter> {
    let keys = entry.table()?.only(&["name", "path", "required", "description"])?;
    let name = keys.require("name")?.string()?;
    Ok(Filter {
        name: name.into(),
        paths: vec![keys.read("path", Value::string)?.unwrap_or(name).into()],
        required: keys.read("required", Value::boolean)?.unwrap_or(false),
        description: keys.read("description", Value::string)?.unwrap_or_default().into(),
    })
}
