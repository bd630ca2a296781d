//! Which keys the user edited, and whether somebody else changed them since the form was shown.
//!
//! The form carries a hash of what each key's fields held then.

use std::collections::BTreeMap;

use sha2::{Digest, Sha256};

use super::values::{field_name, is_checkbox, switch_of};
use super::{Editor, subscriptions};
use crate::config::keys::{self, Key, Kind};
use crate::dashboard::posted::Form;

pub const SHOWN: &str = "shown";

pub struct Edits {
    pub edited: Vec<&'static Key>,
    /// Those that somebody else has changed, where saving would undo that or act on the old value.
    pub conflicts: Vec<&'static Key>,
}

fn is_field_of(key: &Key, name: &str) -> bool {
    if key.kind == Kind::Subscriptions { subscriptions::is_field(name) } else { name == field_name(key) }
}

/// The same for a form as it was sent to a browser, and as the browser sends it back untouched.
fn hash(key: &Key, form: &Form) -> String {
    let as_returned =
        |text: &str| text.trim().replace("\r\n", "\n").replace('\r', "\n").replace('\0', "\u{fffd}");
    let fields = form.0.iter().filter(|(name, value)| is_field_of(key, name) && !value.trim().is_empty());
    let mut fields: Vec<_> = fields.map(|(name, value)| (name, as_returned(value))).collect();
    fields.sort();
    hex::encode(&Sha256::digest(serde_json::json!(fields).to_string())[..8])
}

/// A browser leaves out a box that is not ticked, but no other.
fn is_left_out(key: &Key, form: &Form) -> bool {
    !is_checkbox(key) && !form.0.iter().any(|(name, _)| is_field_of(key, name))
}

/// Whether an edit of one key was meant for the value that the form showed for another.
fn depends_on(edited: &Key, other: &Key) -> bool {
    let is_credential_for_it =
        edited.sent_to.contains(&other) || (edited == keys::SELF_SERVICE && other.kind == Kind::Url);
    edited == other || is_credential_for_it || edited.parent.is_some_and(|table| switch_of(table) == other)
}

impl Editor<'_> {
    /// Notes in `form` that it shows the endpoint as that is now.
    pub(super) fn mark_as_shown(&self, form: &mut Form) {
        let current = self.current_form();
        let hashes: Vec<_> =
            self.offered().map(|key| format!("{}:{}", key.path(), hash(key, &current))).collect();
        form.0.retain(|(name, _)| name != SHOWN);
        form.add(SHOWN, hashes.join(" "));
    }

    pub(super) fn edits(&self, form: &Form) -> Edits {
        let hashes = form.get(SHOWN).unwrap_or_default().split(' ');
        let shown: BTreeMap<_, _> = hashes.filter_map(|entry| entry.split_once(':')).collect();
        let (current, mut edited, mut outdated) =
            (self.current_form(), Vec::<&Key>::new(), Vec::<&Key>::new());
        for key in self.offered().filter(|key| !is_left_out(key, form)) {
            let (typed, now) = (hash(key, form), hash(key, &current));
            let then = shown.get(&*key.path()).copied().unwrap_or(&now);
            // The same edit, made twice, is no conflict.
            if typed != now {
                edited.extend((typed != then).then_some(key));
                outdated.extend((now != then).then_some(key));
            }
        }
        outdated.retain(|key| edited.iter().any(|own| depends_on(own, key)));
        Edits { edited, conflicts: outdated }
    }

    /// The endpoint as it is now, with the user's edits on top.
    pub(super) fn rebased(&self, form: &Form, edited: &[&Key]) -> Form {
        let untouched: Vec<_> = self.offered().filter(|key| !edited.contains(key)).collect();
        let is_untouched = |name: &str| untouched.iter().any(|key| is_field_of(key, name));
        let own = form.0.iter().filter(|(name, _)| !is_untouched(name)).cloned();
        let mut rebased = Form(
            own.chain(self.current_form().0.into_iter().filter(|(name, _)| is_untouched(name))).collect(),
        );
        self.mark_as_shown(&mut rebased);
        rebased
    }
}
