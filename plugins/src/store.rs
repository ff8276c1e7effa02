//! The cache itself: objects that plugins keep there, and the responses that it has stored.

use bytes::Bytes;
use ringroad_txn::{Addressee, Reader, Request, Response, Result, StoredPart, SubRequest, Url};

use crate::Core;

/// No request can lead to a key that begins so.
const OWN_KEYS: &[u8] = b"plugin:";
/// What logs show for these requests.
const URL: &str = "http://cache.invalid/";

/// Names an object in the cache.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ObjectKey {
    /// One that a plugin has written, by any bytes. All plugins share these names.
    Own(Vec<u8>),
    /// A stored response, by its cache key, which is usually the origin's URL.
    Response(Vec<u8>),
}

impl ObjectKey {
    #[doc(hidden)]
    pub fn is_own(key: &[u8]) -> bool {
        key.starts_with(OWN_KEYS)
    }

    fn text(&self) -> Vec<u8> {
        match self {
            Self::Own(name) => {
                [OWN_KEYS, String::from_iter(name.iter().map(|it| format!("{it:02x}"))).as_bytes()].concat()
            }
            Self::Response(key) => key.clone(),
        }
    }
}

impl Core {
    /// The length and the bytes of an object, or of a response's body. Nothing if the cache does not have it.
    pub async fn read_object(&self, key: &ObjectKey) -> Result<Option<(u64, Reader)>> {
        let (response, body) = self.ask_cache("GET", key, Bytes::new()).await?;
        let len = response.fields.get("Content-Length").and_then(|len| ringroad_http::decimal(&len));
        Ok(len.filter(|_| response.status() == 200).map(|len| (len, body)))
    }

    /// Stores `bytes` as [`ObjectKey::Own`], in place of any earlier ones. The cache may drop them at any time.
    pub async fn write_object(&self, name: &[u8], bytes: &[u8]) -> Result<()> {
        let head =
            format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=31536000\r\nContent-Length: {}\r\n\r\n", bytes.len());
        let pushed = [head.as_bytes(), bytes].concat().into();
        match self.ask_cache("PUSH", &ObjectKey::Own(name.into()), pushed).await?.0.status() {
            200 | 201 => Ok(()),
            status => Err(format!("the cache has not stored the object (status {status})").into()),
        }
    }

    /// Removes an object, durably. False if there was none.
    pub async fn remove_object(&self, key: &ObjectKey) -> Result<bool> {
        match self.ask_cache("PURGE", key, Bytes::new()).await?.0.status() {
            200 => Ok(true),
            404 => Ok(false),
            status => Err(format!("the cache has not removed the object (status {status})").into()),
        }
    }

    /// The stored responses in one part of the store, each with its key, and the position of the next part. The first
    /// has position 0, and there is nothing after the last. It reads every head from disk.
    pub async fn list_stored(&self, position: u64) -> Option<StoredPart> {
        let (mut found, next) = self.host.list_stored(position).await?;
        found.retain(|(key, _)| !key.starts_with(OWN_KEYS));
        Some((found, next))
    }

    async fn ask_cache(&self, method: &str, key: &ObjectKey, body: Bytes) -> Result<(Response, Reader)> {
        let request = self.sub_request(Request::new(method, Url::parse(URL)?)?, body, None);
        self.host.clone().fetch(SubRequest { addressee: Addressee::Cache(key.text()), ..request }).await
    }
}
