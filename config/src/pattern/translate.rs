//! Rewrites what PCRE reads otherwise than the `regex` crate does, or what only the older PCRE of 9.2 takes.

use std::fmt::Write;

/// After a backslash, these are themselves to PCRE.
const LITERAL_ESCAPES: &str = "<>ijmqyFIJMOTY";
/// After a backslash, these may be followed by braces that are no count.
const TAKES_BRACES: &str = "xkgopP";

/// A pattern in a form that means the same to PCRE2.
pub(crate) struct Translation {
    pub text: String,
    /// Whether it means the same to the `regex` crate too, if that takes it.
    pub is_plain: bool,
}

pub(crate) fn translate(pattern: &str) -> Translation {
    let (mut out, mut rest) = (Translation { text: String::with_capacity(pattern.len()), is_plain: true }, pattern);
    while let Some(next) = take(&mut rest) {
        match next {
            '\\' => escape(&mut rest, false, &mut out),
            '[' => class(&mut rest, &mut out),
            '{' if !begins_count(rest) => out.text.push_str(r"\{"),
            other => out.text.push(other),
        }
        out.is_plain &= match next {
            // A second `+` makes a repetition possessive.
            '*' | '+' | '?' | '}' => !rest.starts_with('+'),
            '(' => rest.strip_prefix('?').is_none_or(is_plain_group),
            // PCRE repeats only the last byte.
            wide => wide.is_ascii() || !rest.starts_with(['*', '+', '?', '{']),
        };
    }
    out
}

/// `rest` follows `(?`.
fn is_plain_group(rest: &str) -> bool {
    rest.starts_with(['<', 'P']) || rest.trim_start_matches(['i', 'm', 's', 'u', 'U', '-']).starts_with([':', ')'])
}

fn take(rest: &mut &str) -> Option<char> {
    let next = rest.chars().next()?;
    *rest = &rest[next.len_utf8()..];
    Some(next)
}

/// Whether what follows a brace is `n}`, `n,}` or `n,m}`.
fn begins_count(rest: &str) -> bool {
    let is_digit = |it: char| it.is_ascii_digit();
    let after = rest.trim_start_matches(is_digit);
    after.len() < rest.len() && after.strip_prefix(',').unwrap_or(after).trim_start_matches(is_digit).starts_with('}')
}

/// `rest` follows a backslash.
fn escape(rest: &mut &str, is_in_class: bool, out: &mut Translation) {
    match take(rest) {
        None => out.text.push('\\'),
        Some('Q') => {
            let (text, later) = rest.split_once(r"\E").unwrap_or((rest, ""));
            out.text.push_str(&regex::escape(text));
            *rest = later;
        }
        Some('E') => {}
        Some('0') => {
            let (digits, later) =
                rest.split_at(rest.bytes().take(2).take_while(|it| (b'0'..=b'7').contains(it)).count());
            push_byte(u8::from_str_radix(digits, 8).unwrap_or(0), out);
            *rest = later;
        }
        Some('e') => push_byte(0x1b, out),
        Some('b') if is_in_class => push_byte(0x08, out),
        Some(literal) if LITERAL_ESCAPES.contains(literal) => out.text.push(literal),
        Some(other) => {
            out.text.extend(['\\', other]);
            out.is_plain &= other != 'v';
            if TAKES_BRACES.contains(other) && rest.starts_with('{') {
                let (braces, later) = rest.split_at(rest.find('}').map_or(rest.len(), |end| end + 1));
                out.text.push_str(braces);
                *rest = later;
            }
        }
    }
}

