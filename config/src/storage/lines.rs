//! Reads `storage.config`, `volume.config` and `hosting.config`.

use super::{Claim, HostRule, Hosts, Share, Span, Storage, Volume};
use crate::address::is_host_name;
use crate::number::{KIB, MIB, parse_size};
use crate::problem::{Place, Problems, quoted, unknown};
use crate::text::{Source, pairs, parse_switch, without_comment};

pub(super) fn read(spans: Option<&Source>, volumes: Option<&Source>, problems: &mut Problems) -> Storage {
    let mut storage = Storage::default();
    for (place, line) in volumes.into_iter().flat_map(Source::lines) {
        storage.volumes.extend(problems.check(&place, parse_volume(line, &place)));
    }
    let has_volumes = volumes.is_some_and(|source| source.lines().next().is_some());
    for (place, line) in spans.into_iter().flat_map(Source::lines) {
        let Some((span, owner)) = problems.check(&place, parse_span(line, &place)) else { continue };
        match owner.map(|number| (number, storage.volumes.iter_mut().find(|volume| volume.number == number))) {
            None => {}
            Some((_, Some(volume))) => {
                volume.size = None;
                volume.spans.push(Claim { span: storage.spans.len(), size: Some(Share::Percent(100)) });
            }
            Some((number, None)) if has_volumes => problems.error(&place, format!("volume {number} is not defined")),
            Some((number, None)) => {
                problems.warn(&place, format!("volume={number} has no effect: no volumes are defined"))
            }
        }
        storage.spans.push(span);
    }
    storage
}

pub(super) fn read_hosts(source: &Source, problems: &mut Problems) -> Vec<HostRule> {
    source.lines().filter_map(|(place, line)| problems.check(&place, parse_host_rule(line, &place))).collect()
}

/// The span, and the volume that has it to itself.
fn parse_span(line: &str, place: &Place) -> Result<(Span, Option<u8>), String> {
    let line = without_comment(line);
    let (path, rest) = match line.strip_prefix('"') {
        Some(inside) => inside.split_once('"').filter(|(path, _)| !path.is_empty()).ok_or("the quotes hold no path")?,
        None => line.split_once([' ', '\t']).unwrap_or((line, "")),
    };
    let mut span = Span { path: path.into(), size: None, id: None, place: place.clone() };
    let mut volume = None;
    for word in rest.split_whitespace() {
        let repeated = match word.split_once('=') {
            None => span.size.replace(parse_size(word)?).is_some(),
            Some((key, value)) => match key.to_ascii_lowercase().as_str() {
                "volume" => volume.replace(parse_volume_number(value)?).is_some(),
                "id" if value.is_empty() => return Err("id has no value".into()),
                "id" => span.id.replace(value.into()).is_some(),
                _ => return Err(unknown("option", key, &["volume", "id"])),
            },
        };
        if repeated {
            return Err(format!("{} repeats a setting of this line", quoted(word)));
        }
    }
    Ok((span, volume))
}

fn parse_volume(line: &str, place: &Place) -> Result<Volume, String> {
    let mut volume = Volume::new(0, place.clone());
    for (key, value) in pairs(line)? {
        match key.as_str() {
            "volume" => volume.number = parse_volume_number(value)?,
            "scheme" => check_scheme(value)?,
            "size" => volume.size = Some(parse_share(value, MIB as u64)?),
            "ramcache" => volume.ram_cache = parse_switch(value)?,
            "avg_obj_size" => volume.average_object_size = Some(parse_size(value)?),
            "fragment_size" => volume.fragment_size = Some(parse_fragment_size(value)?),
            _ => {
                return Err(unknown(
                    "key",
                    &key,
                    &["volume", "scheme", "size", "ramcache", "avg_obj_size", "fragment_size"],
                ));
            }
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
