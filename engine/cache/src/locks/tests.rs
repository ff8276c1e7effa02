//! Collapsing, leases and their races with purges, on a fake clock.

use std::time::Duration;

use ringroad_cache_store::Digest;
use ringroad_http::{Fields, Name};

use super::*;

struct Stage {
    table: LockTable,
    key: CacheKey,
    now: Instant,
}

impl Stage {
    fn new() -> Self {
        let now = Instant::now();
        Self { table: LockTable::new(Arc::new(HitForPass::new(now))), key: CacheKey::new(b"http://a/", 7..8), now }
    }

    fn ask(&mut self, request: LookupRequest) -> Turn<Ticket> {
        self.table.acquire(&self.key, request, Stamp(0), self.now)
    }

    fn ticket(&mut self) -> Ticket {
        let (Turn::Lead(ticket) | Turn::Pass(ticket)) = self.ask(LookupRequest::default()) else { panic!("no ticket") };
        ticket
    }

    fn end(&mut self, ticket: &Ticket, finding: Finding) {
        self.table.release(&self.key, ticket, finding, true, self.now);
    }

    fn mark_private(&mut self) {
        let ticket = self.ticket();
        self.end(&ticket, Finding::Unshareable(Some(NotStored::Private)));
    }

    fn passes_after(&mut self, seconds: u64, audience: Audience) -> bool {
        self.now += Duration::from_secs(seconds);
        self.table.hit_for_pass.find(self.key.digest(), audience, self.now).is_some()
    }
}

#[test]
fn requests_follow_the_first_fetch_and_one_takes_over_when_it_dies() {
    let mut stage = Stage::new();
    let first = stage.ticket();
    assert!(matches!(stage.ask(LookupRequest::default()), Turn::Follow(flight) if flight.number == first.number));

    // The followers hear of the failure before the table does.
    let retry = || LookupRequest { after_flight: first.number, ..LookupRequest::default() };
    let Turn::Lead(second) = stage.ask(retry()) else { panic!("nobody took over") };

    assert!(matches!(stage.ask(retry()), Turn::Follow(flight) if flight.number == second.number));
}

#[test]
fn a_purge_voids_the_fetches_before_it_and_nobody_joins_them() {
    let mut stage = Stage::new();
    let before = stage.ticket();

    assert!(stage.table.purge(&stage.key));
    let after = stage.ticket();

    assert_eq!([&before, &after].map(|ticket| stage.table.may_commit(&stage.key, ticket)), [false, true]);
    assert!(stage.table.open(&stage.key, &before).is_none());
}

#[test]
fn a_mark_holds_for_one_audience_and_for_half_a_minute_after_its_last_use() {
    let (mut stage, mut cookie) = (Stage::new(), Fields::default());
    cookie.add(Name::Cookie, "a=b");
    stage.mark_private();

    assert!(!stage.passes_after(0, Audience::of(&cookie)));
    assert_eq!(
        [20, 20, 29, 31].map(|seconds| stage.passes_after(seconds, Audience::default())),
        [true, true, true, false]
    );
}

#[test]
fn a_pass_tells_the_table_nothing_unless_it_is_a_surprise_and_is_stored_only_if_no_purge_came() {
    let mut stage = Stage::new();
    stage.mark_private();
    let (purged, _, pass) = (stage.ticket(), stage.table.purge(&stage.key), stage.ticket());

    assert!(stage.table.slots.is_empty());
    assert!(
        !pass.needs_release(Finding::Unshareable(Some(NotStored::Private))) && pass.needs_release(Finding::Shareable)
    );
    assert_eq!([&purged, &pass].map(|ticket| stage.table.open(&stage.key, ticket).is_some()), [false, true]);
    assert!(matches!(stage.ask(LookupRequest::default()), Turn::Follow(_)));
}

#[test]
fn other_cores_pass_by_themselves_only_while_the_key_has_no_object() {
    let mut stage = Stage::new();
    let is_absent =
        |it: &Stage| it.table.hit_for_pass.find(it.key.digest(), Audience::default(), it.now).unwrap().is_absent();
    stage.mark_private();
    assert!(is_absent(&stage));

    let object = Object::new(Bytes::new(), Default::default(), 1, 0, Vec::new(), Stamp(0));
    stage.table.note_change(&stage.key, Some(object.into()));

    assert!(!is_absent(&stage));
}

#[test]
fn a_disk_read_that_a_purge_overtakes_finds_nothing() {
    let mut stage = Stage::new();
    let changes = stage.table.watch(&stage.key);
    assert!(stage.table.changed_since(&stage.key, changes).is_none());

    stage.table.note_change(&stage.key, None);

    assert!(matches!(stage.table.changed_since(&stage.key, changes), Some(None)));
}

#[test]
fn thousands_of_marks_hardly_displace_each_other_and_keep_their_reasons() {
    let (now, audience) = (Instant::now(), Audience::default());
    let (marks, reasons) = (HitForPass::new(now), NotStored::ALL.into_iter().cycle());
    let all = (0..10_000_u32).map(|number| Digest::of_head(&number.to_le_bytes())).zip(reasons);
    all.clone().for_each(|(digest, reason)| marks.set(digest, audience, Some(reason), true, now));

    let found =
        all.filter(|&(digest, reason)| marks.find(digest, audience, now).and_then(|it| it.reason()) == Some(reason));

    assert!(found.count() > 9900);
}

#[test]
fn in_any_order_of_events_no_fetch_outlasts_a_purge_and_no_slot_is_left() {
    for seed in 0..300 {
        let (mut stage, mut random, mut open) = (Stage::new(), fastrand::Rng::with_seed(seed), Vec::new());
        let findings = [Finding::Nothing, Finding::Shareable, Finding::Unshareable(None)];
        for _ in 0..200 {
            stage.now += Duration::from_secs(random.u64(..4));
            match random.u8(..8) {
                0 => {
                    stage.table.purge(&stage.key);
                    open.iter_mut().for_each(|(_, is_purged)| *is_purged = true);
                }
                1..=3 if !open.is_empty() => {
                    let (ticket, is_purged): (Ticket, bool) = open.swap_remove(random.usize(..open.len()));
                    assert_eq!(stage.table.may_commit(&stage.key, &ticket), !is_purged, "seed {seed}");
                    stage.end(&ticket, findings[random.usize(..3)]);
                }
                _ => {
                    let intent = if random.bool() { Intent::ShareFetch } else { Intent::FetchAlone };
                    match stage.ask(LookupRequest { intent, ..LookupRequest::default() }) {
                        Turn::Lead(ticket) | Turn::Pass(ticket) => open.push((ticket, false)),
                        Turn::Follow(flight) => {
                            assert!(
                                open.iter().any(|(it, purged)| it.number == flight.number && !purged),
                                "seed {seed}"
                            );
                        }
                        Turn::None => panic!("seed {seed}"),
                    }
                }
            }
        }
        open.iter().for_each(|(ticket, _)| stage.end(ticket, Finding::Nothing));
        assert!(stage.table.slots.is_empty(), "seed {seed}");
    }
}
