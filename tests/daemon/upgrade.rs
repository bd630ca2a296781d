use crate::support::*;

#[test]
fn a_folder_of_a_newer_format_is_refused_untouched() {
    let site = Site::new("");
    std::fs::create_dir(site.path("data")).unwrap();
    site.write("data/format", "hookspool data format 9999\n");
    site.cli("run").fails(78, "run a newer hookspool");
    assert_eq!(site.files("data", ""), [site.path("data/format")]);
}
