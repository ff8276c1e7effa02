//! The functions of a script that are called by name.

use ringroad_plugins::Hook;

macro_rules! entries {
    ($($entry:ident $name:literal)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Entry {
            $($entry,)*
        }

        impl Entry {
            pub const ALL: &[Self] = &[$(Self::$entry,)*];

            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }
        }
    };
}

// Those with a space in their names are set by the runtime.
entries! {
    Text "main chunk" Init "__init__" Reload "__reload__" Clean "__clean__"
    Remap "do_remap" OsResponse "do_os_response"
    Start "do_global_txn_start" ReadRequest "do_global_read_request" PreRemap "do_global_pre_remap"
    PostRemap "do_global_post_remap" ReadCache "do_global_read_cache" Lookup "do_global_cache_lookup_complete"
    Dns "do_global_os_dns" SendRequest "do_global_send_request" ReadResponse "do_global_read_response"
    SendResponse "do_global_send_response" Close "do_global_txn_close" Connection "do_global_vconn_start"
    Shutdown "do_global_shutdown"
    RequestTransform "request transform" ResponseTransform "response transform"
}

/// A set of entries.
#[derive(Clone, Copy, Default)]
pub struct Entries(u32);

impl Entry {
    /// The function of a global script for `hook`.
    pub fn global(hook: Hook) -> Option<Self> {
        Some(match hook {
            Hook::Start => Self::Start,
            Hook::ReadRequest => Self::ReadRequest,
            Hook::PreRemap => Self::PreRemap,
            Hook::PostRemap => Self::PostRemap,
            Hook::ReadCache => Self::ReadCache,
            Hook::CacheLookupComplete => Self::Lookup,
            Hook::Dns => Self::Dns,
            Hook::SendRequest => Self::SendRequest,
            Hook::ReadResponse => Self::ReadResponse,
            Hook::SendResponse => Self::SendResponse,
            Hook::Close => Self::Close,
            _ => return None,
        })
    }

    /// Where it is called, if it is for a global script.
    pub fn global_hook(self) -> Option<Hook> {
        Some(match self {
            Self::Start => Hook::Start,
            Self::ReadRequest | Self::RequestTransform | Self::ResponseTransform => Hook::ReadRequest,
            Self::PreRemap => Hook::PreRemap,
            Self::PostRemap => Hook::PostRemap,
            Self::ReadCache => Hook::ReadCache,
            Self::Lookup => Hook::CacheLookupComplete,
            Self::Dns => Hook::Dns,
            Self::SendRequest => Hook::SendRequest,
            Self::ReadResponse => Hook::ReadResponse,
            Self::SendResponse => Hook::SendResponse,
            Self::Close => Hook::Close,
            _ => return None,
        })
    }
}

impl Entries {
    pub fn has(self, entry: Entry) -> bool {
        self.0 & 1 << entry as u32 != 0
    }

    pub fn iter(self) -> impl Iterator<Item = Entry> {
        Entry::ALL.iter().copied().filter(move |&entry| self.has(entry))
    }
}

impl FromIterator<Entry> for Entries {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        Self(entries.into_iter().fold(0, |bits, entry| bits | 1 << entry as u32))
    }
}
