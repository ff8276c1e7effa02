//! The limits on origin connections, which hold across all cores.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use ringroad_budget::{Budget, Count, Counted};
use ringroad_config::{Records, ServerGrouping};
use ringroad_ring as ring;

/// The origins that count against one limit, by what `per_server.connection.match` looks at.
#[derive(Default)]
pub struct Groups(Mutex<HashMap<String, Weak<Group>>>);

#[derive(Default)]
pub struct Group {
    pub open: Count,
    pub waiting: Count,
    name: String,
    warned_unix_millis: AtomicU64,
}

/// The right to have one connection open.
pub struct Permit {
    pub group: Option<(Arc<Group>, Counted)>,
    _counted: Counted,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Limit {
    AllOrigins,
    ThisOrigin,
}

impl Groups {
    /// `None` if the records set no limit for one origin.
    pub fn find(&self, records: &Records, host: &str, address: SocketAddr) -> Option<Arc<Group>> {
        if records.http_per_server_connection_max.is_none() && records.http_per_server_connection_min == 0 {
            return None;
        }
        let name = match records.http_per_server_connection_match {
            ServerGrouping::Address => address.ip().to_string(),
            ServerGrouping::AddressAndPort => address.to_string(),
            ServerGrouping::Host => host.to_owned(),
            ServerGrouping::Both => format!("{host} at {address}"),
        };
        let mut groups = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        groups.get(&name).and_then(Weak::upgrade).or_else(|| {
            if groups.len() == groups.capacity() {
                groups.retain(|_, group| group.strong_count() > 0);
            }
            let group = Arc::new(Group { name: name.clone(), ..Group::default() });
            groups.insert(name, Arc::downgrade(&group));
            Some(group)
        })
    }
}

impl Group {
    pub fn warn_of_limit(&self, records: &Records) {
        let (now, pause) =
            (ring::steady_unix_millis(), records.http_per_server_connection_alert_delay.as_millis() as u64);
        let is_due = |last: u64| (now.saturating_sub(last) >= pause).then_some(now);
        if self.warned_unix_millis.fetch_update(Relaxed, Relaxed, is_due).is_ok() {
            tracing::warn!("{} has as many connections as per_server.connection.max allows", self.name);
        }
    }
}

impl Permit {
    pub fn take(budget: &Budget, records: &Records, group: Option<&Arc<Group>>) -> Result<Self, Limit> {
        let member =
            |group: &Arc<Group>| Some((group.clone(), group.open.add_below(records.http_per_server_connection_max)?));
        let group = group.map(|group| member(group).ok_or(Limit::ThisOrigin)).transpose()?;
        let counted =
            budget.origin_connections.add_below(records.http_server_max_connections).ok_or(Limit::AllOrigins)?;
        Ok(Self { group, _counted: counted })
    }

    /// Whether its origin has no more than `count` connections.
    pub fn is_among(&self, count: usize) -> bool {
        self.group.as_ref().is_some_and(|(group, _)| group.open.get() <= count)
    }

    pub fn is_for(&self, group: &Arc<Group>) -> bool {
        self.group.as_ref().is_some_and(|(own, _)| Arc::ptr_eq(own, group))
    }
}
