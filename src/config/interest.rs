//! An endpoint's `events`, `keywords` and `tenant`.

use super::{Checked, Table, Value, Warnings, keys};
use crate::basics::text::{nearest, quoted};
use crate::event::check_type;
use crate::format::EventType;
use crate::routing::{Interest, Keywords, Subscription, Tenant};

/// Comparing a type with all known ones is slow, and a longer list was not written by hand.
const MOST_SPELL_CHECKED: usize = 100;

/// `known` are the types in the catalogue of the endpoint's format.
pub fn read(keys: &Table, known: &[&EventType], warnings: &mut Warnings) -> Checked<Interest> {
    let events = |list: &Value| {
        let entries = list.one_or_list();
        if entries.is_empty() {
            warnings.add(|| list.error("the list is empty, so the endpoint gets nothing"));
        }
        let read = |(at, entry)| subscription(entry, known, at < MOST_SPELL_CHECKED, warnings);
        entries.iter().enumerate().map(read).collect()
    };
    let keywords =
        |list: &Value| list.one_or_list().iter().map(|word| Ok(word.scalar()?.to_lowercase())).collect();
    let tenant = |value: &Value| match value.scalar()? {
        tenant if tenant == "*" => Ok(Tenant::Any),
        tenant if (1..=255).contains(&tenant.len()) => Ok(Tenant::One(tenant)),
        _ => Err(value.error("a tenant is 1 to 255 bytes")),
    };
    Ok(Interest {
        events: keys.read(keys::EVENTS, events)?.unwrap_or_else(|| vec![Subscription::to("*")]),
        keywords: Keywords::new(keys.read(keys::KEYWORDS, keywords)?.unwrap_or_default()),
        tenant: keys.read(keys::TENANT, tenant)?.unwrap_or(Tenant::None),
        when: None,
    })
}

fn subscription(
    entry: &Value,
    known: &[&EventType],
    checks_spelling: bool,
    warnings: &mut Warnings,
) -> Checked<Subscription> {
    let (mut named, mut filters) = (entry.clone(), Vec::new());
    if entry.is_table() {
        let keys = entry.table()?.only(&["type", "filters"])?;
        named = keys.require("type")?;
        collect_filters(&keys.section("filters")?, "", &mut filters)?;
    }
    let pattern = named.string()?;
    named.check(
        check_type(&pattern.replace('*', "_"))
            .map_err(|_| "a type is 1 to 255 printable ASCII characters, with no space"),
    )?;

    if let Some(kind) = known.iter().find(|known| known.kind == pattern) {
        let is_given = |name: &str| filters.iter().any(|(given, _)| given == name);
        if let Some(missing) = kind.filters.iter().find(|filter| filter.required && !is_given(&filter.name)) {
            return Err(entry.error(format!(
                "{} needs the filter {}",
                quoted(pattern),
                quoted(&missing.name)
            )));
        }
    } else if checks_spelling
        && !pattern.contains('*')
        && let Some(near) = nearest(pattern, known.iter().map(|known| &*known.kind))
    {
        warnings
            .add(|| named.error(format!("{} is not a known type; did you mean `{near}`?", quoted(pattern))));
    }
    Ok(Subscription { pattern: pattern.into(), filters })
}

/// TOML reads an unquoted `customer.region` as nested tables, which are joined up again here.
fn collect_filters(table: &Table, prefix: &str, filters: &mut Vec<(String, Vec<String>)>) -> Checked<()> {
    for (key, value) in table.entries() {
        if value.is_table() {
            collect_filters(&value.table()?, &format!("{prefix}{key}."), filters)?;
        } else {
            filters.push((
                format!("{prefix}{key}"),
                value.one_or_list().iter().map(Value::scalar).collect::<Checked<_>>()?,
            ));
        }
    }
    Ok(())
}
