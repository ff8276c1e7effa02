//! What can be set for one transaction.

use std::rc::Rc;
use std::time::Duration;

use super::{Mark, Timeout, Transaction};
use crate::{Records, Result};

/// Settings.
impl Transaction {
    /// With this transaction's overrides.
    pub fn records(&self) -> Rc<Records> {
        self.0.records.borrow().clone()
    }

    /// Changes an overridable record for this transaction alone. It takes the full name, and the value as
    /// `records.config` has it. For values that are known beforehand, [`Overrides`](crate::Overrides) is cheaper.
    pub fn override_record(&self, name: &str, value: &str) -> Result<()> {
        Ok(self.change_records(|records| records.override_for_transaction(name, value))?)
    }

    /// Zero means no limit.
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
        self.0.host.mark_client(mark)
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

    pub fn is_logged(&self) -> bool {
        !self.choices().is_not_logged
    }

    /// Whether the access logs get this transaction.
    pub fn set_logged(&self, is_logged: bool) {
        self.choices().is_not_logged = !is_logged;
    }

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
