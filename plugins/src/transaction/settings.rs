//! What can be set for one transaction.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use super::Transaction;
use crate::{Records, Result, Version};

/// The limits on a request that goes upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Timeout {
    /// For resolving the server's name.
    Dns,
    /// For connecting to it.
    Connect,
    /// For it to send or take anything.
    NoActivity,
    /// For the whole exchange.
    Active,
}

/// A mark on packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// `SO_MARK`, which takes `CAP_NET_ADMIN`.
    Firewall(u32),
    /// The whole byte; a DSCP value is its upper six bits.
    TypeOfService(u8),
}

/// Settings.
impl Transaction {
    /// The records, with this transaction's overrides.
    pub fn records(&self) -> Rc<Records> {
        self.0.records()
    }

    /// Changes an overridable record for this transaction alone. It takes the full name, and the value as
    /// `records.config` has it. For values that are known beforehand, [`Overrides`](crate::Overrides) is cheaper.
    pub fn override_record(&self, name: &str, value: &str) -> Result<()> {
        Ok(self.change_records(|records| records.override_for_transaction(name, value))?)
    }

    /// Changes a timeout for this transaction alone. Zero means no limit.
    pub fn set_timeout(&self, timeout: Timeout, limit: Duration) {
        let limit = Some(limit).filter(|limit| !limit.is_zero());
        self.change_records(|records| match timeout {
            Timeout::Active => records.http_transaction_active_timeout_out = limit,
            Timeout::NoActivity => records.http_transaction_no_activity_timeout_out = limit,
            Timeout::Dns => records.hostdb_lookup_timeout = limit,
            Timeout::Connect => {
                records.http_connect_attempts_timeout = limit;
                records.http_post_connect_attempts_timeout = limit;
                records.http_parent_proxy_connect_attempts_timeout = limit;
            }
        });
    }

    /// Marks the packets of the client's connection from now on.
    pub fn mark_client(&self, mark: Mark) -> Result<()> {
        let is_ipv6 = self.0.peer.remote().is_ipv6();
        let marked = self.with_socket(|socket| {
            socket.options(|options| match mark {
                Mark::Firewall(mark) => options.set_mark(mark),
                Mark::TypeOfService(bits) if is_ipv6 => options.set_tclass_v6(bits.into()),
                Mark::TypeOfService(bits) => options.set_tos_v4(bits.into()),
            })
        });
        Ok(marked.unwrap_or(Ok(())).map_err(|error| format!("the client's packets cannot be marked: {error}"))?)
    }

    /// Limits how fast the client's socket sends, until its next request. It has no effect on HTTP/2 and 3, where other
    /// requests share the socket.
    pub fn pace_client(&self, bytes_per_second: u64) -> Result<()> {
        if self.0.received.get().version != Version::Http2 {
            self.0.peer.is_paced.set(true);
            self.with_socket(|socket| socket.set_pacing_rate(Some(bytes_per_second))).transpose()?;
        }
        Ok(())
    }

    /// Chooses the congestion control of the client's connection from now on, such as `bbr`.
    pub fn set_client_congestion_control(&self, name: &str) -> Result<()> {
        let chosen = self.with_socket(|socket| socket.options(|options| options.set_tcp_congestion(name.as_bytes())));
        Ok(chosen
            .unwrap_or(Ok(()))
            .map_err(|error| format!("the congestion control {name:?} cannot be set: {error}"))?)
    }

    /// The client's address as a plugin has found it out, such as from a header that it trusts.
    pub fn verified_client(&self) -> Option<IpAddr> {
        self.choices().verified_client
    }

    /// Tells other plugins and the log field `chiv` who the client really is.
    pub fn set_verified_client(&self, address: IpAddr) {
        self.choices().verified_client = Some(address);
    }

    /// Marks the packets of the connections that this transaction uses upstream.
    pub fn mark_server(&self, mark: Mark) {
        self.change_records(|records| match mark {
            Mark::Firewall(mark) => {
                (records.net_sock_packet_mark_out, records.net_sock_option_flag_out.packet_mark) = (mark, true);
            }
            Mark::TypeOfService(bits) => {
                (records.net_sock_packet_tos_out, records.net_sock_option_flag_out.packet_tos) = (bits, true);
            }
        });
    }

    /// Whether the access logs get this transaction.
    pub fn is_logged(&self) -> bool {
        !self.choices().is_not_logged
    }

    /// Says whether the access logs get this transaction.
    pub fn set_logged(&self, is_logged: bool) {
        self.choices().is_not_logged = !is_logged;
    }

    /// Whether each call of a plugin for this transaction is noted in the diagnostics.
    pub fn is_debugged(&self) -> bool {
        self.choices().is_debugged
    }

    /// Has each call of a plugin for this transaction noted in the diagnostics.
    pub fn set_debugged(&self, is_debugged: bool) {
        self.choices().is_debugged = is_debugged;
    }

    pub(super) fn change_records<T>(&self, change: impl FnOnce(&mut Records) -> T) -> T {
        change(Rc::make_mut(&mut self.0.records.borrow_mut()))
    }
}