/// `rest` follows an opening bracket. PCRE has no classes within classes, and no operators between them.
fn class(rest: &mut &str, out: &mut Translation) {
    out.text.push('[');
    out.is_plain &= !rest.starts_with("[:<:]") && !rest.starts_with("[:>:]");
    if let Some(later) = rest.strip_prefix('^') {
        out.text.push('^');
        *rest = later;
    }
    // Whether the last item is one character, so that a range can begin with it.
    let (mut is_first, mut may_range, mut is_range_end) = (true, false, false);
    loop {
        let is_set = set_len(rest).is_some();
        if let Some(len) = set_len(rest).filter(|_| rest.starts_with('[')) {
            out.text.push_str(&rest[..len]);
            *rest = &rest[len..];
        } else {
            match take(rest) {
                None => return,
                Some(']') if !is_first => return out.text.push(']'),
                Some('-') if may_range && !rest.starts_with(']') && set_len(rest).is_none() => {
                    out.text.push('-');
                    (may_range, is_range_end) = (false, true);
                    continue;
                }
                Some('\\') => escape(rest, true, out),
                Some(special @ ('[' | ']' | '-' | '&' | '~' | '^')) => out.text.extend(['\\', special]),
                Some(plain) if plain.is_ascii() => out.text.push(plain),
                Some(wide) => wide.to_string().bytes().for_each(|byte| push_byte(byte, out)),
            }
        }
        (is_first, may_range) = (false, !is_set && !std::mem::take(&mut is_range_end));
    }
}

/// The length of a set such as `\w` or `[:alpha:]` at the start of `text`.
fn set_len(text: &str) -> Option<usize> {
    if let Some(inside) = text.strip_prefix("[:") {
        let after = inside.trim_start_matches(|it: char| it.is_ascii_lowercase() || it == '^');
        return after.strip_prefix(":]").map(|later| text.len() - later.len());
    }
    text.strip_prefix('\\')?.starts_with(['w', 'W', 'd', 'D', 's', 'S', 'h', 'H', 'v', 'V', 'p', 'P']).then_some(2)
}

fn push_byte(byte: u8, out: &mut Translation) {
    // Writing to a string cannot fail.
    let _ = write!(out.text, r"\x{byte:02x}");
}

#[cfg(test)]
mod tests {
    use crate::Pattern;

    #[test]
    fn patterns_mean_what_they_do_to_pcre() {
        let cases = [
            (r"[\w-.]+", "a-b.c", "a/b"),
            (r"[.-\d]", "-", "/"),
            (r"[a-c-e]", "-", "d"),
            (r"[+--]", ",", "."),
            (r"[a[b]", "[", "c"),
            (r"[]a]", "]", "b"),
            (r"[^]]", "a", "]"),
            (r"[a&&b]", "&", "c"),
            (r"[[:digit:]-x]", "-", "a"),
            (r"[\x41-\x43]", "B", "-"),
            (r"[é]+", "é", "e"),
            (r"\Qa.b\E+", "a.bb", "axb"),
            (r"\<a\>\y", "<a>y", "ay"),
            (r"a\hb", "a b", "a1b"),
            (r"a{,2}b{2}\x{41}", "a{,2}bbA", "abbA"),
            (r"\011", "\t", "9"),
            (r"\p{Lu}\pL\PL\p{^N}", "Ab1c", "ab1c"),
            (r"[\p{L&}\p{Nd}-]+", "a-1", "a_1"),
            (r"[^\p{Xwd}]\P{Greek}", "-a", "_a"),
            (r"(?=\p{Ll})\p{Any}|\p{Han}", "a", "A"),
            (r"a?+b", "ab", "aab"),
            (r"\d{2}+", "12", "1212"),
            (r"é+", "é", "éé"),
            (r"[\w-.]+(?<!\.)\y", "a.by", "a.y"),
            (r"\cA\x1\141\o{142}\v", "\x01\x01ab\n", "\x01\x01ab "),
            (r"[[:<:]]a", "a", "<a"),
            (r"(?|(a)|(b))\g{1}", "bb", "ba"),
            (r"(\((?1)*\))", "(()())", "(()"),
            (r"(?x) [ ] a", " a", "a"),
        ];
        for (text, matching, other) in cases {
            let pattern = Pattern::new(&format!("^{text}$")).unwrap();

            assert!(pattern.is_match(matching.as_bytes()) && !pattern.is_match(other.as_bytes()), "{text}");
        }
    }
}
