//! A transaction that is under way, as a log format sees it.

use std::net::SocketAddr;
use std::time::Duration;

use ringroad_plugins::{Fields, Transaction};
use ringroad_telemetry::{End, Fact, Message, Milestone, Summary, Text, Url, View};

use crate::account::Sight;

/// The account so far, with the messages that plugins have.
pub struct AsPluginsSee<'a> {
    pub sight: Sight<'a>,
    pub transaction: &'a Transaction,
}

impl View for AsPluginsSee<'_> {
    fn summary(&self) -> &Summary {
        self.sight.summary()
    }

    fn address(&self, end: End) -> Option<SocketAddr> {
        let server = || self.transaction.server();
        match end {
            End::Upstream => server().map(|server| server.address),
            End::Outgoing => server()?.local,
            _ => self.sight.address(end),
        }
    }

    fn url(&self, url: Url, out: &mut Vec<u8>) {
        out.extend(match url {
            Url::Pristine => self.transaction.pristine_url().to_bytes(),
            Url::Remapped => self.transaction.request().url.to_bytes(),
            Url::CacheKey => self.transaction.cache_key(),
        });
    }

    fn text(&self, text: Text) -> Option<&[u8]> {
        self.sight.text(text)
    }

    fn fields(&self, message: Message, visit: &mut dyn FnMut(&[u8], &[u8])) {
        let (transaction, mut each) = (self.transaction, |all: &Fields| all.iter().for_each(|it| visit(it.0, it.1)));
        match message {
            Message::ClientRequest => each(&transaction.request().fields),
            Message::UpstreamRequest => transaction.server_request().iter().for_each(|it| each(&it.fields)),
            Message::UpstreamResponse => transaction.server_response().iter().for_each(|it| each(&it.fields)),
            Message::StoredResponse => transaction.cached_response().iter().for_each(|it| each(&it.fields)),
            Message::ClientResponse => transaction.response().iter().for_each(|it| each(&it.fields)),
        }
    }

    fn fact(&self, fact: Fact) -> Option<i64> {
        self.sight.fact(fact)
    }

    fn milestone(&self, milestone: Milestone) -> Option<Duration> {
        self.sight.milestone(milestone)
    }
}
