//! One request and what has been decided about it. Transactions are reused, so that a hit allocates nothing.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use ringroad_config::{CacheControl, RecordError, Records};
use ringroad_http::{Policy, Request};

use crate::client::Route;

const SPARE_LIMIT: usize = 256;
/// A transaction that grew beyond this is freed.
const SPARE_FOOTPRINT_LIMIT_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub struct Transaction {
    pub request: Request,
    pub client: IpAddr,
    pub(crate) records: Rc<Records>,
    pub(crate) route: Route,
    pub(crate) control: CacheControl,
}

impl Transaction {
    /// Changes an overridable record for this transaction alone.
    pub fn override_record(&mut self, name: &str, value: &str) -> Result<(), RecordError> {
        Rc::make_mut(&mut self.records).override_for_transaction(name, value)
    }

    #[inline]
    pub(crate) fn policy(&self) -> Policy<'_> {
        Policy::new(&self.records, &self.control, &self.request)
    }

    /// Zero if `cache.config` does not pin the object.
    pub(crate) fn pinned_until_unix_seconds(&self) -> u64 {
        self.control.pin.map_or(0, |time| (ringroad_ring::unix_millis() / 1000).saturating_add(time.as_secs()))
    }
}

#[derive(Default)]
#[expect(clippy::vec_box, reason = "a transaction is handed out by pointer, to keep connections' tasks small")]
pub struct Spares(RefCell<Vec<Box<Transaction>>>);

impl Spares {
    #[inline]
    pub fn take(&self, records: &Rc<Records>, client: IpAddr) -> Box<Transaction> {
        let mut transaction = self.0.borrow_mut().pop().unwrap_or_else(|| {
            let (request, route, control) = Default::default();
            let client = Ipv4Addr::UNSPECIFIED.into();
            Box::new(Transaction { request, client, records: records.clone(), route, control })
        });
        if !Rc::ptr_eq(&transaction.records, records) {
            transaction.records = records.clone();
        }
        transaction.client = client;
        transaction
    }

    #[inline]
    pub fn give_back(&self, transaction: Box<Transaction>) {
        let mut spares = self.0.borrow_mut();
        if spares.len() < SPARE_LIMIT && transaction.request.fields.footprint_bytes() <= SPARE_FOOTPRINT_LIMIT_BYTES {
            spares.push(transaction);
        }
    }
}
