//! A search that follows another request's fetch, and what it does with the outcome.

use ringroad_config::WriteFailAction;
use ringroad_http::Usability;
use ringroad_telemetry::Metric;

use super::{Search, Step};
use crate::cache::fill::{Cursor, News};
use crate::cache::keeper::{Flight, Tier};
use crate::client::names_of;
use crate::client::select::{Content, Whole, first_byte_asked};
use crate::client::wait::{self, Waited};
use crate::client::{Outcome, Refusal};
use crate::fetch::Failure;
use crate::shard::now;

impl Search<'_> {
    pub(super) async fn follow(&mut self, flight: Flight) -> Step {
        let transaction = self.visit.transaction;
        self.inquiry.after_flight = flight.number;
        if !transaction.ledger.has_followed.replace(true) {
            self.visit.shard.telemetry.metrics.increment(Metric::CollapsedRequests);
        }
        let is_stranger = self.inquiry.seen.is_none() && flight.credentials != self.inquiry.audience.credentials;
        match wait::wait(transaction, &flight, now().since(self.began), is_stranger).await {
            Waited::News(News::Failed(failure), _) => {
                self.failures += 1;
                let has_stand_in = self.stale.as_ref().is_some_and(|stale| self.stands_in(stale, failure));
                if has_stand_in || self.failures >= wait::failure_limit(&transaction.records) {
                    return self.fall_back(failure).await;
                }
            }
            Waited::News(News::Unshareable, _) | Waited::Apart => self.go_alone(),
            Waited::News(news, cursor) => return self.share(news, cursor, &flight).await,
            Waited::Over => {}
            Waited::TimedOut => return self.fall_back(Failure::Silent).await,
            Waited::GaveUp(action) => return self.act_instead_of_waiting(action).await,
        }
        Ok(None)
    }

    /// Serves another request's response, if this one could have had it from the cache.
    async fn share(&mut self, news: News, cursor: Cursor, flight: &Flight) -> Step {
        let (stored, content, origin_status) = match news {
            News::Complete(variant, status) if self.stale.as_ref().is_some_and(|stale| stale.id == variant.id) => {
                (variant.stored.clone(), Content::of_stored(self.visit.shard, &self.key, &variant, Tier::Ram), status)
            }
            News::Complete(variant, status) => {
                (variant.stored.clone(), Content::of_variant(&self.key, &variant), status)
            }
            News::Arriving(arrival) => {
                let (stored, status) = (arrival.stored.clone(), arrival.origin_status);
                let is_far = |start| flight.fill.near(arrival.layout).is_some_and(|near| start >= near.end);
                let is_seek =
                    first_byte_asked(self.visit, &arrival).map(|it| arrival.layout.index_of(it)).is_some_and(is_far);
                (stored, Content::arriving(&self.key, arrival, (!is_seek).then_some((cursor, flight.number))), status)
            }
            _ => return Ok(None),
        };
        let policy = self.visit.transaction.policy();
        if self.must_foresee([&*stored].into_iter()) && !Box::pin(self.foresee()).await {
            return self.pass();
        }
        if !self.choosing_policy().suits(&stored) {
            self.learn_selector(&stored);
            return Ok(None);
        }
        let is_purged = {
            let (rules, key) =
                (self.visit.shard.rules.borrow(), || self.key.asked_as(names_of(self.visit.transaction)));
            flight.began < rules.horizon() && rules.judge(key().subject(), &stored, flight.began).is_some()
        };
        match policy.usability(&stored, now()) {
            _ if is_purged => return Ok(None),
            Usability::Fresh | Usability::StaleWhileRefreshing => {}
            // It is stale on arrival, but the origin would have told this request no more.
            Usability::MustRevalidate if !policy.lifetime(&stored).is_zero() && stored.received >= self.began => {}
            Usability::MustRevalidate if !policy.lifetime(&stored).is_zero() => return Ok(None),
            _ => {
                self.go_alone();
                return Ok(None);
            }
        }
        let outcome = Outcome { origin_status: Some(origin_status), collapsed: true, ..Outcome::of(self.course) };
        self.serve(Whole { response: stored.response.clone(), content, age: Some(stored.age(now())) }, &stored, outcome)
            .await
    }

    async fn act_instead_of_waiting(&mut self, action: WriteFailAction) -> Step {
        use WriteFailAction::*;
        let (policy, outcome) = (self.visit.transaction.policy(), Outcome::of(self.course).because("being-fetched"));
        match (action, self.stale.clone()) {
            (Error, _) | (ErrorOnMiss | ErrorOnMissStaleOnRevalidate, None) => {
                Err(Refusal::new(502, "another request is fetching the object").after(outcome))
            }
            (StaleOnRevalidate | ErrorOnMissStaleOnRevalidate, Some(stale))
                if policy.allows_stale(&stale.stored, now()) =>
            {
                self.serve_stored(&stale, outcome).await
            }
            _ => self.pass(),
        }
    }
}
