//! Decides which spans come back with their objects, and gives them the rules that they have missed.

use fastrand::Rng;

use super::draft::{Draft, MISSED_PURGES, Standing};
use super::witness::WitnessDraft;
use crate::layout::{Absence, Layout, is_expected};
use crate::rules::Rules;

/// Gives the rules of the whole store, and the absences of `latest` that still hold. `hosting` is a hash of the
/// hosting rules. A span that returns is emptied unless it can learn of all that it has missed.
pub fn admit(
    drafts: &mut [Draft],
    witnesses: &mut [WitnessDraft],
    latest: &Layout,
    hosting: u64,
    random: &mut Rng,
) -> (Rules, Vec<Absence>) {
    let members = || drafts.iter().filter(|draft| draft.standing == Standing::Member);
    let has_all_rules = members().next().is_some() || witnesses.iter().any(|witness| witness.rules.is_some());
    let holds = |it: &&Absence| latest.has_extent(it.share.extent) || has_all_rules && it.hosting == hosting;
    let absences: Vec<Absence> = latest.absences.iter().filter(holds).cloned().collect();

    let mut seeds: Vec<u64> = members().flat_map(|draft| &draft.header.extents).map(|extent| extent.seed).collect();
    for draft in drafts.iter_mut().filter(|draft| draft.standing == Standing::Returning) {
        if !is_expected(&absences, &draft.header) {
            draft.empty(MISSED_PURGES, random);
        } else if draft.header.extents.iter().any(|extent| seeds.contains(&extent.seed)) {
            draft.empty("has been replaced by another span while it was away", random);
        }
        seeds.extend(draft.header.extents.iter().map(|extent| extent.seed));
    }

    let mut rules = Rules::default();
    drafts.iter_mut().for_each(|draft| rules.adopt(&mut draft.rules));
    witnesses.iter_mut().flat_map(|witness| &mut witness.rules).for_each(|loaded| rules.adopt(loaded));
    for draft in drafts.iter_mut().filter(|draft| draft.standing == Standing::Returning) {
        if !rules.catch_up(&mut draft.rules.ring) {
            draft.empty("has no room for the purges that it has missed", random);
        }
    }

    // A new span may be the only one left when another returns, so it needs the rules that that one has missed.
    let is_back = |absence: &Absence| drafts.iter().any(|draft| draft.has_extent(absence.share.extent));
    let (mut kept, away): (Vec<_>, Vec<_>) = absences.into_iter().partition(is_back);
    let mut new_spans = drafts.iter_mut().filter(|draft| draft.standing == Standing::New);
    if away.is_empty() || new_spans.all(|draft| rules.catch_up(&mut draft.rules.ring)) {
        kept.extend(away);
    } else {
        kept.extend(away.into_iter().filter(|absence| latest.has_extent(absence.share.extent)));
    }
    (rules, kept)
}
