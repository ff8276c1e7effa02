//! Rewrites what PCRE reads otherwise than the `regex` crates do, or what only PCRE takes.

use std::fmt::Write;

use regex_syntax::hir::{Class, HirKind};

/// After a backslash, these are themselves to PCRE.
const LITERAL_ESCAPES: &str = "<>ijmqyFIJMOTY";
/// After a backslash, these may be followed by braces that are no count.
const TAKES_BRACES: &str = "xkgo";

/// A pattern that means to the crates what `pattern` means to PCRE.
pub(crate) fn translate(pattern: &str) -> String {
    let (mut out, mut rest) = (String::with_capacity(pattern.len()), pattern);
    while let Some(next) = take(&mut rest) {
        match next {
            '\\' => escape(&mut rest, false, &mut out),
            '[' => class(&mut rest, &mut out),
            '{' if !begins_count(rest) => out.push_str(r"\{"),
            other => out.push(other),
        }
    }
    out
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
fn escape(rest: &mut &str, is_in_class: bool, out: &mut String) {
    match take(rest) {
        None => out.push('\\'),
        Some('Q') => {
            let (text, later) = rest.split_once(r"\E").unwrap_or((rest, ""));
            out.push_str(&regex::escape(text));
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
        Some('h') => out.push_str(r"[\x20\t]"),
        Some('H') => out.push_str(r"[^\x20\t]"),
        Some(sign @ ('p' | 'P')) => property(sign, rest, out),
        Some(literal) if LITERAL_ESCAPES.contains(literal) => out.push(literal),
        Some(other) => {
            out.extend(['\\', other]);
            if TAKES_BRACES.contains(other) && rest.starts_with('{') {
                let (braces, later) = rest.split_at(rest.find('}').map_or(rest.len(), |end| end + 1));
                out.push_str(braces);
                *rest = later;
            }
        }
    }
}

/// `rest` follows `\p` or `\P`. PCRE takes each byte of the subject for a character of Latin-1.
fn property(sign: char, rest: &mut &str, out: &mut String) {
    let (name, later) = property_name(rest);
    let (name, is_negated) = name.strip_prefix('^').map_or((name, sign == 'P'), |name| (name, sign == 'p'));
    let class = match name {
        "L&" => r"\p{LC}".into(),
        "Xan" => r"\p{L}\p{N}".into(),
        "Xwd" => r"\p{L}\p{N}_".into(),
        "Xsp" | "Xps" => r"\p{Z}\t-\r\x85".into(),
        _ => format!(r"\p{{{name}}}"),
    };
    let parsed = regex_syntax::parse(&format!("[{class}]")).map(|it| it.into_kind());
    // The crates then say what is wrong with it.
    let Ok(HirKind::Class(Class::Unicode(class))) = parsed else { return out.extend(['\\', sign]) };
    let has = |byte| class.iter().any(|range| (range.start()..=range.end()).contains(&char::from(byte)));
    // Both crates refuse an empty class, but take one that negates everything.
    let others = (0..=u8::MAX).filter(|&byte| has(byte) == is_negated);
    if others.clone().next().is_none() {
        out.push_str(r"[\x00-\xff]");
    } else {
        out.push_str("[^");
        others.for_each(|byte| push_byte(byte, out));
        out.push(']');
    }
    *rest = later;
}

/// One letter, or a name in braces, and what follows it.
fn property_name(text: &str) -> (&str, &str) {
    let in_braces = text.strip_prefix('{').and_then(|inside| inside.split_once('}'));
    in_braces.or_else(|| text.split_at_checked(1)).unwrap_or_default()
}

/// `rest` follows an opening bracket. PCRE has no classes within classes, and no operators between them.
fn class(rest: &mut &str, out: &mut String) {
    out.push('[');
    if let Some(later) = rest.strip_prefix('^') {
        out.push('^');
        *rest = later;
    }
    // Whether the last item is one character, so that a range can begin with it.
    let (mut is_first, mut may_range, mut is_range_end) = (true, false, false);
    loop {
        let is_set = set_len(rest).is_some();
        if let Some(len) = set_len(rest).filter(|_| rest.starts_with('[')) {
            out.push_str(&rest[..len]);
            *rest = &rest[len..];
        } else {
            match take(rest) {
                None => return,
                Some(']') if !is_first => return out.push(']'),
                Some('-') if may_range && !rest.starts_with(']') && set_len(rest).is_none() => {
                    out.push('-');
                    (may_range, is_range_end) = (false, true);
                    continue;
                }
                Some('\\') => escape(rest, true, out),
                Some(special @ ('[' | ']' | '-' | '&' | '~' | '^')) => out.extend(['\\', special]),
                Some(plain) if plain.is_ascii() => out.push(plain),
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
    text.strip_prefix('\\')?.starts_with(['w', 'W', 'd', 'D', 's', 'S', 'h', 'H', 'p', 'P']).then_some(2)
}

fn push_byte(byte: u8, out: &mut String) {
    // Writing to a string cannot fail.
    let _ = write!(out, r"\x{byte:02x}");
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
        ];
        for (text, matching, other) in cases {
            let pattern = Pattern::new(&format!("^{text}$")).unwrap();

            assert!(pattern.is_match(matching.as_bytes()) && !pattern.is_match(other.as_bytes()), "{text}");
        }
    }
}
