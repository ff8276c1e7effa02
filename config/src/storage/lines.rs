//! Reads `storage.config`, `volume.config` and `hosting.config`.

use std::path::Path;

use super::checks::MOST_SPANS;
use super::{Claim, HostRule, Hosts, Share, Span, Storage, Volume};
use crate::address::is_host_name;
use crate::number::{KIB, MIB, parse_size};
use crate::problem::{Place, Problems, quoted, unknown};
use crate::text::{Source, pairs, parse_switch, without_comment};

const SMALLEST_SPAN_BYTES: u64 = 16 << 20;
const VOLUME_KEYS: [&str; 6] = ["volume", "scheme", "size", "ramcache", "avg_obj_size", "fragment_size"];
/// The keys by which Traffic Server 10 divides its RAM cache.
pub(super) const RAM_KEYS: [&str; 2] = ["ram_cache_size", "ram_cache_cutoff"];

pub(super) fn ram_key_warning(key: &str) -> String {
    format!("{key} has no effect: all volumes share one RAM tier, which the proxy.config.cache.ram_cache records set")
}

pub(super) fn read(spans: Option<&Source>, volumes: Option<&Source>, root: &Path, problems: &mut Problems) -> Storage {
    let mut storage = Storage::default();
    for (place, line) in volumes.into_iter().flat_map(Source::lines) {
        let volume = parse_volume(line, &place, problems).and_then(|volume| check_among(volume, &storage.volumes));
        storage.volumes.extend(problems.skip(&place, volume));
    }
    let has_volumes = !storage.volumes.is_empty();
    let parse = |(place, line)| {
        let span = parse_span(line, &place, problems);
        problems.check(&place, span)
    };
    let spans: Vec<_> = spans.into_iter().flat_map(Source::lines).filter_map(parse).collect();
    let is_too_small =
        |span: &Span| span.size.map_or_else(|| root.join(&span.path).is_dir(), |size| size < SMALLEST_SPAN_BYTES);
    // Without any other span, the store refuses it.
    let has_usable = !spans.iter().all(|(span, _)| is_too_small(span));
    for (mut span, owner) in spans {
        let place = span.place.clone();
        if has_usable && is_too_small(&span) {
            problems
                .skip::<()>(&place, Err(format!("a span needs a size of at least {} MiB", SMALLEST_SPAN_BYTES >> 20)));
            continue;
        }
        if let Some(earlier) = storage.spans.iter().take(MOST_SPANS).find(|earlier| earlier.path == span.path) {
            problems.skip::<()>(&place, Err(format!("the same path is already given at {}", earlier.place)));
            continue;
        }
        if let Some(earlier) = storage.spans.iter().take(MOST_SPANS).find(|it| it.id.is_some() && it.id == span.id) {
            problems.ignore::<()>(&place, Err(format!("the same id is already given at {}", earlier.place)));
            span.id = None;
        }
        match owner.map(|number| (number, storage.volumes.iter_mut().find(|volume| volume.number == number))) {
            None => {}
            Some((_, Some(volume))) => {
                volume.size = None;
                volume.spans.push(Claim { span: storage.spans.len(), size: Some(Share::Percent(100)) });
            }
            Some((number, None)) if has_volumes => {
                problems.warn(&place, format!("volume {number} is not defined, so the span is shared"))
            }
            Some((number, None)) => {
                problems.warn(&place, format!("volume={number} has no effect: no volumes are defined"))
            }
        }
        storage.spans.push(span);
    }
    drop_oversized(&mut storage, problems);
    storage
}

fn check_among(volume: Volume, earlier: &[Volume]) -> Result<Volume, String> {
    match earlier.iter().find(|earlier| earlier.number == volume.number) {
        Some(twin) => Err(format!("the same volume is already given at {}", twin.place)),
        None => Ok(volume),
    }
}

/// Skips each volume that the ones before it leave no room for.
fn drop_oversized(storage: &mut Storage, problems: &mut Problems) {
    let claimed: Vec<_> = storage.volumes.iter().flat_map(|volume| &volume.spans).map(|claim| claim.span).collect();
    let shared = storage.spans.iter().enumerate().filter(|(at, _)| !claimed.contains(at));
    let room = shared.map(|(_, span)| span.size).try_fold(0u64, |sum, size| Some(sum.saturating_add(size?)));
    // Where the room is not known, percentages and bytes are each judged by themselves.
    let room = room.filter(|room| *room > 0);
    let (mut percent_left, mut bytes_left) = (100u8, room.unwrap_or(u64::MAX));
    storage.volumes.retain(|volume| {
        let (percent, bytes) = match volume.size {
            Some(Share::Percent(percent)) => (percent, room.unwrap_or(0) / 100 * u64::from(percent)),
            Some(Share::Bytes(bytes)) => (0, bytes),
            None => (0, 0),
        };
        let left = percent_left.checked_sub(percent).zip(bytes_left.checked_sub(bytes));
        let fits = left.map(|left| (percent_left, bytes_left) = left);
        problems.skip(&volume.place, fits.ok_or("the shared spans have no room left for this volume".into())).is_some()
    });
}

pub(super) fn read_hosts(source: &Source, problems: &mut Problems) -> Vec<HostRule> {
    source.lines().filter_map(|(place, line)| problems.skip(&place, parse_host_rule(line, &place))).collect()
}

