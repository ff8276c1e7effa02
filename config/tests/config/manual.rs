//! The examples in `docs/configuration.md` load as they are printed.

use crate::folder::Folder;

const MANUAL: &str = include_str!("../../../docs/configuration.md");

/// The example that has `words` in it. One that shows several files has a blank line between them.
fn example(words: &str) -> &'static str {
    let blocks = MANUAL.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap().1);
    blocks.flat_map(|block| block.split("\n\n")).find(|example| example.contains(words)).unwrap()
}

#[test]
fn the_small_folder_is_complete() {
    let names = ["records.config", "remap.config", "storage.config"];

    let config = names.into_iter().fold(Folder::empty(), |folder, name| folder.and(name, example(name))).clean();

    assert_eq!((config.ports.len(), config.remap.rules().len(), config.storage.spans.len()), (2, 1, 1));
}

#[test]
fn the_examples_of_each_file_load_together() {
    let config = Folder::empty()
        .and("records.config", example("ram_cache.size"))
        .and("remap.config", example("images.internal"))
        .and("storage.config", example("id=spare"))
        .and("volume.config", example("# volume.config"))
        .and("hosting.config", example("# hosting.config"))
        .and("cache.config", example("never-cache"))
        .and("ip_allow.yaml", example("ip_allow:"))
        .and("ip_categories.yaml", example("ip_categories:"))
        .clean();

    assert_eq!((config.remap.rules().len(), config.storage.spans.len(), config.storage.hosts.len()), (3, 3, 2));
}

#[test]
fn the_routing_examples_load_together() {
    let older = Folder::with("remap.config", example(".definefilter"))
        .and("records.yaml", example("records:"))
        .and("parent.config", example("secondary_parent="))
        .and("strategies.yaml", example("strategies:"))
        .and("splitdns.config", example("named="));

    assert_eq!((older.clean().remap.rules().len(), older.clean().parents.groups().len()), (5, 3));
    assert_eq!(older.and("remap.config", "").and("remap.yaml", example("acl_filters:")).clean().remap.rules().len(), 1);
}

#[test]
fn the_yaml_example_describes_a_store_alone() {
    let folder = Folder::empty().and("remap.config", example("# remap.config")).and("storage.yaml", example("spans:"));

    assert_eq!(folder.clean().storage.volumes.len(), 2);
}
