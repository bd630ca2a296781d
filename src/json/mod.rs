//! JSON handled as text, so that a payload's bytes stay as the producer wrote them.

mod object;
pub mod outline;
mod paths;
mod peek;
mod pretty;
pub mod scan;
mod search;
mod style;

pub use object::{ObjectWriter, write_string};
pub use paths::PathIndex;
pub use peek::{MAX_NESTING, child, elements, member, members, nests_deeper_than, path, scalar_text, string};
pub use pretty::{indented, on_one_line};
pub use search::Phrase;
pub use style::Style;
