//! Tickets and the session cache, which all cores share.
//!
//! A session is stored with its time and a digest of the name and the client-certificate rule that it was made
//! under. It resumes only under the same, so neither another name nor a changed rule can be got round.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::{digest, hmac, rand};
use ringroad_config::TlsFile;
use rustls::server::{ProducesTickets, ServerSessionMemoryCache, StoresServerSessions};

/// As in Traffic Server: a name of 16 bytes, and 32 secret ones.
const KEY_BYTES: usize = 48;
const NAME_BYTES: usize = 16;
const SALT_BYTES: usize = 16;
const MOST_KEYS: usize = 100;
const CACHE_SHARDS: usize = 16;

/// The keys of a file. Nodes that share it resume each other's sessions.
#[derive(Debug)]
pub struct TicketKeys(Vec<([u8; NAME_BYTES], hmac::Key)>);

impl TicketKeys {
    pub fn read(file: &TlsFile) -> Result<Arc<Self>, String> {
        let bytes = file.read()?;
        let split = |key: &[u8; KEY_BYTES]| {
            key.split_first_chunk().map(|(name, secret)| (*name, hmac::Key::new(hmac::HMAC_SHA256, secret)))
        };
        let keys: Vec<_> = bytes.as_chunks().0.iter().take(MOST_KEYS).filter_map(split).collect();
        let too_short = || format!("{} is shorter than one ticket key, which has 48 bytes", file.path().display());
        if keys.is_empty() { Err(too_short()) } else { Ok(Arc::new(Self(keys))) }
    }

    /// Each ticket has a key of its own, so a file's key may be used any number of times.
    fn cipher(key: &hmac::Key, salt: &[u8]) -> Option<(LessSafeKey, Nonce)> {
        let key = UnboundKey::new(&AES_256_GCM, hmac::sign(key, salt).as_ref()).ok()?;
        Some((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12])))
    }
}

impl ProducesTickets for TicketKeys {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        u32::MAX
    }

    fn encrypt(&self, plain: &[u8]) -> Option<Vec<u8>> {
        let ((name, key), mut salt, mut text) = (self.0.first()?, [0; SALT_BYTES], plain.to_vec());
        rand::fill(&mut salt).ok()?;
        let (cipher, nonce) = Self::cipher(key, &salt)?;
        cipher.seal_in_place_append_tag(nonce, Aad::empty(), &mut text).ok()?;
        Some([name, &salt[..], &text].concat())
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let (name, rest) = ticket.split_first_chunk()?;
        let (salt, text) = rest.split_at_checked(SALT_BYTES)?;
        self.0.iter().filter(|(own, _)| own == name).find_map(|(_, key)| {
            let (cipher, nonce) = Self::cipher(key, salt)?;
            Some(cipher.open_in_place(nonce, Aad::empty(), &mut text.to_vec()).ok()?.to_vec())
        })
    }
}

/// In shards, so that cores seldom wait for each other.
#[derive(Debug)]
pub struct SessionCache {
    pub size: usize,
    shards: Vec<Arc<ServerSessionMemoryCache>>,
}

impl SessionCache {
    pub fn new(size: usize) -> Self {
        let count = (size / 64).clamp(1, CACHE_SHARDS);
        // rustls keeps one fewer than it is told.
        Self { size, shards: (0..count).map(|_| ServerSessionMemoryCache::new(size / count + 1)).collect() }
    }

    /// Keys are random.
    fn shard(&self, key: &[u8]) -> &ServerSessionMemoryCache {
        &self.shards[key.first().map_or(0, |byte| usize::from(*byte) % self.shards.len())]
    }
}

/// Tickets and the cache, as one connection may use them.
#[derive(Debug)]
pub struct Resumption {
    pub tickets: Option<Arc<dyn ProducesTickets>>,
    pub cache: Option<Arc<SessionCache>>,
    pub lifetime: Duration,
    pub scope: Scope,
}

pub type Scope = [u8; 16];

pub fn scope_of<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Scope {
    let mut context = digest::Context::new(&digest::SHA256);
    for part in parts {
        context.update(&part.len().to_be_bytes());
        context.update(part);
    }
    context.finish().as_ref().first_chunk().copied().unwrap_or_default()
}

impl Resumption {
    fn wrap(&self, session: &[u8]) -> Vec<u8> {
        [&self.scope[..], &ringroad_ring::unix_millis().to_be_bytes(), session].concat()
    }

    fn unwrap(&self, wrapped: &[u8]) -> Option<Vec<u8>> {
        let (made, session) = wrapped.strip_prefix(&self.scope)?.split_first_chunk()?;
        let age = Duration::from_millis(ringroad_ring::unix_millis().saturating_sub(u64::from_be_bytes(*made)));
        (age <= self.lifetime).then(|| session.to_vec())
    }
}

impl ProducesTickets for Resumption {
    fn enabled(&self) -> bool {
        self.tickets.is_some()
    }

    fn lifetime(&self) -> u32 {
        let lifetime = self.lifetime.as_secs().try_into().unwrap_or(u32::MAX);
        self.tickets.as_ref().map_or(0, |tickets| tickets.lifetime().min(lifetime))
    }

    fn encrypt(&self, plain: &[u8]) -> Option<Vec<u8>> {
        self.tickets.as_ref()?.encrypt(&self.wrap(plain))
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        self.unwrap(&self.tickets.as_ref()?.decrypt(ticket)?)
    }
}

impl StoresServerSessions for Resumption {
    fn put(&self, key: Vec<u8>, session: Vec<u8>) -> bool {
        self.cache.as_ref().is_some_and(|cache| cache.shard(&key).put(key, self.wrap(&session)))
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.unwrap(&self.cache.as_ref()?.shard(key).get(key)?)
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.unwrap(&self.cache.as_ref()?.shard(key).take(key)?)
    }

    fn can_cache(&self) -> bool {
        self.cache.is_some()
    }
}
