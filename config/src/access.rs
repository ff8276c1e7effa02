//! Access rules: the methods that each client may use, and that may be sent to each origin.

mod file;
mod lines;
mod table;

use std::net::IpAddr;

pub(crate) use file::Categories;
use table::Table;

use crate::address::Range;
use crate::problem::Problems;
use crate::text::Source;

/// The rules of `ip_allow.yaml`. The default keeps `PURGE`, `PUSH`, `DELETE` and `TRACE` for loopback.
#[derive(Clone, Debug)]
pub struct Access {
    inbound: Table<Methods>,
    outbound: Table<Methods>,
}

/// A set of methods.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Methods {
    listed: Vec<Box<str>>,
    /// Whether the set is the listed methods, or all the others.
    only_listed: bool,
}

static ALL: Methods = Methods { listed: Vec::new(), only_listed: false };
static NONE: Methods = Methods { listed: Vec::new(), only_listed: true };

impl Access {
    /// What a client may do: nothing, unless a rule covers it.
    pub fn inbound(&self, client: IpAddr) -> &Methods {
        self.inbound.find(client).unwrap_or(&NONE)
    }

    /// What may be sent to an origin: anything, unless a rule covers it.
    pub fn outbound(&self, origin: IpAddr) -> &Methods {
        self.outbound.find(origin).unwrap_or(&ALL)
    }

    pub(crate) fn read(rules: &Source, categories: &mut Categories, problems: &mut Problems) -> Access {
        let is_in_lines = rules.lines().next().is_some_and(|(_, line)| line.contains('=')) && !rules.is_yaml();
        if is_in_lines { lines::read(rules, problems) } else { file::read(rules, categories, problems) }
    }
}

impl Default for Access {
    fn default() -> Access {
        let ranges = |texts: [&str; 2]| texts.into_iter().flat_map(Range::parse).collect();
        let public = Methods { listed: ["PURGE", "PUSH", "DELETE", "TRACE"].map(Box::from).into(), only_listed: false };
        let rules = vec![(ranges(["127.0.0.0/8", "::1"]), ALL.clone()), (ranges(["0/0", "::/0"]), public)];
        Access { inbound: Table::new(rules), outbound: Table::new(Vec::new()) }
    }
}

impl Methods {
    /// Case is ignored, so that `purge` cannot slip past a rule against `PURGE`.
    #[inline]
    pub fn allows(&self, method: &[u8]) -> bool {
        self.listed.iter().any(|listed| listed.as_bytes().eq_ignore_ascii_case(method)) == self.only_listed
    }

    /// Whether it allows `method` by name, rather than among all that it does not deny.
    pub fn names(&self, method: &[u8]) -> bool {
        self.only_listed && self.allows(method)
    }

    /// Whether the connection itself is to be refused.
    pub fn denies_all(&self) -> bool {
        self.only_listed && self.listed.is_empty()
    }
}
