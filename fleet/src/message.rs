//! A purge as the stream has it. `docs/formats.md` describes the JSON.

use bytes::Bytes;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// What one node has purged, and what others need to find the same objects under rules of their own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Message {
    /// Whether purges have been lost, so that nothing stored can be relied on.
    #[serde(skip_serializing_if = "is_default")]
    pub everything: bool,
    /// Whether objects are only made stale.
    #[serde(skip_serializing_if = "is_default")]
    pub soft: bool,
    /// The keys of single objects.
    #[serde(skip_serializing_if = "is_default")]
    pub keys: Vec<Key>,
    /// Purge rules, as a store keeps them.
    #[serde(skip_serializing_if = "is_default")]
    pub rules: Vec<Text>,
    /// Each node routes these, and purges their objects; or, if there are rules, those under them that pass the first
    /// one's test.
    #[serde(skip_serializing_if = "is_default")]
    pub urls: Vec<Text>,
    /// Header lines for that routing.
    #[serde(skip_serializing_if = "is_default")]
    pub headers: Text,
}

/// A cache key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Key {
    /// The whole key.
    pub text: Text,
    /// Where the part that decides its volume begins and ends.
    pub host: (usize, usize),
}

/// Bytes, which are mostly ASCII. JSON has a character for each.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Text(pub Bytes);

impl Message {
    pub(crate) fn everything() -> Self {
        Self { everything: true, ..Self::default() }
    }

    pub(crate) fn encode(&self) -> Bytes {
        serde_json::to_vec(self).unwrap_or_default().into()
    }

    /// One that this release cannot read puts everything in doubt, since it is not known what it spared.
    pub(crate) fn decode(payload: &[u8]) -> Self {
        let is_sound = |key: &Key| key.text.0.get(key.host.0..key.host.1).is_some();
        let read = serde_json::from_slice(payload).ok().filter(|message: &Self| message.keys.iter().all(is_sound));
        read.unwrap_or_else(|| {
            tracing::warn!(throttled = true, "the fleet's stream has a message that is no purge known to this release");
            Self::everything()
        })
    }
}

impl Serialize for Text {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(&self.0) {
            Ok(text) if text.is_ascii() => out.serialize_str(text),
            _ => out.serialize_str(&self.0.iter().copied().map(char::from).collect::<String>()),
        }
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match String::deserialize(input)? {
            text if text.is_ascii() => Ok(Self(text.into())),
            text => text.chars().map(u8::try_from).collect::<Result<_, _>>().map(Self).map_err(D::Error::custom),
        }
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_come_back_and_damage_never_gives_a_key_without_its_host() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut text = || Text((0..random.usize(4..40)).map(|_| random.u8(..)).collect());
            let (keys, rules, urls) = (vec![Key { text: text(), host: (1, 4) }], vec![text()], vec![text()]);
            let message = Message { soft: true, keys, rules, urls, headers: text(), everything: false };
            let mut payload = message.encode().to_vec();
            assert_eq!(Message::decode(&payload), message);

            let place = random.usize(..payload.len());
            payload[place] = random.u8(b' '..=b'9');
            assert!(Message::decode(&payload).keys.iter().all(|key| key.host.1 <= key.text.0.len()));
        }
    }

    #[test]
    fn what_cannot_be_read_stands_for_everything() {
        for payload in ["", "purge", r#"{"newer":1}"#, r#"{"keys":[{"text":"a","host":[0,2]}]}"#, r#"{"urls":["€"]}"#]
        {
            assert_eq!(Message::decode(payload.as_bytes()), Message::everything(), "{payload}");
        }
        assert_eq!(Message::decode(b"{}"), Message::default());
    }
}
