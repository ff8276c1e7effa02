//! `xdebug.so`: fields that tell a client, if it asks, how its request was dealt with.

use super::syntax::{expect_scope, header_name, lookup_name, options, warn_of_argument};
use ringroad_plugins::{Fields, Flow, Hook, Hooks, Milestone, Plugin, Result, Scope, Setup, Transaction};

type Report = fn(&Transaction) -> Option<Vec<u8>>;

/// The fields that a client can ask for by name.
const REPORTS: [(&str, Report); 8] = [
    ("X-Cache-Key", |it| Some(it.cache_key()).filter(|key| !key.is_empty())),
    ("X-Cache", |it| Some(lookup_name(it.lookup()).into())),
    ("X-Milestones", milestones),
    ("X-Cache-Generation", |it| Some(it.records().http_cache_generation.unwrap_or(-1).to_string().into())),
    ("X-Transaction-ID", |it| Some(format!("{}-{}", it.core().process_uuid(), it.id()).into())),
    ("X-Remap", |it| it.rule().map(|rule| format!("from={}, to={}", rule.from, rule.to).into())),
    ("X-Effective-URL", |it| Some(it.request().url.to_bytes())),
    ("X-ParentSelection-Key", |it| it.parent_selection_url().map(|url| url.to_bytes())),
];
const SWITCHES: [&str; 2] = ["via", "diags"];
/// These would show any client the paths of disks, and the fields that origins are sent.
const NOT_IMPLEMENTED: [&str; 3] = ["x-cache-info", "probe", "probe-full-json"];

pub struct XDebug {
    field: String,
    enabled: Vec<&'static str>,
}

/// What one request has asked for.
struct Asked {
    features: Vec<&'static str>,
    /// The field for the next proxy, if it is to have one.
    onward: Option<Vec<u8>>,
}

fn features() -> impl Iterator<Item = &'static str> {
    REPORTS.iter().map(|(name, _)| *name).chain(SWITCHES).chain(NOT_IMPLEMENTED)
}

impl XDebug {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Global)?;
        let mut plugin = Self { field: "X-Debug".into(), enabled: features().collect() };
        let mut listed = Vec::new();
        for (name, value) in options(setup, &["--header =", "--enable ="])? {
            match name {
                "--header" => plugin.field = header_name(value)?,
                "--enable" => listed.extend(value.split(',').map(str::trim)),
                _ => warn_of_argument(setup, value),
            }
        }
        if !listed.is_empty() && !listed.iter().any(|it| it.eq_ignore_ascii_case("all")) {
            plugin.enabled.retain(|feature| listed.iter().any(|it| it.eq_ignore_ascii_case(feature)));
        }
        let working: Vec<_> = REPORTS.iter().map(|(name, _)| *name).chain(SWITCHES).chain(["all"]).collect();
        for feature in listed.into_iter().filter(|it| !working.iter().any(|own| own.eq_ignore_ascii_case(it))) {
            setup.warn(format_args!("{feature:?} is not implemented"));
        }
        Ok(plugin)
    }

    fn asked(&self, fields: &Fields) -> Asked {
        let members = || fields.members(&self.field);
        let is_asked = |feature: &&str| members().any(|member| member.eq_ignore_ascii_case(feature.as_bytes()));
        let hops =
            |member: &[u8]| str::from_utf8(member).ok()?.to_ascii_lowercase().strip_prefix("fwd=")?.parse::<u32>().ok();
        let onward = match members().find_map(hops) {
            Some(0) => None,
            Some(left) => {
                let (others, own) = (members().filter(|member| hops(member).is_none()), format!("fwd={}", left - 1));
                Some(others.flat_map(|member| member.iter().chain(b", ")).copied().chain(own.bytes()).collect())
            }
            None if members().any(|it| it.eq_ignore_ascii_case(b"fwd")) || !features().any(|it| is_asked(&it)) => {
                fields.get(&self.field).map(Into::into)
            }
            None => None,
        };
        Asked { features: self.enabled.iter().copied().filter(is_asked).collect(), onward }
    }
}

impl Plugin for XDebug {
    fn hooks(&self) -> Hooks {
        Hook::ReadRequest | Hook::SendRequest | Hook::SendResponse
    }

    fn concerns(&self, _: &[u8], has_field: &dyn Fn(&str) -> bool) -> bool {
        has_field(&self.field)
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        let asked = transaction.context_or(|| self.asked(&transaction.request().fields));
        match hook {
            Hook::ReadRequest => {
                if asked.features.contains(&"via") {
                    transaction.override_record("proxy.config.http.insert_response_via_str", "3")?;
                }
                transaction.set_debugged(transaction.is_debugged() || asked.features.contains(&"diags"));
            }
            Hook::SendRequest => {
                let mut request = transaction.server_request_mut().ok_or("there is no request")?;
                request.fields.remove(&self.field);
                asked.onward.iter().try_for_each(|value| request.fields.append(&self.field, value))?;
            }
            _ => {
                let wanted = REPORTS.iter().filter(|(name, _)| asked.features.contains(name));
                let reports: Vec<_> = wanted.filter_map(|(name, report)| Some((name, report(transaction)?))).collect();
                let mut response = transaction.response_mut().ok_or("there is no response")?;
                for (name, own) in reports {
                    // Each proxy on the way adds its own.
                    let all =
                        response.fields.get(name).map_or(own.clone(), |theirs| [&theirs[..], b", ", &own].concat());
                    response.fields.set(name, all)?;
                }
                let mut missing = NOT_IMPLEMENTED.iter().filter(|feature| asked.features.contains(feature));
                missing.try_for_each(|feature| response.fields.append("X-Debug-Not-Implemented", feature))?;
            }
        }
        Ok(Flow::Continue)
    }
}

fn milestones(transaction: &Transaction) -> Option<Vec<u8>> {
    let reached = Milestone::ALL.iter().filter(|(_, it)| *it != Milestone::Start).filter_map(|(name, milestone)| {
        let seconds = transaction.milestone(*milestone)?.as_secs_f64();
        Some(format!("{}={seconds:.9}", name.to_ascii_uppercase().replace('_', "-")))
    });
    Some(reached.collect::<Vec<_>>().join(", ").into())
}
