//! Reads `storage.yaml`.

use std::collections::HashMap;

use super::lines::{RAM_KEYS, check_scheme, parse_fragment_size, parse_share, parse_volume_number, ram_key_warning};
use super::{Claim, Span, Storage, Volume};
use crate::number::parse_size;
use crate::problem::{Problems, quoted, suggestion};
use crate::text::{Source, parse_switch};
use crate::yaml::{self, Node};

/// Indexes into the spans, by name.
type Names = HashMap<String, usize>;

pub(super) fn read(source: &Source, problems: &mut Problems) -> Storage {
    let mut storage = Storage::default();
    let Some(root) = yaml::parse(source, problems) else { return storage };
    let cache = root.tolerant_fields(&["cache"], &[], problems).and_then(|root| root.required("cache", problems));
    let Some(cache) =
        cache.and_then(|cache| cache.tolerant_fields(&["spans", "volumes"], &["spans", "volumes"], problems))
    else {
        return storage;
    };
    let mut names = Names::new();
    for node in cache.get("spans").into_iter().flat_map(Node::items) {
        let Some((name, span)) = read_span(node, problems) else { continue };
        if names.insert(name.clone(), storage.spans.len()).is_some() {
            problems.error(&span.place, format!("another span is already named {}", quoted(&name)));
        }
        storage.spans.push(span);
    }
    let volumes = cache.get("volumes").into_iter().flat_map(Node::items);
    storage.volumes = volumes.filter_map(|node| read_volume(node, &names, problems)).collect();
    storage
}

fn read_span(node: &Node, problems: &mut Problems) -> Option<(String, Span)> {
    let fields = node.tolerant_fields(&["name", "path", "size", "hash_seed"], &["size"], problems)?;
    let owned = |text: &str| Ok(text.to_owned());
    let name = fields.required("name", problems).and_then(|name| name.parse(owned, problems));
    let path = fields.required("path", problems).and_then(|path| path.parse(owned, problems));
    let size = fields.parse("size", parse_size, problems);
    let id = fields.parse_or_warn("hash_seed", owned, problems);
    Some((name?, Span { path: path?.into(), size, id, place: node.place.clone() }))
}

fn read_volume(node: &Node, names: &Names, problems: &mut Problems) -> Option<Volume> {
    let keys = ["id", "size", "scheme", "ram_cache", "avg_obj_size", "fragment_size", "spans"];
    let fields = node.tolerant_fields(&[&keys[..], &RAM_KEYS].concat(), &["size", "spans"], problems)?;
    for (key, node) in RAM_KEYS.iter().filter_map(|key| Some((key, fields.get(key)?))) {
        problems.warn(&node.place, ram_key_warning(key));
    }
    let number = fields.required("id", problems).and_then(|id| id.parse(parse_volume_number, problems));
    fields.parse("scheme", check_scheme, problems);
    let claims = fields.get("spans").into_iter().flat_map(Node::items);
    let mut volume = Volume {
        spans: claims.filter_map(|node| read_claim(node, names, problems)).collect(),
        size: fields.parse("size", |text| parse_share(text, 1), problems),
        ram_cache: fields.parse("ram_cache", parse_switch, problems).unwrap_or(true),
        average_object_size: fields.parse_or_warn("avg_obj_size", parse_size, problems),
        fragment_size: fields.parse_or_warn("fragment_size", parse_fragment_size, problems),
        number: number?,
        place: node.place.clone(),
    };
    if !volume.spans.is_empty() && volume.size.take().is_some_and(|size| size != super::Share::Percent(100)) {
        problems.warn(&volume.place, "size has no effect on a volume that lists its spans; give each of them a size");
    }
    Some(volume)
}

fn read_claim(node: &Node, names: &Names, problems: &mut Problems) -> Option<Claim> {
    let fields = node.tolerant_fields(&["use", "size"], &["size"], problems)?;
    let size = fields.parse("size", |text| parse_share(text, 1), problems);
    let missing = |name: &str| format!("no span is named {}{}", quoted(name), suggestion(name, names.keys()));
    let find = |name: &str| names.get(name).copied().ok_or_else(|| missing(name));
    Some(Claim { span: fields.required("use", problems)?.parse(find, problems)?, size })
}
