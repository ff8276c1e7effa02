//! Where a request goes, and what the cache does with it.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use ringroad_txn::{CacheReport, Hook, Lookup, Response, Result, Url, exchanged_since, now};

use super::Transaction;

/// Routing and the cache.
impl Transaction {
    /// Before remapping: has the request go where its own URL says, with the `Host` that it has.
    pub fn skip_remap(&self, skips: bool) {
        self.choices().skips_remap = skips;
    }

    /// Whether a plugin has had the request skip the remap rules.
    pub fn skips_remap(&self) -> bool {
        self.choices().skips_remap
    }

    /// The name of the object, from [`Hook::PostRemap`] on or once it has been set.
    pub fn cache_key(&self) -> Vec<u8> {
        self.choices().cache_key.clone().unwrap_or_else(|| self.0.key.borrow().name().into())
    }

    /// Requests with the same key share their responses. At [`Hook::CacheLookupComplete`], the new key is looked up.
    pub fn set_cache_key(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.check_before(Hook::Dns, "set the cache key")?;
        let escaped = Url::escaped(key.as_ref());
        self.choices().cache_key =
            Some(Some(escaped).filter(|key| !key.is_empty()).ok_or("a cache key cannot be empty")?);
        self.choices().is_key_within_site = false;
        Ok(())
    }

    /// Like [`set_cache_key`](Self::set_cache_key), but requests that give the origin different `Host` headers share
    /// nothing, whatever their keys.
    pub fn set_cache_key_within_site(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.set_cache_key(key)?;
        self.choices().is_key_within_site = true;
        Ok(())
    }

    /// What the cache said, from [`Hook::ReadCache`] on.
    pub fn lookup(&self) -> Option<Lookup> {
        self.choices().lookup
    }

    /// How the cache lookup went, from [`Hook::ReadCache`] on.
    pub fn cache_report(&self) -> CacheReport {
        let volume =
            self.lookup().filter(|&it| it != Lookup::Skipped).and_then(|_| self.0.host.volume_of(&self.0.key.borrow()));
        CacheReport::new(self.0.plugins.is_ram_hit.get(), &self.0.log, volume)
    }

    /// Whether the cache would store the server response as it is now, from [`Hook::ReadResponse`] on.
    pub fn is_cacheable(&self) -> bool {
        self.server_response().is_some_and(|response| self.would_store(&response))
    }

    /// Whether the cache would store `response` for this request.
    pub fn would_store(&self, response: &Response) -> bool {
        let response = response.clone().into_parsed();
        let terms = self.0.cache_terms();
        let is_wanted = terms.policy().bypass().is_none() && !self.choices().is_not_stored;
        is_wanted && terms.policy().store(&response, exchanged_since(now())).is_ok()
    }

    /// Overrules the cache about a response that it has found, up to [`Hook::CacheLookupComplete`].
    pub fn set_lookup(&self, lookup: Lookup) -> Result<()> {
        self.check_before(Hook::Dns, "set the result of the lookup")?;
        match (self.lookup(), lookup) {
            (None, _) => return Err("the cache has not been asked yet".into()),
            (_, Lookup::Fresh | Lookup::Stale) if self.cached_response().is_none() => {
                return Err("the cache has no response for this request".into());
            }
            _ => self.choices().lookup = Some(lookup),
        }
        Ok(())
    }

    /// After a miss, a response may come from another request's fetch, and then no hook of this transaction reads it.
    /// This has [`Hook::CacheLookupComplete`] called again in that case, with a fresh hit.
    pub fn tell_of_late_hit(&self) {
        self.choices().tells_of_late_hit = true;
    }

    /// Keeps the origin's response out of the cache. What is stored already stays.
    pub fn set_no_store(&self, is_not_stored: bool) {
        self.choices().is_not_stored = is_not_stored;
    }

    /// Whether a plugin keeps the origin's response out of the cache.
    pub fn is_no_store(&self) -> bool {
        self.choices().is_not_stored
    }

    /// Has even a whole download stored part by part, so that it may be of any size. The parts have at most
    /// `part_bytes`, which is rounded down to 4 KiB.
    pub fn store_in_parts(&self, part_bytes: u32) {
        let mut choices = self.choices();
        (choices.is_sliced, choices.fragment_bytes) = (true, Some((part_bytes / 4096).max(1) * 4096));
    }

    /// The name of the strategy that chooses the request's parents, if one does.
    pub fn strategy(&self) -> Option<String> {
        let (group, all) = (self.0.strategy()?, self.0.config().parents.strategies());
        all.iter().find(|(_, own)| **own == group).map(|(name, _)| name.clone())
    }

    /// Replaces the rule's strategy by another of `strategies.yaml`, or by none.
    pub fn set_strategy(&self, name: Option<&str>) -> Result<()> {
        self.choices().strategy = Some(name.map(|name| self.0.config().parents.strategy(name)).transpose()?);
        Ok(())
    }

    /// Where to connect, whatever the name resolves to. Up to [`Hook::Dns`].
    pub fn set_server_address(&self, address: SocketAddr) {
        self.choices().server_address = Some(address);
    }

    /// Where to connect from. Up to [`Hook::SendRequest`].
    pub fn set_outgoing_address(&self, address: IpAddr) {
        self.change_records(|records| records.outgoing_ip_to_bind = [address].into());
    }

    /// The parent that a plugin has set.
    pub fn parent(&self) -> Option<(String, u16)> {
        self.choices().parent.clone()
    }

    /// Sends the request to this proxy, in place of the configured parents and the origin.
    pub fn set_parent(&self, host: &str, port: u16) -> Result<()> {
        let mut url = self.pristine_url();
        url.set_host(host)?;
        self.choices().parent = Some((url.host().into(), port));
        Ok(())
    }

    /// The URL that a plugin has set for consistent hashing to go by.
    pub fn parent_selection_url(&self) -> Option<Url> {
        self.choices().parent_selection_url.as_deref().cloned()
    }

    /// What consistent hashing goes by, in place of the request's URL.
    pub fn set_parent_selection_url(&self, url: Url) {
        self.choices().parent_selection_url = Some(Box::new(url));
    }

    /// At [`Hook::ReadResponse`]: drops the response and asks this URL, which is not remapped.
    pub fn follow(&self, url: Url) {
        self.choices().redirect = Some(Box::new(url));
    }

    /// If the origin or the parents give no response, `choose` gets the status that the client would, 502 or 504. The URL
    /// that it gives is asked instead, unless the request's body cannot be sent again. It is called at most once.
    pub fn follow_on_failure(&self, choose: impl Fn(&Transaction, u16) -> Option<Url> + 'static) {
        self.choices().fallback = Some(Rc::new(move |txn, status| choose(&Transaction(txn.clone()), status)));
    }
}
