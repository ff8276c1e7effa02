//! Following redirects on the client's behalf: those that a plugin asks for, and an origin's if the records allow.

use std::rc::Rc;

use ringroad_config::{RedirectAction, Scheme};
use ringroad_http::{Framing, Method, Name};
use ringroad_telemetry::Metric;
use ringroad_txn::{FetchError, Url, contain};
use ringroad_upstream::{Answer, Fetch};

/// How many redirects plugins may have one request follow.
const PLUGIN_LIMIT: usize = 8;

/// The redirects that one fetch has followed.
#[derive(Default)]
pub struct Redirects {
    of_origins: usize,
    of_plugins: Vec<Url>,
}

impl Redirects {
    /// Whether [`follow`](Self::follow) could do anything.
    #[inline]
    pub fn may_follow(&self, fetch: &Fetch, answer: &Answer) -> bool {
        let is_redirect = matches!(answer.response.status, 301..=303 | 307 | 308);
        is_redirect && self.of_origins < fetch.txn.records().http_number_of_redirections as usize
            || fetch.txn.plugins.choices.borrow().redirect.is_some()
    }

    /// Makes `fetch` the request that is to be sent in place of taking `answer`, if there is one.
    pub async fn follow(&mut self, fetch: &mut Fetch, answer: &mut Answer) -> Result<bool, FetchError> {
        let asked = fetch.txn.plugins.choices.borrow_mut().redirect.take();
        // A hook that names the same URL for every response has had its way.
        match asked.filter(|url| self.of_plugins.last() != Some(url) && self.of_plugins.len() < PLUGIN_LIMIT) {
            Some(url) => self.follow_plugin(fetch, *url)?,
            None if self.may_follow(fetch, answer) && follow_origin(fetch, answer).await? => self.of_origins += 1,
            None => return Ok(false),
        }
        fetch.has_followed_redirect = true;
        Ok(true)
    }

    /// Makes `fetch` the request that a plugin wants sent after `error`, or else gives that back.
    #[cold]
    pub fn recover(&mut self, fetch: &mut Fetch, error: FetchError) -> Result<(), FetchError> {
        let may_repeat = matches!(error.status(), 502 | 504) && fetch.is_replayable();
        let choose = fetch.txn.plugins.choices.borrow_mut().fallback.take().filter(|_| may_repeat).ok_or(error)?;
        let url = contain(|| Ok(choose(&fetch.txn, error.status()))).map_err(|why| fetch.txn.fail_plugin(why))?;
        fetch.has_followed_redirect = true;
        self.follow_plugin(fetch, url.ok_or(error)?)
    }

    fn follow_plugin(&mut self, fetch: &mut Fetch, url: Url) -> Result<(), FetchError> {
        if !fetch.is_replayable() {
            return Err(fetch.txn.fail_plugin("the request's body cannot be sent again, to follow a redirect").into());
        }
        let is_downgrade = (fetch.request.url.scheme(), url.scheme()) == (Scheme::Https, Scheme::Http);
        fetch.has_left_site |= is_downgrade || *url.authority().as_bytes() != *fetch.request.host_header();
        fetch.target.take_if(|_| !url.has_origin_of(&fetch.request.url));
        fetch.txn.plugins.choices.borrow_mut().server_address = None;
        let request = Rc::make_mut(&mut fetch.request);
        request.url.clone_from(&url);
        request.set_host_from_url();
        self.of_plugins.push(url);
        Ok(())
    }
}

async fn follow_origin(fetch: &mut Fetch, answer: &mut Answer) -> Result<bool, FetchError> {
    let (records, status, mut base) = (fetch.txn.records(), answer.response.status, fetch.request.url.clone());
    let _ = base.set_authority(fetch.request.host_header());
    let Some(url) = answer.response.fields.only(Name::Location).and_then(|location| base.join(location).ok()) else {
        return Ok(false);
    };
    if status != 303
        && let Some(sent) = fetch.copy_of_body().await
    {
        (fetch.framing, fetch.body) = (Framing::Length(sent.len() as u64), Some(sent));
    }
    // RFC 9110 section 15.4.4.
    let (becomes_get, is_same_site) = (status == 303 && fetch.method() != Method::Head, url.has_origin_of(&base));
    if !becomes_get && !fetch.is_replayable() {
        return Ok(false);
    }
    let host = if is_same_site { fetch.request.url.host() } else { url.host() };
    let address = fetch.upstreams.resolve(&fetch.txn, host).await?[0];
    match records.http_redirect_actions.action_for(address, fetch.upstreams.core.host.has_address(address)) {
        RedirectAction::Follow => drop(answer.body.take_whole()),
        RedirectAction::Return => return Ok(false),
        RedirectAction::Reject => return Err(FetchError::Forbidden),
    }
    fetch.txn.host.telemetry().metrics.increment(Metric::RedirectsFollowed);
    fetch.txn.log.count(|retries| &mut retries.redirects);
    let request = Rc::make_mut(&mut fetch.request);
    if becomes_get {
        request.make_get();
        request.headers_mut().remove(Name::ContentType);
        (fetch.framing, fetch.body) = (Framing::None, None);
    }
    if is_same_site {
        request.url.set_path_and_query(url.path_and_query());
    } else {
        let host =
            if records.http_redirect_host_no_port { url.authority() } else { format!("{}:{}", url.host(), url.port()) };
        request.headers_mut().replace(Name::Host, host.as_bytes());
        request.url = url;
        (fetch.is_redirected, fetch.has_left_site, fetch.target) = (true, true, None);
    }
    Ok(true)
}
