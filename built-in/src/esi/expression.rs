//! The variables of a template, and the tests of `when`.

use std::cmp::Ordering;

use ringroad_plugins::{Fields, Url};

use crate::syntax::{cookies, query_pairs, value_among};

const DEEPEST_NESTING: usize = 32;

/// What a template may know of the client's request.
pub struct Variables<'a> {
    pub url: Url,
    pub fields: Fields,
    pub allowed_cookies: &'a [String],
}

impl Variables<'_> {
    /// `text` with each `$(NAME{key}|default)` replaced. `escape` keeps what the client has sent from becoming markup.
    pub fn expand(&self, mut text: &[u8], escape: fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
        let mut expanded = Vec::new();
        while let Some(start) = memchr::memmem::find(text, b"$(")
            && let Some(len) = memchr::memchr(b')', &text[start..])
        {
            let (name, default) = split(&text[start + 2..start + len], b'|');
            let value = self.value(name).filter(|value| !value.is_empty());
            expanded.extend_from_slice(&text[..start]);
            expanded.extend(value.map_or_else(|| unquoted(default).to_vec(), |value| escape(&value)));
            text = &text[start + len + 1..];
        }
        [expanded, text.to_vec()].concat()
    }

    fn value(&self, variable: &[u8]) -> Option<Vec<u8>> {
        let (name, key) = split(variable, b'{');
        let key = unquoted(key.strip_suffix(b"}").unwrap_or(key));
        match (&name.to_ascii_uppercase()[..], key) {
            (b"HTTP_HOST", []) => Some(self.url.authority().into()),
            (b"HTTP_REFERER", []) => self.fields.get("Referer").map(Into::into),
            (b"QUERY_STRING", []) => self.url.query().map(Into::into),
            (b"QUERY_STRING", _) => value_among(query_pairs(&self.url), key).map(Into::into),
            (b"HTTP_ACCEPT_LANGUAGE", _) => {
                let mut languages = self.fields.members("Accept-Language").map(|member| split(member, b';').0);
                languages.any(|language| language.eq_ignore_ascii_case(key)).then(|| "true".into())
            }
            (b"HTTP_HEADER", _) if !key.eq_ignore_ascii_case(b"cookie") => self.fields.get(key).map(Into::into),
            (b"HTTP_COOKIE", _) => {
                let (cookie, part) = split(key, b';');
                self.allowed_cookies.iter().find(|it| *it == "*" || it.as_bytes() == cookie)?;
                let value = value_among(cookies(&self.fields).map(|(_, pair)| pair), cookie)?;
                if part.is_empty() { Some(value) } else { value_among(value.split(|&it| it == b'&'), part) }
                    .map(Into::into)
            }
            _ => None,
        }
    }

    /// Whether a test holds. One that cannot be read does not.
    pub fn holds(&self, mut test: &[u8]) -> bool {
        self.alternatives(&mut test, 0) == Some(true) && test.trim_ascii().is_empty()
    }

    fn alternatives(&self, test: &mut &[u8], depth: usize) -> Option<bool> {
        let (mut any, mut all) = (false, true);
        loop {
            all &= self.comparison(test, depth)?;
            if skip(test, "||") || skip(test, "|") {
                (any, all) = (any || all, true);
            } else if !skip(test, "&&") && !skip(test, "&") {
                return Some(any || all);
            }
        }
    }

    fn comparison(&self, test: &mut &[u8], depth: usize) -> Option<bool> {
        use Ordering::*;
        const OPERATORS: [(&str, &[Ordering]); 6] = [
            ("==", &[Equal]),
            ("!=", &[Less, Greater]),
            ("<=", &[Less, Equal]),
            (">=", &[Greater, Equal]),
            ("<", &[Less]),
            (">", &[Greater]),
        ];
        if depth > DEEPEST_NESTING {
            return None;
        } else if skip(test, "!") {
            return self.comparison(test, depth + 1).map(|holds| !holds);
        } else if skip(test, "(") {
            return self.alternatives(test, depth + 1).filter(|_| skip(test, ")"));
        }
        let left = self.operand(test)?;
        let Some((operator, orders)) = OPERATORS.into_iter().find(|(operator, _)| skip(test, operator)) else {
            return Some(!left.is_empty());
        };
        let (right, number) = (self.operand(test)?, |text: &[u8]| str::from_utf8(text).ok()?.parse::<f64>().ok());
        let order = number(&left).zip(number(&right)).and_then(|(left, right)| left.partial_cmp(&right));
        // What is empty is neither less nor more than anything.
        let is_comparable = matches!(operator, "==" | "!=") || !left.is_empty() && !right.is_empty();
        Some(is_comparable && orders.contains(&order.unwrap_or_else(|| left.cmp(&right))))
    }

    /// Variables are replaced only now, so that no value can change the test.
    fn operand(&self, test: &mut &[u8]) -> Option<Vec<u8>> {
        *test = test.trim_ascii_start();
        let len = match *test {
            [quote @ (b'\'' | b'"'), rest @ ..] => memchr::memchr(*quote, rest)? + 2,
            [b'$', b'(', ..] => memchr::memchr(b')', test)? + 1,
            _ => test.iter().position(|byte| b" \t\r\n=!<>&|()".contains(byte)).unwrap_or(test.len()),
        };
        Some(self.expand(unquoted(test.split_off(..len).filter(|it| !it.is_empty())?), <[u8]>::to_vec))
    }
}

fn skip(text: &mut &[u8], word: &str) -> bool {
    text.trim_ascii_start().strip_prefix(word.as_bytes()).map(|rest| *text = rest).is_some()
}

fn split(text: &[u8], mark: u8) -> (&[u8], &[u8]) {
    memchr::memchr(mark, text).map_or((text, &[]), |at| (&text[..at], &text[at + 1..]))
}

fn unquoted(text: &[u8]) -> &[u8] {
    match text {
        [b'\'', inside @ .., b'\''] | [b'"', inside @ .., b'"'] => inside,
        _ => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tests_compare_numbers_and_texts_and_no_value_changes_them() {
        let mut fields = Fields::default();
        fields.set("Cookie", "seen=u=7&t=1; secret=1").unwrap();
        let url = Url::parse("http://site/?n=10&trick=a'|'a'=='a").unwrap();
        let variables = Variables { url, fields, allowed_cookies: &["seen".into()] };

        for test in ["$(QUERY_STRING{n}) > 9", "!(1==2) & $(HTTP_COOKIE{seen;u})==7", "1==2 | $(NONE|'d')=='d'"] {
            assert!(variables.holds(test.as_bytes()), "{test}");
        }
        for test in
            ["'$(QUERY_STRING{trick})'=='b'", "$(HTTP_COOKIE{secret})", "$(HTTP_HEADER{Cookie})", "$(NONE)<1", "(1"]
        {
            assert!(!variables.holds(test.as_bytes()), "{test}");
        }
    }
}