/// The span, and the volume that has it to itself.
fn parse_span(line: &str, place: &Place, problems: &mut Problems) -> Result<(Span, Option<u8>), String> {
    let line = without_comment(line);
    let (path, rest) = match line.strip_prefix('"') {
        Some(inside) => inside.split_once('"').filter(|(path, _)| !path.is_empty()).ok_or("the quotes hold no path")?,
        None => line.split_once([' ', '\t']).unwrap_or((line, "")),
    };
    let mut span = Span { path: path.into(), size: None, id: None, place: place.clone() };
    let mut volume = None;
    for word in rest.split_whitespace() {
        let repeated = match word.split_once('=') {
            None if !word.starts_with(|first: char| first.is_ascii_digit()) => {
                problems.ignore::<()>(place, Err(format!("{} is neither a size nor an option", quoted(word)))).is_some()
            }
            None => span.size.replace(parse_size(word)?).is_some(),
            Some((key, value)) => match key.to_ascii_lowercase().as_str() {
                "volume" => volume.replace(parse_volume_number(value)?).is_some(),
                "id" if value.is_empty() => problems.ignore::<()>(place, Err("id has no value".into())).is_some(),
                "id" => span.id.replace(value.into()).is_some(),
                _ => problems.ignore::<()>(place, Err(unknown("option", key, &["volume", "id"]))).is_some(),
            },
        };
        if repeated {
            problems.warn(place, format!("{} replaces an earlier setting of this line", quoted(word)));
        }
    }
    Ok((span, volume))
}

fn parse_volume(line: &str, place: &Place, problems: &mut Problems) -> Result<Volume, String> {
    let mut volume = Volume::new(0, place.clone());
    for (key, value) in pairs(line)? {
        match key.as_str() {
            "volume" => volume.number = parse_volume_number(value)?,
            "scheme" => check_scheme(value)?,
            "size" => volume.size = Some(parse_share(value, MIB as u64)?),
            "ramcache" => volume.ram_cache = parse_switch(value)?,
            "avg_obj_size" => volume.average_object_size = Some(parse_size(value)?),
            "fragment_size" => volume.fragment_size = Some(parse_fragment_size(value)?),
            key if RAM_KEYS.contains(&key) => problems.warn(place, ram_key_warning(key)),
            _ => drop(problems.ignore::<()>(place, Err(unknown("key", &key, &VOLUME_KEYS)))),
        }
    }
    if volume.number == 0 || volume.size.is_none() {
        return Err("a volume needs volume=NUMBER and size=MEGABYTES or size=PERCENT%".into());
    }
    Ok(volume)
}

fn parse_host_rule(line: &str, place: &Place) -> Result<HostRule, String> {
    let (mut hosts, mut volumes) = (None, Vec::new());
    for (key, value) in pairs(line)? {
        let name = value.trim_matches('.').to_ascii_lowercase();
        match key.as_str() {
            "volume" => volumes = value.split(',').map(parse_volume_number).collect::<Result<_, _>>()?,
            "hostname" | "domain" if hosts.is_some() => return Err("a rule takes hostname or domain, not both".into()),
            "hostname" | "domain" if value == "*" => hosts = Some(Hosts::Any),
            "hostname" | "domain" if !is_host_name(&name) => {
                return Err(format!("{} is not a host name", quoted(value)));
            }
            "hostname" => hosts = Some(Hosts::Host(name)),
            "domain" => hosts = Some(Hosts::Domain(name)),
            _ => return Err(unknown("key", &key, &["hostname", "domain", "volume"])),
        }
    }
    volumes.sort_unstable();
    volumes.dedup();
    match hosts {
        Some(hosts) if !volumes.is_empty() => Ok(HostRule { hosts, volumes, place: place.clone() }),
        _ => Err("a rule needs hostname=HOST or domain=DOMAIN, and volume=NUMBERS".into()),
    }
}

pub(super) fn parse_volume_number(text: &str) -> Result<u8, String> {
    text.parse()
        .ok()
        .filter(|number| *number > 0)
        .ok_or_else(|| format!("{} is not a volume from 1 to 255", quoted(text)))
}

/// A percentage or a size. A number without a unit counts `bare_unit` bytes.
pub(super) fn parse_share(text: &str, bare_unit: u64) -> Result<Share, String> {
    if let Some(percent) = text.strip_suffix('%') {
        let percent = percent.parse().ok().filter(|percent| (1..=100).contains(percent));
        return percent
            .map(Share::Percent)
            .ok_or_else(|| format!("{} is not a whole percentage from 1 to 100", quoted(text)));
    }
    let unit = if text.bytes().all(|byte| byte.is_ascii_digit()) { bare_unit } else { 1 };
    parse_size(text)?.checked_mul(unit).map(Share::Bytes).ok_or_else(|| format!("{} is too large", quoted(text)))
}

pub(super) fn parse_fragment_size(text: &str) -> Result<usize, String> {
    match parse_size(text)? {
        size if (4 * KIB as u64..=4 * MIB as u64).contains(&size) => Ok(size as usize),
        _ => Err(format!("the fragment size must be from 4K to 4M, not {}", quoted(text))),
    }
}

pub(super) fn check_scheme(text: &str) -> Result<(), String> {
    if text.eq_ignore_ascii_case("http") {
        Ok(())
    } else {
        Err(format!("the scheme must be http, not {}", quoted(text)))
    }
}
