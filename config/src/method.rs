//! The names of methods in rules. Any token can be a method, so a slip would make a rule for one that nobody uses.

use crate::problem::quoted;

const USUAL: [&str; 11] =
    ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH", "PURGE", "PUSH"];
/// Real methods that are one letter away from a usual one.
const LOOKALIKES: [&str; 3] = ["TRACK", "SET", "MGET"];

/// A token (RFC 9110 section 9.1), without the bar that older formats put between methods.
pub(crate) fn parse(text: &str) -> Result<Box<str>, String> {
    if text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`~".contains(&byte)) {
        Ok(text.into())
    } else {
        Err(format!("{} is not a single method", quoted(text)))
    }
}

/// Whether it is one of the methods of everyday use, in either case.
pub(crate) fn is_usual(word: &str) -> bool {
    USUAL.iter().any(|usual| usual.eq_ignore_ascii_case(word))
}

/// Refuses what was hardly meant as the name of a method: a list, a wildcard, a negation, or a misspelt usual one.
pub fn check_spelling(method: &str) -> Result<(), String> {
    let upper = method.to_ascii_uppercase();
    let is_plain = upper.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    parse(method)?;
    if !is_plain || ["ALL", "ANY"].contains(&&*upper) {
        return Err(format!("{} would be read as the name of one method, which no request has", quoted(method)));
    }
    if is_usual(&upper) || LOOKALIKES.contains(&&*upper) {
        return Ok(());
    }
    let mut near = USUAL.iter().filter(|usual| usual.len().abs_diff(upper.len()) <= 1);
    match near.find(|usual| strsim::osa_distance(usual, &upper) == 1) {
        Some(usual) => Err(format!("unknown method {}; did you mean \"{usual}\"?", quoted(method))),
        None => Ok(()),
    }
}
