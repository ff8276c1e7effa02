//! The plan that a configuration asks for.

use std::path::{Path, PathBuf};

use ringroad_config::{Config, Hosts, RUNTIME_FOLDER, Records, Share, Storage};

use crate::plan::{Claim, HostPattern, HostingRule, Plan, Settings, SpanPlan, VolumePlan, VolumeSize};

const WITNESS_FILE: &str = "ringroad.witness";

impl Plan {
    pub fn from_config(config: &Config) -> Self {
        let storage = &config.storage;
        let span = |(index, span): (usize, &ringroad_config::Span)| SpanPlan {
            path: span.path.clone(),
            size_bytes: span.size,
            claims: claims_on(storage, index),
            id: span.id.clone(),
            origin: span.place.to_string(),
        };
        let volume = |volume: &ringroad_config::Volume| VolumePlan {
            number: volume.number,
            size: size(volume.size),
            ram_cache: volume.ram_cache,
            average_object_bytes: volume.average_object_size,
            fragment_bytes: volume.fragment_size,
            origin: volume.place.to_string(),
        };
        let rule = |rule: &ringroad_config::HostRule| HostingRule {
            pattern: match &rule.hosts {
                Hosts::Host(name) => HostPattern::Host(name.clone()),
                Hosts::Domain(name) => HostPattern::Domain(name.clone()),
                Hosts::Any => HostPattern::Default,
            },
            volumes: rule.volumes.clone(),
            origin: rule.place.to_string(),
        };
        Self {
            spans: storage.spans.iter().enumerate().map(span).collect(),
            volumes: storage.volumes.iter().map(volume).collect(),
            hosting: storage.hosts.iter().map(rule).collect(),
            settings: Settings { witnesses: witnesses(config), ..settings(&config.records) },
        }
    }
}

fn claims_on(storage: &Storage, span: usize) -> Vec<Claim> {
    let claims = storage.volumes.iter().flat_map(|volume| volume.spans.iter().map(|claim| (volume.number, claim)));
    claims
        .filter(|(_, claim)| claim.span == span)
        .map(|(volume, claim)| Claim { volume, size: size(claim.size) })
        .collect()
}

fn size(share: Option<Share>) -> VolumeSize {
    match share {
        Some(Share::Bytes(bytes)) => VolumeSize::Bytes(bytes),
        Some(Share::Percent(percent)) => VolumeSize::Percent(percent),
        None => VolumeSize::Rest,
    }
}

/// Every store has a witness where its host keeps state. A state folder that the operator has chosen gets another.
fn witnesses(config: &Config) -> Vec<Vec<PathBuf>> {
    // Every instance on a host has the same usual folder, and a witness must belong to one store.
    let chosen = config.records.local_state_dir.as_deref().filter(|&folder| folder != RUNTIME_FOLDER).map(Path::new);
    let in_chosen = chosen.filter(|folder| folder.is_absolute()).map(|folder| vec![folder.join(WITNESS_FILE)]);
    [config.storage.witness_paths.clone()].into_iter().filter(|paths| !paths.is_empty()).chain(in_chosen).collect()
}

fn settings(records: &Records) -> Settings {
    Settings {
        average_object_bytes: records.cache_min_average_object_size,
        fragment_bytes: records.cache_target_fragment_size,
        force_sector_bytes: records.cache_force_sector_size,
        hit_evacuate_percent: records.cache_hit_evacuate_percent,
        hit_evacuate_limit_bytes: records.cache_hit_evacuate_size_limit,
        max_disk_errors: records.cache_max_disk_errors,
        permit_pinning: records.cache_permit_pinning,
        witnesses: Vec::new(),
    }
}
