//! What methods take and give. Requests may be written in YAML, where a number or a flag can come as text.

use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value as Json;

pub type Outcome<T = Json> = Result<T, Fault>;

pub enum Fault {
    Params(String),
    Failed(Failure),
}

/// Why a method has failed.
#[derive(Serialize)]
pub struct Failure {
    pub code: i32,
    pub message: String,
    /// That of the change which has failed, or is in the way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

/// The parameters of a method that has none.
pub type Ignored = serde::de::IgnoredAny;

#[derive(Clone, Copy, Default)]
pub struct Flag(pub bool);

#[derive(Clone, Copy)]
pub struct Number(pub u64);

/// Anything but a list is a list of one.
pub struct List<T>(pub Vec<T>);

impl Fault {
    pub fn failed(code: i32, cause: impl ToString) -> Self {
        Self::Failed(Failure { code, message: cause.to_string(), token: None })
    }

    pub fn of_change(code: i32, cause: impl ToString, token: &str) -> Self {
        Self::Failed(Failure { code, message: cause.to_string(), token: Some(token.into()) })
    }
}

/// Calls `method` with `params` in the type that it takes.
pub fn call_typed<P: DeserializeOwned, R: Serialize>(params: &Json, method: impl FnOnce(P) -> Outcome<R>) -> Outcome {
    // A member that is null counts as absent.
    let mut params = params.clone();
    params.as_object_mut().into_iter().for_each(|members| members.retain(|_, value| !value.is_null()));
    let parsed = match params {
        Json::Null => P::deserialize(params).or_else(|_| P::deserialize(Json::Object(Default::default()))),
        _ => P::deserialize(params),
    };
    let result = method(parsed.map_err(|error| Fault::Params(error.to_string()))?)?;
    Ok(serde_json::to_value(result).unwrap_or_default())
}

impl<'de> Deserialize<'de> for Flag {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = Json::deserialize(input)?;
        Ok(Self(value == true || matches!(value.as_str(), Some("true" | "yes" | "1"))))
    }
}

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = Json::deserialize(input)?;
        let number = value.as_u64().or_else(|| value.as_str()?.parse().ok());
        number.map(Self).ok_or_else(|| D::Error::custom(format!("{value} is not a whole number")))
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = Json::deserialize(input)?;
        let items = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
        let given = items.iter().filter(|item| !item.is_null());
        given.map(T::deserialize).collect::<Result<_, _>>().map(Self).map_err(D::Error::custom)
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}
