//! The table of folders in docs/architecture.md, held against the source.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

fn entries(dir: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Without comments, which may name anything.
fn code_in(path: &Path) -> String {
    if path.is_dir() {
        return entries(path).iter().map(|path| code_in(path)).collect();
    }
    let text = std::fs::read_to_string(path).unwrap();
    text.split_inclusive('\n').filter(|line| !line.trim_start().starts_with("//")).collect()
}

#[test]
fn each_folder_imports_only_from_those_below_it() {
    let table = include_str!("../../docs/architecture.md").split("| folder | job |").nth(1).unwrap();
    let rows = table.lines().skip(2).take_while(|line| line.starts_with('|'));
    let folders = Vec::from_iter(rows.map(|row| row.split('`').nth(1).unwrap()));
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let found =
        entries(&source).into_iter().map(|path| path.file_name().unwrap().to_str().unwrap().to_owned());
    let expected = folders.iter().chain(&["lib.rs", "main.rs"]).map(|name| name.to_string());
    assert_eq!(BTreeSet::from_iter(found), BTreeSet::from_iter(expected));

    for (floor, folder) in folders.iter().enumerate() {
        let code = code_in(&source.join(folder));
        for above in &folders[..floor] {
            assert!(!code.contains(&format!("crate::{above}")), "{folder} imports {above}");
        }
    }
    for folder in ["api", "dashboard"] {
        assert!(!code_in(&source.join(folder)).contains("crate::daemon"), "{folder} bypasses the operations");
    }
}
